"""Runs the loops over a batch of tensors.

The loops see only arrays that own their memory, and never a view of a tensor: PyTorch frees a tensor's memory
when it sends the tensor to another process, and a view would go on reading it.
"""

import logging
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

from torchedu.economics.census import vacant_units
from torchedu.economics.parameters import Parameters
from torchedu.economics.tastes import Tastes
from torchedu.market.solvers import Market, Solution
from torchedu.simulation.engines.fused.households import Tables, age_regions, populate_regions
from torchedu.simulation.engines.fused.jit import is_built
from torchedu.simulation.engines.fused.sorting import Sorted, Terms, Unsorted, sort_regions
from torchedu.simulation.engines.fused.tables import clear_tables
from torchedu.simulation.engines.fused.threads import run_on_threads
from torchedu.simulation.engines.households import FIELD_TYPES
from torchedu.simulation.engines.tensor import Aged, TensorEngine
from torchedu.simulation.model import Model
from torchedu.simulation.state import Households, State
from torchedu.support.batching import map_tensors, put_rows, take_rows, tensors_in

_MOST_THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
_SLOTS_FOR_A_THREAD = 100_000  # less work than this is not worth starting a thread for


class FusedEngine(TensorEngine):
    name = "fused"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.clear_table = clear_table
        population, samplers = model.scenario.population, self.samplers
        tables = (*samplers.income, *samplers.traits, samplers.departure, model.trait_values.double())
        ages = population.entry_age, population.leaving_age
        self._tables = Tables._make([*_arrays(tables), len(model.ability), *ages])

    def _populate(self, p: Parameters, key: Tensor) -> tuple[Tensor, Households]:
        keys, home = _arrays((key, self.samplers.first_homes))
        households = _arrays(Households(*(key.new_zeros(len(key), len(home), dtype=t) for t in FIELD_TYPES)))
        census = np.empty((len(key), 3, len(p.district), p.trait_values.shape[1]), np.float32)
        self._run(
            populate_regions, households, keys, home, p.scenario.population.initial_ages, households, census
        )
        return _tensors((census, households), p.income.dtype)

    def _sort(self, p: Parameters, state: State, tastes: Tastes) -> State:
        vacancies, rows = vacant_units(p, state.totals), len(state.year)
        counts = _arrays((vacancies, state.key, state.year, state.arrivals), np.int64)
        given = Unsorted(_arrays(state.prices, float), *counts)
        made = Sorted(
            households=_arrays(state.households),
            census=_arrays(state.census, np.float32),
            totals=np.empty(state.totals.shape),
            prices=np.empty_like(given.prices),
            residual=np.empty(rows),
            iterations=np.empty(rows, np.int64),
        )
        self._run(sort_regions, made.households, self._terms(p, tastes), given, made)
        sorted_ = state._replace(vacancies=vacancies, **_tensors(made._asdict(), p.income.dtype))
        if np.isfinite(made.residual).all():
            return sorted_
        refused = (~sorted_.residual.isfinite()).nonzero()[:, 0]
        tastes = map_tensors(lambda part: part.expand(rows, *part.shape[1:]), tastes)
        redone = super()._sort(p.rows(refused), *take_rows((state, tastes), refused))
        return put_rows(sorted_, refused, redone)

    def _terms(self, p: Parameters, tastes: Tastes) -> Terms:
        entrant, in_migrant, sensitivity = tastes
        communities, distinct = len(p.district), max(entrant.shape[3], in_migrant.shape[2])
        spelt_out = (
            entrant.expand(-1, communities, len(p.education), distinct),
            in_migrant.expand(-1, communities, distinct),
            sensitivity.expand(-1, len(p.income)),
        )
        numbers = _arrays((*spelt_out, p.temperature, p.moving_cost, p.price_floor, p.usual_prices), float)
        market = p.scenario.market
        return Terms._make([*numbers, market.tolerance, market.endogenous_prices, self.listed])

    def _age(self, p: Parameters, state: State) -> Aged:
        assert state.households is not None
        before = _arrays(state.households)
        after = before._replace(age=np.empty_like(before.age), home=np.empty_like(before.home))
        census, totals = np.empty(state.census.shape, np.float32), np.empty(state.totals.shape)
        counts = np.empty((len(totals), 2))
        self._run(age_regions, after, before, after, census, totals, counts)
        age, home, *counted = _tensors((after.age, after.home, census, totals), p.income.dtype)
        return Aged._make((state.households._replace(age=age, home=home), *counted, torch.from_numpy(counts)))

    def _run(self, loop: Any, households: Households, *arguments: Any) -> None:
        _run(loop, *households.age.shape, self._tables, *arguments)


def are_built(relaxed: bool) -> bool:
    """Whether the loops of the sampled simulator, or of the relaxed one, need no compiling."""
    return is_built(clear_tables if relaxed else sort_regions)


def clear_table(market: Market, start: Tensor, tolerance: float, in_float64: bool = True) -> Solution:
    """Clears a `ChooserTable` from `start`, always in float64. Where it cannot, the residual is infinite."""
    prices, (rows, communities, groups) = _arrays(start, float), market.choosers.move.shape  # type: ignore[attr-defined]
    solution = prices, np.zeros_like(prices), np.empty(rows), np.zeros(rows, np.int64)
    _run(clear_tables, rows, communities * groups, _arrays(tuple(tensors_in(market))), tolerance, solution)
    return Solution(*_tensors(solution, start.dtype))


def _run(loop: Any, rows: int, slots: int, *arguments: Any) -> None:
    """`slots` is the work in a row, counted in households."""
    if not loop.overloads:
        with event.install_listener("numba:compile", _CompileNotice()):
            loop.compile(tuple(map(numba.typeof, (0, 0, *arguments))))
    threads = min(torch.get_num_threads(), _MOST_THREADS, rows, rows * slots // _SLOTS_FOR_A_THREAD + 1)
    run_on_threads(threads, rows, loop, *arguments)


class _CompileNotice(event.Listener):
    """Explains the pause when a loop is not in Numba's cache."""

    told = False

    def on_start(self, event: Any) -> None:
        if not _CompileNotice.told:
            _CompileNotice.told = True
            logging.getLogger(__name__).info(
                "Building the fused engine, which takes up to a minute after each install."
            )

    def on_end(self, event: Any) -> None:
        pass


def _arrays(tensors: Any, dtype: Any = None) -> Any:
    """Copies of the tensors in nested tuples."""
    return map_tensors(lambda x: np.array(x.numpy(force=True), dtype, order="C"), tensors)


def _tensors(arrays: Any, dtype: torch.dtype) -> Any:
    """The loop's results as tensors, with real numbers in the model's precision."""
    real = np.float32 if dtype == torch.float32 else np.float64
    return map_tensors(
        lambda x: torch.from_numpy(x.astype(real, copy=False) if x.dtype.kind == "f" else x), arrays
    )
