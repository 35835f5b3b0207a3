"""One region's arrivals, sorting and turnover, on the rows of a batch's arrays."""

from typing import NamedTuple

import numpy as np

from torchedu.simulation.model import CONTINUING, ENTRANTS, NOT_ENROLLED
from torchedu.simulation.fused.draws import compiled, draw_alias, split_key, uniform
from torchedu.simulation.fused.market import Choosers, assign, clear, price_choices
from torchedu.simulation.households import NEVER, Households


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
    move: np.ndarray  # [B, M, Z + 1] odds, from `Tastes`
    stay: np.ndarray
    vacancies: np.ndarray  # [B, M]
    prices: np.ndarray  # [B, M]
    arrivals: np.ndarray  # [B]
    sorted_census: np.ndarray  # [B, 3, M, Y + E] comes in as the census before sorting
    next_census: np.ndarray  # [B, 3, M + 1, Y + E]
    residual: np.ndarray  # [B] infinite where the year has to be done on tensors
    iterations: np.ndarray  # [B]


@compiled
def move_households(constants: Constants, batch: Batch, everyone: Households, start: int, stop: int) -> None:
    for b in range(start, stop):
        income, education, ability, age, departure_age, home = everyone
        households = Households(income[b], education[b], ability[b], age[b], departure_age[b], home[b])
        slots, entrants = _gather_cohort(constants, households, batch.arrivals[b], split_key(batch.keys[b], 0))
        if len(slots):
            _sort(constants, batch, b, households, slots, entrants)
        else:
            batch.prices[b] = constants.floor
        batch.arrivals[b] = _turn_over(constants, households, batch.next_census[b])


@compiled
def _gather_cohort(c: Constants, households: Households, arrivals: int, key: int) -> tuple[np.ndarray, int]:
    """The slots of the entrants and then of the in-migrants, who are drawn here; and the entrants' number."""
    income, education, ability, age, departure_age, _ = households
    slots, empty = np.empty(len(age), np.int64), np.empty(len(age), np.int64)
    entrants = empties = 0
    for slot in range(len(age) - 1):
        slots[entrants] = empty[empties] = slot
        entrants += (age[slot] == c.entry_age) & (age[slot] < departure_age[slot])
        empties += age[slot] >= departure_age[slot]
    keys = split_key(key, 0), split_key(key, 1), split_key(key, 2), split_key(key, 3)
    for i in range(arrivals):
        slot = slots[entrants + i] = empty[i]
        income[slot] = draw_alias(c.income_keep, c.income_alias, len(c.income_keep) - 1, uniform(keys[0], slot))
        traits = draw_alias(c.trait_keep, c.trait_alias, income[slot], uniform(keys[1], slot))
        education[slot] = (traits + 0.5) / c.abilities
        ability[slot] = traits - education[slot] * c.abilities
        age[slot] = uniform(keys[2], slot) * np.float32(c.entry_age)
        wait = np.log(uniform(keys[3], slot) + np.float32(2.0**-26)) / np.float32(c.log_stay)
        unbroken = age[slot] + int(min(wait, NEVER)) + 1
        in_school = (c.leaving_age - c.first_settled_age) * (unbroken >= c.first_settled_age)
        departure_age[slot] = min(unbroken + in_school, NEVER)
    return slots[: entrants + arrivals], entrants


@compiled
def _sort(c: Constants, batch: Batch, b: int, households: Households, slots: np.ndarray, entrants: int) -> None:
    vacancies, prices, census = batch.vacancies[b], batch.prices[b], batch.sorted_census[b]
    home, communities, incomes = households.home[slots], len(vacancies), len(c.slope)
    choosers, column = _list_choosers(c, batch.move[b], batch.stay[b], households, slots, entrants)
    share = np.empty_like(choosers.appeal)
    if c.endogenous_prices:
        for m in range(communities):
            prices[m] = max(prices[m], c.floor) if vacancies[m] > 0 else c.floor
        batch.residual[b], batch.iterations[b] = clear(choosers, vacancies, c.floor, c.tolerance, prices, share)
    else:
        prices[:] = c.floor
        batch.residual[b] = 0 if price_choices(choosers, prices, c.floor, share, np.empty(communities)) else np.inf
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
    appeal = np.zeros((len(move) + 1, columns))
    for a in range(columns):
        education = households.education[slots[a]] if a < entrants else move.shape[1] - 1
        for m in range(len(move)):
            appeal[m, a] = move[m, education]
        if a < entrants:
            home = households.home[slots[a]]
            appeal[home, a], appeal[len(move), a] = 0, stay[home, education]
    return Choosers(appeal, income[:columns], weight[:columns], c.slope), column


@compiled
def _turn_over(c: Constants, households: Households, census: np.ndarray) -> int:
    """Age everyone, let some depart, and count the rest. Returns the number of in-migrants to come."""
    income, _, ability, age, departure_age, home = households
    _, places, traits = census.shape
    rows = np.empty(len(age), np.uint32)
    departures = present = 0
    for slot in range(len(age) - 1):
        years = age[slot] + 1
        departs = years == departure_age[slot]
        age[slot], home[slot] = years, max(home[slot], departs * (places - 1))
        departures, present = departures + departs, present + (years < departure_age[slot])
        stage = CONTINUING * ((years >= c.entry_age) & (years < c.leaving_age)) + (years == c.entry_age)
        rows[slot] = (stage * places + home[slot]) * traits
    census[:] = 0
    by_income = census.reshape(-1)
    by_ability = by_income[len(c.slope) :]
    for slot in range(len(age) - 1):
        by_income[rows[slot] + np.uint32(income[slot])] += np.float32(1)
        by_ability[rows[slot] + np.uint32(ability[slot])] += np.float32(1)
    return max(min(int(np.rint(departures * c.inflow_ratio)), len(age) - present - 2), 0)
