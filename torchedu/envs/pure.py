"""A task as two functions with no hidden state, for planning, branching and `torch.func`."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchedu.envs.dynamics import Dynamics, task_dynamics
from torchedu.errors import InputError
from torchedu.simulation.state import State
from torchedu.support.batching import tensors_in, with_tensors
from torchedu.support.derivatives import holds_anywhere

Tensors = dict[str, Tensor]


class PureTask:
    """What `load_task` gives. A state is a dict of tensors, each with the batch as its first dimension.

    A state holds what the task hides, and its keys are internal, so a policy should read only what is seen.

    Attributes:
        name, horizon, discount, num_schools: of the task.
        feature_names: of the last dimension of the observation "schools".
        cost_limit: on an episode's discounted mean "cost"; None for a task that has no cost.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        model, task = dynamics.model, dynamics.model.task
        assert task is not None
        self.name, self.feature_names, self.cost_limit = task.name, task.features, task.cost_limit
        self.horizon, self.num_schools = model.horizon, model.num_schools
        self.discount = model.scenario.government.discount
        # `vmap` takes only tensors, so the nesting and the parts that are None stay here.
        self._dynamics, self._like = dynamics, dynamics.simulator.reset(1)
        self._keys = list(_paths(self._like))

    def reset(self, episodes: int | Sequence[int] | Tensor = 1, seed: int = 0) -> tuple[Tensors, Tensors]:
        """The state and the observation of year 0.

        Args:
            episodes: how many, or their numbers, which may repeat. `make_task` plays the same ones.
        """
        return self._shown(self._dynamics.simulator.reset(episodes, seed))

    def step(self, state: Tensors, action: Tensor) -> tuple[Tensors, Tensors, Tensor, dict[str, Any]]:
        """The next state and observation, the reward [B] and the year's `info`. Its arguments are unchanged.

        `action` [B, K] is clipped to [-1, 1]. `info` has "done" [B], and any "cost", "school_reward" and
        "metrics". A row that is done stands still, and gets no reward.
        """
        if not isinstance(state, dict) or list(state) != self._keys:
            raise InputError(f"The state should be one that this task's reset or step gave ('{self.name}').")
        now: State = with_tensors(self._like, state.values())
        running = now.year < self.horizon
        mask = running if holds_anywhere(~running) else None
        following, _, reward, figures = self._dynamics.play(now, self._dynamics.as_shares(now, action), mask)
        info: dict[str, Any] = {"done": following.year >= self.horizon}
        for key, figure in figures.items():
            if isinstance(key, str):
                info[key] = figure
            else:
                info.setdefault(key[0], {})[key[1]] = figure
        return *self._shown(following), reward, info

    def branch(self, state: Tensors, rows: Sequence[int] | Tensor) -> tuple[Tensors, Tensors]:
        """The state and the observation of these `rows`, which may repeat. Copies share their future luck."""
        index = torch.as_tensor(rows, device=self._like.year.device)
        return self._shown(with_tensors(self._like, (tensor[index] for tensor in state.values())))

    def _shown(self, state: State) -> tuple[Tensors, Tensors]:
        return dict(zip(self._keys, tensors_in(state), strict=True)), self._dynamics.observe(state)


def _paths(nested: Any, path: str = "") -> Iterator[str]:
    """A name for each of `tensors_in(nested)`."""
    if isinstance(nested, Tensor):
        yield path[1:]
    elif nested is not None:
        for name, part in (nested if isinstance(nested, dict) else nested._asdict()).items():
            yield from _paths(part, f"{path}.{name}")


def load_task(
    name: str,
    *,
    relaxed: bool = False,
    dtype: torch.dtype = torch.float32,
    device: str | torch.device = "cpu",
    sampled_demography: bool = False,
    cost_weight: float = 0.0,
    metrics: bool = False,
    school_rewards: bool = False,
    families_respond: bool = True,
) -> PureTask:
    """A task's training episodes, through a `reset` and a `step` that keep no state.

    With `relaxed=True`, `step` works under `torch.vmap`, `torch.func.grad` and `torch.utils.checkpoint`.

    Args:
        dtype: float32 or float64.
        families_respond: False gives another problem, in which families ignore what happens to schools. It
            shows what a plan that is blind to sorting would do.
        name, relaxed, device, sampled_demography, cost_weight, metrics, school_rewards: as for `make_task`.
    """
    dynamics = task_dynamics(
        name,
        device,
        dtype,
        relaxed=relaxed,
        sampled_demography=sampled_demography,
        cost_weight=cost_weight,
        metrics=metrics,
        school_rewards=school_rewards,
        families_respond=families_respond,
    )
    return PureTask(dynamics)
