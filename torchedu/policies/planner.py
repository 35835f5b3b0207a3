"""The gradient planner: Adam on the return, backpropagated through the relaxed simulator."""

import copy
import math
import time
import warnings
from collections.abc import Iterator

import torch
from torch import nn

from torchedu.errors import ConvergenceWarning, NumericalError
from torchedu.policies import rules
from torchedu.policies.networks import Schedule, SharedPolicy
from torchedu.policies.settings import PlanSettings
from torchedu.policies.validation import Validation
from torchedu.randomness import derive_seed, seeded
from torchedu.scenario.schema import Scenario
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, RelaxedSimulator, discounted_return, simulate

VALIDATIONS = 10
_LEARNING_RATES = {"feedback": 0.02, "schedule": 0.1}
# A run has diverged once this many returns in a row lie this far below the first.
_DIVERGED_ITERATIONS, _DIVERGED_LOSS = 5, 0.05


class Planner:
    """Iterate over it to optimise. `policy` is the best so far on sampled validation episodes."""

    def __init__(self, scenario: Scenario, settings: PlanSettings, device: str | torch.device = "auto") -> None:
        self.settings, self.model = settings, Model.build(scenario, device)
        feedback, needed = settings.mode == "feedback", memory.gradient_bytes(self.model)
        memory.require_memory(self.model, needed, "A gradient through this scenario")
        self.simulator = RelaxedSimulator(self.model, sampled_demography=feedback)
        self.episodes = memory.rows_within(1e9, needed, settings.episodes) if feedback else 1
        with seeded(derive_seed(settings.seed, "weights"), self.model.device):
            self.current: nn.Module = SharedPolicy(self.model) if feedback else self._enrollment_schedule()
        self.current.to(self.model.device)
        self.policy = copy.deepcopy(self.current)
        self.iterations = settings.iterations
        self.diverged = False

    def __iter__(self) -> Iterator[dict[str, float]]:
        rate = self.settings.learning_rate or _LEARNING_RATES[self.settings.mode]
        optimiser = torch.optim.Adam(self.current.parameters(), rate, betas=BETAS, eps=1e-10, maximize=True)
        validation = Validation(self.model, self.settings.seed)
        best, seconds, returns = validation.gain(self.policy), 0.0, []
        for iteration in range(1, self.iterations + 1):
            started = time.perf_counter()
            optimiser.param_groups[0]["lr"] = rate * (1 - (iteration - 1) / self.iterations)
            try:
                returns.append(self._ascend(optimiser, iteration))
                _check_progress(returns)
            except NumericalError as error:
                self.diverged = True
                message = f"The plan diverged in iteration {iteration}: {error} Keeping the best plan so far."
                warnings.warn(f"{message} Try a lower learning rate.", ConvergenceWarning, stacklevel=2)
                return
            seconds += time.perf_counter() - started
            record = {"steps": iteration * self.episodes * self.model.horizon, "seconds": seconds, "return": returns[-1]}
            if iteration * VALIDATIONS % self.iterations < VALIDATIONS:
                record["validation_gain"] = gain = validation.gain(self._finite_policy())
                if gain > best:
                    best = gain
                    self.policy.load_state_dict(self.current.state_dict())
            yield record

    def _ascend(self, optimiser: torch.optim.Optimizer, iteration: int) -> float:
        start = self.simulator.reset(self.episodes, derive_seed(self.settings.seed, "planning", iteration))
        mean_return = discounted_return(self.simulator, self._finite_policy(), start).mean()
        optimiser.zero_grad()
        mean_return.backward()
        if not nn.utils.clip_grad_norm_(self.current.parameters(), 1.0).isfinite():
            raise NumericalError("the gradient is not finite.")
        optimiser.step()
        return float(mean_return.detach())

    def _finite_policy(self) -> Policy:
        return self.current

    def _enrollment_schedule(self) -> Schedule:
        schedule = Schedule(self.model)
        with torch.no_grad():
            years = simulate(self.simulator, rules.enrollment(self.model))
            schedule.logits.copy_(torch.cat([year.schools.allocation for year in years]).clamp_min(1e-6).log())
        return schedule

BETAS=(0.8,0.95)

def _check_progress(returns: list[float]) -> None:
    recent = returns[-_DIVERGED_ITERATIONS:]
    if not math.isfinite(returns[-1]) or max(recent) < returns[0] - _DIVERGED_LOSS * abs(returns[0]):
        raise NumericalError(f"the return has fallen from {returns[0]:.4f} to {returns[-1]:.4f}.")


@torch.no_grad()
def relaxed_return(model: Model, policy: Policy) -> float:
    """The return that the relaxed model, without noise or rationing, promises for `policy`."""
    return float(discounted_return(RelaxedSimulator(model), policy))
