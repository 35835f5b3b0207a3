"""What every face of the env shares: a batch of rows, each playing one episode after another.

An episode is fixed by a seed and a number. Row i of B plays the episodes first + i, first + i + B, and so on,
so no two rows ever play the same one, even when they are reset at different times. With groups, read "group"
for "row": the rows of a group play the same episodes.
"""

import functools
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchedu.economics.outcome import Outcome
from torchedu.envs.dynamics import Dynamics, zero_outside
from torchedu.errors import DataWarning, InputError
from torchedu.simulation.growth import GrowthWatch
from torchedu.simulation.simulators import RelaxedSimulator, Simulator
from torchedu.simulation.stages.attend import counted
from torchedu.simulation.state import State
from torchedu.support.batching import choose_rows, map_tensors, reads_are_free, take_rows
from torchedu.support.derivatives import is_in_backward_pass, on_values
from torchedu.support.randomness import as_episodes_of, seed_or_fresh

# The seeds whose episodes some env of this process has played over and over, as training does.
TRAINED_SEEDS: set[int] = set()


class Progress(NamedTuple):
    """All that changes as episodes are played."""

    seed: int
    next_episode: Tensor  # [B] the number that each row will play after its next reset
    state: Any = None  # None before the first reset
    outcome: Outcome | None = None  # of the last step
    latest_year: int = 0  # no row is past this year; knowing that spares most steps a read of the device
    resets: int = 0  # since the seed was set
    figures: dict[Any, Tensor] | None = None  # of the last step; zero in a row that did not move
    ahead: Any = None  # the observation and `done` that the last step gave, until the state is changed


class Episodes:
    """The rows start from year 0, or from the state `origin`, which has a region for each group.

    Each method works out a new `progress` and then stores it in one assignment. So a step that is refused or
    interrupted is either taken whole or not at all.
    """

    progress: Progress

    def __init__(
        self,
        dynamics: Dynamics,
        num_envs: Any,
        seed: int | None,
        first: int = 0,
        origin: State | None = None,
        group_size: Any = 1,
    ) -> None:
        self.groups = count_groups(num_envs, group_size)
        self.dynamics, self.rows, self.group_size = dynamics, int(num_envs), int(group_size)
        dynamics.simulator.require_room_for(self.rows)
        self.first, self._origin, self._watch = first, origin, GrowthWatch()
        self.progress = Progress(0, torch.empty(0))
        self.set_seed(seed)

    @property
    def simulator(self) -> Simulator:
        return self.dynamics.simulator

    @property
    def action(self) -> str:
        return self.dynamics.action

    def set_seed(self, seed: int | None) -> None:
        """Running episodes go on, and each row's next one is its first of this seed."""
        numbers = self.first + self._group_of_row()
        self.progress = self.progress._replace(seed=seed_or_fresh(seed), next_episode=numbers, resets=0)

    def _group_of_row(self) -> Tensor:
        return torch.arange(self.rows, device=self.simulator.model.device) // self.group_size

    def start(self, numbers: Tensor | None = None) -> State:
        """The first state of the episodes `numbers` [B], or else of every row's next one."""
        seed, numbers = self.progress.seed, self.progress.next_episode if numbers is None else numbers
        if self._origin is not None and isinstance(self.simulator, RelaxedSimulator):
            origin = map_tensors(lambda tensor: tensor.to(self.simulator.model.device), self._origin)
            if origin.households is None:  # a relaxed one, whose rows the episodes take in turn
                return take_rows(origin, numbers % len(origin.year))
            return self.simulator.start_from(take_rows(origin, self._group_of_row()), seed, numbers)
        return self.simulator.reset(numbers, seed)

    def reset(self, mask: Tensor | None = None, seed: int | None = None) -> None:
        """Start the next episode in the rows of `mask` [B], or in all. A `seed` is for those rows alone."""
        now = self.progress
        if seed is not None and (mask is None or now.state is None or mask.all()):
            self.set_seed(seed)
        elif seed is not None and mask is not None:
            numbers = as_episodes_of(now.seed, seed, self.first + self._group_of_row())
            self.progress = now._replace(next_episode=torch.where(mask, numbers, now.next_episode))
        self.progress = self._restarted(self.progress, mask)

    def step(self, action: Tensor, mask: Tensor | None = None, instruments: Any = None) -> Tensor:
        """The reward [B]. A row outside `mask`, or whose episode is over, stands still and gets none."""
        self.progress, reward = self._stepped(action, mask, instruments)
        return reward

    def step_or_restart(self, action: Tensor, ended: Tensor) -> Tensor:
        """As `step`, but the rows that have `ended` [B] start their next episodes in place of stepping."""
        if not ended.any():
            return self.step(action)
        no_reward = torch.zeros_like(ended, dtype=self.simulator.model.dtype)
        progress, reward = (self.progress, no_reward) if ended.all() else self._stepped(action, ~ended)
        self.progress = self._restarted(progress, ended)
        return reward

    def carry_on_from(self, state: State) -> None:
        state = counted(self.simulator.model.parameters_with(state.drawn), state)
        self.progress = self.progress._replace(state=state, latest_year=int(state.year.max()), ahead=None)

    def detach(self) -> None:
        """Cut the graph behind the running episodes."""
        state, outcome = map_tensors(Tensor.detach, (self.progress.state, self.progress.outcome))
        self.progress = self.progress._replace(state=state, outcome=outcome, ahead=None)
        self._watch = GrowthWatch()

    def figures(self) -> dict[Any, Tensor]:
        if self.progress.figures is not None:
            return self.progress.figures
        like = self.simulator.model.amenity
        return {
            key: like.new_zeros(self.rows, *shape) for key, shape in self.dynamics.figure_shapes().items()
        }

    def as_action(self, shares: Tensor) -> Tensor:
        """The action that gives budget `shares`."""
        return shares if self.action == "shares" else self.dynamics.as_action(self._running_state(), shares)

    def observe(self) -> dict[str, Tensor]:
        ahead = self.progress.ahead
        return dict(ahead[0]) if ahead else self.dynamics.observe(self._running_state())

    def shown(self) -> dict[Any, Tensor]:
        """All that a TorchRL policy can read: the observation, and the last step's figures [B, n]."""
        return self.observe() | {key: figure.view(self.rows, -1) for key, figure in self.figures().items()}

    def done(self) -> Tensor:
        """[B] which rows have reached the horizon."""
        ahead = self.progress.ahead
        return ahead[1].clone() if ahead else self._running_state().year >= self.simulator.model.horizon

    def may_be_done(self) -> bool:
        """False if no row can be, which is known without a read of the device."""
        return self.progress.latest_year >= self.simulator.model.horizon

    def _running_state(self) -> State:
        if self.progress.state is None:
            raise InputError("Reset the environment before stepping it.")
        return self.progress.state

    def _restarted(self, now: Progress, mask: Tensor | None) -> Progress:
        if mask is None or now.state is None or mask.all():
            numbers = self._in_step(now.next_episode, torch.ones_like(now.next_episode, dtype=torch.bool))
            state, numbers, figures = self.start(numbers), numbers + self.groups, None
            self._watch, latest_year = GrowthWatch(), 0 if self._origin is None else int(state.year.max())
        else:
            numbers = self._in_step(now.next_episode, mask)
            state, numbers = choose_rows(mask, self.start(numbers), now.state), numbers + mask * self.groups
            figures, latest_year = zero_outside(~mask, now.figures), int(state.year.max())
        if now.resets >= 3 and self.simulator.model.task is None:
            TRAINED_SEEDS.add(now.seed)
        return Progress(now.seed, numbers, state, now.outcome, latest_year, now.resets + 1, figures)

    def _in_step(self, numbers: Tensor, mask: Tensor) -> Tensor:
        """Rows of a group that restart together share an episode, even if one has restarted more."""
        latest = numbers.where(mask, numbers.min()).view(self.groups, -1).amax(1)
        return torch.where(mask, latest[self._group_of_row()], numbers)

    def _stepped(
        self, action: Tensor, mask: Tensor | None, instruments: Any = None
    ) -> tuple[Progress, Tensor]:
        now, state = self.progress, self._running_state()
        if is_in_backward_pass():
            raise InputError(
                "The env was stepped during a backward pass, as torch.utils.checkpoint does. It has moved on "
                "since, so it would replay other years. Checkpoint load_task's `step`, or a simulator's."
            )
        if self.may_be_done():
            running = ~self.done()
            if not (running if mask is None else running | ~mask).all():
                message = "An episode that has ended was stepped. It stands still until it is reset."
                warnings.warn(message, DataWarning, stacklevel=3)
            mask = running if mask is None else running & mask
        played = self.dynamics.step(state, action, mask, instruments)
        if self.action != "shares" and now.latest_year == 0 and reads_are_free(action):
            on_values(functools.partial(_warn_if_shares, self.action), action)
        self._watch.add_year(played.shares, played.outcome.reward)
        now = now._replace(state=played.state, outcome=played.outcome, figures=played.figures)
        return now._replace(latest_year=now.latest_year + 1, ahead=played[-2:]), played.reward


def count_groups(num_envs: Any, group_size: Any) -> int:
    for name, count in {"num_envs": num_envs, "group_size": group_size}.items():
        if isinstance(count, bool) or not hasattr(count, "__index__") or count < 1:
            raise InputError(f"{name} should be a whole number from 1 (got {count!r}).")
    if num_envs % group_size:
        raise InputError(f"num_envs should be a multiple of group_size (got {num_envs} and {group_size}).")
    return int(num_envs // group_size)


def _warn_if_shares(kind: str, action: Tensor) -> None:
    if action.shape[1] > 1 and ((action > 0).all(1) & ((action.sum(1) - 1).abs() < 1e-6)).all():
        message = (
            f"This env has action='{kind}', but it was given positive numbers that sum to one. If they are "
            "budget shares, env.as_action(shares) converts them, and so does an env's `rollout` or "
            "torchedu.score for a policy from torchedu.load_policy."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
