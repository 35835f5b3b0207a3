"""The simple ways of paying the same money that a plan is set beside, and the free plan that bounds it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchedu.economics.funding import fit_within
from torchedu.policies.planning.free_plan import free_payments, free_schools, scheduled
from torchedu.studies.impact.effects import ROUNDING, Comparison, Effects

SAME_SUM, SAME_PERCENT = "The same sum for each pupil", "The same percent for all"
BY_NEED, FREE_PLAN = "A split by need", "A free plan, as the ceiling"


@torch.no_grad()
def yardsticks(comparison: Comparison, plan: Effects, others: Iterable[Effects] = ()) -> dict[str, Effects]:
    """Each costs what `plan` does in a year. They share out its change from today, or else all of it.

    The ceiling is also at least as high as any of the `others` that cost the same.
    """
    model = comparison.model
    before, pupils, need = (
        torch.cat([getattr(year.schools, name) for year in comparison.as_today])
        for name in ("funding", "enrollment", "need")
    )
    paid = torch.cat([schools.funding for schools in plan.path])
    cost, usual = paid.sum(1, keepdim=True), before.sum(1, keepdim=True)
    is_cut, has_change = cost < (1 - ROUNDING) * usual, bool(((cost / usual - 1).abs() > ROUNDING).any())
    weights = {SAME_SUM: pupils, SAME_PERCENT: before}
    if model.scenario.region.tells_poor_from_rich:
        weights[BY_NEED] = pupils * (torch.where(is_cut, 1 - need, need) if has_change else 1 + need)
    is_free = free_schools(model, pupils)
    kept = before if has_change else before * ~is_free
    payments = {name: _shared_out(kept, cost, x * is_free) for name, x in weights.items()}
    least = most = None
    if model.scenario.is_aid_region:  # left wholly free, it would strip rich districts, which no law could do
        least = torch.where(is_cut, 1e-9 * before, torch.minimum(before, paid))
        most = torch.where(is_cut, torch.maximum(before, paid), cost)
    payments[FREE_PLAN] = free_payments(model, plan.path, least, most)
    planned_for = [*[pupils] * len(weights), torch.cat([schools.enrollment for schools in plan.path])]
    policy = scheduled(model, torch.stack(list(payments.values())), torch.stack(planned_for))
    found = dict(zip(payments, comparison.central_effects(policy, len(payments)), strict=True))
    # The free plan looks a year at a time, and can fall short where scores near the top of their scale.
    alike = (each for each in (plan, *others) if _costs_the_same(each, cost))
    best, free = max([*found.values(), *alike], key=lambda each: each.gain), found[FREE_PLAN]
    return found | {FREE_PLAN: best if best.gain > free.gain + 0.004 * abs(free.gain) else free}


def _shared_out(kept: Tensor, cost: Tensor, weights: Tensor) -> Tensor:
    """`kept` [T, K], brought to `cost` by `weights`. What a place cannot bear of a cut falls on the rest."""
    weights = (weights / weights.sum(1, keepdim=True).clamp_min(1e-30)).clamp_min(1e-12)
    return cost * fit_within(kept / cost, torch.zeros_like(kept), 1 + kept / cost, weights)


def _costs_the_same(option: Effects, cost: Tensor) -> bool:
    return torch.allclose(torch.stack([year.funding.sum(1) for year in option.path]), cost, ROUNDING)
