"""A scenario as tensors on a device."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchedu.errors import InputError, suggestion
from torchedu.randomness import AliasTable
from torchedu.scenario.household_types import initial_income_shares, joint_shares, type_table
from torchedu.scenario.schema import Scenario

# The scenario's keys that a `Model` holds as tensors, so that gradients can reach them.
PARAMETERS = {
    "amenity": "region",
    "quality_preference": "households",
    "education_gradient": "households",
    "price_sensitivity": "households",
    "moving_cost": "households",
    "amenity_weight": "households",
    "temperature": "households",
    "price_floor": "market",
    "adjustment_rate": "schools",
    "peer_weight": "schools",
    "saturation_spending": "schools",
    "budget": "government",
}


NOT_ENROLLED, CONTINUING, ENTRANTS = range(3)  # the stages of a household


def resolve_device(device: str | torch.device) -> torch.device:
    """The device that a name stands for; "auto" is a GPU if there is one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        resolved = torch.device(device)
    except RuntimeError:
        raise InputError(f"Unknown device '{device}'. Use auto, cpu, cuda or cuda:N.") from None
    if resolved.type not in ("cpu", "cuda", "meta"):
        raise InputError(f"Device '{device}' is not supported. Use auto, cpu, cuda or cuda:N.")
    if resolved.type == "cuda":
        gpus = torch.cuda.device_count()
        if (resolved.index or 0) >= gpus:
            raise InputError(
                f"Device '{device}' is not available: PyTorch sees {gpus or 'no'} GPUs. Use cpu."
            )
        return torch.device("cuda", torch.cuda.current_device() if resolved.index is None else resolved.index)
    return resolved


@dataclass(frozen=True, eq=False)
class Model:
    """M communities, K schools, and types on Y incomes, Z levels of education and E abilities."""

    scenario: Scenario
    float32_resolution: float  # in households: a market with a finer tolerance is solved in float64

    amenity: Tensor  # [M]
    quality_preference: Tensor
    education_gradient: Tensor
    price_sensitivity: Tensor
    moving_cost: Tensor
    amenity_weight: Tensor
    temperature: Tensor
    price_floor: Tensor
    adjustment_rate: Tensor
    peer_weight: Tensor
    saturation_spending: Tensor
    budget: Tensor  # [T]

    capacity: Tensor  # [M]
    district: Tensor  # [M] long
    catchment: Tensor  # [K, M] one where the school serves the community
    initial_quality: Tensor  # [K]
    initial_allocation: Tensor  # [K] shares of the year before year 0; zeros if unknown
    initial_funding: Tensor  # [K] the same in money
    initial_households: Tensor  # [M] long
    initial_incomes: Tensor  # [M, Y] shares
    departure_rates: Tensor  # [ages]

    income: Tensor  # [Y]
    education: Tensor  # [Z]
    ability: Tensor  # [E]
    income_shares: Tensor  # [Y]
    traits_given_income: Tensor  # [Y, Z, E]
    group_traits: Tensor  # [Z x Y, Y + E] the census row of one household of each education and income
    stages: Tensor  # [3, ages] one where an age belongs to a stage of the census
    mean_ability: Tensor
    trait_values: Tensor  # [3, Y + E] turns a census row into a count, relative income and ability
    income_sampler: AliasTable  # a row for each community at year 0, then one for in-migrants
    trait_sampler: AliasTable  # a row for each income, over education x ability

    @classmethod
    def build(
        cls, scenario: Scenario, device: str | torch.device = "cpu", dtype: torch.dtype = torch.float32
    ) -> Self:
        if dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype should be torch.float32 or torch.float64 (got {dtype}).")
        place, region = resolve_device(device), scenario.region
        table = type_table(scenario)
        joint = joint_shares(table)
        income_shares = joint.sum((1, 2))
        given_income = np.where(income_shares[:, None, None] > 0, joint, joint.sum(0))
        given_income /= given_income.sum((1, 2), keepdims=True)
        initial_incomes = initial_income_shares(scenario, table)
        relative_income = np.array(table.income) / (income_shares @ table.income)
        funding = np.array(scenario.current_funding)
        entry, years = scenario.population.entry_age, scenario.population.school_years
        stage_by_age = [NOT_ENROLLED] * entry + [ENTRANTS] + [CONTINUING] * (years - 1) + [NOT_ENROLLED]
        floats = {name: getattr(getattr(scenario, section), name) for name, section in PARAMETERS.items()} | {
            "budget": scenario.budgets,
            "capacity": region.capacity,
            "catchment": np.arange(scenario.num_schools)[:, None] == region.district,
            "initial_quality": region.quality,
            "initial_allocation": funding / (funding.sum() or 1),
            "initial_funding": funding,
            "initial_incomes": initial_incomes,
            "departure_rates": scenario.population.departure_rates,
            "income": table.income,
            "education": table.education,
            "ability": table.ability,
            "income_shares": income_shares,
            "traits_given_income": given_income,
            "group_traits": _group_traits(given_income),
            "stages": np.arange(3)[:, None] == stage_by_age,
            "mean_ability": joint.sum((0, 1)) @ table.ability,
            "trait_values": np.transpose(
                [[1, y, 0] for y in relative_income] + [[0, 0, e] for e in table.ability]
            ).copy(),
        }
        return cls(
            scenario=scenario,
            float32_resolution=_float32_resolution(scenario),
            district=torch.tensor(region.district, device=place),
            initial_households=torch.tensor(scenario.initial_households, device=place),
            income_sampler=AliasTable.build(np.vstack([initial_incomes, income_shares]), place),
            trait_sampler=AliasTable.build(given_income.reshape(len(joint), -1), place),
            **{name: torch.tensor(values, device=place, dtype=dtype) for name, values in floats.items()},
        )

    def with_parameters(self, **parameters: Tensor) -> Self:
        """A copy with some of `PARAMETERS` replaced, for instance by tensors that require gradients."""
        for name, value in parameters.items():
            if name not in PARAMETERS:
                raise InputError(f"'{name}' is not a differentiable parameter.{suggestion(name, PARAMETERS)}")
            shape = getattr(self, name).shape
            if value.shape not in (shape, ()):
                raise InputError(f"{name} should have shape {[*shape]} (got {[*value.shape]}).")
            parameters[name] = value.to(self.amenity).expand(shape)
        return dataclasses.replace(self, **parameters)  # type: ignore[arg-type]

    @property
    def device(self) -> torch.device:
        return self.amenity.device

    @property
    def dtype(self) -> torch.dtype:
        return self.amenity.dtype

    @property
    def num_communities(self) -> int:
        return self.catchment.shape[1]

    @property
    def num_schools(self) -> int:
        return self.catchment.shape[0]

    @property
    def num_incomes(self) -> int:
        return len(self.income)

    @property
    def horizon(self) -> int:
        return len(self.budget)

    def budget_in(self, year: Tensor) -> Tensor:
        """The budget [B, 1] of `year` [B]."""
        return self.budget[year.clamp(0, self.horizon - 1)][:, None]


def _float32_resolution(scenario: Scenario) -> float:
    """Roughly how far rounding the largest logit can move demand in the largest community."""
    tastes, amenity = scenario.households, scenario.region.amenity
    spread = tastes.quality_preference * (1 + tastes.education_gradient) + tastes.amenity_weight * (
        max(amenity) - min(amenity)
    )
    return (1 + spread / tastes.temperature) * max(scenario.region.capacity) * 2.0**-23


def _group_traits(given_income: np.ndarray) -> np.ndarray:
    incomes, educations, _ = given_income.shape
    by_group = given_income.transpose(1, 0, 2).reshape(incomes * educations, -1)
    abilities = by_group / np.maximum(by_group.sum(1, keepdims=True), 1e-300)
    return np.hstack([np.tile(np.eye(incomes), (educations, 1)), abilities])
