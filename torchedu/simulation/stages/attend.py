"""Who is at each school."""

import torch
from torch import Tensor

from torchedu.economics.blocks import Economics
from torchedu.economics.census import NOBODY, Group, at_school, enrolled, group, pupils_by_school, summarise
from torchedu.economics.outcome import Pupils, Schools
from torchedu.economics.parameters import Parameters
from torchedu.economics.welfare import poorest_pupils
from torchedu.simulation.state import State, Year


def start_zones(p: Parameters, economics: Economics, state: State) -> State:
    return counted(p, state._replace(schools=first_schools(p, enrolled(p, state.totals))))


def first_schools(p: Parameters, pupils: Group) -> Schools:
    enrollment = torch.where(pupils.number > NOBODY, pupils.number, 1)
    quality, funding = (x.expand_as(enrollment).clone() for x in (p.initial_quality, p.initial_funding))
    return Schools(
        quality=quality,
        enrollment=enrollment,
        peers=torch.where(pupils.number > NOBODY, pupils.mean_ability(), p.mean_ability),
        allocation=funding / funding.sum(1, keepdim=True).clamp_min(1e-30),
        funding=funding,
        first_enrollment=enrollment.clone(),
        need=None if p.need is None else p.need.expand_as(enrollment).clone(),
        rolls=None if p.rolls is None else torch.ones_like(enrollment),
        taxes=None,
        counted=enrollment,
        last_quality=quality.clone(),
    )


def attend(now: Year) -> Year:
    return now._replace(state=counted(now.p, now.state))


def counted(p: Parameters, state: State, chosen: tuple[Tensor, Tensor] | None = None) -> State:
    """`state`, with its pupils counted: by zone, or as its entrants and older pupils [B, K, Y + E] chose."""
    trend, peers, need, poorest = p.rolls_in(state.year), state.schools.peers, p.need, None
    by_trait = entrants = None
    if chosen is not None:
        by_trait = at_school(chosen[0] + chosen[1], p.zoneless.fixed_pupils, trend)
        pupils, entrants = group(summarise(p, by_trait)), chosen[0][..., : len(p.income)].sum(2)
    elif state.attendance is not None:
        return state  # the census cannot tell, so the last count stands
    else:
        pupils = enrolled(p, state.totals, trend)
    has_pupils = pupils.number > NOBODY
    if p.scenario.schools.peer_feedback:
        peers = torch.where(has_pupils, pupils.mean_ability(), peers)
    if need is not None:  # today's, plus the rise since today in the share below the poverty line
        has_changed = (state.year[:, None] > 0) & has_pupils
        need = (need + (pupils.poor_share() - p.usual_poor) * has_changed).clamp(0, 1)
    if p.scenario.government.poorest_share is not None:
        poorest = poorest_pupils(
            p, pupils_by_school(p, state.census, trend) if by_trait is None else by_trait
        )
    return state._replace(pupils=Pupils(pupils.number, peers, need, trend, poorest, by_trait, entrants))
