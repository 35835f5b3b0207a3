"""The gradient planner: improves a policy by backpropagating the return through the relaxed simulator."""

import copy
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import nn

from torchedu.errors import ConvergenceWarning, NumericalError
from torchedu.policies.base import Rule
from torchedu.policies.networks import Schedule, require_finite
from torchedu.policies.optimisers import adam, set_rate
from torchedu.policies.planning.feedback import FeedbackLearner
from torchedu.policies.settings import PlanSettings
from torchedu.policies.validation import is_due, validation_for
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, RelaxedSimulator, discounted_return
from torchedu.simulation.state import State
from torchedu.support.graphs import captured
from torchedu.support.randomness import derive_seed

VALIDATIONS = 12
# A run has diverged once two validations in a row have lost this share of the return.
_DIVERGED_LOSS = 0.05

Record = dict[str, float]  # one row of a run's log


class Plan(NamedTuple):
    policy: nn.Module
    model: Model  # whose budget a goal may have set
    facts: dict[str, Any]  # for the run's record


class Planner:
    """Plans a feedback policy or a schedule, and keeps the best on validation episodes."""

    def __init__(self, model: Model, settings: PlanSettings) -> None:
        self.settings, self.model = settings.resolved(), model
        learner = FeedbackLearner if settings.mode == "feedback" else ScheduleLearner
        self.learner = learner(self.model, self.settings)
        self.policy = copy.deepcopy(self.learner.policy)
        self.iterations: int = self.settings.iterations or 1
        self._diverged = False
        self._kept: Record = {}  # the validation figures of the best policy so far

    def optimise(self, log: Callable[[Record], None]) -> Plan:
        """`log` is given a record after each iteration."""
        for record in self._until_diverged():  # so that an error in `log` is not taken for a divergence
            log(record)
        facts = {"diverged": self._diverged, "relaxed_return": relaxed_return(self.model, self.policy)}
        return Plan(self.policy, self.model, facts | self._kept)

    def _until_diverged(self) -> Iterator[Record]:
        finished = 0
        try:
            for record in self._iterate():
                finished += 1
                yield record
        except NumericalError as error:
            self._diverged = True
            message = (
                f"The plan diverged after {finished} iterations: {error} Keeping the best plan so far. Try "
                "a lower learning rate."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def _iterate(self) -> Iterator[Record]:
        validation, current = validation_for(self.model, self.settings.seed), self.learner.policy
        self._kept = validation.figures(current)
        gains, seconds = [self._kept["validation_gain"]], 0.0
        for iteration in range(1, self.iterations + 1):
            started = time.perf_counter()
            self.learner.improve(pace=1 - (iteration - 1) / self.iterations)
            seconds += time.perf_counter() - started
            record = {"steps": self.learner.steps, "seconds": seconds}
            if is_due(iteration, self.iterations, VALIDATIONS):
                record |= (figures := validation.figures(Rule(_checked(current), self.model)))
                if (gain := record["validation_gain"]) > max(gains):
                    self.policy.load_state_dict(current.state_dict())
                    self._kept = figures
                gains.append(gain)
            yield record
            if max(gains[-2:]) < gains[0] - _DIVERGED_LOSS * abs(validation.baseline):
                raise NumericalError(f"the gain is {gains[-1]:+.4f}.")


class ScheduleLearner:
    """Adam on the relaxed return: of its one episode, or of a few new ones if they draw parameters."""

    def __init__(self, model: Model, settings: PlanSettings) -> None:
        needed = memory.gradient_bytes(model, model.horizon)
        memory.require_memory(model, needed, "A gradient through this scenario")
        self.policy, self.steps = Schedule(model).to(model.device, model.dtype), 0
        self._simulator, self._rate = RelaxedSimulator(model, second_order=False), settings.learning_rate
        wanted = settings.episodes_on(model.device) if model.draws_parameters else 1
        self._episodes = memory.rows_within(memory.for_a_gradient(model.device), needed, wanted)
        self._seed = settings.seed
        self._optimiser = adam(
            self.policy.parameters(), model.device, betas=(0.8, 0.95), eps=1e-10, maximize=True
        )
        self._step = captured(self._ascend) if self._simulator.compiled else self._ascend

    def improve(self, pace: float) -> None:
        set_rate(self._optimiser.param_groups[0], pace * self._rate)
        self._step(self._simulator.reset(self._episodes, derive_seed(self._seed, "planning", self.steps)))
        self.steps += self._episodes * self._simulator.model.horizon

    def _ascend(self, start: State) -> None:
        self._optimiser.zero_grad()
        discounted_return(self._simulator, _checked(self.policy), start).mean().backward()
        require_finite(nn.utils.clip_grad_norm_(self.policy.parameters(), 1.0), "the gradient is not finite.")
        self._optimiser.step()


@torch.no_grad()
def relaxed_return(model: Model, policy: Policy, episodes: int = 16) -> float:
    """The return that the relaxed model, without noise or rationing, promises for `policy`.

    Where episodes draw their parameters, it is the mean over the first `episodes` that `evaluate` plays.
    """
    simulator = RelaxedSimulator(model)
    start = simulator.reset(episodes if model.draws_parameters else 1)
    return float(discounted_return(simulator, policy, start).mean())


def _checked(policy: Policy) -> Policy:
    return lambda observation: require_finite(policy(observation))
