"""What each school has to spend."""

import torch
from torch import Tensor

from torchedu.economics.blocks import Economics
from torchedu.economics.census import NOBODY
from torchedu.economics.funding import split
from torchedu.economics.local_taxes import answer_aid, todays_taxes
from torchedu.economics.outcome import Payments
from torchedu.economics.parameters import Parameters
from torchedu.simulation.state import State, Year


def fund(now: Year, in_use: Tensor | None = None) -> Year:
    """Pay out the action's shares or amounts, within the limits. Only schools `in_use` [B, K] get any."""
    p, action, last, pupils = now.p, now.action, now.state.schools, now.state.pupils
    enrollment = torch.where(pupils.number > NOBODY, pupils.number, last.enrollment)
    budget = p.budget_in(now.state.year)
    if isinstance(action, Payments):
        amounts = action.amounts if in_use is None else action.amounts * in_use
        if p.exempt is not None and p.off_the_top is not None:  # so that the others get what they were given
            amounts = torch.where(p.exempt, p.off_the_top.per_pupil * enrollment, amounts)
        cost = amounts.sum(1, keepdim=True).clamp_min(NOBODY)
        shares = amounts / cost
        last_shares = last.allocation / last.allocation.sum(1, keepdim=True).clamp_min(NOBODY)
    else:
        cost, shares, last_shares = budget, action, last.allocation
    if now.effects.cost is not None:
        cost = (cost - now.effects.cost[:, None]).clamp_min(NOBODY)
    shares, conflict = split(p, shares, enrollment, last.funding, cost, in_use)
    churn = (shares - last_shares).abs().sum(1) / 2 * (last_shares.sum(1) > 0)
    funding = shares * cost
    allocation = funding / budget if isinstance(action, Payments) else shares
    schools = last._replace(enrollment=enrollment, allocation=allocation, funding=funding)
    now = now._replace(budget=budget, rules_conflict=conflict, churn=churn)
    return now._replace(spending=funding, schools=schools)


def start_levies(p: Parameters, economics: Economics, state: State) -> State:
    return state._replace(schools=state.schools._replace(taxes=todays_taxes(p, len(state.year))))


def levy(now: Year) -> Year:
    """In an aid region, each district answers its aid with a tax of its own."""
    schools, least = now.schools, now.action.least_levy if isinstance(now.action, Payments) else None
    assert schools.taxes is not None
    taxes = answer_aid(now.p, schools.taxes, now.state.sorting(), schools.funding, schools.enrollment, least)
    return now._replace(schools=schools._replace(taxes=taxes), spending=taxes.spending)
