"""What B regions carry from one year to the next, and what an engine has to do with it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchedu.economics.attendance import Odds, Offer
from torchedu.economics.blocks import Economics
from torchedu.economics.instruments import Effects, States
from torchedu.economics.outcome import Attendance, Outcome, Payments, Pupils, Schools, Sorting
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear
from torchedu.economics.steady_state import SteadyState
from torchedu.economics.tastes import Tastes


class Households(NamedTuple):
    """Individual households, [B, H + 1]: a slot for each of H housing units, and a spare one for padding.

    A household keeps one slot for life. Slots, types and departures never depend on where anyone lives,
    so one seed gives every policy the same households.
    """

    income: Tensor  # int8 index of y
    education: Tensor  # int8 index of z
    ability: Tensor  # int8 index of e
    age: Tensor  # int16
    departure_age: Tensor  # int16, drawn on arrival; a slot is empty once `age` reaches it
    home: Tensor  # int16; M for an empty slot

    def present(self) -> Tensor:
        """One for each slot in use, else zero."""
        return self.age.clone().lt_(self.departure_age)


class Imaginary(NamedTuple):
    """The schools of a control variate."""

    quality: Tensor  # [B, K], or [B, 1] for one school
    welfare: Tensor  # of the last year, [B]; for one school it is the quality
    instruments: States | None = None  # under the zero action


class State(NamedTuple):
    """B regions as the government finds them when it allocates."""

    year: Tensor  # [B]
    schools: Schools
    census: Tensor  # [B, 3, M, Y + E]
    totals: Tensor  # [B, 3, M, 4] of the census
    prices: Tensor  # [B, M] of the latest housing market, as are the next three
    vacancies: Tensor  # [B, M]
    residual: Tensor  # [B]
    iterations: Tensor  # [B]
    arrivals: Tensor  # [B] the in-migrants of the next market
    households: Households | None  # on a sampled engine
    masses: Tensor | None  # [B, ages, M, Y + E] on a relaxed one; the last age holds everyone past school
    key: Tensor  # [B] the episode's randomness
    drawn: dict[str, Tensor]  # the parameters [B, n] that the episode drew
    controls: dict[str, Imaginary]  # the control variates that are kept, by name
    pupils: Pupils = None  # type: ignore[assignment]  # as last counted, which `attend` does
    attendance: Attendance | None = None  # under school choice
    entrants: Tensor | None = None  # [B, M, Z, Y] which a relaxed `sort` hands on to that choice
    instruments: States | None = None

    def sorting(self) -> Sorting:
        return Sorting(self.census, self.vacancies, self.prices, self.residual, self.iterations, self.totals)


class Engine(Protocol):
    """Moves households. No method changes the state that it is given."""

    order: int  # how many derivatives a market's prices have
    clear_table: Any  # a quicker solver for a market, if there is one
    passes: Any  # and quicker `Passes` for its destinations and their gradient

    def populate(self, today: Parameters, steady: SteadyState | None, key: Tensor) -> tuple[Tensor, Any, Any]:
        """The census, households and masses of year 0: the `steady` state, or else the paper's start."""

    def sort(self, p: Parameters, state: State, tastes: Tastes) -> State:
        """Clear the housing market, and give each entrant and in-migrant a home."""

    def count_entrants(self, p: Parameters, sorted_: State) -> Tensor:
        """[B, M, Z, Y, E] of the state that `sort` gave."""

    def turn_over(self, p: Parameters, state: State) -> State:
        """Age everyone, let some depart, and count the in-migrants to come."""


_LATER: Any = None  # a field that a stage has yet to fill in


class Year(NamedTuple):
    """A year under way. Each stage gives a copy with its own fields filled in, and perhaps a new `state`."""

    p: Parameters
    economics: Economics
    engine: Engine
    action: Tensor | Payments
    state: State
    instrument_actions: Mapping[str, Tensor]
    effects: Effects = Effects()  # of the instruments
    offer: Offer = _LATER  # under school choice
    odds: Odds = _LATER  # of that offer, at last year's cutoffs
    access: Tensor | None = None  # [B, M, Z, Y] what that choice adds to the worth of a home
    budget: Tensor = _LATER  # [B, 1]
    rules_conflict: Tensor = _LATER
    churn: Tensor = _LATER
    spending: Tensor = _LATER  # [B, K] with any levy or tuition
    schools: Schools = _LATER  # this year's; `state` has last year's until they are scored
    inputs: SchoolYear = _LATER  # of production
    everyone: Tensor = _LATER  # [B, K] the pupils, or the last ones if every school is empty
    outcome: Outcome = _LATER
