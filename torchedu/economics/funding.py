"""Holds every allocation to the scenario's floor, cap and largest yearly cut."""

import torch
from torch import Tensor

from torchedu.economics.parameters import Parameters


def within_limits(
    p: Parameters,
    shares: Tensor,
    enrollment: Tensor,
    last_funding: Tensor,
    budget: Tensor,
    sharing: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """`shares` [B, K] of `budget` [B, 1] as the limits leave them, and [B] whether the limits collided.

    When they collide, the budget is spent; then floors are paid; then cuts are limited; and the cap holds
    last. A limit that has to give way does so by one proportion for all schools. Schools that are not
    `sharing` [B, K] get nothing.
    """
    government = p.scenario.government
    if not government.has_limits:
        return shares, budget.new_zeros(budget.shape[0], dtype=torch.bool)
    floor = enrollment * (government.min_per_pupil or 0) / budget
    protected = (
        last_funding * (0 if government.max_yearly_cut is None else 1 - government.max_yearly_cut) / budget
    )
    cap = (
        torch.ones_like(floor)
        if government.max_per_pupil is None
        else enrollment * government.max_per_pupil / budget
    )
    if sharing is not None:
        floor, protected, cap = floor * sharing, protected * sharing, cap * sharing
    wanted, slack = torch.maximum(floor, protected), 1 + 64 * torch.finfo(floor.dtype).eps
    collided = (wanted > cap * slack).any(1) | (wanted.sum(1) > slack) | (cap.sum(1) * slack < 1)

    floor = floor / _total(floor).clamp_min(1)
    extra, room = (protected - floor).clamp_min(0), (1 - _total(floor)).clamp_min(0)
    least = floor + extra * torch.where(_total(extra) > room, room / _total(extra).clamp_min(1e-12), 1)
    most = torch.maximum(cap, least)
    return fit_within(shares, least, most / _total(most).clamp(1e-12, 1), enrollment), collided


def split(
    p: Parameters,
    shares: Tensor,
    enrollment: Tensor,
    last_funding: Tensor,
    budget: Tensor,
    in_use: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """As `within_limits`, for what is left after vouchers and exempt schools, among the schools `in_use`."""
    top, sharing, left = p.off_the_top, in_use, budget
    if top is not None:
        owed = top.per_pupil * enrollment
        sharing = ~top.schools if in_use is None else in_use & ~top.schools
        left = (budget - _total(owed)).clamp_min(1e-12 * budget)
    if sharing is None:
        return within_limits(p, shares, enrollment, last_funding, budget)
    shares = shares * sharing
    shares = shares + (_total(shares) == 0) * sharing
    shares = shares / _total(shares).clamp_min(1e-30)
    shares, collided = within_limits(p, shares, enrollment, last_funding, left, sharing)
    if top is None:
        return shares, collided
    first = owed / torch.maximum(budget, _total(owed))
    return first + shares * (left / budget), collided | (_total(owed) > budget)[:, 0]


def _total(shares: Tensor) -> Tensor:
    return shares.sum(1, keepdim=True)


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
    # Clamp away rounding errors, but keep the gradient of the unclamped shares.
    return fitted.detach().clamp(least.detach(), most.detach()) + (fitted - fitted.detach())
