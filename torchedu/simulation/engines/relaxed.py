"""The relaxed engines: masses of households go where the logit expects them, so everything has a gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchedu.economics import demography
from torchedu.economics.census import NOBODY, summarise, vacant_units
from torchedu.economics.choice import chooser_table, logits
from torchedu.economics.parameters import Parameters
from torchedu.economics.steady_state import SteadyState
from torchedu.economics.tastes import Tastes
from torchedu.market.adjoint import Passes, prices_and_destinations
from torchedu.market.implicit import solve_quickly
from torchedu.market.solvers import Market, Solution
from torchedu.scenario.household_types import initial_income_shares, type_table
from torchedu.simulation.engines.households import as_masses, count_entrants
from torchedu.simulation.engines.sorting import find_prices, fixed_prices, float32_resolution
from torchedu.simulation.engines.tensor import TensorEngine
from torchedu.simulation.model import Model
from torchedu.simulation.state import State
from torchedu.support.batching import map_tensors
from torchedu.support.devices import exact_product


class RelaxedEngine:
    """`order` is how many derivatives the prices have. `clear_table` and `passes` are faster code, if any."""

    def __init__(
        self,
        model: Model,
        order: int = 2,
        clear_table: Callable[..., Solution] | None = None,
        passes: Passes | None = None,
    ) -> None:
        self.model, self.order, self._resolution = model, order, float32_resolution(model)
        self.clear_table, self.passes = clear_table, passes
        market, population = model.scenario.market, model.scenario.population
        # Tighter than the sampled market's, as a gradient is only as good as the equilibrium under it.
        homes = model.scenario.region.capacity
        rounding = max(1e-9, 1e-12 * sum(homes)) if model.dtype == torch.float64 else 1e-5 * max(homes)
        self._tolerance = min(market.tolerance, math.inf if market.solver == "fixed-step" else rounding)
        oldest, device = population.leaving_age, model.device
        following = np.minimum(np.arange(oldest + 1) + 1, oldest)
        self._stage = torch.tensor(demography.stage_by_age(population), device=device)
        self._next_age = torch.tensor(following, device=device)
        self._staying = self._tensor(1 - np.array(population.departure_rates)[following, None, None])
        arriving = demography.arrival_ages(population)[: population.entry_age]
        self._arrival_ages = self._tensor(arriving[:, None, None])
        self._education_given_income = model.traits_given_income.sum(2).T
        self._ability_given_income = model.traits_given_income.sum(1)
        self._ability_of_group = model.group_traits[:, model.num_incomes :].contiguous()
        if not (scenario := model.scenario).anchored:
            by_income = initial_income_shares(scenario, type_table(scenario)).T * scenario.initial_households
            self._first_incomes = self._tensor(by_income.T)

    def _tensor(self, values: object) -> Tensor:
        return torch.tensor(np.array(values, dtype=float), dtype=self.model.dtype, device=self.model.device)

    def populate(self, today: Parameters, steady: SteadyState | None, key: Tensor) -> tuple[Tensor, Any, Any]:
        p, population = self.model.parameters, today.scenario.population
        if steady is not None:
            young = _with_abilities(today, steady.arrived)
            settled = steady.settled.flatten(2) @ today.group_traits
            ages = enumerate(steady.sizes.arrivals * demography.steady_ages(population))
            by_age = [n * (young if age < population.entry_age else settled) for age, n in ages]
            masses = torch.stack(by_age, 1).to(self.model.dtype)
        else:
            per_age = _with_abilities(p, self._first_incomes) / population.initial_ages
            older = per_age * (population.initial_ages - population.leaving_age)
            masses = torch.stack([*[per_age] * population.leaving_age, older]).repeat(len(key), 1, 1, 1)
        return self._census(masses), None, masses

    def sort(self, p: Parameters, state: State, tastes: Tastes, sampled: State | None = None) -> State:
        """With `sampled`, the same market as a sampled engine sorted it, its prices are taken as they are."""
        assert state.masses is not None
        entry_age, incomes = p.scenario.population.entry_age, len(p.income)
        preschool, entrants, older = state.masses.split([entry_age, 1, len(self._stage) - entry_age - 1], 1)
        vacancies = threshold(vacant_units(p, state.totals), max(NOBODY, self._tolerance), 0)

        # Until school entry a household has chosen by income alone, so its other traits follow from that.
        entrants = entrants.transpose(1, 2)[..., :incomes] * self._education_given_income
        arrivals = state.arrivals[:, None] * p.income_shares
        choosers = chooser_table(logits(p, tastes, vacancies), entrants, arrivals)
        market = Market(choosers, vacancies, p.price_floor.expand_as(vacancies))
        if sampled is None:
            solution = self.solve(p, market, state.prices)
        else:
            # At the sampled equilibrium, every price above the floor clears its market.
            demand = vacancies.detach() * (sampled.prices > market.floor)
            solution = Solution(sampled.prices, demand, sampled.residual, sampled.iterations)
        if p.scenario.market.endogenous_prices:
            prices, destinations = prices_and_destinations(market, solution, self.order, self.passes)
        else:
            prices = fixed_prices(p, market.floor)
            destinations = choosers.destinations(choosers.choices(prices))
        entrants, in_migrants = destinations[:, None].split([len(p.group_traits), incomes], 3)
        by_group = entrants.unflatten(3, (-1, incomes))
        entrants = torch.cat([by_group.sum(3), entrants @ self._ability_of_group], 3)
        in_migrants = torch.cat([in_migrants, in_migrants @ self._ability_given_income], 3)

        not_enrolled, continuing, _ = state.census.split(1, 1)
        census = torch.cat([not_enrolled + in_migrants, continuing, entrants], 1)
        return state._replace(
            masses=torch.cat([torch.addcmul(preschool, in_migrants, self._arrival_ages), entrants, older], 1),
            census=census,
            totals=summarise(p, census),
            prices=prices,
            vacancies=vacancies,
            residual=solution.residual,
            iterations=solution.iterations,
            entrants=None if p.choice is None else by_group[:, 0],
        )

    def solve(self, p: Parameters, market: Market, start: Tensor) -> Solution:
        def on_tensors(market: Market, start: Tensor) -> Solution:
            return find_prices(p, market, start, self._tolerance, self._resolution)

        quick = None
        if self.clear_table and p.scenario.market.endogenous_prices:
            quick = partial(self.clear_table, in_float64=self._resolution >= self._tolerance)
        return solve_quickly(quick, on_tensors, market, start, self._tolerance)

    def count_entrants(self, p: Parameters, sorted_: State) -> Tensor:
        assert sorted_.entrants is not None
        return sorted_.entrants[..., None] * self._ability_of_group.view(-1, len(p.income), len(p.ability))

    def turn_over(self, p: Parameters, state: State) -> State:
        assert state.masses is not None
        masses = torch.zeros_like(state.masses).index_add_(1, self._next_age, state.masses * self._staying)
        aged = self.with_masses(p, state, masses)
        before, after = (year.totals[..., 0].sum((1, 2)) for year in (state, aged))
        arrivals = demography.in_migrants(p.scenario.population, before - after, p.capacity.sum(1) - after)
        return aged._replace(arrivals=arrivals)

    def with_masses(self, p: Parameters, state: State, masses: Tensor) -> State:
        census = self._census(masses)
        return state._replace(census=census, totals=summarise(p, census), masses=masses)

    def _census(self, masses: Tensor) -> Tensor:
        return masses.new_zeros(len(masses), 3, *masses.shape[2:]).index_add_(1, self._stage, masses)


class FollowingEngine:
    """Takes its values from a sampled episode, noise and rationing included, and gradients from masses."""

    def __init__(self, sampled: TensorEngine, passes: Passes | None = None) -> None:
        # These gradients are not the derivatives of the values, so a second one would mean nothing.
        self.sampled, self.relaxed = sampled, RelaxedEngine(sampled.model, order=1, passes=passes)
        self.order, self.clear_table, self.passes = 1, sampled.clear_table, passes

    def populate(self, today: Parameters, steady: SteadyState | None, key: Tensor) -> tuple[Tensor, Any, Any]:
        census, households, _ = self.sampled.populate(today, steady, key)
        return census, households, as_masses(self.sampled.model.parameters, households)

    def sort(self, p: Parameters, state: State, tastes: Tastes) -> State:
        sampled = self.sampled.sort(p.detach(), *map_tensors(Tensor.detach, (state, tastes)))
        relaxed = self.relaxed.sort(p, state, tastes, sampled)
        names = "census", "totals", "prices"
        fields: Any = {name: _revalue(getattr(relaxed, name), getattr(sampled, name)) for name in names}
        return sampled._replace(masses=relaxed.masses, entrants=relaxed.entrants, **fields)

    def count_entrants(self, p: Parameters, sorted_: State) -> Tensor:
        assert sorted_.households is not None
        return _revalue(self.relaxed.count_entrants(p, sorted_), count_entrants(p, sorted_.households))

    def turn_over(self, p: Parameters, state: State) -> State:
        sampled, expected = self.sampled.turn_over(p, state), self.relaxed.turn_over(p, state).masses
        assert sampled.households is not None and expected is not None
        masses = _revalue(expected, as_masses(p, sampled.households))
        return self.relaxed.with_masses(p, sampled, masses)


def _with_abilities(p: Parameters, by_income: Tensor) -> Tensor:
    """Census rows [..., Y + E] for masses [..., Y] whose abilities are typical of their income."""
    return torch.cat([by_income, exact_product(by_income, p.traits_given_income.sum(1))], -1)


def _revalue(differentiable: Tensor, value: Tensor) -> Tensor:
    return value + (differentiable - differentiable.detach())
