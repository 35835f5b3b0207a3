"""Launches the kernels over a batch of tensors. A kernel writes only to tensors that were made for it."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchedu.economics.census import summarise, vacant_units
from torchedu.economics.choice import Logits, chooser_table, logits
from torchedu.economics.demography import ENTRANTS
from torchedu.economics.parameters import Parameters
from torchedu.economics.tastes import Tastes
from torchedu.errors import NumericalError
from torchedu.market.adjoint import Passes
from torchedu.market.demand import ChooserTable
from torchedu.market.implicit import solve_in_float64
from torchedu.market.solvers import Market, Solution
from torchedu.simulation.engines.households import most_applicants, slots_and_entrants
from torchedu.simulation.engines.kernels import MOST_COMMUNITIES
from torchedu.simulation.engines.kernels.adjoint import settle, settle_backward
from torchedu.simulation.engines.kernels.assignment import assign
from torchedu.simulation.engines.kernels.households import age_households, gather_cohort
from torchedu.simulation.engines.kernels.market import clear_lists, clear_tables
from torchedu.simulation.engines.sorting import fixed_prices
from torchedu.simulation.engines.tensor import Aged, TensorEngine
from torchedu.simulation.model import Model
from torchedu.simulation.state import Households, State
from torchedu.support.batching import map_tensors, tensors_in
from torchedu.support.deferred import check
from torchedu.support.derivatives import is_transformed


class _Cohort(NamedTuple):
    """What `gather_cohort` gives."""

    applicants: Tensor
    sizes: Tensor
    residents: Tensor | None
    newcomers: Tensor


class KernelEngine(TensorEngine):
    name = "triton"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.clear_table, p = clear_table, model.parameters
        self.cohort = max(triton.next_power_of_2(most_applicants(p)), 128)
        counts = slots_and_entrants(p)[0], *map(len, (p.district, p.education, p.income, p.ability))
        self._sizes = dict(zip("HMZYE", counts, strict=True))
        # A copy of the in-migrants' row, as the address of a view could be another case to compile.
        self._incomes = tuple(table[-1].clone() for table in self.samplers.income)

    def _sort(self, p: Parameters, state: State, tastes: Tastes) -> State:
        vacancies = vacant_units(p, state.totals)
        if is_transformed([vacancies]):  # the tensors of `torch.func` have no address
            return super()._sort(p, state, tastes)
        assert state.households is not None
        people, census = map_tensors(_copied, (state.households, state.census))
        cohort, logit = self._gather(p, state, people), logits(p, tastes, vacancies)
        distinct = len(p.income) if logit.move.stride(3) else 1
        compact = *(x[..., :distinct].contiguous() for x in logit[:2]), logit.slope.contiguous(), distinct
        found = self._find_prices(p, cohort, logit, compact, vacancies, state.prices)

        census[:, ENTRANTS].zero_()
        given = *compact, cohort.applicants, cohort.sizes, vacancies, found.prices, state.key, state.year
        changed = people.home, census, cohort.sizes.new_empty(len(census), 3, self.cohort)
        constants = {
            "COHORT": self.cohort,
            "PLACES": _places(len(p.district) + 1),
            "LISTED": bool(self.listed),
        }
        launch(assign, (*given, people.ability, *changed), self._sizes | constants)
        return state._replace(
            census=census,
            totals=summarise(p, census),
            prices=found.prices,
            vacancies=vacancies,
            residual=found.residual,
            iterations=found.iterations,
            households=people,
        )

    def _gather(self, p: Parameters, state: State, people: Households) -> _Cohort:
        """The in-migrants join `people`."""
        rows, (_, communities, levels, incomes, _) = len(state.year), self._sizes.values()
        cohort = _Cohort(
            applicants=state.key.new_empty(rows, 4, self.cohort, dtype=torch.int32),
            sizes=state.key.new_empty(rows, 3, dtype=torch.int32),
            residents=None if self.listed else state.prices.new_zeros(rows, communities, levels, incomes),
            newcomers=state.prices.new_zeros(rows, incomes),
        )
        samplers, later_ages = (*self._incomes, *self.samplers.traits), self.samplers.departure.shape[1]
        given = *people, state.arrivals, state.key, state.year, *samplers, self.samplers.departure
        constants = {"ENTRY_AGE": p.scenario.population.entry_age, "COHORT": self.cohort}
        constants |= {"LATER_AGES": later_ages, "BISECTIONS": later_ages.bit_length()}
        launch(gather_cohort, (*given, *cohort), self._sizes | constants)
        check(cohort.sizes[:, 2] > 0, _report_overflow, cohort.sizes, state.year)
        return cohort

    def _find_prices(
        self, p: Parameters, cohort: _Cohort, logit: Logits, compact: Any, vacancies: Tensor, start: Tensor
    ) -> Solution:
        floor, tolerance = p.price_floor.expand_as(vacancies), p.scenario.market.tolerance
        in_float64 = self._resolution >= tolerance
        if not p.scenario.market.endogenous_prices:
            zeros = start.new_zeros(len(start))
            return Solution(fixed_prices(p, floor), vacancies, zeros, zeros.long())
        if cohort.residents is not None:
            table = chooser_table(logit, cohort.residents, cohort.newcomers)
            return clear_table(Market(table, vacancies, floor), start, tolerance, in_float64)
        found, choosers = (
            _blank_solution(start),
            (*compact, cohort.applicants, cohort.sizes, cohort.newcomers),
        )
        constants = {"Z": len(p.education), "Y": len(p.income), "COHORT": self.cohort}
        constants |= {"PRECISION": _precision(start, in_float64), **tiling(len(p.district))}
        launch(clear_lists, (*choosers, vacancies, floor, start, *found, tolerance), constants)
        return found

    def _age(self, p: Parameters, state: State) -> Aged:
        census = state.census.new_zeros(state.census.shape)
        if is_transformed([census]):
            return super()._age(p, state)
        assert state.households is not None
        old, life = state.households, p.scenario.population
        age, home = old.age.new_empty(old.age.shape), old.home.new_empty(old.home.shape)
        counts = census.new_empty(len(census), 2, dtype=torch.float64)
        given = old.income, old.ability, old.age, old.departure_age, old.home
        constants = {name: self._sizes[name] for name in "HMYE"}
        constants |= {"ENTRY_AGE": life.entry_age, "LEAVING_AGE": life.leaving_age}
        launch(age_households, (*given, age, home, census, counts), constants)
        return Aged(old._replace(age=age, home=home), census, summarise(p, census), counts)


def clear_table(market: Market, start: Tensor, tolerance: float, in_float64: bool = True) -> Solution:
    """Clears a `ChooserTable` from the prices `start`. `in_float64` is for logits too large for float32."""
    tensors, found = tensors_in(market), _blank_solution(start)
    _, places, groups = tensors[0].shape
    if places > MOST_COMMUNITIES:  # as the schools can be, when it is their seats that clear
        return solve_in_float64(market, start, "newton", tolerance)
    constants = {"G": groups, "PRECISION": _precision(start, in_float64), **tiling(places, groups)}
    launch(clear_tables, (*tensors, start, *found, tolerance), constants)
    return found


def _destinations(table: ChooserTable, prices: Tensor) -> Tensor:
    destinations, (_, places, groups) = prices.new_empty(table.move.shape), table.move.shape
    launch(settle, (*table, prices, destinations), {"G": groups, **tiling(places, groups)})
    return destinations


def _backward(market: Market, solution: Solution, of_prices: Tensor, of_destinations: Tensor) -> list[Tensor]:
    tensors, (_, places, groups) = tensors_in(market), of_destinations.shape
    found, given = [x.new_empty(x.shape) for x in tensors], (*solution[:2], of_prices, of_destinations)
    launch(settle_backward, (*tensors, *given, *found), {"G": groups, **tiling(places, groups)})
    return found


PASSES = Passes(_destinations, _backward, MOST_COMMUNITIES)


def launch(kernel: Any, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
    """One program for each row of the first argument."""
    contiguous = [x.contiguous() if isinstance(x, Tensor) else x for x in arguments]
    with torch.cuda.device_of(contiguous[0]):
        kernel[len(contiguous[0]),](*contiguous, **constants)


def tiling(communities: int, groups: int = 0) -> dict[str, int]:
    """A short list or a small table gets a tile for one warp, whose threads never wait for others."""
    places = _places(communities)
    at_once = 64 if groups > 32 and places == 16 else 32
    warps = 1 if places * at_once == 512 else max(places // 8, 4)
    return {"M": communities, "PLACES": places, "GROUPS_AT_ONCE": at_once, "num_warps": warps}


def _places(count: int) -> int:
    return max(triton.next_power_of_2(count), 16)  # the least that a matrix product takes


def _precision(like: Tensor, in_float64: bool) -> Any:
    return tl.float64 if in_float64 or like.dtype == torch.float64 else tl.float32


def _blank_solution(like: Tensor) -> Solution:
    prices, demand, residual = (like.new_empty(shape) for shape in (like.shape, like.shape, like.shape[:1]))
    return Solution(prices, demand, residual, like.new_empty(len(like), dtype=torch.long))


def _copied(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _report_overflow(sizes: Tensor, years: Tensor) -> None:
    row = int(sizes[:, 2].argmax())
    raise NumericalError(
        f"In year {int(years[row])}, {int(sizes[row, 1:].sum()):,} households looked for a home in row "
        f"{row}, and the kernels had room for {int(sizes[row, 1]):,}. Use the engine 'tensor'."
    )
