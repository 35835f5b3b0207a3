"""Plays a policy through the transforms of the env that it was trained on."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from tensordict import TensorDictBase
from tensordict.nn import InteractionType, set_interaction_type
from torch import Tensor, nn
from torchrl.data import Unbounded
from torchrl.envs import Compose, TensorDictPrimer, TransformedEnv

from torchedu.economics.outcome import Outcome
from torchedu.envs.base import BatchedEnv, innermost
from torchedu.envs.batched import OpenEnv
from torchedu.envs.calling import Caller
from torchedu.envs.episodes import Episodes
from torchedu.errors import InputError
from torchedu.policies.base import evaluating
from torchedu.policies.features import TaskView
from torchedu.simulation.actions import by_key
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Simulator
from torchedu.support.batching import map_tensors
from torchedu.tasks.definitions import Task

_OUT_OF_STEP = "A transform of this env holds back or restarts some rows, so their episodes cannot be scored."


def model_of_env(env: Any) -> Model:
    """Of the env under any transforms."""
    base = innermost(env)
    if not isinstance(base, BatchedEnv):
        raise InputError(
            f"env should be one of torchedu's TorchRL envs, with or without transforms "
            f"(got {type(base).__name__})."
        )
    return base.model


class _Recording(OpenEnv):
    """Keeps every year that is played, as a transform may play several in one step.

    It shows the features of `task`, to which its own region need not belong.
    """

    def __init__(self, episodes: Episodes, task: Task | None) -> None:
        super().__init__(episodes)
        self.unread: list[Outcome] = []
        self.years, self._view = 0, None if task is None else TaskView(task, self.model)
        if task is not None and (self.model.task is None or self.model.task.name != task.name):
            spec, shape = self.observation_spec.clone(), (self.model.num_schools, len(task.features))
            for key, size in {"schools": shape, "observation": (shape[0] * shape[1],)}.items():
                spec[key] = Unbounded((episodes.rows, *size), device=self.device, dtype=self.model.dtype)
            self.observation_spec = spec

    def _output(self, **extra: Tensor) -> TensorDictBase:
        shown = super()._output(**extra)
        return shown if self._view is None else shown.update(self._view(shown))

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        if self.years == self.model.horizon:  # a repeated action may run past the end
            return self._output(reward=self.reward_spec.zero())
        stepped, self.years = super()._step(tensordict), self.years + 1
        if (self.state.year != self.years).any():
            raise InputError(_OUT_OF_STEP)
        assert self.outcome is not None
        self.unread.append(self.outcome)
        return stepped


def play_through(
    env: Any, policy: Any, simulator: Simulator, episodes: range, seed: int
) -> Iterator[Outcome]:
    """The years of those `episodes`. `env` itself is left as it was.

    They are one batch, unless the policy or a transform works only with as many rows as `env` has.
    """
    years, rows = _years(env, policy, simulator, episodes, seed), innermost(env)._episodes.rows
    try:
        first = next(years)
    except (*Caller.MISFITS, AssertionError):
        parts = (range(start, start + rows) for start in range(episodes.start, episodes.stop, rows))
        for batches in zip(
            *(list(_years(env, policy, simulator, part, seed)) for part in parts), strict=True
        ):
            yield map_tensors(lambda *each: torch.cat(each)[: len(episodes)], *batches)
    else:
        yield from itertools.chain([first], years)


def _years(env: Any, policy: Any, simulator: Simulator, episodes: range, seed: int) -> Iterator[Outcome]:
    base, model, rows = innermost(env), simulator.model, len(episodes)
    dynamics = dataclasses.replace(base._episodes.dynamics, simulator=simulator)
    inner = _Recording(Episodes(dynamics, rows, seed, episodes.start), base.model.task)
    twin = TransformedEnv(inner, Compose(*(_frozen(each, rows) for each in _transforms(env)))).eval()
    weight = next(policy.parameters(), None) if isinstance(policy, nn.Module) else None
    data = twin.reset()
    for _ in range(model.horizon):
        with evaluating(policy), set_interaction_type(InteractionType.DETERMINISTIC):
            acted = policy(data if weight is None else data.to(weight.device))
        if hasattr(acted, "keys"):
            data.update(acted.to(inner.device))
        elif model.instrument_names:
            data.update(by_key(acted, model.num_schools, model.instrument_names))
        else:
            data.set(twin.action_key, acted)
        data = twin.step_mdp(twin.step(data))
        while inner.unread:
            yield inner.unread.pop(0)
        if inner.years == model.horizon:
            return
    raise InputError(_OUT_OF_STEP)


def _transforms(env: Any) -> list[Any]:
    def flat(transform: Any) -> list[Any]:
        return (
            [leaf for part in transform for leaf in flat(part)]
            if isinstance(transform, Compose)
            else [transform]
        )

    return [*_transforms(env.base_env), *flat(env.transform)] if isinstance(env, TransformedEnv) else []


def _frozen(transform: Any, rows: int) -> Any:
    """A copy for so many rows, which learns nothing from the episodes that it is scored on."""
    copy = transform.frozen_copy() if hasattr(transform, "frozen_copy") else transform.clone()
    if isinstance(copy, TensorDictPrimer) and copy.primers.ndim:
        copy.primers = copy.primers[0].expand(rows).clone()
    return copy
