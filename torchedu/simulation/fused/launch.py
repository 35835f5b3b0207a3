"""Runs the compiled loop over a batch of tensors."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchedu.batching import map_tensors
from torchedu.market.demand import exp_
from torchedu.simulation.fused import year
from torchedu.simulation.households import log_stay_chance
from torchedu.simulation.model import Model
from torchedu.simulation.outcome import Sorting
from torchedu.simulation.sampled import Moves, SampledState, year_key
from torchedu.simulation.census import vacant_units
from torchedu.simulation.utility import tastes

_HOUSEHOLDS_PER_TASK = 40_000


def move_households(model: Model, state: SampledState) -> Moves:
    """As `sampled.move_households`. Rows with an infinite residual are to be discarded."""
    vacancies = vacant_units(model, state.census)
    taste = map_tensors(Tensor.double, tastes(model, state.schools.quality, vacancies))
    best = taste.stay.amax(1, keepdim=True)
    rows, stages, communities, traits = state.census.shape
    batch = year.Batch(
        keys=year_key(state).numpy(),
        move=exp_(taste.move - best).contiguous().numpy(),
        stay=exp_(taste.stay - best).contiguous().numpy(),
        vacancies=vacancies.long().numpy(),
        prices=_copy(state.prices, np.float64),
        arrivals=_copy(state.arrivals),
        sorted_census=_copy(state.census, np.float32),
        next_census=np.empty((rows, stages, communities + 1, traits), np.float32),
        residual=np.zeros(rows),
        iterations=np.zeros(rows, np.int64),
    )
    constants, households = _constants(model, taste.slope), map_tensors(_copy, state.households)

    size = max(_HOUSEHOLDS_PER_TASK // households.age.shape[1], 1)
    starts = iter(range(0, rows, size))

    def work() -> None:
        for start in starts:
            year.move_households(constants, batch, households, start, min(start + size, rows))

    # A pool that lives for one call costs microseconds, and survives a fork.
    helpers = min(torch.get_num_threads() - 1, rows // size)
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        tasks = [pool.submit(work) for _ in range(helpers)]
        work()
    for task in tasks:
        task.result()

    prices, residual, census, next_census = (
        torch.from_numpy(array).to(model.dtype)
        for array in (batch.prices, batch.residual, batch.sorted_census, batch.next_census[:, :, :-1])
    )
    arrivals, iterations = torch.from_numpy(batch.arrivals), torch.from_numpy(batch.iterations)
    sorting = Sorting(census, vacancies, prices, residual, iterations)
    return Moves(sorting, map_tensors(torch.from_numpy, households), next_census, arrivals)


def _copy(tensor: Tensor, dtype: type | None = None) -> np.ndarray:
    return np.array(tensor.numpy(), dtype=dtype, order="C")


def _constants(model: Model, slope: Tensor) -> year.Constants:
    population, market = model.scenario.population, model.scenario.market
    return year.Constants(
        income_keep=model.income_sampler.keep.numpy(),
        income_alias=model.income_sampler.alias.numpy(),
        trait_keep=model.trait_sampler.keep.numpy(),
        trait_alias=model.trait_sampler.alias.numpy(),
        slope=slope.numpy(),
        abilities=len(model.ability),
        entry_age=population.entry_age,
        first_settled_age=population.first_settled_age,
        leaving_age=population.leaving_age,
        log_stay=log_stay_chance(model),
        inflow_ratio=population.inflow_ratio,
        floor=float(model.price_floor),
        tolerance=market.tolerance,
        endogenous_prices=market.endogenous_prices,
    )
