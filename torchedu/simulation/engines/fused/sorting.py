"""One region's housing market, from the cohort to its homes, on the rows of a batch's arrays."""

from typing import Any, NamedTuple

import numpy as np

from torchedu.economics.demography import ENTRANTS, NOT_ENROLLED
from torchedu.market.demand import UNAVAILABLE
from torchedu.simulation.engines.fused.assignment import assign
from torchedu.simulation.engines.fused.draws import split_key
from torchedu.simulation.engines.fused.households import Tables, copied, gather_cohort, row_of, summarise
from torchedu.simulation.engines.fused.jit import entry_point, exp_in_place, jitted
from torchedu.simulation.engines.fused.market import ChooserArrays, clear, price_choices, unpriced

_LANES = 16  # groups are padded with empty ones to a multiple of this, so that vector loops have no tail


class Terms(NamedTuple):
    """Tastes and the market's settings, in float64. An array has a row for each region, or one for all."""

    entrant: np.ndarray  # [B, M, Z, Y or 1]
    in_migrant: np.ndarray  # [B, M, Y or 1], with the same last size
    price_sensitivity: np.ndarray  # [B, Y]
    temperature: np.ndarray  # [B, 1]
    moving_cost: np.ndarray  # [B, 1]
    floor: np.ndarray  # [B, 1]
    usual_prices: np.ndarray  # [B, M]
    tolerance: float
    endogenous_prices: bool
    listed: bool


class Unsorted(NamedTuple):
    """B regions before the market."""

    prices: np.ndarray  # [B, M] last year's
    vacancies: np.ndarray  # [B, M]
    key: np.ndarray  # [B]
    year: np.ndarray  # [B]
    arrivals: np.ndarray  # [B]


class Sorted(NamedTuple):
    """What the loop fills in. The first two start as copies of the state's, and are changed in place."""

    households: Any
    census: np.ndarray  # [B, 3, M, Y + E] float32
    totals: np.ndarray  # [B, 3, M, 4]
    prices: np.ndarray
    residual: np.ndarray  # [B] infinite where the market has to be done on tensors
    iterations: np.ndarray  # [B]


@entry_point
def sort_regions(first: int, last: int, t: Tables, terms: Terms, given: Unsorted, made: Sorted) -> None:
    for b in range(first, last):
        _sort(t, terms, row_of(made.households, b), given, made, b)
        summarise(t, made.census[b], made.totals[b])


@jitted
def _row(values: np.ndarray, b: int) -> np.ndarray:
    return values[b if len(values) > 1 else 0]


@jitted
def _sort(t: Tables, terms: Terms, households: Any, given: Unsorted, batch: Sorted, b: int) -> None:
    vacancies, prices, census = given.vacancies[b], batch.prices[b], batch.census[b]
    key, floor, incomes = split_key(given.key[b], given.year[b]), _row(terms.floor, b)[0], len(t.trait_keep)
    batch.residual[b], batch.iterations[b] = 0, 0
    slots, entrants = gather_cohort(t, households, given.arrivals[b], split_key(key, 0))
    for m in range(len(prices)):
        if terms.endogenous_prices:
            prices[m] = max(given.prices[b, m], floor) if vacancies[m] > 0 and len(slots) else floor
        else:
            prices[m] = max(_row(terms.usual_prices, b)[m], floor)
    if len(slots) == 0:
        return

    choosers, cell = _group(terms, b, vacancies, households, slots, entrants)
    priced = unpriced(choosers)
    if terms.endogenous_prices:
        batch.residual[b], batch.iterations[b] = clear(
            choosers, vacancies, floor, terms.tolerance, prices, priced
        )
    elif not price_choices(choosers, prices, priced):
        batch.residual[b] = np.inf
    if batch.residual[b] == np.inf:
        return
    if entrants == 0 and terms.endogenous_prices:  # only differences matter, so take the lowest prices
        premium = np.inf
        for m in range(len(prices)):
            premium = min(premium, prices[m] - floor) if vacancies[m] > 0 else premium
        for m in range(len(prices)):
            prices[m] = max(prices[m] - premium, floor)
    destination = assign(choosers, priced, cell, slots, vacancies, split_key(key, 1))
    if len(destination) == 0:
        batch.residual[b] = np.inf
    census[ENTRANTS] = 0
    for i in range(len(destination)):
        stage, slot, home = ENTRANTS if i < entrants else NOT_ENROLLED, slots[i], np.uint32(destination[i])
        households.home[slot] = home
        census[stage, home, np.uint8(households.income[slot])] += 1
        census[stage, home, np.uint32(incomes + households.ability[slot])] += 1


@jitted
def _logits_of_living(terms: Terms, b: int) -> np.ndarray:
    """[M + 1, (Z + 1) x (Y or 1)] against the best community. The last row is an in-migrant's home."""
    entrant, in_migrant = _row(terms.entrant, b), _row(terms.in_migrant, b)
    communities, levels, incomes = entrant.shape
    best = np.full((levels + 1) * incomes, -np.inf)
    logit = np.full((communities + 1, len(best)), UNAVAILABLE)
    for m in range(communities):
        copied(entrant[m].reshape(-1), logit[m])
        copied(in_migrant[m], logit[m, levels * incomes :])
        for column in range(len(best)):
            best[column] = max(best[column], logit[m, column])
    coldness = 1 / _row(terms.temperature, b)[0]
    for m in range(communities):
        for column in range(len(best)):
            logit[m, column] = (logit[m, column] - best[column]) * coldness
    return logit


@jitted
def _group(
    terms: Terms, b: int, vacancies: np.ndarray, households: Any, slots: np.ndarray, entrants: int
) -> tuple[ChooserArrays, np.ndarray]:
    """The choosers, and each applicant's cell among them."""
    living, temperature = _logits_of_living(terms, b), _row(terms.temperature, b)[0]
    sensitivity, (communities, levels, distinct) = _row(terms.price_sensitivity, b), terms.entrant.shape[1:]
    kinds, most = (levels + 1) * len(sensitivity), len(slots)
    # A group is a column of logits, and a cell is a group's members in one home. A listed entrant has its
    # own of each. Tabled entrants of one type share a group, and share a cell only if that saves work.
    merges = not terms.listed and entrants > communities * kinds // 8
    group_of = np.full(kinds, -1, np.int32)
    cell_of = np.full(kinds * (communities + 1) if merges else most, -1, np.int32)
    column, slope = np.zeros(most + _LANES, np.uint32), np.zeros(most + _LANES)
    cell, group, home = np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most, np.uint32)
    number, staying, groups, cells = np.zeros(most), np.empty(most), 0, 0
    for i, slot in enumerate(slots):
        level, y = (
            np.uint8(households.education[slot] if i < entrants else levels),
            np.uint8(households.income[slot]),
        )
        kind = np.uint32(level * len(sensitivity) + y)
        if group_of[kind] < 0 or (terms.listed and i < entrants):
            group_of[kind], column[groups] = groups, level * distinct + y * (distinct > 1)
            slope[groups] = sensitivity[y] / temperature
            groups += 1
        g, lives = np.uint32(group_of[kind]), np.uint32(households.home[slot])
        place = np.uint32(lives * kinds + g if merges else g)
        if cell_of[place] < 0 or not (merges or i >= entrants):
            cell_of[place], group[cells], home[cells] = cells, g, lives
            staying[cells] = living[lives, column[g]]
            cells += 1
        cell[i] = cell_of[place]
        number[cell[i]] += 1
    exp_in_place(staying[:cells])

    groups += -groups % _LANES
    logit, cost = np.empty((communities, groups)), _row(terms.moving_cost, b)[0] / temperature
    for m in range(communities):
        for index in range(levels * distinct):
            living[m, index] -= cost
        if vacancies[m] <= 0:
            living[m] = UNAVAILABLE
        for index in range(groups):
            logit[m, index] = living[m, column[index]]
    for c in range(entrants if terms.listed else 0):
        logit[home[c], c] = UNAVAILABLE
    used = slice(cells)
    return ChooserArrays(
        logit, slope[:groups], group[used], home[used], number[used], staying[used], terms.listed, False
    ), cell
