"""Imaginary schools that share a year's luck but not its action, for a learner to measure itself against.

Only sums that no action can move may enter. Trends differ by school, so pupils are summed before the trend.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchedu.economics.instruments import States, play, plus
from torchedu.economics.local_taxes import spending_from
from torchedu.economics.production import SchoolYear, adjust
from torchedu.simulation.state import Imaginary, State, Year
from torchedu.support.batching import map_tensors


def first_controls(state: State, has_shadow: bool) -> dict[str, Imaginary]:
    schools = state.schools
    mean = (schools.quality * schools.enrollment).sum(1, keepdim=True) / schools.enrollment.sum(
        1, keepdim=True
    )
    controls = {"pooled": Imaginary(mean, mean.clone(), map_tensors(torch.clone, state.instruments))}
    if has_shadow:
        own = map_tensors(torch.clone, state.instruments)
        controls["shadow"] = Imaginary(schools.quality.clone(), torch.zeros_like(mean[:, 0]), own)
    return controls


def pooled(now: Year, last: Imaginary) -> Imaginary:
    """The envs': one school, whose quality is [B, 1], with every pupil and the whole budget."""
    p, schools, trend = now.p, now.schools, now.schools.rolls
    counted = now.everyone if trend is None else now.everyone / trend
    first, total = schools.first_enrollment, counted.sum(1, keepdim=True)
    weights = first / first.sum(1, keepdim=True)
    # Without peer feedback, peers are fixed by school, and this year's weights would let the action in.
    mix = counted / total if p.scenario.schools.peer_feedback else weights
    pupils, peers = weights * total, (schools.peers * mix).sum(1, keepdim=True)
    if trend is not None:
        pupils, total = pupils * trend, (pupils * trend).sum(1, keepdim=True)
    per_pupil = now.budget / total
    if schools.taxes is not None:  # the budget is split as today's aid is
        aid = now.budget * p.initial_funding / p.initial_funding.sum(1, keepdim=True).clamp_min(1e-6)
        per_pupil = spending_from(p, aid, pupils, p.accounts.initial_tax_base) / pupils
    inherited, per_pupil, peers = (x.expand_as(first) for x in (last.quality, per_pupil, peers))
    inputs = SchoolYear(inherited, pupils, per_pupil, peers, p.need)
    target, own = _target(now, now.economics.pooled_production, inputs, last.instruments)
    quality = adjust(p, last.quality, (target * weights).sum(1, keepdim=True))
    return Imaginary(quality, quality, own)


@torch.no_grad()
def shadow(now: Year, last: Imaginary) -> Imaginary:
    """The tasks': the same schools, under the baseline and with nobody moving."""
    p, schools, trend, first = now.p, now.schools, now.schools.rolls, now.schools.first_enrollment
    counted = schools.enrollment if trend is None else schools.enrollment / trend
    total = counted.sum(1, keepdim=True)
    pupils = (first if trend is None else first * trend) * (total / first.sum(1, keepdim=True))
    if schools.taxes is not None:
        per_pupil = spending_from(p, p.initial_funding, pupils, p.accounts.initial_tax_base) / pupils
        peers = p.usual_peers
    else:
        per_pupil = now.budget / pupils.sum(1, keepdim=True)
        peers = (schools.peers * counted).sum(1, keepdim=True) / total
    inputs = SchoolYear(last.quality, pupils, per_pupil.expand_as(pupils), peers.expand_as(pupils), p.need)
    target, own = _target(now, now.economics.production, inputs, last.instruments)
    quality = adjust(p, last.quality, target)
    return Imaginary(quality, now.economics.objective(p, inputs._replace(quality=quality)), own)


def _target(
    now: Year, production: Callable[..., Tensor], inputs: SchoolYear, states: States | None
) -> tuple[Tensor, States | None]:
    """The quality that the schools tend to, and the instruments' next states, under the zero action."""
    if states is None:
        return production(now.p, inputs), None
    seen = map_tensors(lambda x: x.expand_as(inputs.pupils), inputs)
    states, effects = play(now.economics.instruments, now.p, seen, states, {}, now.budget)
    if effects.cost is not None:
        spent = (inputs.per_pupil * inputs.pupils).sum(1, keepdim=True)
        inputs = inputs._replace(per_pupil=inputs.per_pupil * (1 - effects.cost[:, None] / spent))
    return plus(production(now.p, inputs), effects.quality), states


CONTROL_VARIATES = {"pooled": pooled, "shadow": shadow}
