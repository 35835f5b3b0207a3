"""What a network that all schools share is shown of each school, and how its tilts become budget shares."""

import math

import torch
from torch import Tensor, nn

from torchedu.errors import InputError
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation, instrument_shapes
from torchedu.support.batching import reads_are_free
from torchedu.support.deferred import constant
from torchedu.tasks.definitions import Task
from torchedu.tasks.features import FEATURES, raw_features, standardised

_PRIOR_SPREAD = 1.0  # keeps a slope near zero until the money has varied
_INSTRUMENT_GAIN = 2.0


class Features(nn.Module):
    """A module from an observation to [B, K, width + 1]. The last is the log of the share that is tilted.

    Saved networks depend on these, so a change to them needs a new `kind`.
    """

    kind: str
    width: int
    tilt_column: int  # last year's log money against the baseline's
    fixed_columns = slice(0)  # those that never change within a region
    bound = math.inf  # of the tilts that a network gives, either way
    reach = math.inf  # of the tilts that are played, which is a task's box
    instruments = 0  # how many a network plays, with one more output for each
    todays_aid: Tensor | None

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.register_buffer("todays_aid", shares_of_todays_aid(model), persistent=False)

    def describe(self, observation: Observation) -> Tensor:
        raise NotImplementedError

    def forward(self, observation: Observation) -> Tensor:
        pupils = observation["enrollment"].clamp_min(0.5)
        untilted = pupils / pupils.sum(-1, keepdim=True) if self.todays_aid is None else self.todays_aid
        return torch.cat([self.describe(observation), untilted.log().expand_as(pupils)[..., None]], -1)

    def shares(self, features: Tensor, tilts: Tensor) -> Tensor:
        """The budget shares [..., K] in which each school gets the baseline's times exp(`tilts`).

        Any outputs for instruments that follow the K tilts become their actions.
        """
        if tilts.shape[-1] > (schools := features.shape[-2]):
            money, others = tilts.tensor_split([schools], -1)
            return torch.cat([self.shares(features, money), instrument_action(others)], -1)
        if self.reach < math.inf:
            middle = (tilts.amax(-1, keepdim=True) + tilts.amin(-1, keepdim=True)) / 2
            tilts = (tilts - middle).clamp(-self.reach, self.reach)
        return (features[..., -1] + tilts).softmax(-1)


def instrument_action(output: Tensor) -> Tensor:
    """From a learner's `output`, whose steps and noise are sized for the logarithm of funding."""
    return (_INSTRUMENT_GAIN * output).tanh()


def shares_of_todays_aid(model: Model) -> Tensor | None:
    """In an aid region a policy tilts these [K], as a box action does. Elsewhere it tilts the pupils."""
    return model.initial_allocation.detach().clamp_min(1e-12) if model.scenario.is_aid_region else None


class SchoolFeatures(Features):
    """A module from an observation to [B, K, 16], for a network that all schools share.

    The first 15 describe a school against the others, and vary by about one. The last is the logarithm of its
    share of pupils, or in an aid region of today's aid. Saved networks depend on these, so changing them
    needs a new run format.

    Args:
        model: the `Model` whose observations it will be given.
    """

    district_weights: Tensor
    fixed: Tensor
    kind, width, tilt_column = "school", 15, 3
    fixed_columns = slice(8, 10)  # a district's amenity and size

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        units = model.catchment * model.capacity
        homes = units.sum(1)
        # A school without a zone is described by the whole region, at the size of the mean district.
        units = torch.where(homes[:, None] > 0, units, model.capacity / (homes > 0).sum())
        weights = (units / units.sum(1, keepdim=True)).T
        size = (units.sum(1) / units.sum(1).mean()).log()
        self.register_buffer("district_weights", weights, persistent=False)
        self.register_buffer("fixed", torch.stack([size, model.amenity.detach() @ weights]), persistent=False)
        self.horizon, self.school_years = model.horizon, model.scenario.population.school_years

    def describe(self, observation: Observation) -> Tensor:
        pupils = observation["enrollment"].clamp_min(0.5)
        quality = observation["quality"]
        year = observation["year"]
        share = pupils / pupils.sum(-1, keepdim=True)
        last = observation["last_allocation"]
        size, amenity = (row.expand_as(share) for row in self.fixed)
        if "amenity" in observation:
            amenity = observation["amenity"] @ self.district_weights
        by_district = (observation[key] @ self.district_weights for key in ("occupancy", "income", "ability"))
        occupancy, income, ability = by_district
        relative = torch.stack(
            [
                5 * (share.log() - size),
                10 * quality,
                10 * observation["peers"],
                2 * torch.where(last.sum(-1, keepdim=True) > 0, (last / share + 0.01).log(), 0),
                3 * observation["entrants"] * self.school_years / pupils,
                10 * occupancy,
                5 * income,
                10 * ability,
                3 * amenity,
                size,
            ],
            -1,
        )
        relative = (relative - relative.mean(-2, keepdim=True)).asinh()
        regional = [
            5 * (quality.mean(-1, keepdim=True) - 0.5),
            5 * (occupancy.mean(-1, keepdim=True) - 0.7),
            2 * year / self.horizon - 1,
            (-year / 3).exp(),
            ((year - self.horizon) / 3).exp(),
        ]
        return torch.cat([relative, torch.stack(regional, -1).expand(*share.shape, -1)], -1)


class AnchoredFeatures(SchoolFeatures):
    """Adds what a real region knows of today: spending for a pupil, the budget's part of that, and need."""

    kind, width = "anchored", 18
    # The best plan may give a rich district nothing. Unbounded, its tilt would fall until the network broke.
    bound = 2.5
    today: Tensor

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        p, today = model.parameters.detach(), torch.zeros_like(self.fixed[:1]).repeat(3, 1)
        if model.scenario.anchored and p.need is not None:
            spending = (p.initial_funding + p.accounts.initial_levy + p.accounts.other_money).clamp_min(1)
            paid = (p.initial_funding / spending).clamp_min(1e-3)
            today = torch.cat([6 * (spending / p.usual_enrollment).log(), paid.log(), 4 * p.need])
        self.register_buffer("today", (today - today.mean(1, keepdim=True)).T, persistent=False)

    def describe(self, observation: Observation) -> Tensor:
        others = super().describe(observation)
        return torch.cat([others, self.today.expand(*others.shape[:-1], -1)], -1)


class TaskFeatures(Features):
    """A task's own features, within the task's box of actions."""

    kind, reach = "task", 1.0

    def __init__(self, model: Model, task: Task) -> None:
        super().__init__(model)
        self.width, self._view = len(task.features), TaskView(task, model)
        self.tilt_column = task.features.index("last_tilt")

    def describe(self, observation: Observation) -> Tensor:
        return self._view(observation)["schools"]


class Extended(Features):
    """Adds columns after those of `plain`."""

    def __init__(self, model: Model, plain: Features, width: int) -> None:
        super().__init__(model)
        self.plain, self.kind, self.width, self.tilt_column = plain, plain.kind, width, plain.tilt_column
        self.bound, self.reach, self.fixed_columns = plain.bound, plain.reach, plain.fixed_columns
        self.instruments = plain.instruments


class WithInstruments(Extended):
    """Adds each part [B, K] of the instruments' states, whose scale is unknown and so is compressed."""

    def __init__(self, model: Model, plain: Features) -> None:
        keys = [key for key, shape in instrument_shapes(model).items() if shape == (model.num_schools,)]
        super().__init__(model, plain, plain.width + len(keys))
        self._keys, self.instruments = keys, len(model.instrument_names)

    def describe(self, observation: Observation) -> Tensor:
        own = [(5 * observation[key]).asinh()[..., None] for key in self._keys]
        return torch.cat([self.plain.describe(observation), *own], -1)


class WithMemory(Extended):
    """Adds each feature's mean over the episode so far, and its slope in the school's own money.

    Those are what a running regression knows. So a plain network can learn how each school answers money,
    and no gradient has to pass through time. It must be shown each year of an episode in turn.
    """

    def __init__(self, model: Model, plain: Features) -> None:
        super().__init__(model, plain, 3 * plain.width)
        self._sums = YearByYear()

    def describe(self, observation: Observation) -> Tensor:
        now, column = self.plain.describe(observation), slice(self.tilt_column, self.tilt_column + 1)
        terms = torch.stack([torch.ones_like(now), now, now * now[..., column]], -1)
        year = observation["year"][..., None, None]
        sums = self._sums.keep(self._sums.last_years(year, torch.zeros_like(terms)) + terms)
        years, total, products = sums.unbind(-1)
        spread = products - total * total[..., column] / years
        slopes = spread / (spread[..., column] + _PRIOR_SPREAD)
        return torch.cat([now, total / years, slopes], -1)


class YearByYear:
    """Carries a tensor from one year's call to the next. A year may be shown twice, and rows may restart."""

    def __init__(self) -> None:
        self._kept: tuple[Tensor, ...] = ()  # the year of the last call, what it was given, and what it kept

    def last_years(self, year: Tensor, first: Tensor) -> Tensor:
        """What was kept a year before `year`, or `first` in a row that has no such year."""
        given = first
        # New episodes must not keep the graph of old ones. With no graph, a GPU is spared that read.
        may_go_on = not (reads_are_free(year) or torch.is_grad_enabled()) or constant(year.any())
        if may_go_on and len(self._kept) == 3 and _layout(self._kept[1]) == _layout(first):
            last_year, last_given, kept = self._kept
            given = torch.where((year == last_year) & (year > 0), last_given, first)
            given = torch.where(year == last_year + 1, kept, given)
        self._kept = year.clone(), given
        return given

    def keep(self, value: Tensor) -> Tensor:
        self._kept = *self._kept[:2], value
        return value


def _layout(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.device, tensor.dtype


class TaskView:
    """Turns the observations of `model` into those of `task`, a year at a time."""

    def __init__(self, task: Task, model: Model) -> None:
        self._task, self._host, self._p = task, model.task, model.parameters
        shown = () if model.task is None else model.task.features
        self._measured = [name for name in task.features if name not in shown]
        for name in self._measured:
            if not FEATURES[name].is_in(model.scenario):
                raise InputError(
                    f"A policy of the task '{task.name}' reads the feature '{name}', which is missing here. "
                    f"It needs {FEATURES[name].needs}."
                )
        self._scales = task.feature_scales(model.amenity)
        self._quality = YearByYear()  # the plain observation has no past

    def __call__(self, observation: Observation) -> Observation:
        if self._host is not None and self._host.name == self._task.name:
            return observation
        p = self._p.to(observation["quality"].device)
        last_quality = self._quality.last_years(observation["year"], observation["quality"].clone())
        self._quality.keep(observation["quality"].clone())
        features = raw_features(self._measured, p, observation, last_quality)
        if self._host is not None:
            mean, spread = p.feature_scales  # type: ignore[misc]
            shown = (observation["schools"] * spread + mean).unbind(2)
            features |= dict(zip(self._host.features, shown, strict=True))
        scales = self._scales.to(last_quality)
        return dict(observation.items()) | standardised(self._task, features, scales)


def features_for(
    model: Model,
    kind: str | None = None,
    task: Task | None = None,
    memory: bool = False,
    instruments: bool = True,
) -> Features:
    """Those that a learner is given on `model`, or else those of a saved run's `kind` and `task`."""
    if memory:
        return WithMemory(model, features_for(model, kind, task, instruments=instruments))
    if instruments and model.instrument_names:
        return WithInstruments(model, features_for(model, kind, task, instruments=False))
    task = model.task if kind is None else task
    if task is not None:
        return TaskFeatures(model, task)
    is_anchored = model.scenario.anchored if kind is None else kind == AnchoredFeatures.kind
    return AnchoredFeatures(model) if is_anchored else SchoolFeatures(model)
