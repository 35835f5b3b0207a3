"""The parts of the economics that a researcher can replace."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchedu.economics.attendance import Applications
from torchedu.economics.local_taxes import with_gain
from torchedu.economics.metrics import RESERVED_NAMES
from torchedu.economics.outcome import Outcome, Schools
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear, default_production
from torchedu.economics.tastes import Tastes, default_tastes
from torchedu.economics.welfare import default_objective
from torchedu.errors import InputError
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

    Raises:
        InputError: if a block is not a function, or a metric's name is taken.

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

    def __post_init__(self) -> None:
        for name, function in (*self._replaced().items(), *self.metrics.items()):
            if not callable(function):
                raise InputError(f"The block '{name}' should be a function (got {function!r:.60}).")
        if taken := sorted(self.metrics.keys() & RESERVED_NAMES):
            raise InputError(f"There is already a metric called '{taken[0]}'. Give yours another name.")

    def _replaced(self) -> dict[str, Any]:
        return {name: block for name, block in vars(self).items() if name != "metrics" and block is not None}

    def names(self) -> dict[str, str]:
        """The name of the function in each block that has been replaced, for a run's record."""
        return {name: getattr(f, "__name__", type(f).__name__) for name, f in self._replaced().items()}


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

    def tastes_at(self, p: Parameters, schools: Schools) -> Tastes:
        """Local taxes are added after the tastes block, so that a user's own block keeps them."""
        if not self.families_respond:
            return self.tastes(p, p.initial_quality.expand_as(schools.quality))
        tastes = self.tastes(p, p.on_scale(schools.quality))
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

    def fitted(result: Any, shape: tuple[int, ...], like: Tensor, what: str = "its result") -> Tensor:
        got = tuple(result.shape) if isinstance(result, Tensor) else None
        fits = got is not None and len(got) == len(shape)
        if not (fits and all(n in (1, m) for n, m in zip(result.shape, shape, strict=True))):
            name = getattr(function, "__name__", type(function).__name__)
            seen = type(result).__name__ if got is None else list(got)
            raise InputError(
                f"The {block} block '{name}': {what} should be a tensor {[*shape]} (got {seen})."
            )
        return result.to(like)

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
        shares, cutoffs = (fitted(x, tuple(like.shape), like, its).expand_as(like) for x, like, its in parts)
        check(~((shares.sum(4) - 1).abs() <= 1e-4) | (shares.amin(4) < -1e-6), _refuse_shares)
        return shares, cutoffs
    if block != "tastes":
        like = given.reward if isinstance(given, Outcome) else given.quality
        like = like[..., 0] if block == "objective" else like
        return fitted(result, tuple(like.shape), like).expand_as(like)
    if not isinstance(result, Tastes):
        raise InputError(f"The tastes block should return torchedu.Tastes (got {type(result).__name__}).")
    b, m, z, y = len(given), len(p.district), len(p.education), len(p.income)
    shapes = (b, m, z, y), (b, m, y), (b, y)
    fields = zip(result, shapes, Tastes._fields, strict=True)
    return Tastes(*(fitted(part, shape, given, name) for part, shape, name in fields))
