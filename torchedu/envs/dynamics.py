"""A problem's `reset` and `step`, with no hidden state. Every env is a shell on this."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchedu.economics.attribution import welfare_change_by_school
from torchedu.economics.blocks import Blocks
from torchedu.economics.metrics import METRICS
from torchedu.economics.outcome import Outcome
from torchedu.economics.parameters import Parameters
from torchedu.simulation.actions import (
    box_to_shares,
    payments_as_shares,
    require_known,
    shares_to_box,
    with_money,
)
from torchedu.simulation.checks import instrument_actions
from torchedu.simulation.model import Model, year_metrics
from torchedu.simulation.observation import observe
from torchedu.simulation.simulators import Simulator, task_simulator
from torchedu.simulation.state import State
from torchedu.support.batching import choose_rows, map_tensors
from torchedu.support.devices import at_full_precision
from torchedu.tasks.definitions import Task, cost_of


class Played(NamedTuple):
    """One year of B regions."""

    state: State
    outcome: Outcome
    shares: Tensor  # what the action stood for
    reward: Tensor  # [B]
    figures: dict[Any, Tensor]  # see `Dynamics.figure_shapes`
    observation: dict[str, Tensor]
    done: Tensor  # [B]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A simulator, with the kind of action that it is given and the figures that it reports."""

    simulator: Simulator
    action: str = "box"
    metrics: bool = False
    school_rewards: bool = False

    def __post_init__(self) -> None:
        require_known(self.action)

    @property
    def model(self) -> Model:
        return self.simulator.model

    def observe(self, state: State) -> dict[str, Tensor]:
        return observe(self.model, state)

    def figure_shapes(self) -> dict[Any, tuple[int, ...]]:
        """Of what a step reports beside its reward, after the batch. A pair of names is a nested key."""
        model = self.model
        shapes: dict[Any, tuple[int, ...]] = {}
        if self.metrics:
            names = [name for name, metric in METRICS.items() if metric.applies(model.scenario)]
            shapes |= {("metrics", name): () for name in (*names, *model.economics.metrics)}
        if model.task is not None and model.task.cost_limit is not None:
            shapes["cost"] = ()
        if self.school_rewards:
            shapes["school_reward"] = (model.num_schools,)
        return shapes

    def as_shares(self, state: State, action: Tensor) -> Tensor:
        return action if self.action == "shares" else box_to_shares(action, *self._pupils(state), self.action)

    def as_action(self, state: State, shares: Tensor) -> Tensor:
        """The action that gives budget `shares`."""
        if self.action == "shares":
            return shares
        pupils, p = self._pupils(state)
        if shares.ndim == 3:
            shares = payments_as_shares(shares, p.budget_in(state.year), self.action)
        to_box = partial(shares_to_box, pupils=pupils, p=p, kind=self.action)
        return with_money(to_box, shares, self.model.num_schools, self.model.instrument_names)

    def step(
        self, state: State, action: Tensor, mask: Tensor | None = None, instruments: Any = None
    ) -> Played:
        """A row outside `mask` [B] stands still, and gets no reward or figures."""
        action, instruments = instrument_actions(self.model, action, instruments, len(state.year))
        return self.simulator.replayed(self._whole_step, state, action, mask, instruments)

    @at_full_precision
    def _whole_step(self, state: State, action: Tensor, mask: Tensor | None, instruments: Any) -> Played:
        """From the action to all that a learner is shown, so that one graph can replay it."""
        shares = self.as_shares(state, action)
        # Every row is simulated, so one that stands still gets a valid action, and its result is dropped.
        if mask is not None and getattr(shares, "shape", None) == state.schools.quality.shape:
            shares = torch.where(mask[:, None], shares, 1 / self.model.num_schools)
        instruments = instruments if mask is None else zero_outside(mask, instruments)
        following, outcome = self.simulator.step(state, shares, instruments)
        gained = self._gained(state, following, outcome)
        if mask is not None:
            following, gained = choose_rows(mask, following, state), zero_outside(mask, gained)
        done = following.year >= self.model.horizon
        return Played(following, outcome, shares, *gained, self.observe(following), done)

    def _gained(self, state: State, following: State, outcome: Outcome) -> tuple[Tensor, dict[Any, Tensor]]:
        model = self.model
        metrics = year_metrics(model, outcome) if self.metrics else {}
        figures: dict[Any, Tensor] = {("metrics", name): x.detach().clone() for name, x in metrics.items()}
        scale, reward = 1.0, outcome.reward
        if model.task is not None:
            scale, reward = model.task.reward_scale, reward - following.controls["shadow"].welfare
            if model.task.cost_limit is not None:
                figures["cost"] = cost_of(outcome)
        if self.school_rewards:
            p = model.parameters_with(state.drawn)
            figures["school_reward"] = scale * welfare_change_by_school(
                p, model.economics, state.schools, outcome
            )
        return scale * reward, figures

    def _pupils(self, state: State) -> tuple[Tensor, Parameters]:
        return state.pupils.number, self.model.parameters_with(state.drawn)


def zero_outside(mask: Tensor, figures: Any) -> Any:
    return choose_rows(mask, figures, map_tensors(torch.zeros_like, figures))


def task_dynamics(
    task: str | Task,
    device: str = "cpu",
    cost_weight: float = 0,
    engine: str | None = None,
    blocks: Blocks | None = None,
    **figures: Any,
) -> Dynamics:
    model = Model.of_task(task, device, cost_weight=cost_weight, engine=engine, blocks=blocks)
    return Dynamics(task_simulator(model), "box", **figures)
