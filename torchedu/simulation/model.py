"""A scenario as tensors on a device, with the economics that it is to run.

A parameter gets its value in one of three ways, and a later way overrides an earlier one:

1. Its central value is the scenario's, and is held in `Model.parameters`.
2. Each episode may draw a value of its own, from `[uncertainty]`, under `region.redraw` or as its task
   says. Drawn values travel in the state, and `parameters_with` lays them over the central ones at the
   start of a year.
3. A user may pin a value with `with_parameters`, usually to differentiate by it. It is then never drawn.

An anchored region solves for the tastes that hold today still, once for the central values and again for
each draw. That solve needs float64, and must not see pinned values, or it would undo the very change that
the user is studying. So the model keeps a second, unpinned copy of the central values for it.
"""

import dataclasses
import os
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchedu.economics import metrics
from torchedu.economics.blocks import Blocks, Economics, with_instruments
from torchedu.economics.outcome import Outcome
from torchedu.economics.parameters import (
    ROW_FIELDS,
    SCALARS,
    AidAccounts,
    Parameters,
    Zoneless,
    parameter_name,
)
from torchedu.errors import InputError, suggestion
from torchedu.scenario.household_types import type_table, with_two_educations
from torchedu.scenario.loading import ScenarioSource, as_scenario, warn_of_mismatched_budget
from torchedu.scenario.region import AMENITY_RANGE, QUALITY_RANGE
from torchedu.scenario.schema import LIMITS, Scenario
from torchedu.scenario.school_choice import without_changes
from torchedu.simulation.inversion import hold_today
from torchedu.simulation.stages.order import Stages, stages_for
from torchedu.support.batching import map_tensors, take_rows
from torchedu.support.devices import at_full_precision, resolve_device
from torchedu.support.forking import release_idle_threads_before_forks
from torchedu.tasks.definitions import Dice, Task, charge_for_cost, get_task, is_task

# What `with_parameters` can replace. The two keys that only steer the anchor are not read by a year.
PARAMETERS = ("amenity", *(key for key in SCALARS if key not in ("capitalisation", "moving_share")), "budget")
# A region is coarsened past so many communities x types, if education moves its logits by less than this.
_MOST_EXACT_CELLS, _WIDEST_TASTES = 3000, 1.5
# Under the model's own tastes, keys of other sections cannot move the anchor.
_MOVE_THE_ANCHOR = {name for name, key in SCALARS.items() if key.startswith(("households.", "market."))}
_MOVE_THE_ANCHOR -= {"spending_value"}
ENGINES = ("auto", "tensor", "fused", "triton", "compiled")


@dataclass(frozen=True, eq=False)
class Model:
    """M communities and K schools, ready to simulate. Make one with `build`.

    Every field of `Parameters` is an attribute too, without the dimensions of size one that its rows
    share: `model.temperature` is [] and `model.amenity` is [M].

    Attributes:
        parameters: the central values. An episode may draw its own in their place.
        blocks: the user's own economics.
        engine: what moves sampled households.
        economics: those blocks, with the model's own in place of any that are missing.
        stages: the functions that a year calls in turn.
        task: the RL task whose draws and features it has, if any.

    Examples:
        >>> model = torchedu.Model.build("paper")
        >>> model.num_communities, model.num_schools
        (12, 4)
    """

    parameters: Parameters
    blocks: Blocks
    engine: str
    economics: Economics
    stages: Stages
    _for_anchoring: Parameters  # in float64, and never pinned
    task: Task | None = None
    _pinned: frozenset[str] = frozenset()  # set by `with_parameters`, so never drawn
    _draws: bool = True  # false after `central`

    @classmethod
    def build(
        cls,
        scenario: ScenarioSource,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float32,
        *,
        blocks: Blocks | None = None,
        engine: str | None = None,
    ) -> Self:
        """The model of a scenario.

        Args:
            scenario: a `Scenario`, the name of a preset, or the path of a scenario file.
            device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.
            dtype: float32 or float64.
            blocks: your own economics. None is the model's.
            engine: "tensor", "fused" (loops for CPUs), "triton" (kernels for GPUs), "compiled" (those,
                replayed from CUDA graphs) or "auto", which is the fastest that supports the scenario. By
                default it is the variable TORCHEDU_ENGINE, or else "auto".

        Returns:
            The model, with its parameters as tensors on `device`.

        Raises:
            InputError: if the scenario cannot be loaded, or the device, type or engine is not available.
        """
        if dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype should be torch.float32 or torch.float64 (got {dtype}).")
        if not isinstance(blocks, Blocks | None):
            raise InputError(f"blocks should be torchedu.Blocks (got {type(blocks).__name__}).")
        release_idle_threads_before_forks()
        scenario, blocks = as_scenario(scenario), blocks or Blocks()
        if blocks.attendance and not scenario.has_choice:
            raise InputError("An attendance block needs school choice. Set choice.transfer_cost.")
        warn_of_mismatched_budget(scenario)
        exact, instruments = with_instruments(
            Parameters.from_scenario(scenario, resolve_device(device)), blocks
        )
        economics = dataclasses.replace(Economics.with_blocks(blocks), instruments=instruments)
        if scenario.anchored:
            exact = exact.with_values(hold_today(exact, economics))
        return cls(
            exact.to(dtype), blocks, engine_name(engine), economics, stages_for(scenario, economics), exact
        )

    @classmethod
    def of_task(
        cls,
        task: Task | str,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float32,
        *,
        engine: str | None = None,
        cost_weight: float = 0.0,
        blocks: Blocks | None = None,
    ) -> Self:
        """The model of a task, or of a variant. `cost_weight` times any cost comes off the reward."""
        task = task if isinstance(task, Task) else get_task(task)
        model = cls.build(task.scenario, device, dtype, blocks=blocks, engine=engine)
        economics = model.economics
        if task.blocks and task.blocks.production and not model.blocks.production:
            economics = dataclasses.replace(economics, production=task.blocks.production)
        economics = dataclasses.replace(economics, pooled_production=economics.production)
        if cost_weight and task.cost_limit is not None:
            charge = partial(charge_for_cost, cost_weight, economics.penalty)
            economics = dataclasses.replace(economics, penalty=charge)
        # The tasks were released with a floor under quality, and never change.
        p, exact = (x._replace(straight_below=None) for x in (model.parameters, model._for_anchoring))
        p = p._replace(feature_scales=task.feature_scales(model.amenity))
        return dataclasses.replace(model, parameters=p, _for_anchoring=exact, task=task, economics=economics)

    def for_learners(self) -> Self:
        """A copy whose pooled school, a control variate, also has any production block of the user's."""
        economics = dataclasses.replace(self.economics, pooled_production=self.economics.production)
        return dataclasses.replace(self, economics=economics)

    def without_task(self) -> Self:
        """The task's scenario alone, which is all that a rule, a formula or a plain observation knows of."""
        if self.task is None:
            return self
        return dataclasses.replace(
            self,
            task=None,
            blocks=Blocks(instruments=self.blocks.instruments),
            economics=Economics(instruments=self.economics.instruments),
        )

    def plain(self) -> Self:
        """The scenario at its central values, for any batch. Only tastes that anchored it are kept."""
        economics = Economics(tastes=self.economics.tastes) if self.scenario.anchored else Economics()
        fields: Any = {"economics": economics, "task": None, "_pinned": frozenset(), "_draws": False}
        fields["stages"] = stages_for(self.scenario, economics)
        return dataclasses.replace(self, parameters=self._for_anchoring.to(self.dtype), **fields)

    def without_limits(self) -> Self:
        """A copy in which no funding limit binds."""
        government = self.scenario.government.model_copy(update=dict.fromkeys(LIMITS))
        scenario = self.scenario.model_copy(update={"government": government})
        return dataclasses.replace(self, parameters=self.parameters._replace(scenario=scenario))

    def without_changes(self) -> Self:
        """A copy with today's zones, seats and terms of choice. It plays the same states."""
        today = without_changes(self.scenario)
        if today is self.scenario:
            return self
        p = self.parameters.on_terms_of(today, has_choice=True)
        if today.has_choice:
            return dataclasses.replace(
                self, parameters=p._replace(scenario=today), stages=stages_for(today, self.economics)
            )
        economics = dataclasses.replace(self.economics, attendance=None)
        return dataclasses.replace(self, parameters=p, economics=economics)

    def coarsened(self) -> Self:
        """A large anchored region with two levels of education, which is quicker. Any other is as it is."""
        scenario, p = self.scenario, self._for_anchoring
        spread = float(p.quality_preference * p.education_gradient / p.temperature)
        is_large = self.num_communities * self.num_incomes * len(p.education) > _MOST_EXACT_CELLS
        is_plain = scenario.anchored and self.blocks == Blocks() and not (self._pinned or self.task)
        if not (is_plain and is_large and spread < _WIDEST_TASTES and len(p.education) > 2):
            return self
        types = {"types": with_two_educations(type_table(scenario))}
        coarse = scenario.model_copy(update={"households": scenario.households.model_copy(update=types)})
        return self.build(coarse, self.device, self.dtype, engine=self.engine)

    def held_in_place(self) -> Self:
        """A copy in which families choose as they do at first, whatever happens to schools and taxes."""
        economics = dataclasses.replace(self.economics, families_respond=False)
        return dataclasses.replace(self, economics=economics)

    def with_parameters(self, **parameters: Tensor) -> Self:
        """Replace some parameters, for instance by tensors that require gradients.

        An anchored region is not anchored again, so it moves.

        Args:
            **parameters: `amenity`, `budget`, or a number of the scenario by its key, such as `temperature`
                or "instruments.teachers.effect". A value has the attribute's shape, is one number, or has a
                leading dimension with a row for each of the B regions that will be simulated.

        Returns:
            A copy with those values.

        Raises:
            InputError: if a name is unknown or a shape is wrong.
        """
        known = {key: x for key, x in self.parameters.by_row().items() if key in PARAMETERS or "." in key}
        for name, value in parameters.items():
            if name not in known:
                raise InputError(f"'{name}' is not a differentiable parameter.{suggestion(name, known)}")
            width = known[name].shape[1]
            shape = () if name in SCALARS or "." in name else (width,)
            if not isinstance(value, Tensor) or (value.shape not in (shape, ()) and value.shape[1:] != shape):
                got = [*value.shape] if isinstance(value, Tensor) else type(value).__name__
                wanted = f"shape {[*shape]}, or a row of that for each region"
                raise InputError(f"{name} should have {wanted} (got {got}).")
            value = value.to(self.parameters.amenity)
            parameters[name] = value.reshape(-1, width) if value.ndim else value.expand(1, width)
        changed = self.parameters.with_values(parameters)
        return dataclasses.replace(self, parameters=changed, _pinned=self._pinned | parameters.keys())

    def to(self, device: torch.device) -> Self:
        """A copy on another device."""
        central, exact = self.parameters.to(device), self._for_anchoring.to(device)
        engine = engine_on(torch.device(device), self.engine)
        return dataclasses.replace(self, parameters=central, _for_anchoring=exact, engine=engine)

    def central(self) -> Self:
        """A copy in which no episode draws parameters of its own."""
        return dataclasses.replace(self, _draws=False)

    def draw(self, key: Tensor) -> dict[str, Tensor]:
        """The parameters [B, n] that the episodes `key` [B] draw for themselves."""
        for name in self._pinned:
            if (rows := len(self.parameters.by_row()[name])) not in (1, len(key)):
                raise InputError(f"{name} has values for {rows} regions, but {len(key)} are being simulated.")
        if not self._draws:
            return {}
        if task := self.task:
            own = task.draw(self.parameters, Dice(key, task.is_scoring))
            return self.unpinned(map_tensors(lambda values: values.to(self.dtype), own))
        ranges = {parameter_name(name): (*ends, 1) for name, ends in self.scenario.uncertainty.items()}
        if self.scenario.region.redraw:
            ranges["amenity"] = (*AMENITY_RANGE, self.num_communities)
            ranges["initial_quality"] = (*QUALITY_RANGE, self.num_schools)
        return self.anchored_at({name: Dice(key, False).between(name, *how) for name, how in ranges.items()})

    def anchored_at(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """The parameters `values` [B, n], with whatever else must change for today to hold still."""
        if values and self.scenario.anchored:
            values = values | self._holding_today(values)
        return self.unpinned({name: value.to(self.dtype) for name, value in values.items()})

    def _holding_today(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """The anchor of each row. Rows that differ only in keys that cannot move it share one solve."""
        moving = {name: x for name, x in values.items() if name in _MOVE_THE_ANCHOR or self.blocks.tastes}
        first = next(iter(values.values()))
        distinct, row = torch.cat([0 * first[:, :1], *moving.values()], 1).unique(dim=0, return_inverse=True)
        if len(distinct) == len(row):
            return hold_today(self._for_anchoring.with_values(values), self.economics, len(row))
        parts = distinct[:, 1:].split([x.shape[1] for x in moving.values()], 1)
        p = self._for_anchoring.with_values(dict(zip(moving, parts, strict=False)))
        return take_rows(hold_today(p, self.economics, len(distinct)), row)

    def unpinned(self, drawn: dict[str, Tensor]) -> dict[str, Tensor]:
        """Those of the `drawn` parameters that `with_parameters` has not replaced."""
        return {name: value for name, value in drawn.items() if name not in self._pinned}

    def today(self, drawn: dict[str, Tensor]) -> Parameters:
        """In float64 and unpinned, the parameters under which episodes that have `drawn` some start."""
        return self._for_anchoring.with_values(map_tensors(Tensor.double, drawn))

    def parameters_with(self, drawn: dict[str, Tensor]) -> Parameters:
        """The parameters of episodes that have `drawn` some of their own."""
        return self.parameters.with_values(drawn)

    def __getattr__(self, name: str) -> Any:
        if name not in (*Parameters._fields, *AidAccounts._fields, *Zoneless._fields):
            raise AttributeError(f"'Model' object has no attribute '{name}'")
        value = getattr(self.parameters, name)
        if value is None or name not in (*ROW_FIELDS, *AidAccounts._fields):
            return value
        return (value[:, 0] if name in SCALARS else value).squeeze(0)

    @property
    def instrument_names(self) -> tuple[str, ...]:
        """In the order in which their actions follow the K numbers for money."""
        return tuple(each.name for each in self.economics.instruments)

    @property
    def draws_parameters(self) -> bool:
        return self.scenario.draws_parameters or (self.task is not None and self.task.draws)

    @property
    def has_replaced_parameters(self) -> bool:
        return bool(self._pinned)

    @property
    def scenario(self) -> Scenario:
        return self.parameters.scenario

    @property
    def device(self) -> torch.device:
        return self.parameters.amenity.device

    @property
    def dtype(self) -> torch.dtype:
        return self.parameters.amenity.dtype

    @property
    def num_communities(self) -> int:
        return self.parameters.amenity.shape[1]

    @property
    def num_schools(self) -> int:
        return self.parameters.initial_quality.shape[1]

    @property
    def num_incomes(self) -> int:
        return len(self.parameters.income)

    @property
    def horizon(self) -> int:
        return self.parameters.budget.shape[1]

    @property
    def catchment(self) -> Tensor:
        """[K, M] one where the school serves the community."""
        return (torch.arange(self.num_schools, device=self.device)[:, None] == self.district).to(self.dtype)

    @property
    def initial_allocation(self) -> Tensor:
        """[K] the shares of the year before year 0; zeros if unknown."""
        return self.initial_funding / self.initial_funding.sum().clamp_min(1e-30)

    @property
    def initial_households(self) -> Tensor:
        """[M] long: who lives in each community of an unanchored region at year 0."""
        return torch.tensor(self.scenario.initial_households, device=self.device)

    def budget_in(self, year: Tensor) -> Tensor:
        """The budget [B, 1] of `year` [B]."""
        return self.parameters.budget_in(year)


def model_of(
    source: ScenarioSource,
    device: str | torch.device,
    dtype: torch.dtype = torch.float32,
    *,
    blocks: Blocks | None = None,
    engine: str | None = None,
) -> Model:
    """The model that a learner is given: a scenario's, or a task's with its cost at the reference's price."""
    if not is_task(source):
        return Model.build(source, device, dtype, blocks=blocks, engine=engine)
    task = get_task(source)
    return Model.of_task(
        task, device, dtype, engine=engine, cost_weight=task.stored["cost_price"], blocks=blocks
    )


@at_full_precision
def year_metrics(model: Model, outcome: Outcome) -> dict[str, Tensor]:
    """The metrics of one year, with any of the model's own `Blocks`. They are on end-of-year quality.

    Args:
        model: the `Model` that was simulated.
        outcome: what a simulator's `step` gave.

    Returns:
        Each metric [B] by name. Those about pupils are NaN in a region that has none.
    """
    p = model.parameters_with(outcome.drawn)
    return metrics.measure(p, outcome) | {name: f(p, outcome) for name, f in model.economics.metrics.items()}


def year_series(model: Model, outcome: Outcome) -> dict[str, Tensor]:
    return metrics.series(model.parameters_with(outcome.drawn), outcome)


def engine_on(device: torch.device, engine: str) -> str:
    """What an engine becomes on another device: itself, unless it is for the other kind of device alone."""
    return "auto" if engine == ("fused" if device.type == "cuda" else "triton") else engine


def engine_name(engine: str | None) -> str:
    name = engine or os.environ.get("TORCHEDU_ENGINE") or "auto"
    if name not in ENGINES:
        source = "engine" if engine else "TORCHEDU_ENGINE"
        raise InputError(f"{source} should be {', '.join(ENGINES)} (got {name!r}).")
    return name
