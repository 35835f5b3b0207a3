"""The schools' half of the year: enrol, fund, teach and score."""

import torch
from torch import Tensor

from torchedu.economics.blocks import Economics
from torchedu.economics.census import NOBODY, Group, enrolled, pupils_by_school
from torchedu.economics.funding import within_limits
from torchedu.economics.local_taxes import answer_aid, spending_from, todays_taxes
from torchedu.economics.outcome import Outcome, Payments, Schools, Sorting
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear, adjust
from torchedu.economics.welfare import access_by_quartile, poorest_pupils


def initial_schools(p: Parameters, census: Tensor, totals: Tensor) -> Schools:
    pupils = enrolled(p, totals)
    has_pupils = pupils.number > NOBODY
    enrollment = torch.where(has_pupils, pupils.number, 1)
    quality, funding = (
        values.expand_as(enrollment).clone() for values in (p.initial_quality, p.initial_funding)
    )
    allocation = funding / funding.sum(1, keepdim=True).clamp_min(1e-30)
    peers = torch.where(has_pupils, pupils.mean_ability(), p.mean_ability)
    need = None if p.need is None else p.need.expand_as(enrollment).clone()
    pooled = (quality * enrollment).sum(1) / enrollment.sum(1)
    trend = None if p.rolls is None else torch.ones_like(enrollment)
    taxes = todays_taxes(p, len(totals)) if p.scenario.is_aid_region else None
    first, counted = enrollment.clone(), _counted(p, _present(pupils, enrollment), census, trend)
    return Schools(
        quality, enrollment, peers, allocation, funding, pooled, first, need, trend, taxes, counted
    )


def _present(pupils: Group, enrollment: Tensor) -> Tensor:
    """An empty school counts for nothing, unless every school is empty."""
    return torch.where((pupils.number > NOBODY).any(1, keepdim=True), pupils.number, enrollment)


def _counted(p: Parameters, present: Tensor, census: Tensor, trend: Tensor | None) -> Tensor:
    """The pupils [B, K] whom the objective counts."""
    if p.scenario.government.poorest_share is None:
        return present
    poorest = poorest_pupils(p, census, trend)
    return torch.where((poorest > NOBODY).any(1, keepdim=True), poorest, present)


def peer_ability(p: Parameters, schools: Schools, pupils: Group) -> Tensor:
    """S [B, K]: the pupils' mean ability, or the last value if there are none or peer feedback is off."""
    if not p.scenario.schools.peer_feedback:
        return schools.peers
    return torch.where(pupils.number > NOBODY, pupils.mean_ability(), schools.peers)


def current_need(p: Parameters, pupils: Group, year: Tensor) -> Tensor | None:
    """Today's need [B, K], plus the rise since today in the share of pupils below the poverty line."""
    if p.need is None:
        return None
    has_changed = (year[:, None] > 0) & (pupils.number > NOBODY)
    return (p.need + (pupils.poor_share() - p.usual_poor) * has_changed).clamp(0, 1)


def update_schools(
    p: Parameters,
    economics: Economics,
    last: Schools,
    sorting: Sorting,
    action: Tensor | Payments,
    year: Tensor,
    drawn: dict[str, Tensor],
) -> Outcome:
    """Enrol the pupils where they now live, fund schools by the shares or payments, and score the result."""
    trend, budget = p.rolls_in(year), p.budget_in(year)
    pupils = enrolled(p, sorting.totals, trend)
    has_pupils = pupils.number > NOBODY
    enrollment = torch.where(has_pupils, pupils.number, last.enrollment)
    peers, need = peer_ability(p, last, pupils), current_need(p, pupils, year)

    shares, cost, least_levy, last_shares = action, budget, None, last.allocation
    if isinstance(action, Payments):
        cost, least_levy = action.amounts.sum(1, keepdim=True).clamp_min(NOBODY), action.least_levy
        shares = action.amounts / cost
        last_shares = last_shares / last_shares.sum(1, keepdim=True).clamp_min(NOBODY)
    shares, collided = within_limits(p, shares, enrollment, last.funding, cost)  # type: ignore[arg-type]
    funding = shares * cost
    taxes = last.taxes and answer_aid(p, last.taxes, sorting, funding, enrollment, least_levy)
    spending = taxes.spending if taxes else funding
    inputs = SchoolYear(last.quality, enrollment, spending / enrollment, peers, need)
    quality = adjust(p, last.quality, economics.production(p, inputs))

    present = _present(pupils, enrollment)
    counted = _counted(p, present, sorting.census, trend)
    welfare = economics.objective(p, inputs._replace(quality=quality, pupils=counted))
    pooled = _pooled_quality(p, economics, last, inputs._replace(pupils=present), budget, trend)
    allocation = shares if cost is budget else funding / budget
    first = last.first_enrollment
    schools = Schools(
        quality, enrollment, peers, allocation, funding, pooled, first, need, trend, taxes, counted
    )
    churn = (shares - last_shares).abs().sum(1) / 2 * (last_shares.sum(1) > 0)
    outcome = Outcome(welfare, welfare, churn, collided, schools, sorting, drawn)
    return outcome._replace(reward=_less_penalties(p, economics, last, outcome))


def _less_penalties(p: Parameters, economics: Economics, last: Schools, outcome: Outcome) -> Tensor:
    government, schools, reward = p.scenario.government, outcome.schools, outcome.welfare
    if government.stability_penalty:
        moved = schools.allocation - last.allocation
        reward = reward - government.stability_penalty * moved.square().sum(1)
    if government.access_gap_penalty:
        by_income = pupils_by_school(p, outcome.sorting.census, schools.rolls)[..., : len(p.income)]
        access = access_by_quartile(schools.quality, by_income)
        reward = reward - government.access_gap_penalty * (access[:, -1] - access[:, 0]).abs()
    return reward if economics.penalty is None else reward - economics.penalty(p, outcome)


def _pooled_quality(
    p: Parameters, economics: Economics, last: Schools, now: SchoolYear, budget: Tensor, trend: Tensor | None
) -> Tensor:
    """The control variate [B]: it shares the year's luck, so only sums that no action can move may enter."""
    # Trends differ by school, so pupils who moved would change the total. They are counted before the trend.
    counted = now.pupils if trend is None else now.pupils / trend
    first, total = last.first_enrollment, counted.sum(1, keepdim=True)
    # Without peer feedback, peers are fixed by school. Weighting those by this year's pupils would make the
    # control variate depend on the action, so the first year's are used.
    weights = first / first.sum(1, keepdim=True)
    peers = _mean(now.peers, counted / total if p.scenario.schools.peer_feedback else weights)
    pupils = weights * total
    if trend is not None:
        pupils, total = pupils * trend, (pupils * trend).sum(1, keepdim=True)
    per_pupil = budget / total
    if p.scenario.is_aid_region:  # there, the budget is split as today's aid is
        aid = budget * p.initial_funding / p.initial_funding.sum(1, keepdim=True).clamp_min(NOBODY)
        per_pupil = spending_from(p, aid, pupils, p.initial_tax_base) / pupils
    pooled = last.pooled_quality.unsqueeze(1)
    inherited, per_pupil, peers = (x.expand_as(first) for x in (pooled, per_pupil, peers))
    target = economics.production(p, SchoolYear(inherited, pupils, per_pupil, peers, p.need))
    return adjust(p, pooled, _mean(target, weights)).squeeze(1)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(1, keepdim=True)
