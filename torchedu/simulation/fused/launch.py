"""Runs the compiled loop over a batch of tensors."""

import logging
import os
import threading
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

from torchedu.batching import map_tensors
from torchedu.simulation.census import vacant_units
from torchedu.simulation.fused import year
from torchedu.simulation.households import Households, log_stay_chance
from torchedu.simulation.model import Model
from torchedu.simulation.outcome import Sorting
from torchedu.simulation.sampled import Moves, SampledState, year_key
from torchedu.simulation.utility import tastes

# Numba's thread pools survive neither a fork nor two callers at once.
_POOL_OWNER, _POOL_LOCK = os.getpid(), threading.Lock()


def move_households(model: Model, state: SampledState) -> Moves:
    """As `sampled.move_households`. Rows with an infinite residual are to be discarded."""
    vacancies = vacant_units(model, state.census)
    taste = map_tensors(Tensor.double, tastes(model, state.schools.quality, vacancies))
    rows = len(state.year)
    batch = year.Batch(
        keys=year_key(state).numpy(),
        move=taste.move.contiguous().numpy(),
        stay=taste.stay.contiguous().numpy(),
        vacancies=vacancies.long().numpy(),
        prices=_copy(state.prices, np.float64),
        arrivals=_copy(state.arrivals),
        census=state.census.float().contiguous().numpy(),
        sorted_census=np.empty(state.census.shape, np.float32),
        next_census=np.empty(state.census.shape, np.float32),
        residual=np.zeros(rows),
        iterations=np.zeros(rows, np.int64),
    )
    before = year.Households(*(field.contiguous().numpy() for field in state.households))
    households = year.Households(*map(np.empty_like, before))
    _run(_constants(model, taste.slope), before, households, batch)

    prices, residual, census, next_census = (
        torch.from_numpy(array).to(model.dtype)
        for array in (batch.prices, batch.residual, batch.sorted_census, batch.next_census)
    )
    arrivals, iterations = torch.from_numpy(batch.arrivals), torch.from_numpy(batch.iterations)
    sorting = Sorting(census, vacancies, prices, residual, iterations)
    return Moves(sorting, Households(*map(torch.from_numpy, households)), next_census, arrivals)


def _run(
    constants: year.Constants, before: year.Households, after: year.Households, batch: year.Batch
) -> None:
    threads = torch.get_num_threads()
    serial = min(threads, len(batch.keys)) == 1 or os.getpid() != _POOL_OWNER
    move = year.move if serial else year.move_in_threads
    if not move.signatures:
        with event.install_listener("numba:compile", _CompileNotice()):
            move.compile(tuple(map(numba.typeof, (constants, before, after, batch))))
    if serial:
        return move(constants, before, after, batch)
    with _POOL_LOCK:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        move(constants, before, after, batch)
    if torch.get_num_threads() != threads:  # starting Numba's pool can reset an OpenMP count that both share
        torch.set_num_threads(threads)


class _CompileNotice(event.Listener):
    """Explains the pause when the loop is not in Numba's cache."""

    told = False

    def on_start(self, event: Any) -> None:
        if not self.told:
            self.told = True
            logging.getLogger(__name__).info(
                "Compiling the CPU loop, which happens once for each installation."
            )

    def on_end(self, event: Any) -> None:
        pass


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
