"""A validated scenario. Each default is the value in the `paper` scenario."""

import unicodedata
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

MAX_COMMUNITIES = 4096
MAX_UNITS = 16_000_000  # counts stay exact in float32 below 2**24
MAX_LEVELS = 100  # of one household trait, whose index is an int8


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_refuse_boolean)]
Integer = Annotated[int, BeforeValidator(_refuse_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
PositiveFraction = Annotated[Number, Field(gt=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Region(Section):
    """Communities (M) and schools (K). The optional columns are observations of a real region."""

    amenity: tuple[Number, ...]  # Q
    capacity: tuple[Annotated[Integer, Field(ge=1)], ...]  # C
    district: tuple[Annotated[Integer, Field(ge=0)], ...]  # D(m)
    quality: tuple[PositiveFraction, ...]  # r at year 0
    community_names: tuple[str, ...]
    school_names: tuple[str, ...]
    price: tuple[NonNegative, ...] | None = None
    income: tuple[Positive, ...] | None = None
    enrollment: tuple[Positive, ...] | None = None
    spending: tuple[Positive, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.amenity or not self.quality:
            raise ValueError("needs at least one community and one school")
        self._check_lengths("amenity", "capacity", "district", "community_names", "price", "income")
        self._check_lengths("quality", "school_names", "enrollment", "spending")
        check_region_size(len(self.amenity), sum(self.capacity))
        if max(self.district) >= len(self.quality):
            raise ValueError(
                f"district names school {max(self.district)}, but quality lists only "
                f"{len(self.quality)} schools (they count from 0)"
            )
        unserved = sorted(set(range(len(self.quality))) - set(self.district))
        if unserved:
            raise ValueError(f"school {unserved[0]} ('{self.school_names[unserved[0]]}') has no community")
        for names in (self.community_names, self.school_names):
            for name in names:
                if not name.strip() or any(unicodedata.category(character) == "Cc" for character in name):
                    raise ValueError(f"the name {name!r} is empty or holds a control character")
            for first, second in pairwise(sorted(names)):
                if first == second:
                    raise ValueError(f"the name '{first}' is used twice")
        return self

    def _check_lengths(self, leader: str, *followers: str) -> None:
        expected = len(getattr(self, leader))
        for name in followers:
            values = getattr(self, name)
            if values is not None and len(values) != expected:
                raise ValueError(f"{name} has {len(values)} values but {leader} has {expected}")


def check_region_size(communities: int, units: int) -> None:
    if communities > MAX_COMMUNITIES:
        raise ValueError(
            f"{communities:,} communities are past the limit of {MAX_COMMUNITIES:,}: the solver "
            f"would need about {24 * communities**2 / 1e9:,.1f} GB for each environment"
        )
    if units > MAX_UNITS:
        raise ValueError(
            f"{units:,} housing units are past the limit of {MAX_UNITS:,}: they would need "
            f"about {150 * units / 1e9:,.1f} GB for each environment"
        )


class TypeTable(Section):
    """The joint distribution of household types. `weights` runs over income, education, ability (last)."""

    income: tuple[Positive, ...]  # y
    education: tuple[Fraction, ...]  # z
    ability: tuple[Fraction, ...]  # e
    weights: tuple[NonNegative, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.weights) != len(self.income) * len(self.education) * len(self.ability):
            raise ValueError("needs one weight for each combination of income, education and ability")
        if sum(self.weights) <= 0:
            raise ValueError("needs a positive weight")
        if max(len(self.income), len(self.education), len(self.ability)) > MAX_LEVELS:
            raise ValueError(f"allows at most {MAX_LEVELS} levels of each trait")
        if any(low >= high for low, high in pairwise(self.income)):
            raise ValueError("needs its income levels in rising order")
        return self


class Households(Section):
    types: str | TypeTable = "paper"
    mean_income: Positive | None = None
    quality_preference: NonNegative = 1.0  # alpha
    education_gradient: NonNegative = 1.0  # xi
    price_sensitivity: Positive = 1.0  # beta_0
    moving_cost: NonNegative = 1.0  # D
    amenity_weight: NonNegative = 1.0  # eta
    temperature: Positive = 0.25  # tau


class Market(Section):
    endogenous_prices: bool = True
    price_floor: NonNegative = 0.0  # P_min
    solver: Literal["newton", "fixed-step"] = "newton"
    tolerance: Positive = 0.01  # in households


class Schools(Section):
    adjustment_rate: Fraction = 0.4  # delta
    peer_weight: Fraction = 0.2  # w_s
    peer_feedback: bool = True
    ability_exponent: NonNegative = 1.0  # psi
    saturation_spending: Positive = 1.0


class Government(Section):
    budget: Positive | tuple[Positive, ...] = 100.0  # B
    inequality_aversion: Annotated[
        float, Field(ge=0, allow_inf_nan=True), BeforeValidator(_refuse_boolean)
    ] = 2.0  # epsilon
    discount: PositiveFraction = 0.95  # gamma
    stability_penalty: NonNegative = 0.0
    access_gap_penalty: NonNegative = 0.0
    min_per_pupil: Positive | None = None
    max_per_pupil: Positive | None = None
    max_yearly_cut: Fraction | None = None


class Population(Section):
    departure_rate: Fraction = 0.2  # pi
    entry_age: Annotated[Integer, Field(ge=1, le=20)] = 6
    school_years: Annotated[Integer, Field(ge=1, le=20)] = 6  # W
    inflow_ratio: NonNegative = 1.0  # chi_in
    initial_occupancy: PositiveFraction = 0.95  # omega_0
    entrants_may_depart: bool = True

    @property
    def leaving_age(self) -> int:
        """The first age at which a child is no longer a pupil."""
        return self.entry_age + self.school_years

    @property
    def initial_ages(self) -> int:
        """How many ages the first population spans: 18 in the paper's setting."""
        return self.leaving_age + 6

    @property
    def first_settled_age(self) -> int:
        """From this age until the end of school, no household departs."""
        return self.entry_age + self.entrants_may_depart

    @property
    def departure_rates(self) -> list[float]:
        """The chance of departing on reaching each age; the last stands for all later ages."""
        settled = range(self.first_settled_age, self.leaving_age)
        return [0.0 if age in settled else self.departure_rate for age in range(self.leaving_age + 1)]


class Simulation(Section):
    horizon: Annotated[Integer, Field(ge=1, le=1000)] = 50  # T
    burn_in: Annotated[Integer, Field(ge=0)] = 10

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.burn_in >= self.horizon:
            raise ValueError(f"burn_in ({self.burn_in}) must be less than horizon ({self.horizon})")
        return self


class Scenario(Section):
    """Everything that defines a simulation. Make one with `load_scenario`."""

    region: Region
    households: Households = Households()
    market: Market = Market()
    schools: Schools = Schools()
    government: Government = Government()
    population: Population = Population()
    simulation: Simulation = Simulation()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.budgets) != self.simulation.horizon:
            raise ValueError(
                f"government.budget lists {len(self.budgets)} years but simulation.horizon is "
                f"{self.simulation.horizon}: give one number, or one for each year"
            )
        return self

    @property
    def num_communities(self) -> int:
        return len(self.region.amenity)

    @property
    def num_schools(self) -> int:
        return len(self.region.quality)

    @property
    def budgets(self) -> tuple[float, ...]:
        """The budget of each year."""
        budget = self.government.budget
        return budget if isinstance(budget, tuple) else (budget,) * self.simulation.horizon

    @property
    def initial_households(self) -> list[int]:
        """The households in each community at year 0."""
        return [round(self.population.initial_occupancy * units) for units in self.region.capacity]

    @property
    def current_funding(self) -> list[float]:
        """Each school's money in the year before year 0; zeros where the region gives no spending."""
        region = self.region
        if region.spending is None:
            return [0.0] * self.num_schools
        if region.enrollment is not None:
            return [rate * pupils for rate, pupils in zip(region.spending, region.enrollment, strict=True)]
        funding = [0.0] * self.num_schools
        for school, units in zip(region.district, region.capacity, strict=True):
            funding[school] += region.spending[school] * units
        return [self.budgets[0] * amount / sum(funding) for amount in funding]
