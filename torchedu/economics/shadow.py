"""The tasks' control variate: the same schools under the baseline, with pupils spread as at first."""

import torch
from torch import Tensor

from torchedu.economics.blocks import Economics
from torchedu.economics.local_taxes import spending_from
from torchedu.economics.outcome import Schools
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear, adjust


@torch.no_grad()
def shadow_year(
    p: Parameters, economics: Economics, quality: Tensor, schools: Schools, year: Tensor
) -> tuple[Tensor, Tensor]:
    """The shadow schools' next `quality` [B, K] and their welfare [B], beside the real `schools` of `year`.

    They share the episode's region, shocks and luck. Only sums that no action can move may enter.
    """
    trend, first = 1 if schools.rolls is None else schools.rolls, schools.first_enrollment
    counted = schools.enrollment / trend
    total = counted.sum(1, keepdim=True)
    pupils = first * trend * (total / first.sum(1, keepdim=True))
    if p.scenario.is_aid_region:
        per_pupil = spending_from(p, p.initial_funding, pupils, p.initial_tax_base) / pupils
        peers = p.usual_peers
    else:
        per_pupil = p.budget_in(year) / pupils.sum(1, keepdim=True)
        peers = (schools.peers * counted).sum(1, keepdim=True) / total
    inputs = SchoolYear(quality, pupils, per_pupil.expand_as(pupils), peers.expand_as(pupils), p.need)
    quality = adjust(p, quality, economics.production(p, inputs))
    return quality, economics.objective(p, inputs._replace(quality=quality))
