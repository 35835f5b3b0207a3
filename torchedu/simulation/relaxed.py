"""The relaxed year: masses of households go where the logit expects them, so everything has a gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchedu.batching import map_tensors
from torchedu.market.implicit import differentiable_prices
from torchedu.market.solvers import Market, Solution
from torchedu.simulation.census import NOBODY, count_households, vacant_units
from torchedu.simulation.model import Model
from torchedu.simulation.outcome import Outcome, Schools, Sorting
from torchedu.simulation.sampled import Moves, SampledState, next_state
from torchedu.simulation.schools import initial_schools, teach
from torchedu.simulation.sorting import find_prices
from torchedu.simulation.utility import chooser_table, tastes


class RelaxedState(NamedTuple):
    """B regions at the start of a year."""

    year: Tensor  # [B]
    schools: Schools
    census: Tensor  # [B, 3, M, Y + E]
    prices: Tensor  # [B, M] where the solver starts
    arrivals: Tensor  # [B]
    masses: Tensor  # [B, ages, M, Y + E] a census by age; the last age holds everyone past school
    episode: SampledState | None = None  # the sampled episode that this state follows, if any


def tolerance(model: Model) -> float:
    """Tighter than the sampled market's, as a gradient is only as good as the equilibrium under it."""
    if model.scenario.market.solver == "fixed-step":
        return model.scenario.market.tolerance
    rounding = 1e-9 if model.dtype == torch.float64 else 1e-5 * max(model.scenario.region.capacity)
    return min(model.scenario.market.tolerance, rounding)


def reset(model: Model, batch: int) -> RelaxedState:
    population = model.scenario.population
    per_age = (
        _with_abilities(model, model.initial_incomes * model.initial_households[:, None])
        / population.initial_ages
    )
    ages = [per_age] * population.leaving_age + [per_age * (population.initial_ages - population.leaving_age)]
    masses = torch.stack(ages).repeat(batch, 1, 1, 1)
    census = _census(model, masses)
    year = torch.zeros(batch, dtype=torch.long, device=model.device)
    prices = model.price_floor.detach().repeat(batch, model.num_communities)
    return RelaxedState(year, initial_schools(model, census), census, prices, year.to(model.dtype), masses)


def from_sampled(model: Model, state: SampledState) -> RelaxedState:
    """The same regions as masses. Preschoolers' education and ability revert to the mean for their income."""
    households, oldest = state.households, model.scenario.population.leaving_age
    age = households.age.clamp_max(oldest)
    masses = count_households(model, oldest + 1, age, households.home, households.income, households.ability)
    return RelaxedState(
        state.year, state.schools, state.census, state.prices, state.arrivals.to(model.dtype), masses
    )


def step(model: Model, state: RelaxedState, shares: Tensor) -> tuple[RelaxedState, Outcome]:
    """One year under the budget `shares` [B, K]."""
    masses, sorting = _sort(model, state)
    outcome = teach(model, state.schools, sorting, shares, state.year)
    masses, arrivals = _turn_over(model, masses)
    return RelaxedState(
        state.year + 1, outcome.schools, _census(model, masses), sorting.prices, arrivals, masses
    ), outcome


def step_along(
    model: Model, state: RelaxedState, shares: Tensor, episode: SampledState, moves: Moves
) -> tuple[RelaxedState, Outcome]:
    """One year with the values of a sampled episode, noise and rationing included, and relaxed gradients."""
    masses, sorting = _sort(model, state, moves.sorting)
    sorting = moves.sorting._replace(
        census=_revalue(sorting.census, moves.sorting.census),
        prices=_revalue(sorting.prices, moves.sorting.prices),
    )
    outcome = teach(model, state.schools, sorting, shares, state.year)
    following = next_state(episode, map_tensors(Tensor.detach, outcome.schools), moves)
    target = from_sampled(model, following)
    masses = _revalue(_turn_over(model, masses)[0], target.masses)
    return target._replace(
        schools=outcome.schools, census=_census(model, masses), masses=masses, episode=following
    ), outcome


def _sort(model: Model, state: RelaxedState, sampled: Sorting | None = None) -> tuple[Tensor, Sorting]:
    entry_age, incomes = model.scenario.population.entry_age, model.num_incomes
    preschool, entrants, older = state.masses.tensor_split([entry_age, entry_age + 1], 1)
    vacancies = vacant_units(model, state.census)
    vacancies = vacancies * (vacancies > max(NOBODY, tolerance(model)))

    # Until school entry a household has chosen by income alone, so its other traits follow from that.
    entrants = entrants[:, 0, :, None, :incomes] * model.traits_given_income.sum(2).T
    taste = tastes(model, state.schools.quality, vacancies)
    choosers = chooser_table(taste, entrants, state.arrivals[:, None] * model.income_shares)
    market = Market(choosers, vacancies, model.price_floor.expand_as(vacancies))
    if sampled is None:
        solution = find_prices(model, market, state.prices, tolerance(model))
    else:
        # Gradients are taken at the sampled equilibrium, where every price above the floor clears its market.
        demand = vacancies.detach() * (sampled.prices > market.floor)
        solution = Solution(sampled.prices, demand, sampled.residual, sampled.iterations)
    prices = (
        differentiable_prices(market, solution) if model.scenario.market.endogenous_prices else market.floor
    )
    entrants, in_migrants = choosers.destinations(prices).tensor_split([-incomes], 2)

    preschool = preschool + _with_abilities(model, in_migrants)[:, None] / entry_age
    masses = torch.cat([preschool, (entrants @ model.group_traits)[:, None], older], 1)
    return masses, Sorting(_census(model, masses), vacancies, prices, solution.residual, solution.iterations)


def _turn_over(model: Model, masses: Tensor) -> tuple[Tensor, Tensor]:
    younger, oldest = masses.tensor_split([-2], 1)
    aged = torch.cat([torch.zeros_like(younger[:, :1]), younger, oldest.sum(1, keepdim=True)], 1)
    by_age = aged[..., model.num_incomes :].sum((2, 3))
    departures = by_age @ model.departure_rates
    free_units = model.capacity.sum() - by_age.sum(1) + departures
    arrivals = torch.minimum(model.scenario.population.inflow_ratio * departures, free_units - 1).clamp_min(0)
    return aged * (1 - model.departure_rates)[:, None, None], arrivals


def _census(model: Model, masses: Tensor) -> Tensor:
    return (model.stages @ masses.flatten(2)).unflatten(2, masses.shape[2:])


def _with_abilities(model: Model, by_income: Tensor) -> Tensor:
    """Census rows [..., Y + E] for masses [..., Y] whose abilities are typical of their income."""
    return torch.cat([by_income, by_income @ model.traits_given_income.sum(1)], -1)


def _revalue(differentiable: Tensor, value: Tensor) -> Tensor:
    return value + (differentiable - differentiable.detach())
