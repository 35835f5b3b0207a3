"""Lists a region's applicants, draws its in-migrants, and ages everyone."""

import triton
import triton.language as tl
from triton.language import tensor

from torchedu.economics import demography
from torchedu.simulation.engines import households
from torchedu.simulation.engines.kernels.draws import HALF_A_STEP, draw_alias, split_key, uniform

NOT_ENROLLED = tl.constexpr(demography.NOT_ENROLLED)
CONTINUING = tl.constexpr(demography.CONTINUING)
ENTRANTS = tl.constexpr(demography.ENTRANTS)
_NEVER = tl.constexpr(households.NEVER)
_SLOTS_AT_ONCE, _APPLICANTS_AT_ONCE = tl.constexpr(256), tl.constexpr(128)


@triton.jit
def gather_cohort(
    income: tensor,  # [B, H + 1] this and the next five are the households, whom the in-migrants join
    education: tensor,
    ability: tensor,
    age: tensor,
    departure_age: tensor,
    home: tensor,
    arrivals: tensor,  # [B], as are the next two
    keys: tensor,
    years: tensor,
    income_keep: tensor,  # [Y] this and the next four are of the `Samplers`
    income_alias: tensor,
    trait_keep: tensor,
    trait_alias: tensor,
    departure: tensor,  # [ages, LATER_AGES]
    applicants: tensor,  # out [B, 4, COHORT]; see `fields_of`
    sizes: tensor,  # out [B, 3] the entrants, all the applicants, and those who did not fit
    residents: tensor,  # [B, M, Z, Y] zeros, to which the entrants are added; None if they are to be listed
    newcomers: tensor,  # [B, Y] zeros, to which the in-migrants are added
    H: tl.constexpr,
    M: tl.constexpr,
    Z: tl.constexpr,
    Y: tl.constexpr,
    E: tl.constexpr,
    ENTRY_AGE: tl.constexpr,
    LATER_AGES: tl.constexpr,
    BISECTIONS: tl.constexpr,
    COHORT: tl.constexpr,
) -> None:
    """The entrants come first, and then the in-migrants, who take the first empty slots."""
    b = tl.program_id(0).to(tl.int64)
    row = b * (H + 1)
    slots, incomes, levels, homes = fields_of(applicants, b, COHORT)
    entrants = _list_slots(age + row, departure_age + row, slots, 0, COHORT, ENTRY_AGE, H)
    wanted = entrants + tl.load(arrivals + b).to(tl.int32)
    entrants, room = tl.minimum(entrants, COHORT), tl.minimum(wanted, COHORT)
    everyone = tl.minimum(_list_slots(age + row, departure_age + row, slots, entrants, room, None, H), room)
    tl.store(sizes + 3 * b, entrants)
    tl.store(sizes + 3 * b + 1, everyone)
    tl.store(sizes + 3 * b + 2, wanted - room)
    tl.debug_barrier()

    key, start = split_key(split_key(tl.load(keys + b), tl.load(years + b)), 0), 0
    while start < everyone:
        i = start + tl.arange(0, _APPLICANTS_AT_ONCE)
        is_real, is_entrant, is_new = i < everyone, i < entrants, (i >= entrants) & (i < everyone)
        slot = tl.load(slots + i, is_real, 0)
        at = row + slot
        new_income = draw_alias(income_keep, income_alias, 0, uniform(split_key(key, 0), slot), Y)
        traits = draw_alias(trait_keep, trait_alias, new_income, uniform(split_key(key, 1), slot), Z * E)
        new_age = (uniform(split_key(key, 2), slot) * ENTRY_AGE).to(tl.int32)
        leaves = _departure_age(departure, new_age, uniform(split_key(key, 3), slot), LATER_AGES, BISECTIONS)
        tl.store(income + at, new_income, is_new)
        tl.store(education + at, traits // E, is_new)
        tl.store(ability + at, traits % E, is_new)
        tl.store(age + at, new_age, is_new)
        tl.store(departure_age + at, leaves, is_new)
        tl.atomic_add(newcomers + b * Y + new_income, 1.0, is_new, "relaxed")

        y = tl.where(is_entrant, tl.load(income + at, is_entrant, 0).to(tl.int32), new_income)
        level = tl.load(education + at, is_entrant, Z).to(tl.int32)
        lives = tl.load(home + at, is_entrant, M).to(tl.int32)
        tl.store(incomes + i, y, is_real)
        tl.store(levels + i, level, is_real)
        tl.store(homes + i, lives, is_real)
        if residents is not None:
            tl.atomic_add(
                residents + ((b * M + lives) * Z + level) * Y + y, 1.0, is_entrant & (lives < M), "relaxed"
            )
        start += _APPLICANTS_AT_ONCE


@triton.jit
def fields_of(applicants: tensor, b: tensor, COHORT: tl.constexpr) -> tl.tuple:
    """Where region b's applicants have their slots, incomes, levels of education and homes.

    An in-migrant's level is Z, as in `Logits`, and its home is M.
    """
    first = applicants + b * 4 * COHORT
    return first, first + COHORT, first + 2 * COHORT, first + 3 * COHORT


@triton.jit
def _list_slots(
    age: tensor,
    departure_age: tensor,
    slots: tensor,
    listed: tensor,
    room: tensor,
    AGE: tl.constexpr,
    H: tl.constexpr,
) -> tensor:
    """Adds the slots of households of this `AGE`, or else the empty ones, to so many `listed` `slots`.

    It stores none beyond `room`, but counts them all.
    """
    found = 0
    for start in range(0, H, _SLOTS_AT_ONCE):
        slot = start + tl.arange(0, _SLOTS_AT_ONCE)
        its_age = tl.load(age + slot, slot < H, 0)
        is_empty = its_age >= tl.load(departure_age + slot, slot < H, 1)
        is_wanted = is_empty if AGE is None else (its_age == AGE) & ~is_empty
        place = listed + found + tl.cumsum(is_wanted.to(tl.int32), 0) - 1
        tl.store(slots + place, slot, is_wanted & (place < room))
        found += tl.sum(is_wanted.to(tl.int32))
    return listed + found


@triton.jit
def _departure_age(
    departure: tensor, age: tensor, chance: tensor, LATER_AGES: tl.constexpr, BISECTIONS: tl.constexpr
) -> tensor:
    """As `Samplers.departure_age`."""
    target = (2 * age + 1).to(tl.float64) - chance.to(tl.float64) - HALF_A_STEP
    passed = tl.zeros_like(age)
    for bit in tl.static_range(BISECTIONS):
        probe = passed + (1 << (BISECTIONS - 1 - bit))
        is_here = tl.load(departure + age * LATER_AGES + probe - 1, probe <= LATER_AGES, 1e9) <= target
        passed = tl.where(is_here, probe, passed)
    return tl.where(passed < LATER_AGES, passed, _NEVER)


@triton.jit
def age_households(
    income: tensor,  # [B, H + 1], as are the next six
    ability: tensor,
    age: tensor,
    departure_age: tensor,
    home: tensor,
    next_age: tensor,  # out
    next_home: tensor,  # out
    census: tensor,  # [B, 3, M, Y + E] zeros, to which those who remain are added
    counts: tensor,  # out [B, 2] how many departed and how many remain
    H: tl.constexpr,
    M: tl.constexpr,
    Y: tl.constexpr,
    E: tl.constexpr,
    ENTRY_AGE: tl.constexpr,
    LEAVING_AGE: tl.constexpr,
) -> None:
    b, departed, remaining = tl.program_id(0).to(tl.int64), 0, 0
    for start in range(0, H + 1, _SLOTS_AT_ONCE):
        slot = start + tl.arange(0, _SLOTS_AT_ONCE)
        at, is_real = b * (H + 1) + slot, slot <= H
        older, last = tl.load(age + at, is_real, 0) + 1, tl.load(departure_age + at, is_real, 0)
        lives = tl.where(older == last, M, tl.load(home + at, is_real, M))
        tl.store(next_age + at, older, is_real)
        tl.store(next_home + at, lives, is_real)
        departed += tl.sum((older == last).to(tl.int32))
        remaining += tl.sum((older < last).to(tl.int32))
        stage = tl.where((older > ENTRY_AGE) & (older < LEAVING_AGE), CONTINUING, NOT_ENROLLED)
        stage = tl.where(older == ENTRY_AGE, ENTRANTS, stage)
        traits = tl.load(income + at, is_real, 0), tl.load(ability + at, is_real, 0)
        add_to_census(census, b, stage, lives, traits[0], traits[1], M, Y, E)
    tl.store(counts + 2 * b, departed)
    tl.store(counts + 2 * b + 1, remaining)


@triton.jit
def add_to_census(
    census: tensor,
    b: tensor,
    stage: tensor,
    home: tensor,
    income: tensor,
    ability: tensor,
    M: tl.constexpr,
    Y: tl.constexpr,
    E: tl.constexpr,
) -> None:
    """Those whose home is M are left out. Sums of ones are exact in any order."""
    row = census + ((b * 3 + stage) * M + home) * (Y + E)
    tl.atomic_add(row + income, 1.0, home < M, "relaxed")
    tl.atomic_add(row + Y + ability, 1.0, home < M, "relaxed")
