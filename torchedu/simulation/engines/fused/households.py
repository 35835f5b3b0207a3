"""One region's arrivals and turnover, on `Households` whose fields are arrays."""

from typing import Any, NamedTuple

import numpy as np

from torchedu.economics.demography import CONTINUING
from torchedu.simulation.engines.fused.draws import draw_aliases, search_each, split_key, uniform
from torchedu.simulation.engines.fused.jit import entry_point, jitted, vectorised
from torchedu.simulation.engines.households import NEVER
from torchedu.simulation.state import Households


class Tables(NamedTuple):
    """`Samplers` as arrays, with the ages at which stages change."""

    income_keep: np.ndarray
    income_alias: np.ndarray
    trait_keep: np.ndarray
    trait_alias: np.ndarray
    departure: np.ndarray
    trait_values: np.ndarray
    abilities: int
    entry_age: int
    leaving_age: int


@jitted
def copied(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    for i in range(len(source)):
        target[i] = source[i]
    return target


@vectorised
def summarise(t: Tables, census: np.ndarray, totals: np.ndarray) -> None:
    """`economics.census.summarise` for one region."""
    values = t.trait_values
    for stage in range(len(census)):
        for m in range(census.shape[1]):
            number = income = ability = poor = 0.0
            for trait in range(census.shape[2]):
                count = np.float64(census[stage, m, trait])
                number, income = number + count * values[0, trait], income + count * values[1, trait]
                ability, poor = ability + count * values[2, trait], poor + count * values[3, trait]
            totals[stage, m, 0], totals[stage, m, 1] = number, income
            totals[stage, m, 2], totals[stage, m, 3] = ability, poor


@jitted
def row_of(households: Any, b: int) -> Any:
    income, education, ability, age, departure_age, home = households
    return Households(income[b], education[b], ability[b], age[b], departure_age[b], home[b])


@jitted
def _draw(t: Tables, households: Any, slots: np.ndarray, mix: np.ndarray, ages: int, key: int) -> None:
    """Fill `slots` with incomes that follow the rows `mix` of the sampler, and even ages below `ages`."""
    income, education, ability, age, departure_age, _ = households
    incomes = draw_aliases(t.income_keep, t.income_alias, mix, split_key(key, 0), slots)
    traits = draw_aliases(t.trait_keep, t.trait_alias, incomes, split_key(key, 1), slots)
    age_key, departure_key, width = split_key(key, 2), split_key(key, 3), t.departure.shape[1]
    years, starts, target = np.empty_like(slots), np.empty_like(slots), np.empty(len(slots))
    for i in range(len(slots)):
        years[i] = uniform(age_key, slots[i]) * np.float32(ages)
        starts[i] = years[i] * width
        target[i] = np.float64(2 * years[i] + 1) - uniform(departure_key, slots[i]) - 2.0**-26
    found = search_each(t.departure.reshape(-1), starts, 1, width + 1, target)
    for i in range(len(slots)):
        slot, level = slots[i], np.uint32((np.float32(traits[i]) + np.float32(0.5)) / np.float32(t.abilities))
        income[slot], education[slot], ability[slot] = incomes[i], level, traits[i] - level * t.abilities
        age[slot], departure_age[slot] = years[i], found[i] if found[i] < width else NEVER


@jitted
def gather_cohort(t: Tables, households: Any, arrivals: int, key: int) -> tuple[np.ndarray, int]:
    """The slots of the entrants and then of the in-migrants, who are drawn here; and the entrants' number."""
    age, departure_age, entry_age = households.age, households.departure_age, np.int16(t.entry_age)
    slots, units = np.empty(len(age), np.uint32), len(age) - 1
    flags = np.empty((2, units), np.uint8)
    for slot in range(units):
        is_empty = age[slot] >= departure_age[slot]
        flags[0, slot], flags[1, slot] = (age[slot] == entry_age) & ~is_empty, is_empty
    entrants = _true_positions(flags[0], slots)
    taken = slots[entrants : entrants + arrivals]
    _true_positions(flags[1], taken)
    _draw(t, households, taken, np.full(arrivals, len(t.income_keep) - 1, np.uint32), t.entry_age, key)
    return slots[: entrants + arrivals], entrants


@jitted
def _true_positions(flags: np.ndarray, positions: np.ndarray) -> int:
    """Writes the places of as many true flags as fit, and counts them, without a branch."""
    found = 0
    for place in range(len(flags)):
        if found == len(positions):
            break
        positions[np.uint32(found)] = place
        found += flags[place]
    return found


@entry_point
def populate_regions(
    first: int,
    last: int,
    t: Tables,
    key: np.ndarray,
    home: np.ndarray,
    ages: int,
    made: Any,
    census: np.ndarray,
) -> None:
    """Fills in `made` and `census`, as `evenly_aged_households` and `take_census` give them."""
    slots, mix = np.arange(len(home)).astype(np.uint32), home.astype(np.uint32)
    for b in range(first, last):
        households = row_of(made, b)
        _draw(t, households, slots, mix, ages, key[b])
        for slot in range(len(home)):
            households.home[slot] = home[slot]
            households.departure_age[slot] *= home[slot] < census.shape[2]
        _take_census(t, households, census[b])


@entry_point
def age_regions(
    first: int,
    last: int,
    t: Tables,
    before: Any,
    after: Any,
    census: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fills in `after` and the arrays that follow it, as `TensorEngine._age` gives them."""
    nowhere = np.int16(census.shape[2])
    for b in range(first, last):
        old, new = row_of(before, b), row_of(after, b)
        departures = present = np.int32(0)
        for slot in range(len(old.age)):
            years, leaves, home = np.int16(old.age[slot] + 1), old.departure_age[slot], old.home[slot]
            new.age[slot], new.home[slot] = years, nowhere if years == leaves else home
            departures, present = (
                np.int32(departures + (years == leaves)),
                np.int32(present + (years < leaves)),
            )
        counts[b, 0], counts[b, 1] = departures, present
        _take_census(t, new, census[b])
        summarise(t, census[b], totals[b])


@jitted
def _take_census(t: Tables, households: Any, census: np.ndarray) -> None:
    income, _, ability, age, _, home = households
    stages, communities, traits = census.shape
    places = np.int32(communities + 1)  # one more than the communities, for empty slots, whose home is M
    entry, leaving, rows = np.int16(t.entry_age), np.int16(t.leaving_age), np.empty(len(age), np.uint32)
    for slot in range(len(age)):
        stage = CONTINUING * ((age[slot] >= entry) & (age[slot] < leaving)) + (age[slot] == entry)
        rows[slot] = np.int32(np.int32(np.int32(stage) * places + home[slot]) * np.int32(traits))
    by_income = np.zeros(stages * places * traits, np.int32)
    by_ability = by_income[traits - t.abilities :]
    for slot in range(len(age)):
        by_income[rows[slot] + np.uint8(income[slot])] += 1
        by_ability[rows[slot] + np.uint8(ability[slot])] += 1
    for stage in range(stages):
        copied(by_income[stage * places * traits :][: communities * traits], census[stage].reshape(-1))
