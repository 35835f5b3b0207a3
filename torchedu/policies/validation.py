"""Scores a policy in training on episodes that neither training nor its final score uses."""

from typing import Any

import torch

from torchedu.policies.baseline import Baseline
from torchedu.policies.loading import load_policy
from torchedu.policies.task_scores import Split
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, Simulator, discounted_return, task_simulator
from torchedu.support.randomness import derive_seed
from torchedu.tasks.definitions import get_task


def is_due(iteration: int, iterations: int, validations: int) -> bool:
    """Whether to validate after `iteration` (from 1): at even spacing, and always after the last."""
    return iteration * validations % iterations < validations


def validation_for(model: Model, seed: int) -> "Validation | TaskValidation":
    """Its `figures` has "validation_gain", the mean return less the baseline's on the same episodes."""
    return Validation(model, seed) if model.task is None else TaskValidation(model)


class Validation:
    def __init__(self, model: Model, seed: int) -> None:
        self._simulator = task_simulator(model, relaxed=model.scenario.anchored)
        if model.scenario.anchored:  # its uncertain keys matter far more than its households' luck
            episodes = 8 if model.draws_parameters else 1
        else:  # a large region averages over more households, so it needs fewer episodes
            episodes = memory.rows_within(80_000, sum(model.scenario.region.capacity), 64)
        self._start = self._simulator.reset(episodes, derive_seed(seed, "validation"))
        today, policy = Baseline.of(model)
        self.baseline = self._mean_return(task_simulator(today, model.scenario.anchored), policy)

    def figures(self, policy: Any) -> dict[str, float]:
        acting = load_policy(policy, self._simulator.model)
        return {"validation_gain": self._mean_return(self._simulator, acting) - self.baseline}

    @torch.no_grad()
    def _mean_return(self, simulator: Simulator, policy: Policy) -> float:
        return float(discounted_return(simulator, policy, self._start).mean())


class TaskValidation:
    """On the task's validation split. The gain is net of any cost at its price, and the score is not."""

    def __init__(self, model: Model) -> None:
        assert model.task is not None
        task, blocks, engine = get_task(model.task.name, "validation"), model.blocks, model.engine
        self._split = Split(Model.of_task(task, model.device, model.dtype, engine=engine, blocks=blocks))
        self._is_variant, self.baseline = bool(blocks.names()), float(self._split.usual_returns.mean())
        years = sum(model.scenario.government.discount**year for year in range(model.horizon))
        self._price = task.stored["cost_price"] * years

    def figures(self, policy: Any) -> dict[str, float]:
        returns, costs = self._split.play(policy)
        score, dearer = self._split.score(returns, costs), float((costs - self._split.usual_costs).mean())
        gain = {"validation_gain": score.gain - self._price * dearer}
        return gain if self._is_variant else gain | {"validation_score": score.normalised}
