"""Scores a policy in training on episodes that neither training nor `evaluate` uses."""

import torch

from torchedu.policies.baseline import Baseline
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, Simulator, discounted_return, task_simulator
from torchedu.support.randomness import derive_seed


def is_due(iteration: int, iterations: int, validations: int) -> bool:
    """Whether to validate after `iteration` (from 1): at even spacing, and always after the last."""
    return iteration * validations % iterations < validations


class Validation:
    def __init__(self, model: Model, seed: int) -> None:
        self._simulator = task_simulator(model, relaxed=model.scenario.anchored)
        if model.task is not None:
            episodes = 64
        elif model.scenario.anchored:  # its uncertain keys matter far more than its households' luck
            episodes = 8 if model.draws_parameters else 1
        else:  # a large region averages over more households, so it needs fewer episodes
            episodes = memory.rows_within(80_000, sum(model.scenario.region.capacity), 64)
        self._start = self._simulator.reset(episodes, derive_seed(seed, "validation"))
        today, policy = Baseline.of(model)
        self.baseline = self._mean_return(task_simulator(today, model.scenario.anchored), policy)

    def gain(self, policy: Policy) -> float:
        """The mean return less the baseline's on the same episodes."""
        return self._mean_return(self._simulator, policy) - self.baseline

    @torch.no_grad()
    def _mean_return(self, simulator: Simulator, policy: Policy) -> float:
        return float(discounted_return(simulator, policy, self._start).mean())
