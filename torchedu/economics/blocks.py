"""The parts of the economics that a researcher can replace."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchedu.economics.attendance import Applications
from torchedu.economics.instruments import Instrument, InUse, fitted, plus
from torchedu.economics.local_taxes import with_gain
from torchedu.economics.metrics import RESERVED_NAMES
from torchedu.economics.outcome import Outcome, Schools
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear, default_production
from torchedu.economics.tastes import Tastes, default_tastes
from torchedu.economics.teachers import Teachers
from torchedu.economics.welfare import default_objective
from torchedu.errors import InputError, suggestion
from torchedu.support.batching import map_tensors
from torchedu.support.deferred import check


@dataclass(frozen=True)
class Blocks:
    """Your own economics, as functions of `Parameters` and tensors. What is left as None is the model's.

    Write them in differentiable tensor code, and they work on every engine and in the planners.

    Attributes:
        tastes: (p, quality [B, K]) -> `Tastes`. See `default_tastes`.
        production: (p, `SchoolYear`) -> the quality that each school tends to. See `default_production`.
        objective: (p, `SchoolYear`) -> the year's welfare [..., B]. See `default_objective`.
        penalty: (p, outcome) -> a charge [B] on the reward, for anything about the year, such as prices. Like
            the scenario's penalties, it is not seen by `lookahead`.
        metrics: a name -> (p, outcome) -> [B], which `evaluate` averages and reports beside its own.
        attendance: (p, `Applications`) -> the shares and the cutoffs, under school choice. See
            `default_attendance`.
        instruments: each an `Instrument`, with an action of its own.

    Raises:
        InputError: if a block is not a function, or the name of a metric or an instrument is taken.

    Examples:
        >>> def crowded(p, schools):
        ...     return torchedu.default_production(p, schools) - 0.0002 * schools.pupils
        >>> torchedu.Blocks(production=crowded).names()
        {'production': 'crowded'}
    """

    tastes: Callable[[Parameters, Tensor], Tastes] | None = None
    production: Callable[[Parameters, SchoolYear], Tensor] | None = None
    objective: Callable[[Parameters, SchoolYear], Tensor] | None = None
    penalty: Callable[[Parameters, Outcome], Tensor] | None = None
    metrics: Mapping[str, Callable[[Parameters, Outcome], Tensor]] = field(default_factory=dict)
    attendance: Callable[[Parameters, Applications], tuple[Tensor, Tensor]] | None = None
    instruments: Sequence[Instrument] = ()

    def __post_init__(self) -> None:
        given = self.instruments
        if not (isinstance(given, Sequence) and all(isinstance(each, Instrument) for each in given)):
            raise InputError(
                f"instruments should be a list of torchedu.Instrument objects (got {given!r:.80})."
            )
        object.__setattr__(self, "instruments", tuple(given))
        for each in given:
            if not str(each.name).isidentifier() or [other.name for other in given].count(each.name) > 1:
                kind = type(each).__name__
                raise InputError(
                    f"The instrument {kind} needs a one-word name of its own (got {each.name!r})."
                )
        for name, function in (*self._replaced().items(), *self.metrics.items()):
            if not callable(function):
                raise InputError(f"The block '{name}' should be a function (got {function!r:.60}).")
        if taken := sorted(self.metrics.keys() & RESERVED_NAMES):
            raise InputError(f"There is already a metric called '{taken[0]}'. Give yours another name.")

    def _replaced(self) -> dict[str, Any]:
        return {
            key: x for key, x in vars(self).items() if key not in ("metrics", "instruments") and x is not None
        }

    def names(self) -> dict[str, str]:
        """The name of the function or class in each block of the user's, for a run's record."""
        own = self._replaced() | {f"instruments.{each.name}": each for each in self.instruments}
        return {name: getattr(f, "__name__", type(f).__name__) for name, f in own.items()}


def with_instruments(p: Parameters, blocks: Blocks) -> tuple[Parameters, tuple[InUse, ...]]:
    """`p` with their parameters, and the user's and any that the scenario turns on, sorted by name."""
    keys = {name: list(values) for name, values in p.scenario.instruments.items()}
    for key in (key for key in p.scenario.uncertainty if key.startswith("instruments.")):
        keys.setdefault(key.split(".")[1], []).append(key.split(".")[2])
    known = {each.name: each for each in (Teachers(), *blocks.instruments)}
    used = {each.name: each for each in blocks.instruments}
    for name, given in keys.items():
        if name not in known:
            raise InputError(
                f"The scenario has keys for the instrument '{name}', which is not given."
                f"{suggestion(name, known)} In Python, pass blocks=torchedu.Blocks(instruments=[...])."
            )
        defaults, used[name] = known[name].parameters, known[name]
        for key in (key for key in given if key not in defaults):
            raise InputError(
                f"The instrument '{name}' has no parameter '{key}'.{suggestion(key, defaults)} It has "
                f"{', '.join(defaults) or 'none'}."
            )
    values: dict[str, Any] = {
        name: {**used[name].parameters, **p.scenario.instruments.get(name, {})} for name in sorted(used)
    }
    p = p._replace(instruments=map_tensors(lambda x: p.amenity.new_full((1, 1), x), values))
    return p, tuple(InUse.of(used[name], p) for name in values)


@dataclass(frozen=True)
class Economics:
    """The blocks as the year calls them: the model's own, or the user's with their results checked."""

    tastes: Callable[[Parameters, Tensor], Tastes] = default_tastes
    production: Callable[[Parameters, SchoolYear], Tensor] = default_production
    objective: Callable[[Parameters, SchoolYear], Tensor] = default_objective
    penalty: Callable[[Parameters, Outcome], Tensor] | None = None
    metrics: Mapping[str, Callable[[Parameters, Outcome], Tensor]] = field(default_factory=dict)
    attendance: Callable[[Parameters, Applications], tuple[Tensor, Tensor]] | None = None
    pooled_production: Callable[[Parameters, SchoolYear], Tensor] = default_production
    families_respond: bool = True  # if not, they choose as today, whatever happens to schools and taxes
    instruments: tuple[InUse, ...] = ()

    def tastes_at(self, p: Parameters, schools: Schools, of_instruments: Tastes | None = None) -> Tastes:
        """Local taxes and instruments come after the tastes block, so that a user's own block keeps them."""
        if not self.families_respond:
            return self.tastes(p, p.initial_quality.expand_as(schools.quality))
        tastes = plus(self.tastes(p, p.on_scale(schools.quality)), of_instruments)
        return tastes if schools.taxes is None else with_gain(p, tastes, schools.taxes)

    @classmethod
    def with_blocks(cls, blocks: Blocks) -> Self:
        own = {name: partial(_call_checked, name, f) for name, f in blocks._replaced().items()}
        metrics = {name: partial(_call_checked, "metrics", f) for name, f in blocks.metrics.items()}
        return dataclasses.replace(cls(), **own, metrics=metrics)  # type: ignore[arg-type]


def _refuse_shares() -> None:
    raise InputError("The attendance block's shares should sum to one, and none be negative.")


def _call_checked(block: str, function: Callable[[Parameters, Any], Any], p: Parameters, given: Any) -> Any:
    """Call a user's block, and refuse a result of the wrong type or shape."""

    def fit(result: Any, shape: tuple[int, ...], like: Tensor, what: str = "its result") -> Tensor:
        name = getattr(function, "__name__", type(function).__name__)
        return fitted(result, shape, like, f"The {block} block '{name}': {what}")

    if isinstance(given, SchoolYear):  # a block may take its logarithm
        given = given._replace(quality=p.on_scale(given.quality))
    elif isinstance(given, Outcome):
        given = given._replace(schools=given.schools._replace(quality=p.on_scale(given.schools.quality)))
    # Copies, so that a block that works in place cannot reach the state.
    result = function(p, map_tensors(torch.clone, given))
    if block == "attendance":
        if not (isinstance(result, tuple) and len(result) == 2):
            raise InputError("The attendance block should return a pair: the shares, and the cutoffs.")
        parts = zip(result, (given.logits, given.cutoffs), ("the shares", "the cutoffs"), strict=True)
        shares, cutoffs = (fit(x, tuple(like.shape), like, its).expand_as(like) for x, like, its in parts)
        check(~((shares.sum(4) - 1).abs() <= 1e-4) | (shares.amin(4) < -1e-6), _refuse_shares)
        return shares, cutoffs
    if block != "tastes":
        like = given.reward if isinstance(given, Outcome) else given.quality
        like = like[..., 0] if block == "objective" else like
        return fit(result, tuple(like.shape), like).expand_as(like)
    if not isinstance(result, Tastes):
        raise InputError(f"The tastes block should return torchedu.Tastes (got {type(result).__name__}).")
    fields = zip(result, Tastes.shapes(p, len(given)), Tastes._fields, strict=True)
    return Tastes(*(fit(part, shape, given, name) for part, shape, name in fields))
