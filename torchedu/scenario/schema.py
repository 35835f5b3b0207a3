"""A validated scenario. Each default is the value in the `paper` scenario."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_serializer, model_validator

from torchedu.errors import suggestion
from torchedu.scenario.gaps import fill_gaps, with_gaps
from torchedu.scenario.places import Region, position
from torchedu.support.fields import (
    ConfigSection,
    Fraction,
    Integer,
    NonNegative,
    Number,
    Positive,
    PositiveFraction,
    Prices,
    Seats,
    Unbounded,
)

MAX_LEVELS = 100  # of one household trait, whose index is an int8
MOVING_A_BOUNDARY = "To move a boundary, add { year, community, school } to region.changes"
LIMITS = ("min_per_pupil", "max_per_pupil", "max_yearly_cut")  # the keys of `government` that limit funding


class TypeTable(ConfigSection):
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


class HouseholdsSection(ConfigSection):
    types: str | TypeTable = "paper"
    mean_income: Positive | None = None
    quality_preference: NonNegative = 1.0  # alpha
    education_gradient: NonNegative = 1.0  # xi
    price_sensitivity: Positive = 1.0  # beta_0
    moving_cost: NonNegative = 1.0  # D
    amenity_weight: NonNegative = 1.0  # eta
    temperature: Positive = 0.25  # tau
    capitalisation: Annotated[Number, Field(ge=0, le=0.5)] = 0.003  # sets alpha in an anchored region
    moving_share: Annotated[Number, Field(gt=0, lt=1)] = 0.15  # sets D there
    spending_value: NonNegative = 1.0  # v, in an aid region


class MarketSection(ConfigSection):
    endogenous_prices: bool = True
    price_floor: NonNegative = 0.0  # P_min
    solver: Literal["newton", "fixed-step"] = "newton"
    tolerance: Positive = 0.01  # in households


class SchoolsSection(ConfigSection):
    adjustment_rate: Fraction = 0.4  # delta
    peer_weight: Fraction = 0.2  # w_s
    peer_feedback: bool = True
    ability_exponent: NonNegative = 1.0  # psi
    saturation_spending: Positive = 1.0
    money_effect: Fraction = 0.015  # m, in an anchored region
    marginal_cost: Fraction = 1.0  # a, there too


class GovernmentSection(ConfigSection):
    budget: Positive | tuple[Positive, ...] = 100.0  # B
    inequality_aversion: Unbounded = 2.0  # epsilon
    discount: PositiveFraction = 0.95  # gamma
    stability_penalty: NonNegative = 0.0
    access_gap_penalty: NonNegative = 0.0
    min_per_pupil: Positive | None = None
    max_per_pupil: Positive | None = None
    max_yearly_cut: Fraction | None = None
    pass_through: Fraction = 0.6  # k, in an aid region
    base_elasticity: Fraction = 0.1  # e, there too
    tax_relief: Fraction | None = None  # r: of more aid, the share that cuts the levy; by default 1 - k
    poorest_share: PositiveFraction | None = None  # of the pupils, whom alone the objective counts
    exempt: tuple[str | Integer, ...] | None = None  # schools, by name or number

    @property
    def has_limits(self) -> bool:
        return any(getattr(self, key) is not None for key in LIMITS)


class ChoiceSection(ConfigSection):
    transfer_cost: NonNegative | None = None
    distance_cost: NonNegative | None = None  # for a kilometre
    temperature: Positive | None = None
    seats: Seats | tuple[Seats, ...] = None
    tuition: NonNegative | Prices | None = None
    voucher: Prices | None = None  # a gap is a public school


class PopulationSection(ConfigSection):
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


class SimulationSection(ConfigSection):
    horizon: Annotated[Integer, Field(ge=1, le=1000)] = 50  # T
    burn_in: Annotated[Integer, Field(ge=0)] = 10

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.burn_in >= self.horizon:
            raise ValueError(f"burn_in ({self.burn_in}) must be less than horizon ({self.horizon})")
        return self


class FitRecord(ConfigSection):
    """How far one column strayed from today on the sampled simulator."""

    measure: str
    error: NonNegative
    worst_name: str
    worst_error: NonNegative


class Anchor(ConfigSection):
    """What `calibrate` found. With `region.amenity`, it is where a model's own solve starts."""

    amenity_gradient: tuple[Number, ...]  # gamma
    split: tuple[Positive, ...]  # how each school's pupils divide among its communities
    # The values that were solved for. A key that differs from its value here is the user's, and is kept.
    solved: dict[Literal["quality_preference", "moving_cost"], NonNegative] = Field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    fit: dict[str, FitRecord] = Field(default_factory=dict)
    zones: tuple[Integer, ...] | None = None  # `region.district` on that day, so that an edit can be told
    choice: ChoiceSection | None = None


# Keys that may differ from episode to episode: the numbers that describe families and schools.
UNCERTAIN_KEYS = (
    *(
        f"{name}.{key}"
        for name, section in (("households", HouseholdsSection), ("schools", SchoolsSection))
        for key, field in section.model_fields.items()
        if field.annotation is float
    ),
    "market.price_floor",
    "government.pass_through",
    "government.base_elasticity",
)
# Anchoring gives these a value or a range of its own unless the user set them, so a file leaves them out.
OPEN_KEYS = (
    "households.quality_preference",
    "households.moving_cost",
    "households.capitalisation",
    "households.moving_share",
    "schools.money_effect",
    "schools.peer_weight",
    "government.budget",
    "government.pass_through",
    "households.spending_value",
)


class Scenario(ConfigSection):
    """Everything that defines a simulation. Make one with `load_scenario`; docs/scenario.md has every key.

    Attributes:
        region: the schools, the communities and their tables.
        households: their types and tastes.
        market: how house prices clear.
        schools: how money and peers make quality.
        government: the budget, the objective and the funding limits.
        population: who leaves, who arrives and how long pupils stay.
        simulation: the horizon and the burn-in.
        choice: the terms on which pupils may attend a school outside their zone.
        instruments: each one's name to its parameters, as far as they are set.
        uncertainty: "section.key" to the range from which each episode draws it.
        anchor: what `calibrate` found, if the region is anchored.
    """

    region: Region
    households: HouseholdsSection = HouseholdsSection()
    market: MarketSection = MarketSection()
    schools: SchoolsSection = SchoolsSection()
    government: GovernmentSection = GovernmentSection()
    population: PopulationSection = PopulationSection()
    simulation: SimulationSection = SimulationSection()
    choice: ChoiceSection = ChoiceSection()
    instruments: dict[str, dict[str, Number]] = Field(default_factory=dict)
    uncertainty: dict[str, tuple[Number, Number]] = Field(default_factory=dict)
    anchor: Anchor | None = None

    @model_serializer(mode="wrap")
    def _sections_only(self, serialise: Any) -> dict[str, Any]:
        unused = ["choice"] * (self.choice == ChoiceSection()) + ["instruments"] * (not self.instruments)
        return {key: x for key, x in serialise(self).items() if x is not None and key not in unused}

    def __hash__(self) -> int:
        return hash((self.region.quality, self.households.temperature, self.government.budget))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.budgets) != self.simulation.horizon:
            raise ValueError(
                f"government.budget lists {len(self.budgets)} years but simulation.horizon is "
                f"{self.simulation.horizon}: give one number, or one for each year"
            )
        for key, ends in self.uncertainty.items():
            self._check_range(key, ends)
        anchor = self.anchor
        if anchor and {len(anchor.amenity_gradient), len(anchor.split)} != {self.num_communities}:
            raise ValueError("the anchor section is for another region: calibrate again from the tables")
        if anchor and (self.region.enrollment is None or None in self.region.enrollment):
            raise ValueError("an anchored region needs every school's enrollment")
        if anchor and anchor.zones not in (None, self.region.district):
            raise ValueError(f"region.district is not the one that was calibrated. {MOVING_A_BOUNDARY}")
        for school in self.fixed_schools:
            if self.region.enrollment is None or self.region.enrollment[school] is None:
                raise ValueError(
                    f"region: school {school} ('{self.region.school_names[school]}') has no community. Give "
                    "its enrollment, and it keeps those pupils, or set choice.transfer_cost"
                )
        return self

    def _check_range(self, key: str, ends: tuple[float, float]) -> None:
        is_an_instruments = key.startswith("instruments.") and key.count(".") == 2  # which the model checks
        if key not in UNCERTAIN_KEYS and not is_an_instruments:
            raise ValueError(
                f"uncertainty: '{key}' cannot be drawn for each episode.{suggestion(key, UNCERTAIN_KEYS)} "
                f"These can: {', '.join(UNCERTAIN_KEYS)}"
            )
        if ends[0] > ends[1]:
            raise ValueError(f"uncertainty: '{key}' should be [low, high] (got {list(ends)})")
        section, name = key.split(".", 1)
        for end in () if is_an_instruments else ends:
            try:
                type(getattr(self, section))(**{name: end})
            except ValidationError as error:
                reason = error.errors()[0]["msg"].removeprefix("Input ")
                raise ValueError(f"uncertainty: '{key}' {reason} (got {end})") from None

    def value(self, key: str) -> Any:
        """The value of "section.key"."""
        section, name = key.split(".")
        return getattr(getattr(self, section), name)

    def is_set(self, key: str) -> bool:
        """Whether "section.key" was given, and is not just its default."""
        section, name = key.split(".")
        return name in getattr(self, section).model_fields_set

    def solves(self, name: str) -> bool:
        """Whether the anchor sets `households.quality_preference` or `households.moving_cost`."""
        solved: dict[Any, float] = self.anchor.solved if self.anchor else {}
        return (
            solved.get(name) == getattr(self.households, name)
            and f"households.{name}" not in self.uncertainty
        )

    @property
    def draws_parameters(self) -> bool:
        """Whether each episode has parameters of its own."""
        return bool(self.uncertainty) or self.region.redraw

    @property
    def anchored(self) -> bool:
        """Whether today is the model's steady state."""
        return self.anchor is not None

    @property
    def is_aid_region(self) -> bool:
        """Whether the budget is state aid, which each district answers with a levy of its own."""
        return self.anchored and self.region.has_aid

    @property
    def has_choice(self) -> bool:
        """Whether a pupil's school can be another than that of the zone in `region.district`."""
        return self.choice.transfer_cost is not None or bool(self.region.flows or self.region.changes)

    @property
    def todays_choice(self) -> ChoiceSection:
        """The terms under which today's pupils chose."""
        return (self.anchor.choice or ChoiceSection()) if self.anchor else self.choice

    @property
    def fixed_schools(self) -> list[int]:
        """The schools without a zone that nobody chooses. They keep the pupils given."""
        region, zoneless = self.region, self.region.schools_without_zone
        if region.flows:
            return sorted(set(zoneless) - {school for _, school, _ in region.flows})
        if self.todays_choice.transfer_cost is None:
            return zoneless
        levels = region.level or ("",) * self.num_schools
        return [k for k in zoneless if levels[k] not in {levels[zoned] for zoned in region.district}]

    @property
    def exempt_schools(self) -> list[int]:
        """The numbers of the schools in `government.exempt`."""
        names = self.region.school_names
        return sorted({position(each, names, "government.exempt") for each in self.government.exempt or ()})

    @property
    def has_tax_rates(self) -> bool:
        return self.is_aid_region and self.region.tax_base is not None

    @property
    def has_price_effects(self) -> bool:
        """Aid moves house prices mostly through tax rates, so without those no effect on prices is given."""
        return self.has_tax_rates or not self.is_aid_region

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
        """Each school's money in the year before year 0: its aid, or else its spending, or else zero."""
        region = self.region
        if region.has_aid:
            return [amount or 0.0 for amount in region.aid or ()]
        if region.spending is None:
            return [0.0] * self.num_schools
        columns = fill_gaps(region)
        vouchers = with_gaps(self.todays_choice.voucher if self.has_choice else None, self.num_schools)
        funding = np.where(np.isnan(vouchers), columns.spending, vouchers) * columns.enrollment
        return (funding if region.enrollment else self.budgets[0] * funding / funding.sum()).tolist()
