"""The simulators as TorchRL environments."""

from typing import Any

import torch
from torch import Tensor

from torchedu.economics.blocks import Blocks
from torchedu.economics.outcome import Outcome
from torchedu.envs.base import BatchedEnv
from torchedu.envs.dynamics import Dynamics
from torchedu.envs.episodes import Episodes, count_groups
from torchedu.errors import InputError
from torchedu.scenario.loading import ScenarioSource
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import RelaxedSimulator, SampledSimulator, Simulator
from torchedu.simulation.state import State


class OpenEnv(BatchedEnv):
    """An env whose simulator and state are open to its user, as a task's are not."""

    @property
    def episodes(self) -> Episodes:
        return self._episodes

    @property
    def simulator(self) -> Simulator:
        return self._episodes.simulator

    @property
    def state(self) -> Any:
        """The simulator's state; None before the first reset."""
        return self._episodes.progress.state

    @state.setter
    def state(self, state: State) -> None:
        self._episodes.carry_on_from(state)

    @property
    def outcome(self) -> Outcome | None:
        """Of the last step."""
        return self._episodes.progress.outcome


class EducationEnv(OpenEnv):
    """A TorchRL env of regions that step together, a year at a time. The action is [B, K].

    Args:
        scenario: a `Scenario`, a preset or a path.
        num_envs: B, the number of regions that step together.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.
        seed: one seed gives every policy the same households, and None takes a fresh one. `evaluate` scores
            the episodes of seed 0 by default, so train on another.
        action: "shares" of the budget, or "box": any point of [-1, 1] for each school, whose funding per
            pupil goes as its exponential. Zero is the enrollment rule, and a point outside is clipped. Two
            schools can then differ by 7.4 times. "wide-box" doubles the exponent, for 55 times.
        dtype: float32 or float64.
        fused: False is `engine="tensor"`.
        first_episode: the number of the first row's first episode.
        blocks: your own economics. None is the model's.
        engine: what moves sampled households; see `Model.build`. None leaves the choice to it.
        metrics: whether each step also gives the year's metrics [B], under the key "metrics".
        school_rewards: whether each step also gives "school_reward" [B, K], each school's part of the change
            in welfare since last year.
        group_size: so many neighbouring rows play each episode, so that only their actions set them apart.

    Raises:
        InputError: if the scenario cannot be loaded, or so many regions do not fit in memory.

    Examples:
        >>> env = torchedu.EducationEnv("paper", num_envs=4, seed=1)
        >>> env.rollout(3)["action"].shape  # random shares
        torch.Size([4, 3, 4])
    """

    def __init__(
        self,
        scenario: ScenarioSource = "paper",
        num_envs: int = 1,
        device: str | torch.device = "cpu",
        seed: int | None = None,
        *,
        action: str = "shares",
        dtype: torch.dtype = torch.float32,
        fused: bool = True,
        first_episode: int = 0,
        blocks: Blocks | None = None,
        engine: str | None = None,
        metrics: bool = False,
        school_rewards: bool = False,
        group_size: int = 1,
    ) -> None:
        model = Model.build(scenario, device, dtype, blocks=blocks, engine=engine)
        dynamics = Dynamics(SampledSimulator(model.for_learners(), fused), action, metrics, school_rewards)
        super().__init__(Episodes(dynamics, num_envs, seed, first_episode, group_size=group_size))


class RelaxedEducationEnv(OpenEnv):
    """The relaxed model behind the same specs. Gradients flow through `step` and `rollout`.

    `detach` cuts them between windows of years.

    Args:
        scenario: a `Scenario`, the name of a preset, or the path of a scenario file.
        num_envs: B, the number of regions that step together.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.
        seed: of the episodes. None takes a fresh one.
        action: "shares", "box" or "wide-box", as for `EducationEnv`.
        dtype: float32 or float64.
        sampled_demography: whether to take each year's values from a sampled episode, and only the gradients
            from the relaxed model.
        start: begin every episode from this state, such as an `EducationEnv`'s `state`. With sampled
            demography, `seed` draws each a future of its own.
        parameters: tensors to put in place of the scenario's; see `Model.with_parameters`.
        blocks: your own economics. None is the model's.
        engine: what moves sampled households; see `Model.build`. None leaves the choice to it.
        metrics: whether each step also gives the year's metrics [B], under the key "metrics".
        school_rewards: whether each step also gives "school_reward" [B, K], each school's part of the change
            in welfare since last year.
        compile: has no effect, and is kept for earlier programs.
        group_size: so many neighbouring rows play each episode, so that only their actions set them apart.

    Raises:
        InputError: if `start` does not hold a region for each row, or each group, or a parameter is unknown.

    Examples:
        >>> budget = torch.tensor(100.0, requires_grad=True)
        >>> env = torchedu.RelaxedEducationEnv("paper", seed=1, parameters={"budget": budget})
        >>> env.rollout(3)["next", "reward"].sum().backward()
        >>> bool(budget.grad > 0)
        True
    """

    def __init__(
        self,
        scenario: ScenarioSource = "paper",
        num_envs: int = 1,
        device: str | torch.device = "cpu",
        seed: int | None = None,
        *,
        action: str = "shares",
        dtype: torch.dtype = torch.float32,
        sampled_demography: bool = False,
        start: State | None = None,
        parameters: dict[str, Tensor] | None = None,
        blocks: Blocks | None = None,
        engine: str | None = None,
        metrics: bool = False,
        school_rewards: bool = False,
        compile: bool = False,
        group_size: int = 1,
    ) -> None:
        if start is not None and len(start.year) != count_groups(num_envs, group_size):
            groups = f", in groups of {group_size} that need one each" * (group_size > 1)
            raise InputError(f"start holds {len(start.year)} regions but num_envs is {num_envs}{groups}.")
        model = Model.build(scenario, device, dtype, blocks=blocks, engine=engine).for_learners()
        simulator = RelaxedSimulator(model.with_parameters(**(parameters or {})), sampled_demography)
        dynamics = Dynamics(simulator, action, metrics, school_rewards)
        super().__init__(Episodes(dynamics, num_envs, seed, origin=start, group_size=group_size))
