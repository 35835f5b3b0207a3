"""Finds the parameters that a calibration's data cannot pin down."""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchedu.scenario.schema import Scenario

_STEP = 1e-4
# A parameter is unidentified if doubling it, with the others refitted, moves the misfit less than this.
_LEAST_EFFECT = 0.01


def identification_problems(
    misfit: Callable[[Tensor], Tensor], solution: Tensor, names: Sequence[str], scenario: Scenario
) -> list[str]:
    """`solution` holds the amenities and then the logarithms of the parameters `names`."""
    problems, region = [], scenario.region
    if region.price is None and region.income is None and scenario.num_communities > scenario.num_schools:
        problems.append(
            "Enrollment alone cannot identify the amenities of communities that share a school; "
            "they stay near their starting values. Add a price or income column."
        )
    if region.price is not None and not scenario.market.endogenous_prices:
        problems.append("Prices cannot identify anything while market.endogenous_prices is false.")
    elif (
        region.price is not None
        and (cheapest := region.price.count(min(p for p in region.price if p is not None))) > 1
    ):
        problems.append(
            f"{cheapest} communities share the lowest price. If that is the model's floor, prices cannot "
            "identify their amenities, only set an upper limit on them."
        )
    if not names:
        return problems

    base = misfit(solution)
    steps = solution.new_tensor(np.eye(len(solution)) * _STEP)
    jacobian = np.stack([((misfit(solution + step) - base) / _STEP).cpu().numpy() for step in steps], 1)
    for column, name in enumerate(names, scenario.num_communities):
        effect, others = jacobian[:, column], np.delete(jacobian, column, 1)
        unexplained = effect - others @ np.linalg.lstsq(others, effect, rcond=1e-4)[0]
        if np.sqrt(np.mean(unexplained**2)) * np.log(2) < _LEAST_EFFECT:
            problems.append(
                f"The data cannot identify {name}: other values fit as well once the rest are refitted. "
                "Set it from outside evidence, and do not fit it."
            )
    return problems
