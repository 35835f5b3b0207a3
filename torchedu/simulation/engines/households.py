"""Draws individual households, counts them and ages them, on tensors."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchedu.economics import demography
from torchedu.economics.parameters import Parameters
from torchedu.economics.steady_state import SteadyState, region_sizes
from torchedu.scenario.household_types import (
    initial_income_shares,
    joint_shares,
    traits_given_income,
    type_table,
)
from torchedu.simulation.inversion import whole_numbers
from torchedu.simulation.state import Households
from torchedu.support.batching import indicator, true_positions
from torchedu.support.randomness import AliasTable, uniforms

NEVER = 30_000  # a departure age that no horizon reaches
FIELD_TYPES = 3 * [torch.int8] + 3 * [torch.int16]  # of `Households`


class Samplers(NamedTuple):
    """The type table and the life cycle, in the form that households are drawn from."""

    income: AliasTable  # a row for each community at year 0, then one for in-migrants
    traits: AliasTable  # a row for each income, over education x ability
    departure: Tensor  # [ages, later ages] twice the age, plus the chance of having left; rising throughout
    first_homes: Tensor  # [H + 1] each slot's community at the paper's start

    @classmethod
    def build(cls, p: Parameters) -> Self:
        """From the scenario, so that either precision has the same households."""
        scenario, device = p.scenario, p.income.device
        table = type_table(scenario)
        given_income, shares = traits_given_income(table), joint_shares(table).sum((1, 2))
        at_start = np.empty((0, len(shares))) if scenario.anchored else initial_income_shares(scenario, table)
        survival = demography.survival(scenario.population)
        filled = np.cumsum([] if scenario.anchored else scenario.initial_households)
        homes = filled.searchsorted(
            np.arange(0 if scenario.anchored else slots_and_entrants(p)[0] + 1), "right"
        )
        return cls(
            AliasTable.build(np.vstack([at_start, shares]), device),
            AliasTable.build(given_income.reshape(len(shares), -1), device),
            torch.tensor(2 * np.arange(len(survival))[:, None] + 1 - survival, device=device),
            torch.tensor(homes, device=device, dtype=torch.int32),
        )

    def departure_age(self, age: Tensor, uniform: Tensor) -> Tensor:
        """The first age at which the chance of still being here is below `uniform`."""
        ages, width = self.departure.shape
        row = age.long().clamp_max(ages - 1)
        target = (2 * row + 1).double().sub_(uniform).sub_(2.0**-26)
        found = torch.searchsorted(self.departure.view(-1), target, right=True).sub_(row, alpha=width)
        return torch.where(found < width, found + age.long() - row, NEVER)


def slots_and_entrants(p: Parameters) -> tuple[int, float]:
    """H, and a usual year's entrants. A real region's homes vary by draw, but only entrants vacate one."""
    scenario = p.scenario
    if not scenario.anchored:
        return sum(scenario.region.capacity), sum(
            scenario.initial_households
        ) / scenario.population.initial_ages
    sizes = region_sizes(p)
    homes = round(sizes.preschool + sizes.pupils + sizes.past_school + sizes.entrants)
    return homes + 2 * len(p.district), sizes.entrants


def most_applicants(p: Parameters) -> int:
    """More entrants and in-migrants than any year will have: eight standard deviations past the busiest."""
    scenario, life = p.scenario, p.scenario.population
    homes, rates = slots_and_entrants(p)[0], np.array(life.departure_rates)
    if scenario.anchored:
        by_age = region_sizes(p).arrivals * demography.steady_ages(life)
    else:
        ages = np.arange(life.initial_ages).clip(max=life.leaving_age)
        by_age = np.bincount(ages) * sum(scenario.initial_households) / life.initial_ages
    busiest = by_age[life.entry_age]
    for _ in range(scenario.simulation.horizon):
        older = np.r_[0, by_age[:-2], by_age[-2:].sum()]
        by_age = older * (1 - rates)
        arrivals = max(min(life.inflow_ratio * (older @ rates), homes - by_age.sum() - 1), 0)
        busiest = max(busiest, by_age[life.entry_age] + arrivals)
        by_age = by_age + arrivals * demography.arrival_ages(life)
    return min(math.ceil(busiest + 8 * math.sqrt(max(life.inflow_ratio, 1) * (busiest + 1))), homes)


def evenly_aged_households(p: Parameters, samplers: Samplers, key: Tensor) -> Households:
    """The paper's start."""
    home = samplers.first_homes.expand(len(key), -1)
    slots = torch.arange(home.shape[1], device=key.device).expand_as(home)
    return _draw(
        p, samplers, key, slots, home, home, home < len(p.district), p.scenario.population.initial_ages
    )


def todays_households(p: Parameters, samplers: Samplers, steady: SteadyState, key: Tensor) -> Households:
    """Exactly today's pupils and their neighbours, with types and ages from the `steady` state."""
    communities, levels, incomes = steady.settled.shape[1:]
    pupils = p.usual_pupils.double().expand(len(key), -1)
    others = (p.capacity - pupils - whole_numbers(steady.vacated())).clamp_min(0)
    preschool = torch.minimum(whole_numbers(steady.sizes.preschool * steady.arrived.sum(2)), others)
    before_school = steady.arrived[:, :, None] * p.traits_given_income.sum(2).T
    masses = torch.stack([before_school, steady.settled, steady.settled], 1).mT.flatten(3)
    counts = torch.stack([preschool, pupils, others - preschool], 1)
    running = (masses * (counts / masses.sum(3))[..., None]).flatten(1).cumsum(1)

    # Stratified sampling: slot i draws from i to i + 1 of the cumulative mass, so every count is exact.
    slots = torch.arange(slots_and_entrants(p)[0] + 1, device=key.device).expand(len(key), -1)
    uniform = uniforms(key, slots, 4, torch.float32)
    cell = torch.searchsorted(running, uniform[0].double().clamp_(1e-4, 1 - 1e-4).add_(slots), out_int32=True)
    present, education, income = cell < running.shape[1], cell % levels, cell // levels % incomes
    place = cell.clamp_max_(running.shape[1] - 1) // (levels * incomes)

    population = p.scenario.population
    part_of_life = np.searchsorted(
        [population.entry_age, population.leaving_age], range(population.leaving_age + 1), "right"
    )
    ages = demography.steady_ages(population) * (np.arange(3)[:, None] == part_of_life) + 1e-300
    age = AliasTable.build(ages / ages.sum(1, keepdims=True), key.device).draw(
        place // communities, uniform[2]
    )
    abilities = traits_given_income(type_table(p.scenario)).reshape(levels * incomes, -1) + 1e-300
    ability_sampler = AliasTable.build(abilities / abilities.sum(1, keepdims=True), key.device)
    ability = ability_sampler.draw(income * levels + education, uniform[1])
    home = torch.where(present, place % communities, communities)
    return _narrowed(income, education, ability, age, samplers.departure_age(age, uniform[3]) * present, home)


def draw_in_migrants(
    p: Parameters, samplers: Samplers, households: Households, arrivals: Tensor, width: int, key: Tensor
) -> tuple[Tensor, Households]:
    """The slots [B, width] that this year's `arrivals` [B] take, and who they are. They have no home yet."""
    empty = (1 - households.present())[:, :-1]
    present = torch.arange(width, device=key.device) < arrivals[:, None]
    slots = true_positions(empty, width).masked_fill(~present, empty.shape[1])
    no_home = torch.full_like(slots, len(p.district), dtype=torch.int32)
    regional = torch.full_like(no_home, len(samplers.income.keep) - 1)
    return slots, _draw(p, samplers, key, slots, no_home, regional, present, p.scenario.population.entry_age)


def with_new_futures(samplers: Samplers, households: Households, key: Tensor) -> Households:
    """The same households, with their departures drawn anew."""
    slots = torch.arange(households.age.shape[1], device=key.device)[None]
    departure_age = samplers.departure_age(households.age, uniforms(key, slots, 1, torch.float32)[0])
    return households._replace(departure_age=departure_age.short() * households.present())


def is_entrant(p: Parameters, households: Households) -> Tensor:
    return indicator(Tensor.eq_, households.age, p.scenario.population.entry_age).mul_(households.present())


def count_entrants(p: Parameters, households: Households) -> Tensor:
    """[B, M, Z, Y, E]. Ability is outermost in memory, as it is short, and is summed or sliced away."""
    sizes = len(p.ability), len(p.district) + 1, len(p.education), len(p.income)
    cell, traits = households.ability.long(), (households.home, households.education, households.income)
    for size, trait in zip(sizes[1:], traits, strict=True):
        cell = cell * size + trait
    counts = p.income.new_zeros(len(cell), math.prod(sizes))
    counts.scatter_add_(1, cell, is_entrant(p, households).to(counts))
    return counts.view(-1, *sizes)[:, :, :-1].movedim(1, 4)


def take_census(p: Parameters, households: Households) -> Tensor:
    population, age = p.scenario.population, households.age
    # Comparisons, as looking up `demography.stage_by_age` would need an index eight times the size.
    stage = indicator(Tensor.ge_, age, population.entry_age) - indicator(
        Tensor.ge_, age, population.leaving_age
    )
    return count_households(p, households, stage.add_(indicator(Tensor.eq_, age, population.entry_age)), 3)


def as_masses(p: Parameters, households: Households) -> Tensor:
    oldest = p.scenario.population.leaving_age
    return count_households(p, households, households.age.clamp_max(oldest), oldest + 1)


def count_households(p: Parameters, households: Households, layer: Tensor, layers: int) -> Tensor:
    """Count households [B, N] into [B, layers, M, Y + E]. Those whose home is M are left out."""
    places, traits, home = len(p.district) + 1, p.trait_values.shape[1], households.home
    counts = p.income.new_zeros(len(home), layers * places * traits)
    row = home.int().add_(layer, alpha=places).mul_(traits)
    # Sums of ones are exact, so this is deterministic on CUDA too.
    ones = counts.new_ones(()).expand(home.shape)
    counts.scatter_add_(1, (row + households.income).long(), ones)
    counts[:, len(p.income) :].scatter_add_(1, (row + households.ability).long(), ones)
    return counts.view(-1, layers, places, traits)[:, :, :-1].contiguous()


def _draw(
    p: Parameters,
    samplers: Samplers,
    key: Tensor,
    slots: Tensor,
    home: Tensor,
    mix: Tensor,
    present: Tensor,
    ages: int,
) -> Households:
    """Households whose incomes follow row `mix` of the sampler, and whose ages are even below `ages`."""
    uniform = uniforms(key, slots, 4, torch.float32)  # so that float64 gives the same households
    income = samplers.income.draw(mix, uniform[0])
    traits = samplers.traits.draw(income, uniform[1]).float()
    education = ((traits + 0.5) / len(p.ability)).floor_()
    ability = traits.sub_(education, alpha=len(p.ability))
    age = (uniform[2] * ages).floor_()
    return _narrowed(income, education, ability, age, samplers.departure_age(age, uniform[3]) * present, home)


def _narrowed(*fields: Tensor) -> Households:
    return Households(*(field.int().to(kind) for field, kind in zip(fields, FIELD_TYPES, strict=True)))
