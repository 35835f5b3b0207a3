"""One region's arrivals, sorting and turnover, on the rows of a batch's arrays."""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from torchedu.simulation.fused.compiling import compiled, exp_in_place, threaded
from torchedu.simulation.fused.draws import draw_aliases, split_key, uniform
from torchedu.simulation.fused.market import Choosers, assign, clear, price_choices
from torchedu.simulation.households import NEVER
from torchedu.simulation.model import CONTINUING, ENTRANTS, NOT_ENROLLED


class Households(NamedTuple):
    """The fields of `households.Households` as arrays: [B, H + 1] for a batch, [H + 1] for one region."""

    income: np.ndarray
    education: np.ndarray
    ability: np.ndarray
    age: np.ndarray
    departure_age: np.ndarray
    home: np.ndarray


class Constants(NamedTuple):
    """What the loop needs of a `Model`."""

    income_keep: np.ndarray
    income_alias: np.ndarray
    trait_keep: np.ndarray
    trait_alias: np.ndarray
    slope: np.ndarray  # [Y]
    abilities: int
    entry_age: int
    first_settled_age: int
    leaving_age: int
    log_stay: float
    inflow_ratio: float
    floor: float
    tolerance: float
    endogenous_prices: bool


class Batch(NamedTuple):
    """The state of B regions, which the loop updates in place."""

    keys: np.ndarray  # [B] of this year
    move: np.ndarray  # [B, M, Z + 1] logits from `Tastes`, which the loop turns into odds
    stay: np.ndarray
    vacancies: np.ndarray  # [B, M]
    prices: np.ndarray  # [B, M]
    arrivals: np.ndarray  # [B]
    census: np.ndarray  # [B, 3, M, Y + E] at the start of the year; only read
    sorted_census: np.ndarray
    next_census: np.ndarray
    residual: np.ndarray  # [B] infinite where the year has to be done on tensors
    iterations: np.ndarray  # [B]


@threaded
def move_in_threads(constants: Constants, before: Households, after: Households, batch: Batch) -> None:
    for b in prange(len(batch.keys)):
        _move_region(constants, before, after, batch, np.int64(b))


@compiled
def move(constants: Constants, before: Households, after: Households, batch: Batch) -> None:
    for b in range(len(batch.keys)):
        _move_region(constants, before, after, batch, b)


@compiled
def _move_region(constants: Constants, before: Households, after: Households, batch: Batch, b: Any) -> None:
    households = Households(
        _copied(before.income[b], after.income[b]),
        _copied(before.education[b], after.education[b]),
        _copied(before.ability[b], after.ability[b]),
        _copied(before.age[b], after.age[b]),
        _copied(before.departure_age[b], after.departure_age[b]),
        _copied(before.home[b], after.home[b]),
    )
    _copied(batch.census[b].reshape(-1), batch.sorted_census[b].reshape(-1))
    slots, entrants = _gather_cohort(constants, households, batch.arrivals[b], split_key(batch.keys[b], 0))
    if len(slots):
        _sort(constants, batch, b, households, slots, entrants)
    else:
        batch.prices[b] = constants.floor
    batch.arrivals[b] = _turn_over(constants, households, batch.next_census[b])


@compiled
def _copied(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    for i in range(len(source)):
        target[i] = source[i]
    return target


@compiled
def _gather_cohort(c: Constants, households: Households, arrivals: int, key: int) -> tuple[np.ndarray, int]:
    """The slots of the entrants and then of the in-migrants, who are drawn here; and the entrants' number."""
    income, education, ability, age, departure_age, _ = households
    slots, empty = np.empty(len(age), np.uint32), np.empty(len(age), np.uint32)
    role = np.empty(len(age), np.uint8)  # 1 for an entrant, 2 for an empty slot
    for slot in range(len(age)):
        role[slot] = 2 if age[slot] >= departure_age[slot] else age[slot] == c.entry_age
    entrants = empties = 0
    for slot in range(len(age) - 1):
        slots[np.uint32(entrants)] = empty[np.uint32(empties)] = slot
        entrants += role[slot] & 1
        empties += role[slot] >> 1
    taken, regional = empty[:arrivals], np.full(arrivals, len(c.income_keep) - 1, np.uint32)
    incomes = draw_aliases(c.income_keep, c.income_alias, regional, split_key(key, 0), taken)
    traits = draw_aliases(c.trait_keep, c.trait_alias, incomes, split_key(key, 1), taken)
    age_key, departure_key = split_key(key, 2), split_key(key, 3)
    for i in range(arrivals):
        slot = slots[entrants + i] = taken[i]
        income[slot] = incomes[i]
        education[slot], ability[slot] = divmod(traits[i], np.uint32(c.abilities))
        age[slot] = uniform(age_key, taken[i]) * np.float32(c.entry_age)
        wait = np.log(uniform(departure_key, taken[i]) + np.float32(2.0**-26)) / np.float32(c.log_stay)
        unbroken = age[slot] + int(min(wait, NEVER)) + 1
        in_school = (c.leaving_age - c.first_settled_age) * (unbroken >= c.first_settled_age)
        departure_age[slot] = np.minimum(unbroken + in_school, NEVER)
    return slots[: entrants + arrivals], entrants


@compiled
def _sort(
    c: Constants, batch: Batch, b: int, households: Households, slots: np.ndarray, entrants: int
) -> None:
    vacancies, prices, census = batch.vacancies[b], batch.prices[b], batch.sorted_census[b]
    home, communities, incomes = households.home[slots], len(vacancies), len(c.slope)
    _turn_into_odds(batch.move[b], batch.stay[b])
    choosers, column = _list_choosers(c, batch.move[b], batch.stay[b], households, slots, entrants)
    share = np.empty_like(choosers.appeal)
    if c.endogenous_prices:
        for m in range(communities):
            prices[m] = max(prices[m], c.floor) if vacancies[m] > 0 else c.floor
        batch.residual[b], batch.iterations[b] = clear(
            choosers, vacancies, c.floor, c.tolerance, prices, share
        )
    else:
        prices[:] = c.floor
        batch.residual[b] = 0 if price_choices(choosers, prices, share, np.empty(communities)) else np.inf
    if batch.residual[b] == np.inf:
        return
    if entrants == 0:
        prices[:] = np.maximum(prices - (prices[vacancies > 0].min() - c.floor), c.floor)
    destination = assign(share, column, slots, home, vacancies, split_key(batch.keys[b], 1))
    if len(destination) == 0:
        batch.residual[b] = np.inf
    census[ENTRANTS] = 0
    for i in range(len(destination)):
        stage, slot = ENTRANTS if i < entrants else NOT_ENROLLED, slots[i]
        households.home[slot] = destination[i]
        census[stage, destination[i], households.income[slot]] += 1
        census[stage, destination[i], incomes + households.ability[slot]] += 1


@compiled
def _turn_into_odds(move: np.ndarray, stay: np.ndarray) -> None:
    """Against the best community for each level of education."""
    for level in range(stay.shape[1]):
        best = stay[0, level]
        for m in range(len(stay)):
            best = max(best, stay[m, level])
        for m in range(len(stay)):
            move[m, level] -= best
            stay[m, level] -= best
    exp_in_place(move.reshape(-1))
    exp_in_place(stay.reshape(-1))


@compiled
def _list_choosers(
    c: Constants, move: np.ndarray, stay: np.ndarray, households: Households, slots: np.ndarray, entrants: int
) -> tuple[Choosers, np.ndarray]:
    """The choosers, and each applicant's column among them."""
    column, income = np.empty(len(slots), np.int64), np.empty(len(slots), np.uint32)
    weight, column_of_income = np.zeros(len(slots)), np.full(len(c.slope), -1)
    columns = 0
    for i, slot in enumerate(slots):
        level = households.income[slot]
        column[i] = column_of_income[level]
        if column[i] < 0:
            column[i], income[columns] = columns, level
            column_of_income[level] = -1 if i < entrants else columns
            columns += 1
        weight[column[i]] += 1
    appeal, education = np.zeros((len(move) + 1, columns)), np.full(columns, move.shape[1] - 1, np.uint32)
    for a in range(entrants):
        education[a] = households.education[slots[a]]
    for m in range(len(move)):
        for a in range(columns):
            appeal[m, a] = move[m, education[a]]
    for a in range(entrants):
        home = households.home[slots[a]]
        appeal[home, a], appeal[len(move), a] = 0, stay[home, education[a]]
    return Choosers(appeal, income[:columns], weight[:columns], c.slope), column


@compiled
def _turn_over(c: Constants, households: Households, census: np.ndarray) -> int:
    """Age everyone, let some depart, and count the rest. Returns the number of in-migrants to come."""
    income, _, ability, age, departure_age, home = households
    stages, communities, traits = census.shape
    places = communities + 1  # the last collects the empty slots
    rows = np.empty(len(age), np.uint32)
    departures = present = 0
    for slot in range(len(age) - 1):
        years = age[slot] + 1
        departs = years == departure_age[slot]
        age[slot], home[slot] = years, max(home[slot], departs * communities)
        departures, present = departures + departs, present + (years < departure_age[slot])
        stage = CONTINUING * ((years >= c.entry_age) & (years < c.leaving_age)) + (years == c.entry_age)
        rows[slot] = (stage * places + home[slot]) * traits
    by_income = np.zeros(stages * places * traits, np.float32)
    by_ability = by_income[len(c.slope) :]
    for slot in range(len(age) - 1):
        by_income[rows[slot] + np.uint32(income[slot])] += np.float32(1)
        by_ability[rows[slot] + np.uint32(ability[slot])] += np.float32(1)
    for stage in range(stages):
        _copied(by_income[stage * places * traits :][: communities * traits], census[stage].reshape(-1))
    return max(min(int(np.rint(departures * c.inflow_ratio)), len(age) - present - 2), 0)
