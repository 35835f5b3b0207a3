"""The simulators as TorchRL environments."""

from typing import Any

import torch
from torch import Tensor

from torchedu.economics.blocks import Blocks
from torchedu.economics.outcome import Outcome
from torchedu.envs.base import BatchedEnv
from torchedu.envs.dynamics import Dynamics
from torchedu.envs.episodes import Episodes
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
    """`num_envs` regions that step together, a year at a time.

    Args:
        scenario: a `Scenario`, a preset or a path.
        seed: one seed gives every policy the same households. None takes a fresh one. `evaluate` scores
            the episodes of seed 0 by default, so train on another.
        action: "shares" of the budget, or "box": any point of [-1, 1] for each school, whose funding per
            pupil goes as its exponential. Zero is the enrollment rule, and a point outside is clipped.
            Two schools can then differ by 7.4 times. "wide-box" doubles the exponent, for 55 times.
        metrics: each step also gives the year's metrics, under the key "metrics".
        school_rewards: each step also gives "school_reward" [B, K], each school's part of the change in
            welfare since last year.
        fused: False is `engine="tensor"`.
        first_episode: the number of the first row's first episode.
        device, dtype, blocks, engine: as for `Model.build`.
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
    ) -> None:
        model = Model.build(scenario, device, dtype, blocks=blocks, engine=engine)
        dynamics = Dynamics(SampledSimulator(model, fused), action, metrics, school_rewards)
        super().__init__(Episodes(dynamics, num_envs, seed, first_episode))


class RelaxedEducationEnv(OpenEnv):
    """The relaxed model behind the same specs. Gradients flow through `step` and `rollout`.

    `detach` cuts them between windows of years.

    Args:
        sampled_demography: take each year's values from a sampled episode, and only gradients from
            the relaxed model.
        start: begin every episode from this state, such as an `EducationEnv`'s `state`. With sampled
            demography, `seed` draws each a future of its own.
        parameters: tensors to put in place of the scenario's; see `Model.with_parameters`.
        compile: as for `RelaxedSimulator`.
        The others are as for `EducationEnv`.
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
    ) -> None:
        if start is not None and len(start.year) != num_envs:
            raise InputError(f"start holds {len(start.year)} regions but num_envs is {num_envs}.")
        model = Model.build(scenario, device, dtype, blocks=blocks, engine=engine).with_parameters(
            **(parameters or {})
        )
        simulator = RelaxedSimulator(model, sampled_demography, compile=compile)
        dynamics = Dynamics(simulator, action, metrics, school_rewards)
        super().__init__(Episodes(dynamics, num_envs, seed, origin=start))
