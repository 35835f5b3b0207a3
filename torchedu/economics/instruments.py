"""What a government can do beside splitting money: the interface, and its checks. See docs/instruments.md."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear
from torchedu.economics.tastes import Tastes
from torchedu.errors import InputError, NumericalError
from torchedu.support.batching import map_tensors, tensors_in
from torchedu.support.deferred import check

Parts = dict[str, Tensor]  # of one instrument's state
States = dict[str, Parts]  # by the instrument's name


class Effects(NamedTuple):
    """What an instrument does in one year. A dimension that makes no difference may have size 1.

    Attributes:
        cost: [B] which comes off the budget before the schools are paid.
        quality: [B, K] which is added to what production gives.
        tastes: `Tastes` that are added to those of the next sort. A part may be 0.
    """

    cost: Tensor | None = None
    quality: Tensor | None = None
    tastes: Tastes | None = None


class Instrument:
    """An action of the government's beside money, with its own state and parameters. Give it to `Blocks`.

    Write a subclass in differentiable tensor code, and keep nothing that changes on `self`: the baseline and
    the control variates call the same object, each with a state of its own.

    Attributes:
        name: of its action and of its scenario keys.
        parameters: the default of each key `instruments.NAME.KEY`. `p.instruments[NAME][KEY]` is its value,
            [B, 1] or [1, 1].

    Examples:
        >>> class Tutors(torchedu.Instrument):
        ...     name, parameters = "tutors", {"effect": 0.05}
        ...
        ...     def step(self, p, schools, state, action):
        ...         gain = p.instruments["tutors"]["effect"] * action
        ...         return state, torchedu.Effects(quality=gain, cost=action.square().sum(1))
        >>> env = torchedu.EducationEnv("paper", seed=1, blocks=torchedu.Blocks(instruments=[Tutors()]))
        >>> env.rollout(3)["instruments", "tutors"].shape
        torch.Size([1, 3, 4])
    """

    name: str = ""
    parameters: ClassVar[Mapping[str, float]] = {}

    def start(self, p: Parameters, schools: SchoolYear) -> Parts:
        """Its state at year 0. By default it has none.

        Args:
            p: the regions' `Parameters`.
            schools: what the government sees then.

        Returns:
            Tensors [B, ...] by name. Policies see all, and each [B, K] is a feature of the shared network.
        """
        return {}

    def step(self, p: Parameters, schools: SchoolYear, state: Parts, action: Tensor) -> tuple[Parts, Effects]:
        """Play one year, when the government allocates.

        Args:
            p: the regions' `Parameters`.
            schools: what the government sees: the pupils as last counted, and last year's spending.
            state: what `start` or last year's `step` gave.
            action: [B, K] from -1 to 1, and 0 under a rule or a formula.

        Returns:
            The next state, with the same names and shapes, and this year's `Effects`.
        """
        raise InputError(f"The instrument '{self.name}' has no `step`.")


@dataclass(frozen=True)
class InUse:
    """An instrument as the year calls it: on copies, and with its results checked."""

    instrument: Instrument
    shapes: dict[str, tuple[int, ...]]  # of its state's parts, after the batch

    @classmethod
    def of(cls, instrument: Instrument, p: Parameters) -> Self:
        """It is started once on made-up schools, which tells the shapes."""
        quality = p.initial_quality.repeat(3, 1)
        need = None if p.need is None else p.need.repeat(3, 1)
        parts = instrument.start(p, SchoolYear(quality, 1 + quality, 1 + quality, 1 * quality, need))
        if not (isinstance(parts, Mapping) and all(isinstance(x, Tensor) and x.ndim for x in parts.values())):
            raise InputError(f"The instrument '{instrument.name}' should start a dict of tensors [B, ...].")
        return cls(instrument, {part: tuple(x.shape[1:]) for part, x in parts.items()})

    @property
    def name(self) -> str:
        return self.instrument.name

    def start(self, p: Parameters, schools: SchoolYear) -> Parts:
        return self._state(self.instrument.start(p, map_tensors(torch.clone, schools)), schools.quality)

    def step(self, p: Parameters, schools: SchoolYear, state: Parts, action: Tensor) -> tuple[Parts, Effects]:
        result = self.instrument.step(p, *map_tensors(torch.clone, (schools, state, action)))
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Effects)):
            raise InputError(f"The instrument '{self.name}' should return its state and torchedu.Effects.")
        like, (cost, quality, tastes) = schools.quality, result[1]
        if tastes is not None:
            if not isinstance(tastes, Tastes):
                raise InputError(f"The instrument '{self.name}': its tastes should be torchedu.Tastes.")
            shapes = zip(tastes, Tastes.shapes(p, len(like)), Tastes._fields, strict=True)
            tastes = Tastes(*(self._fitted(x, shape, like, f"tastes.{its}") for x, shape, its in shapes))
        cost = None if cost is None else self._fitted(cost, (len(like),), like, "cost").expand(len(like))
        quality = None if quality is None else self._fitted(quality, tuple(like.shape), like, "quality")
        found = self._state(result[0], like), Effects(cost, quality, tastes)
        check(
            ~sum((x.detach().sum() for x in tensors_in(found)), like.new_zeros(1)).isfinite(),
            self._refuse_nan,
        )
        return found

    def _refuse_nan(self) -> None:
        raise NumericalError(f"The instrument '{self.name}' gave NaN or infinity.")

    def _state(self, parts: Any, like: Tensor) -> Parts:
        if not isinstance(parts, Mapping) or parts.keys() != self.shapes.keys():
            got = list(parts) if isinstance(parts, Mapping) else type(parts).__name__
            raise InputError(
                f"The instrument '{self.name}': its state should be a dict of {list(self.shapes)}, as "
                f"`start` gives it (got {got})."
            )
        shapes = {part: (len(like), *shape) for part, shape in self.shapes.items()}
        return {
            part: self._fitted(parts[part], shape, like, f"state '{part}'").expand(shape).contiguous()
            for part, shape in shapes.items()
        }

    def _fitted(self, result: Any, shape: tuple[int, ...], like: Tensor, what: str) -> Tensor:
        if isinstance(result, int | float):
            return like.new_full((1,) * len(shape), result)
        return fitted(result, shape, like, f"The instrument '{self.name}': its {what}")


def fitted(result: Any, shape: tuple[int, ...], like: Tensor, subject: str) -> Tensor:
    """A result of the user's code in the type of `like`. It has `shape`, but for any sizes of 1."""
    fits = isinstance(result, Tensor) and result.ndim == len(shape)
    if not (fits and all(n in (1, m) for n, m in zip(result.shape, shape, strict=True))):
        got = [*result.shape] if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"{subject} should be a tensor {[*shape]} (got {got}).")
    return result.to(like)


def play(
    instruments: tuple[InUse, ...],
    p: Parameters,
    schools: SchoolYear,
    states: States,
    actions: Mapping[str, Tensor],
    budget: Tensor,
) -> tuple[States, Effects]:
    """Their next states, and the sum of their effects. One that has no action plays zero."""
    following, total = {}, Effects()
    for each in instruments:
        action = actions[each.name] if each.name in actions else torch.zeros_like(schools.quality)
        following[each.name], effects = each.step(p, schools, states[each.name], action)
        total = Effects(*map(plus, total, effects))
        if effects.cost is not None and total.cost is not None:
            check(total.cost > budget[:, 0], partial(_refuse_cost, each.name), total.cost, budget[:, 0])
    return following, total


def plus(first: Any, second: Any) -> Any:
    """Of two tensors or two `Tastes`, either of which may be None."""
    return first if second is None else second if first is None else map_tensors(torch.add, first, second)


def _refuse_cost(name: str, cost: Tensor, budget: Tensor) -> None:
    row = (cost - budget).argmax()
    raise InputError(
        f"The instrument '{name}' brings the year's cost to {float(cost[row]):,.6g}, which is above the "
        f"budget of {float(budget[row]):,.6g}. Its dearest action, from -1 to 1, has to fit."
    )
