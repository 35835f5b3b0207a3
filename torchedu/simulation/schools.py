"""Schools and the government's reward: the part of the year that both simulators share."""

import torch
from torch import Tensor

from torchedu.simulation import funding_rules
from torchedu.simulation.census import NOBODY, Group, pupils_by_school, summarise
from torchedu.simulation.model import Model
from torchedu.simulation.outcome import Outcome, Schools, Sorting
from torchedu.simulation.welfare import access_by_quartile, atkinson


def initial_schools(model: Model, census: Tensor) -> Schools:
    pupils = summarise(model, pupils_by_school(model, census))
    enrolled = pupils.number > NOBODY
    enrollment = torch.where(enrolled, pupils.number, 1)
    quality, allocation, funding = (
        values.repeat(len(census), 1)
        for values in (model.initial_quality, model.initial_allocation, model.initial_funding)
    )
    peers = torch.where(enrolled, pupils.mean_ability(), model.mean_ability)
    return Schools(quality, enrollment, peers, allocation, funding, _pupil_mean(quality, enrollment))


def peer_ability(model: Model, schools: Schools, pupils: Group) -> Tensor:
    """S [B, K]: the pupils' mean ability, or the last value if there are none or peer feedback is off."""
    if not model.scenario.schools.peer_feedback:
        return schools.peers
    return torch.where(pupils.number > NOBODY, pupils.mean_ability(), schools.peers)


def next_quality(model: Model, quality: Tensor, per_pupil: Tensor, peers: Tensor) -> Tensor:
    """r' = (1 - delta) r + delta (w_v g(h) + w_s S), with g(h) = min(1, sqrt(h / saturation))."""
    relative = per_pupil / model.saturation_spending
    # The square root's slope is infinite at zero; the gradient there is taken as zero.
    investment = relative.clamp(1e-30, 1).sqrt()
    target = (1 - model.peer_weight) * investment + model.peer_weight * peers
    return (1 - model.adjustment_rate) * quality + model.adjustment_rate * target


def teach(model: Model, schools: Schools, sorting: Sorting, shares: Tensor, year: Tensor) -> Outcome:
    """Enrol the pupils where they now live, fund schools by `shares` [B, K], and score the result."""
    government, budget = model.scenario.government, model.budget_in(year)
    by_trait = pupils_by_school(model, sorting.census)
    pupils = summarise(model, by_trait)
    enrolled = pupils.number > NOBODY
    enrollment = torch.where(enrolled, pupils.number, schools.enrollment)
    peers = peer_ability(model, schools, pupils)

    conflict = torch.zeros_like(year, dtype=torch.bool)
    if funding_rules.has_rules(model):
        least, most = funding_rules.share_limits(model, enrollment, schools.funding, budget)
        conflict = funding_rules.in_conflict(least, most)
        shares = funding_rules.fit_within(shares, least, most, enrollment)
    funding = shares * budget
    quality = next_quality(model, schools.quality, funding / enrollment, peers)

    counted = torch.where(enrolled.any(1, keepdim=True), pupils.number, enrollment)
    reward = welfare = atkinson(quality, counted, government.inequality_aversion)
    change = shares - schools.allocation
    if government.stability_penalty:
        reward = reward - government.stability_penalty * change.square().sum(1)
    if government.access_gap_penalty:
        access = access_by_quartile(quality, by_trait[..., : model.num_incomes])
        reward = reward - government.access_gap_penalty * (access[:, -1] - access[:, 0]).abs()
    churn = change.abs().sum(1) / 2 * (schools.allocation.sum(1) > 0)

    pooled = next_quality(
        model, schools.pooled_quality, budget[:, 0] / counted.sum(1), _pupil_mean(peers, counted)
    )
    return Outcome(
        reward,
        welfare,
        churn,
        conflict,
        Schools(quality, enrollment, peers, shares, funding, pooled),
        sorting,
    )


def _pupil_mean(values: Tensor, pupils: Tensor) -> Tensor:
    return (values * pupils).sum(1) / pupils.sum(1)
