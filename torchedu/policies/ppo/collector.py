"""Collects whole episodes: by TorchRL's `Collector`, or on a GPU from one CUDA graph."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from tensordict import TensorDictBase
from torchrl.collectors import Collector
from torchrl.envs import EnvBase, ExplorationType, TransformedEnv, set_exploration_type

from torchedu.envs.base import BatchedEnv, innermost
from torchedu.simulation.state import State
from torchedu.support.graphs import captured


def episode_collector(env: EnvBase, policy: Callable[..., Any], horizon: int) -> Any:
    base = innermost(env)
    replays = isinstance(base, BatchedEnv) and base._episodes.simulator.compiled is not None
    # A transform that cuts episodes short needs a read of `done` after each step.
    if replays and "truncated" not in env.done_keys:
        return GraphCollector(env, policy)
    return Collector(
        env,
        policy,
        frames_per_batch=env.batch_size.numel() * horizon,
        auto_register_policy_transforms=False,
        track_traj_ids=False,  # which would read the device after each step
    )


class GraphCollector:
    """Gives the batches that a `Collector` would. Only the reset is outside the graph."""

    def __init__(self, env: EnvBase, policy: Callable[..., Any]) -> None:
        self.env, self.policy, self._base = env, policy, innermost(env)
        self._replay = captured(self._play)

    def __iter__(self) -> Iterator[TensorDictBase]:
        episodes = self._base._episodes
        while True:
            episodes.reset()
            started = episodes.progress
            try:
                years = self._replay(started.state)
            finally:
                episodes.progress = started  # a capture leaves it holding the graph's own memory
            yield years.refine_names(..., "time")

    def shutdown(self) -> None:
        """Frees the graph's memory."""
        self._replay = captured(self._play)

    @torch.no_grad()
    def _play(self, first: State) -> TensorDictBase:
        env, episodes, years = self.env, self._base._episodes, []
        episodes.progress = episodes.progress._replace(state=first, latest_year=0, figures=None, ahead=None)
        data = self._base._output()
        if isinstance(env, TransformedEnv):  # its own `reset` would read the device
            data = env.transform._reset(data.empty(), data)
        with set_exploration_type(ExplorationType.RANDOM):
            for _ in range(self._base.model.horizon):
                years.append(env.step(data.update(self.policy(data))))
                data = env.step_mdp(years[-1])
        return torch.stack(years, -1)
