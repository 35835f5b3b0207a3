"""Plays a policy through the transforms of the env that it was trained on."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from tensordict import TensorDictBase
from tensordict.nn import InteractionType, set_interaction_type
from torch import nn
from torchrl.envs import Compose, TransformedEnv

from torchedu.economics.outcome import Outcome
from torchedu.envs.base import BatchedEnv, innermost
from torchedu.envs.batched import OpenEnv
from torchedu.envs.episodes import Episodes
from torchedu.errors import InputError
from torchedu.policies.base import evaluating
from torchedu.simulation.actions import by_key
from torchedu.simulation.simulators import Simulator

_OUT_OF_STEP = "A transform of this env holds back or restarts some rows, so their episodes cannot be scored."


def episodes_of(env: Any, task: str | None = None) -> Episodes:
    """Of the env under any transforms, which should be one of `task`, or else of a scenario."""
    base = innermost(env)
    if not isinstance(base, BatchedEnv):
        raise InputError(
            f"env should be one of torchedu's TorchRL envs, with or without transforms "
            f"(got {type(base).__name__})."
        )
    own = base.model.task and base.model.task.name
    if own != task:
        advice = f"of the task '{own}'. Use torchedu.score('{own}', policy, env=env)"
        raise InputError(f"This env is {advice if own else 'of a scenario. Use torchedu.evaluate'}.")
    return base._episodes


class _Recording(OpenEnv):
    """Keeps every year that is played, as a transform may play several in one step."""

    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        self.unread: list[Outcome] = []
        self.years = 0

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        if self.years == self.model.horizon:  # a repeated action may run past the end
            return self._output(reward=self.reward_spec.zero())
        stepped, self.years = super()._step(tensordict), self.years + 1
        if (self.state.year != self.years).any():
            raise InputError(_OUT_OF_STEP)
        assert self.outcome is not None
        self.unread.append(self.outcome)
        return stepped


def play_through(env: Any, policy: Any, simulator: Simulator, first: int, seed: int) -> Iterator[Outcome]:
    """The years of as many episodes from `first` as `env` has rows. `env` itself is left as it was."""
    base, horizon = innermost(env)._episodes, simulator.model.horizon
    inner = _Recording(
        Episodes(dataclasses.replace(base.dynamics, simulator=simulator), base.rows, seed, first)
    )
    twin = TransformedEnv(inner, Compose(*map(_frozen, _transforms(env)))).eval()
    weight = next(policy.parameters(), None) if isinstance(policy, nn.Module) else None
    data = twin.reset()
    for _ in range(horizon):
        with evaluating(policy), set_interaction_type(InteractionType.DETERMINISTIC):
            acted = policy(data if weight is None else data.to(weight.device))
        if hasattr(acted, "keys"):
            data.update(acted.to(inner.device))
        elif names := simulator.model.instrument_names:
            data.update(by_key(acted, simulator.model.num_schools, names))
        else:
            data.set(twin.action_key, acted)
        data = twin.step_mdp(twin.step(data))
        while inner.unread:
            yield inner.unread.pop(0)
        if inner.years == horizon:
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


def _frozen(transform: Any) -> Any:
    """A copy that learns nothing from the episodes that it is scored on."""
    return transform.frozen_copy() if hasattr(transform, "frozen_copy") else transform.clone()
