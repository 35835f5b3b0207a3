"""The sampled year: a pure function of the state, which carries its own random key."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchedu.batching import map_tensors
from torchedu.randomness import split_key, split_keys
from torchedu.simulation.census import vacant_units
from torchedu.simulation.households import Households, initial_households, take_census, turn_over
from torchedu.simulation.model import ENTRANTS, Model
from torchedu.simulation.outcome import Outcome, Schools, Sorting
from torchedu.simulation.schools import initial_schools, teach
from torchedu.simulation.sorting import Padding, gather_cohort, sort_cohort


class SampledState(NamedTuple):
    """B regions at the start of a year."""

    year: Tensor  # [B]
    schools: Schools
    census: Tensor  # [B, 3, M, Y + E]
    prices: Tensor  # [B, M] last year's, where the solver starts
    arrivals: Tensor  # [B] how many in-migrants come this year
    households: Households
    key: Tensor  # [B] the episode's randomness


class Moves(NamedTuple):
    """The households' half of a year. They go by inherited quality, so the allocation plays no part."""

    sorting: Sorting
    households: Households  # after turnover, as are the next two
    census: Tensor
    arrivals: Tensor


def reset(model: Model, key: Tensor) -> SampledState:
    households = initial_households(model, split_key(key, -1))
    # Matrix products round by layout, and a new episode must not depend on how it was started.
    census = take_census(model, households).contiguous()
    prices = model.price_floor.detach().repeat(len(key), model.num_communities)
    year = torch.zeros_like(key)
    return SampledState(year, initial_schools(model, census), census, prices, year.clone(), households, key)


def step(model: Model, state: SampledState, shares: Tensor, padding: Padding) -> tuple[SampledState, Outcome]:
    """One year under the budget `shares` [B, K]. Only its loops' convergence checks read the device."""
    return finish_year(model, state, shares, move_households(model, state, padding))


def move_households(model: Model, state: SampledState, padding: Padding) -> Moves:
    demography, assignment = split_keys(year_key(state), 2)
    vacancies = vacant_units(model, state.census)
    cohort = gather_cohort(model, state.households, state.arrivals, padding, demography)
    quality = state.schools.quality.detach()
    home, solution = sort_cohort(
        model, cohort, padding.entrants, quality, vacancies, state.prices, assignment
    )

    members = cohort.members._replace(home=home.short())
    households = map_tensors(lambda field, new: field.scatter(1, cohort.slot, new), state.households, members)
    census = take_census(model, members)
    census[:, :ENTRANTS] += state.census[:, :ENTRANTS]

    households, arrivals = turn_over(model, households)
    sorting = Sorting(census, vacancies, solution.prices, solution.residual, solution.iterations)
    return Moves(sorting, households, take_census(model, households), arrivals)


def finish_year(
    model: Model, state: SampledState, shares: Tensor, moves: Moves
) -> tuple[SampledState, Outcome]:
    outcome = teach(model, state.schools, moves.sorting, shares, state.year)
    return next_state(state, outcome.schools, moves), outcome


def next_state(state: SampledState, schools: Schools, moves: Moves) -> SampledState:
    prices = moves.sorting.prices
    return SampledState(
        state.year + 1, schools, moves.census, prices, moves.arrivals, moves.households, state.key
    )


def year_key(state: SampledState) -> Tensor:
    return split_key(state.key, state.year)


def cohort_sizes(model: Model, state: SampledState) -> Tensor:
    """The largest numbers of entrants and of in-migrants in any row, [2]: the least `Padding`."""
    entrants = state.census[:, ENTRANTS, :, model.num_incomes :].sum((1, 2)).long()
    return torch.stack([entrants.amax(), state.arrivals.amax()]).clamp_min(1)
