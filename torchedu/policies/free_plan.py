"""A ceiling on what a formula could gain: the plan that may give each school any amount for a pupil."""

import numpy as np
from scipy import optimize
from torch import Tensor

from torchedu.errors import NumericalError
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, RelaxedSimulator, discounted_return, simulate

_ITERATIONS = 8


def free_plan(model: Model, start: Policy) -> Policy:
    """By L-BFGS-B at the central parameters, from what `start` pays a pupil in the long run."""
    simulator = RelaxedSimulator(model.central(), second_order=False)
    *_, last = simulate(simulator, lambda seen: start(seen).detach())
    pupils = last.schools.enrollment[0]
    # Welfare curves by a school's size, so in these units every school needs the same step.
    origin, scale = (last.schools.funding[0].clamp_min(1e-9) / pupils).log(), (pupils / pupils.sum()).sqrt()

    def policy(values: Tensor) -> Policy:
        return lambda seen: (seen["enrollment"].clamp_min(0.5).log() + origin + values / scale).softmax(-1)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        values = pupils.new_tensor(x).requires_grad_()
        (total := -discounted_return(simulator, policy(values)).sum()).backward()
        if values.grad is None or not values.grad.isfinite().all():
            raise NumericalError("The gradient of the free plan's return is not finite.")
        return float(total.detach()), values.grad.cpu().numpy()

    limits = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "maxls": 5}
    best = optimize.minimize(loss, np.zeros(len(pupils)), jac=True, method="L-BFGS-B", options=limits).x
    return policy(pupils.new_tensor(best))
