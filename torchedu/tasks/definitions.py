"""What each task is: its scenario, what its episodes draw, and what a policy is shown. See docs/tasks.md.

Every number here is part of a released task, and `tests/tasks/test_tasks.py` pins them.
"""

import functools
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torchedu.economics.blocks import Blocks
from torchedu.economics.metrics import gini
from torchedu.economics.outcome import Outcome
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear
from torchedu.errors import DataWarning, InputError, suggestion
from torchedu.scenario.loading import load_scenario
from torchedu.scenario.schema import Scenario
from torchedu.support.randomness import derive_seed, split_key, uniforms
from torchedu.tasks import task_names

DATA = Path(__file__).parent / "data"
EPISODES = {"test": 256, "validation": 64}  # the first so many of seed 0
_USUAL_QUALITY = 0.5  # of a school that has what its pupils cost


class Dice:
    """The draws of the episodes `key` [B]. Each name has random numbers of its own."""

    def __init__(self, key: Tensor, is_scoring: bool) -> None:
        self.key, self.is_scoring = key, is_scoring

    def between(self, name: str, low: float, high: float, *shape: int) -> Tensor:
        places = torch.arange(math.prod(shape), device=self.key.device)[None]
        shares = uniforms(split_key(self.key, -derive_seed(name)), places, 1, torch.float64)[0]
        return low + (high - low) * shares.view(-1, *shape)

    def held_out(self, name: str, low: float, high: float) -> Tensor:
        """[B, 1]. Of the five fifths of the range, training has the odd ones and scoring the even ones."""
        place = self.between(name, 0, 2 if self.is_scoring else 3, 1)
        return low + (high - low) * (place + place.floor() + self.is_scoring) / 5


def _nothing(p: Parameters, dice: Dice) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Task:
    name: str
    features: tuple[str, ...]  # of each school; see `features.FEATURES`
    reward_scale: float
    draw: Callable[[Parameters, Dice], dict[str, Any]] = _nothing
    blocks: Blocks | None = None
    cost_limit: float | None = None  # on the discounted mean of the Gini of access
    is_relaxed: bool = False  # it has too many households to sample
    split: str = "training"  # or one of EPISODES. No seed of one gives an episode of another.

    @property
    def is_scoring(self) -> bool:
        return self.split == "test"

    @property
    def scenario(self) -> Scenario:
        return _scenario(self.name)

    @property
    def draws(self) -> bool:
        return self.draw is not _nothing

    @property
    def stored(self) -> dict[str, Any]:
        """The features' means and spreads, the price of any cost, and the reference for the test split."""
        return _stored(self.name)

    @property
    def reference_gains(self) -> list[float]:
        """Of the reference plan, in each episode of the split."""
        return _stored(self.name if self.is_scoring else f"{self.name}.{self.split}")["reference_gains"]

    def feature_scales(self, like: Tensor) -> Tensor:
        """[2, F] the features' means and spreads."""
        return like.new_tensor([self.stored["mean"], self.stored["spread"]])

    def episode_keys(self, key: Tensor) -> Tensor:
        return split_key(key, derive_seed("scoring" if self.is_scoring else self.split))

    def __reduce__(self) -> tuple[Any, ...]:
        return get_task, (self.name, self.split)


def cost_of(outcome: Outcome) -> Tensor:
    """[B] the Gini of access, which a task may limit."""
    return gini(outcome.schools.quality, outcome.schools.enrollment)


def charge_for_cost(
    weight: float, other: Callable[..., Tensor] | None, p: Parameters, outcome: Outcome
) -> Tensor:
    return weight * cost_of(outcome) + (0 if other is None else other(p, outcome))


@functools.cache
def _scenario(name: str) -> Scenario:
    return load_scenario(DATA / f"{name}.toml")


@functools.cache
def _stored(name: str) -> dict[str, Any]:
    return json.loads((DATA / f"{name}.json").read_text())


def _uneven_production(p: Parameters, schools: SchoolYear) -> Tensor:
    """Each school has its own cost for a pupil, and its own response to money."""
    money = p.of_task["response"] * (schools.per_pupil / p.of_task["true_cost"]).clamp_min(1e-6).log()
    return (_USUAL_QUALITY + money + p.peer_weight * (schools.peers - p.mean_ability)).clamp(0.02, 1)


def _uneven_schools(p: Parameters, dice: Dice, cost_spread: float, hidden_spread: float) -> dict[str, Any]:
    """A policy sees each school's `cost`, but neither its `true_cost` nor its `response`."""
    communities, schools = p.amenity.shape[1], p.initial_quality.shape[1]
    cost = dice.between("cost", -cost_spread, cost_spread, schools).exp()
    true_cost = cost * dice.between("hidden cost", -hidden_spread, hidden_spread, schools).exp()
    response = dice.between("response", math.log(0.04), math.log(0.24), schools).exp()
    own = {"cost": cost, "true_cost": true_cost, "response": response}
    return {
        "amenity": dice.between("amenity", 0, 1, communities),
        "initial_quality": _USUAL_QUALITY - response * true_cost.log(),
        "of_task": own,
    }


def _regions(p: Parameters, dice: Dice) -> dict[str, Any]:
    return _uneven_schools(p, dice, 0.7, 0.25) | {
        "adjustment_rate": dice.held_out("adjustment_rate", 0.25, 0.65),
        "peer_weight": dice.held_out("peer_weight", 0.0, 0.4),
        "quality_preference": dice.held_out("quality_preference", 0.0, 2.0),
        "moving_cost": dice.held_out("moving_cost", 0.5, 1.5),
    }


def _shocks(p: Parameters, dice: Dice) -> dict[str, Any]:
    years, schools = p.budget.shape[1], p.initial_quality.shape[1]
    levels, jumps = dice.between("budget", -0.5, 0.5, years), dice.between("jump", 0, 1, years) < 0.25
    sizes = dice.between("size", 0.2, 0.7, years, schools)
    comes = dice.between("wave", 0, 1, years, schools) < 0.06
    level, waves = [torch.zeros_like(levels[:, 0])], [torch.zeros_like(sizes[:, 0])]
    for year in range(years):
        level.append(torch.where(jumps[:, year], levels[:, year], level[-1]))
        waves.append(0.8 * waves[-1] + sizes[:, year] * comes[:, year])
    shocks = {"budget": p.budget * torch.stack(level[:-1], 1).exp(), "rolls": 1 + torch.stack(waves, 1)}
    return _uneven_schools(p, dice, 0.4, 0.25) | shocks


def _state_aid(p: Parameters, dice: Dice) -> dict[str, Any]:
    """None of these changes the anchor, so today holds still in every episode but for its trend."""
    years, schools = p.budget.shape[1], p.initial_quality.shape[1]
    trend = dice.between("state trend", -0.015, 0, 1) + dice.between("own trend", -0.015, 0.01, schools)
    return {
        "rolls": (1 + trend[:, None]) ** torch.arange(years + 1, device=trend.device)[:, None],
        "money_effect": dice.between("money_effect", 0.005, 0.035, 1),
        "peer_weight": dice.between("peer_weight", 0, 0.4, 1),
        "marginal_cost": dice.between("marginal_cost", 0.2, 0.8, 1),
        "pass_through": dice.between("pass_through", 0.1, 1, 1),
        "spending_value": dice.between("spending_value", 0, 2, 1),
    }


def _displacement(p: Parameters, dice: Dice) -> dict[str, Any]:
    """A school's communities are alike, so that some districts are cheap and others dear."""
    of_school = dice.between("district amenity", 0, 1, p.initial_quality.shape[1])[:, p.district]
    response = dice.between("response", math.log(0.2), math.log(0.55), p.initial_quality.shape[1]).exp()
    return {
        "of_task": {"response": response, "true_cost": torch.ones_like(response)},
        "adjustment_rate": dice.held_out("adjustment_rate", 0.06, 0.18),
        "amenity": 0.8 * of_school + 0.2 * dice.between("amenity", 0, 1, p.amenity.shape[1]),
        "quality_preference": dice.held_out("quality_preference", 4.0, 8.0),
        "moving_cost": dice.held_out("moving_cost", 0.1, 0.4),
        "amenity_weight": dice.held_out("amenity_weight", 2.0, 4.0),
    }


_COMMON = ("year", "quality", "change", "last_tilt", "size", "entrants", "peers", "income")
_UNEVEN = Blocks(production=_uneven_production)
_TASKS = (
    Task("paper-v1", (*_COMMON, "occupancy"), 30.0),
    Task("regions-v1", (*_COMMON, "cost", "spent"), 20.0, _regions, _UNEVEN),
    Task(
        "shocks-v1", (*_COMMON, "cost", "spent", "budget", "rolls"), 20.0, _shocks, _UNEVEN, cost_limit=0.04
    ),
    Task(
        "state-aid-v1",
        (*_COMMON, "need", "aid_share", "tax_base", "rolls"),
        100.0,
        _state_aid,
        is_relaxed=True,
    ),
    Task(
        "displacement-v1",
        (*_COMMON, "poor", "amenity", "price"),
        5.0,
        _displacement,
        _UNEVEN,
    ),
)


def get_task(name: Any, split: str = "training") -> Task:
    tasks = {task.name: task for task in _TASKS}
    if not isinstance(name, str) or name not in tasks:
        raise InputError(
            f"There is no task {name!r:.60}.{suggestion(str(name), tasks)} There are {', '.join(tasks)}."
        )
    return replace(tasks[name], split=split)


def is_task(source: Any) -> TypeGuard[str]:
    """Whether what stands for a scenario is a task's name."""
    return isinstance(source, str) and source in task_names()


def warn_if_part_of_a_task(scenario: Scenario) -> None:
    """A task's scenario alone is another problem, unless the task draws nothing."""

    def marks(each: Scenario) -> tuple[Any, ...]:
        return each.region.amenity, each.households.types, each.government.inequality_aversion

    for task in _TASKS:
        if task.draws and marks(scenario) == marks(task.scenario):
            lost = "draws" if task.blocks is None else "draws and its production"
            warnings.warn(
                f"This is the region of the task '{task.name}' without that task's {lost}, so it is another "
                f"problem. For the task itself, give its name to train, plan or score.",
                DataWarning,
                stacklevel=3,
            )
            return
