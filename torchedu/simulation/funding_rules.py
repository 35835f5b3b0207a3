"""Holds every allocation to the scenario's floor, cap and largest yearly cut."""

from typing import NoReturn

import torch
from torch import Tensor

from torchedu.errors import FundingRuleError
from torchedu.simulation.model import Model


def has_rules(model: Model) -> bool:
    government = model.scenario.government
    return (government.min_per_pupil, government.max_per_pupil, government.max_yearly_cut) != (None,) * 3


def share_limits(
    model: Model, enrollment: Tensor, last_funding: Tensor, budget: Tensor
) -> tuple[Tensor, Tensor]:
    """The least and the most [B, K] of `budget` [B, 1] that each school may get."""
    government = model.scenario.government
    least = enrollment * (government.min_per_pupil or 0)
    if government.max_yearly_cut is not None:
        least = torch.maximum(least, last_funding * (1 - government.max_yearly_cut))
    most = (
        budget.expand_as(least) if government.max_per_pupil is None else enrollment * government.max_per_pupil
    )
    return least / budget, most / budget


def in_conflict(least: Tensor, most: Tensor) -> Tensor:
    """[B] whether no shares lie within the limits, beyond rounding."""
    slack = 1 + 64 * torch.finfo(least.dtype).eps
    return (least > most * slack).any(1) | (least.sum(1) > slack) | (most.sum(1) * slack < 1)


def fit_within(shares: Tensor, least: Tensor, most: Tensor, weight: Tensor) -> Tensor:
    """clamp(shares + level * weight, least, most) [..., K], at the level that makes it sum to one.

    With enrollment as the weight, the schools that no limit binds pay or gain the same for each pupil.
    """
    with torch.no_grad():
        # The sum is piecewise linear in the level, with a knot wherever a school meets a limit.
        low, high = ((limit - shares).double() / weight for limit in (least, most))
        knots, order = torch.cat([low, high], -1).sort(-1)
        slope = torch.cat([weight, -weight], -1).double().gather(-1, order).cumsum(-1)
        total = least.double().sum(-1, keepdim=True) + (slope[..., :-1] * knots.diff()).cumsum(-1)
        knot = knots.gather(-1, (total[..., :-1] < 1).sum(-1, keepdim=True))
        free, capped = (low <= knot) & (high > knot), high <= knot
    start = torch.where(free, shares, torch.where(capped, most, least))
    moving = weight * free
    gap = (1 - start.sum(-1, keepdim=True)) / torch.where(
        free.any(-1, keepdim=True), moving.sum(-1, keepdim=True), 1
    )
    fitted = start + moving * gap
    # Rounding must not cross a limit, and must not cost the gradient either.
    return fitted.detach().clamp(least.detach(), most.detach()) + (fitted - fitted.detach())


def explain_conflict(model: Model, least: Tensor, most: Tensor, year: int) -> NoReturn:
    """Raise the reason why the limits [K] of one episode admit no allocation."""
    budget = float(model.budget[year])
    if least.sum() > 1:
        reason = f"the floor and the largest cut together commit {float(least.sum()):.1%} of the budget"
    elif most.sum() < 1:
        reason = f"max_per_pupil lets only {float(most.sum()):.1%} of the budget be spent"
    else:
        school = int((least - most).argmax())
        reason = (
            f"'{model.scenario.region.school_names[school]}' must get {float(least[school]) * budget:,.6g} "
            f"under max_yearly_cut, but at most {float(most[school]) * budget:,.6g} under max_per_pupil"
        )
    raise FundingRuleError(f"The funding rules cannot all hold in year {year}: {reason}. Loosen one of them.")
