"""School choice: what takes the place of `attend`, and what the stages around it then need."""

from typing import Any

import torch
from torch import Tensor

from torchedu.economics.attendance import (
    Applications,
    Odds,
    Offer,
    choice_temperature,
    clear_seats,
    school_logits,
    tuition_logits,
)
from torchedu.economics.blocks import Economics
from torchedu.economics.census import FEWEST_PUPILS, NOBODY, at_school, group, summarise
from torchedu.economics.demography import ENTRANTS
from torchedu.economics.outcome import Attendance
from torchedu.economics.parameters import Parameters
from torchedu.errors import InputError
from torchedu.simulation.engines.households import as_masses
from torchedu.simulation.stages.attend import counted, first_schools
from torchedu.simulation.stages.fund import fund
from torchedu.simulation.state import State, Year
from torchedu.support.devices import exact_product


def weigh_schools(now: Year) -> Year:
    """A home is worth the log-sum of the schools that it leads to, at last year's cutoffs."""
    offer = _on_offer(now.p, now.economics, now.state)
    odds, temperature = offer.odds(), choice_temperature(now.p)[..., None, None]
    return now._replace(offer=offer, odds=odds, access=temperature * odds.logsum())


def admit(now: Year, rations: bool) -> Year:
    """Entrants choose their schools, and stay at them. Cutoffs are needed only if some school `rations`."""
    p, state, last = now.p, now.state, _attendance(now.state)
    cohort, offer = now.engine.count_entrants(p, state), now.offer
    if now.economics.attendance is not None:
        new, flows, cutoffs, residual = _admit_by_block(now, cohort)
    else:
        cutoffs, residual, odds = torch.zeros_like(last.cutoffs), last.residual, now.odds
        if rations:
            entrants = cohort.sum(4) if offer.by_income is not None else cohort.sum((3, 4))[..., None]
            engine = now.engine.clear_table, now.engine.order, now.engine.passes
            cutoffs, residual = clear_seats(p, offer.applications(entrants), *engine)
            odds = offer._replace(cutoffs=cutoffs).odds()
        new, flows = _attending(odds, cohort)
    older = last.cohorts[:, :-1]
    cohorts, flows = torch.cat([new[:, None], older], 1), torch.cat([flows[:, None], last.flows[:, :-1]], 1)
    zone = p.choice.zone[_period(p, state)].expand_as(last.zone).clone()
    state = state._replace(attendance=Attendance(cohorts, flows, zone, cutoffs, residual), entrants=None)
    return now._replace(state=counted(p, state, (new, older.sum(1))))


def _attending(odds: Odds, cohort: Tensor) -> tuple[Tensor, Tensor]:
    """The census rows [B, K, Y + E] and the flows [B, M, K] of a `cohort` [B, M, Z, Y, E]."""
    if odds.total.shape[3] > 1:
        return _as_census_rows(odds.attending(cohort)), odds.flows(cohort.sum(4))
    rows = _as_census_rows(cohort)[:, :, :, None]  # all incomes choose alike, so they are one group
    return odds.attending(rows)[:, :, 0], odds.flows(rows[..., : cohort.shape[3]].sum(4))


def _admit_by_block(now: Year, cohort: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As `_attending`, and then the cutoffs and by how much any school is over its seats."""
    assert now.economics.attendance is not None
    logits, entrants, away, seats, last_cutoffs = now.offer.applications(cohort.sum(4))
    logits, away = logits.expand(*entrants.shape, -1), away.expand(len(entrants), -1, -1)
    given = Applications(logits, entrants, away, seats.expand_as(last_cutoffs), last_cutoffs)
    shares, cutoffs = now.economics.attendance(now.p, given)
    by_type = torch.einsum("bmzyk,bmzye->bkye", shares.double(), cohort.double()).to(cohort)
    flows = (shares * entrants[..., None]).sum((2, 3))
    excess = ((flows.detach() * away).sum(1) - seats).amax(1).clamp_min(0)
    return _as_census_rows(by_type), flows, cutoffs, excess


def _as_census_rows(by_type: Tensor) -> Tensor:
    """[..., Y + E] from [..., Y, E]."""
    return torch.cat([by_type.sum(-1), by_type.sum(-2)], -1)


def fund_chosen(now: Year) -> Year:
    """`fund`, with tuition. No limit protects a school that is shut, and an empty one gets nothing."""
    p, last, period = now.p, now.state.schools, _period(now.p, now.state)
    is_open = p.choice.is_open[period]
    last = last._replace(enrollment=torch.full_like(last.enrollment, NOBODY), funding=last.funding * is_open)
    state = now.state._replace(schools=last)
    now = fund(now._replace(state=state), state.pupils.number >= FEWEST_PUPILS)
    return now._replace(spending=torch.addcmul(now.spending, p.choice.tuition, now.schools.enrollment))


def rest_if_empty(now: Year) -> Year:
    """A school without pupils keeps its quality, for the day when it opens."""
    in_use = now.state.pupils.number >= FEWEST_PUPILS
    quality = torch.where(in_use, now.schools.quality, now.schools.last_quality)
    return now._replace(schools=now.schools._replace(quality=quality))


def expect(now: Year) -> Year:
    return now._replace(state=expected(now.p, now.economics, now.state))


def expected(p: Parameters, economics: Economics, state: State) -> State:
    """Counts the coming entrants as if they stayed in their homes, and chose at the last cutoffs."""
    offer, types = _on_offer(p, economics, state), p.traits_given_income.sum(2).T * p.income_shares
    shares = offer.odds().flows(types.sum(1, keepdim=True) if offer.by_income is None else types)
    entrants = exact_product(shares.mT, state.census[:, ENTRANTS])
    return counted(p, state, (entrants, _attendance(state).cohorts[:, :-1].sum(1)))


def start_choice(p: Parameters, economics: Economics, state: State) -> State:
    """Every cohort attends as today's pupils do."""
    masses = state.masses if state.households is None else as_masses(p, state.households)
    assert masses is not None
    # Entrants who have yet to choose go last, in the place of the cohort that is about to be dropped.
    pupils = masses[:, p.scenario.population.entry_age : -1].roll(-(not p.scenario.anchored), 1)
    shares, none = p.choice.todays_shares, pupils.new_zeros(len(pupils), p.choice.seats.shape[1])
    cohorts = exact_product(shares.T, pupils)
    flows = pupils[..., : len(p.income)].sum(3, keepdim=True) * shares
    attendance = Attendance(cohorts, flows, p.district.repeat(len(pupils), 1), none, none.sum(1))
    everyone = group(summarise(p, at_school(cohorts.sum(1), p.zoneless.fixed_pupils, None)))
    state = state._replace(schools=first_schools(p, everyone), attendance=attendance)
    if p.scenario.anchored:
        return counted(p, state, (cohorts[:, 0], cohorts[:, 1:].sum(1)))
    return expected(p, economics, state)


def _on_offer(p: Parameters, economics: Economics, state: State) -> Offer:
    quality, period = p.on_scale(state.schools.quality), _period(p, state)
    quality = quality if economics.families_respond else p.initial_quality.expand_as(quality)
    logits = school_logits(p, quality, period), tuition_logits(p)
    away, seats = p.choice.away[period], p.choice.seats[period]
    return Offer(*logits, away, seats, _attendance(state).cutoffs)


def _period(p: Parameters, state: State) -> Tensor | slice:
    period = p.choice.period
    return period[state.year.clamp_max(len(period) - 1)] if len(p.choice.zone) > 1 else slice(None)


def _attendance(state: State) -> Any:
    if state.attendance is None:
        raise InputError("This state is of a region without school choice, and the model has it.")
    return state.attendance
