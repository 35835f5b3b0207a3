"""The simple ways of paying the same money that a plan is set beside, and the free plan that bounds it."""

import torch

from torchedu.policies.planning.free_plan import free_payments, scheduled
from torchedu.studies.impact.effects import ROUNDING, Comparison, Effects

SAME_SUM, SAME_PERCENT = "The same sum for each pupil", "The same percent for all"
BY_NEED, FREE_PLAN = "A split by need", "A free plan, as the ceiling"


def has_new_money(plan: Effects) -> bool:
    return plan.first_year["funding"].sum() > (1 + ROUNDING) * plan.today["funding"].sum()


@torch.no_grad()
def yardsticks(comparison: Comparison, plan: Effects) -> dict[str, Effects]:
    """Each costs what `plan` does in a year. They split the new money or, if there is none, all of it."""
    model = comparison.model
    before, pupils, need = (
        torch.cat([getattr(year.schools, name) for year in comparison.baseline])
        for name in ("funding", "enrollment", "need")
    )
    paid = torch.cat([schools.funding for schools in plan.path])
    cost, is_rise = paid.sum(1, keepdim=True), has_new_money(plan)
    kept = before * (cost / before.sum(1, keepdim=True)).clamp_max(1) if is_rise else 0 * before
    weights = {SAME_SUM: pupils, SAME_PERCENT: before}
    if model.scenario.region.tells_poor_from_rich:
        weights[BY_NEED] = pupils * (need if is_rise else 1 + need)
    rest = (cost - kept.sum(1, keepdim=True)).clamp_min(0)
    payments = {
        name: kept + rest * x / x.sum(1, keepdim=True).clamp_min(1e-30) for name, x in weights.items()
    }
    # Left wholly free, it would strip rich districts of their aid, which no law could do.
    least = torch.minimum(before, paid) if model.scenario.is_aid_region else None
    payments[FREE_PLAN] = free_payments(model, plan.path, least)
    policy = scheduled(model, torch.stack(list(payments.values())), pupils)
    return dict(zip(payments, comparison.central_effects(policy, len(payments)), strict=True))
