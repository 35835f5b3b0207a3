"""Sampled households and their turnover.

A household keeps one slot for life. Slots, types and departures never depend on where anyone lives,
so one seed gives every policy the same households.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchedu.batching import indicator, true_positions
from torchedu.randomness import uniforms
from torchedu.simulation.census import count_households, stage_of
from torchedu.simulation.model import Model

NEVER = 30_000  # a departure age that no horizon reaches


class Households(NamedTuple):
    """Tensors [B, H + 1]: a slot for each of H housing units, and a spare one that padding points to."""

    income: Tensor  # int8 index of y
    education: Tensor  # int8 index of z
    ability: Tensor  # int8 index of e
    age: Tensor  # int16
    departure_age: Tensor  # int16, drawn on arrival; a slot is empty once `age` reaches it
    home: Tensor  # int16; M for an empty slot

    def present(self) -> Tensor:
        """One for each slot in use, else zero."""
        return indicator(Tensor.lt_, self.age, self.departure_age)


def initial_households(model: Model, key: Tensor) -> Households:
    scenario, communities = model.scenario, model.num_communities
    slots = torch.arange(sum(scenario.region.capacity) + 1, device=model.device)
    home = torch.searchsorted(model.initial_households.cumsum(0), slots, right=True, out_int32=True).expand(
        len(key), -1
    )
    return _draw(
        model, key, slots.expand_as(home), home, home < communities, scenario.population.initial_ages
    )


def draw_in_migrants(
    model: Model, households: Households, arrivals: Tensor, width: int, key: Tensor
) -> tuple[Tensor, Households]:
    """The slots [B, width] that this year's `arrivals` [B] take, and who they are. They have no home yet."""
    empty = (1 - households.present())[:, :-1]
    present = torch.arange(width, device=model.device) < arrivals[:, None]
    slots = true_positions(empty, width).masked_fill(~present, empty.shape[1])
    no_home = torch.full_like(slots, model.num_communities, dtype=torch.int32)
    return slots, _draw(model, key, slots, no_home, present, model.scenario.population.entry_age)


def is_entrant(model: Model, households: Households) -> Tensor:
    return indicator(Tensor.eq_, households.age, model.scenario.population.entry_age).mul_(
        households.present()
    )


def turn_over(model: Model, households: Households) -> tuple[Households, Tensor]:
    """Age everyone and let some depart. Returns who is left, and the number of in-migrants [B] to come."""
    age = households.age + 1
    departs = indicator(Tensor.eq_, age, households.departure_age)
    home = torch.maximum(households.home, departs * model.num_communities)
    households = households._replace(age=age, home=home)
    free_units = home.shape[1] - 1 - households.present().sum(1, dtype=torch.int32)
    wanted = (departs.sum(1, dtype=torch.int32).double() * model.scenario.population.inflow_ratio).round()
    return households, torch.minimum(wanted, free_units - 1).clamp_min(0).long()


def take_census(model: Model, households: Households) -> Tensor:
    stage = stage_of(model, households.age)
    return count_households(model, 3, stage, households.home, households.income, households.ability)


def _draw(model: Model, key: Tensor, slots: Tensor, home: Tensor, present: Tensor, ages: int) -> Households:
    uniform = uniforms(key, slots, 4, torch.float32)  # so that float64 gives the same households
    income = model.income_sampler.draw(home, uniform[0])
    traits = model.trait_sampler.draw(income, uniform[1]).float()
    education = ((traits + 0.5) / len(model.ability)).floor_()
    ability = traits.sub_(education, alpha=len(model.ability))
    age = (uniform[2] * ages).floor_()
    departure_age = _departure_age(model, age, uniform[3]) * present
    narrow = (trait.int().to(torch.int8) for trait in (income, education, ability))
    return Households(*narrow, age.int().short(), departure_age.int().short(), home.short())  # type: ignore[call-arg]


def log_stay_chance(model: Model) -> float:
    """log(1 - departure_rate), kept finite and below zero so that one can divide by it."""
    rate = model.scenario.population.departure_rate
    return min(math.log1p(-rate), -1e-30) if rate < 1 else -1e30


def _departure_age(model: Model, age: Tensor, uniform: Tensor) -> Tensor:
    """Departing with one chance in every year out of school is a geometric wait over those years."""
    population = model.scenario.population
    wait = ((uniform + 2.0**-26).log_() / log_stay_chance(model)).floor_() + 1
    in_school = (population.leaving_age - (age + 1).clamp_min(population.first_settled_age)).clamp_min(0)
    unbroken = age + wait
    return (unbroken + in_school * indicator(Tensor.ge_, unbroken, population.first_settled_age)).clamp_max(
        NEVER
    )
