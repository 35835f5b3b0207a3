"""What each of a plan's stated conditions costs it: the same formula and weights, without that one."""

import numpy as np
import torch

from torchedu.formulas.transitions import PHASE_IN, at_once
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.planning.conditions import WITHOUT, new_money, stated_in
from torchedu.studies.impact.effects import Comparison, Effects

NARROW = "The narrow plan, with no conditions"


@torch.no_grad()
def without_each_condition(comparison: Comparison, policy: FormulaPolicy) -> dict[str, Effects]:
    """By the name of its parameter, or PHASE_IN. NARROW is without all those of the formula."""
    model, stated = comparison.model, stated_in(policy.formula)
    binding = [name for name, value in stated.items() if value != WITHOUT[name]]
    dropped = {name: [name] for name in binding} | ({NARROW: binding} if len(binding) > 1 else {})
    found = {}
    if dropped:
        rows = [policy.formula.terms() | {name: WITHOUT[name] for name in each} for each in dropped.values()]
        batched = FormulaPolicy(policy.formula, model)
        batched.terms.data = batched.terms.new_tensor([list(row.values()) for row in rows])
        found = dict(zip(dropped, comparison.central_effects(batched, len(rows)), strict=True))
        found.setdefault(NARROW, found[binding[0]])
    steps = np.diff(np.abs(new_money(model.scenario)))
    if policy.parsed.solves and steps.any() and (steps >= 0).all():
        full = model.with_parameters(budget=model.budget[-1])
        (found[PHASE_IN],) = comparison.central_effects(
            FormulaPolicy(at_once(policy.formula), full), model=full
        )
    return found
