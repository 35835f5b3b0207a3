"""School choice: what takes the place of `attend`, and what the stages around it then need."""

from typing import Any

import torch
from torch import Tensor

from torchedu.economics.attendance import (
    Applications,
    choice_temperature,
    clear_seats,
    less_cutoffs,
    school_logits,
)
from torchedu.economics.blocks import Economics
from torchedu.economics.census import NOBODY
from torchedu.economics.demography import ENTRANTS
from torchedu.economics.funding import after_vouchers, within_limits
from torchedu.economics.outcome import Attendance
from torchedu.economics.parameters import Parameters
from torchedu.errors import InputError
from torchedu.simulation.stages.attend import counted
from torchedu.simulation.stages.fund import fund
from torchedu.simulation.state import State, Year
from torchedu.support.devices import exact_product


def weigh_schools(now: Year) -> Year:
    """A home is worth the log-sum of the schools that it leads to, at last year's cutoffs."""
    applications = _on_offer(now.p, now.economics, now.state)
    logsum = less_cutoffs(applications, applications.cutoffs).logsumexp(4)
    return now._replace(applications=applications, access=choice_temperature(now.p)[..., None, None] * logsum)


def admit(now: Year, rations: bool) -> Year:
    """Entrants choose their schools, and stay at them. Cutoffs are needed only if some school `rations`."""
    p, state, block, last = now.p, now.state, now.economics.attendance, _attendance(now.state)
    cohort, offer = now.engine.count_entrants(p, state), now.applications
    entrants, cutoffs, residual = cohort.sum(4), torch.zeros_like(last.cutoffs), last.residual
    if block is not None or offer.logits.shape[3] > 1:
        rows = torch.cat([entrants.diag_embed(), cohort], 4)
    else:  # all incomes choose alike, so they are one group
        rows, entrants = torch.cat([entrants, cohort.sum(3)], 3)[:, :, :, None], entrants.sum(3, keepdim=True)
    offer = offer._replace(entrants=entrants)
    if block is not None:
        logits, away = offer.logits.expand(*entrants.shape, -1), offer.away.expand(len(entrants), -1, -1)
        shares, cutoffs = block(p, Applications(logits, entrants, away, offer.seats + cutoffs, last.cutoffs))
    elif rations:
        cutoffs, residual = clear_seats(p, offer, now.engine.clear_table, now.engine.order, now.engine.passes)
        shares = less_cutoffs(offer, cutoffs).softmax(4)
    else:
        shares = offer.logits.softmax(4)
    flows = (shares * entrants[..., None]).sum((2, 3))
    if block is not None:
        residual = ((flows.detach() * offer.away).sum(1) - offer.seats).amax(1).clamp_min(0)
    new, older = exact_product(shares.flatten(1, 3).mT, rows.flatten(1, 3)), last.cohorts[:, :-1]
    cohorts, flows = torch.cat([new[:, None], older], 1), torch.cat([flows[:, None], last.flows[:, :-1]], 1)
    zone = p.choice.zone[_period(p, state)].expand_as(last.zone).clone()
    state = state._replace(attendance=Attendance(cohorts, flows, zone, cutoffs, residual), entrants=None)
    return now._replace(state=counted(p, state, (new, older.sum(1))))


def fund_chosen(now: Year) -> Year:
    """`fund`, with vouchers and tuition. No limit protects a school that is shut, or pays an empty one."""
    p, last, period = now.p, now.state.schools, _period(now.p, now.state)
    is_open = p.choice.is_open[period]
    last = last._replace(enrollment=torch.full_like(last.enrollment, NOBODY), funding=last.funding * is_open)
    state = now.state._replace(schools=last)
    now = fund(now._replace(state=state), after_vouchers if p.scenario.choice.voucher else within_limits)
    return now._replace(spending=torch.addcmul(now.spending, p.choice.tuition, now.schools.enrollment))


def rest_if_empty(now: Year) -> Year:
    """A school without pupils keeps its quality, for the day when it opens."""
    quality = torch.where(now.state.pupils.number > NOBODY, now.schools.quality, now.schools.last_quality)
    return now._replace(schools=now.schools._replace(quality=quality))


def expect(now: Year) -> Year:
    return now._replace(state=expected(now.p, now.economics, now.state))


def expected(p: Parameters, economics: Economics, state: State) -> State:
    """Counts the coming entrants as if they stayed in their homes, and chose at the last cutoffs."""
    offer, types = _on_offer(p, economics, state), p.traits_given_income.sum(2).T * p.income_shares
    shares = less_cutoffs(offer, offer.cutoffs).softmax(4)
    shares = (shares * types.sum_to_size(shares.shape[2:4])[..., None]).sum((2, 3))
    entrants = exact_product(shares.mT, state.census[:, ENTRANTS])
    return counted(p, state, (entrants, _attendance(state).cohorts[:, :-1].sum(1)))


def todays_attendance(p: Parameters, pupils: Tensor) -> Attendance:
    """Of the cohorts `pupils` [B, W, M, Y + E], who attend as today's do."""
    shares, none = p.choice.todays_shares, pupils.new_zeros(len(pupils), p.choice.seats.shape[1])
    flows = pupils[..., : len(p.income)].sum(3, keepdim=True) * shares
    zone = p.district.repeat(len(pupils), 1)
    return Attendance(exact_product(shares.T, pupils), flows, zone, none, none.sum(1))


def _on_offer(p: Parameters, economics: Economics, state: State) -> Applications:
    """Without the entrants, who have yet to find their homes."""
    quality, period, entrants = state.schools.quality, _period(p, state), state.year[:0]
    quality = quality if economics.families_respond else p.initial_quality.expand_as(quality)
    logits = school_logits(p, quality, period)
    away, seats = p.choice.away[period], p.choice.seats[period]
    return Applications(logits, entrants, away, seats, _attendance(state).cutoffs)


def _period(p: Parameters, state: State) -> Tensor | slice:
    period = p.choice.period
    return period[state.year.clamp_max(len(period) - 1)] if len(p.choice.zone) > 1 else slice(None)


def _attendance(state: State) -> Any:
    if state.attendance is None:
        raise InputError("This state is of a region without school choice, and the model has it.")
    return state.attendance
