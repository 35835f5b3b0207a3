"""The `region` section: communities and schools, with what has been observed of them."""

import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from torchedu.errors import InputError, suggestion
from torchedu.support.fields import (
    Amounts,
    ConfigSection,
    Fraction,
    Integer,
    NonNegative,
    Number,
    Positive,
    PositiveFraction,
    Prices,
    Seats,
    Shares,
    StoredCell,
)

MAX_COMMUNITIES = 4096
MAX_UNITS = 16_000_000  # counts stay exact in float32 below 2**24
LOWEST_QUALITY = 0.01  # of a real school; the model's quality is strictly positive

Ring = tuple[tuple[int, int], ...]
Coordinates = tuple[tuple[Annotated[Number, Field(ge=-90, le=90)], Number], ...]  # latitude and longitude
Trend = Annotated[Number, Field(ge=-0.2, le=0.2)]


class History(ConfigSection):
    """Several years of the schools table, [year][school]. The last year is today."""

    years: tuple[Integer, ...]
    quality: tuple[Shares, ...]
    enrollment: tuple[Amounts, ...] | None = None
    spending: tuple[Amounts, ...] | None = None
    need: tuple[Shares, ...] | None = None
    aid: tuple[Prices, ...] | None = None  # these three are totals
    levy: tuple[Prices, ...] | None = None
    tax_base: tuple[Prices, ...] | None = None
    # These three describe communities, so they are here only if the schools table describes those too.
    price: tuple[Prices, ...] | None = None
    home_value: tuple[Prices, ...] | None = None
    income: tuple[Amounts, ...] | None = None

    def columns(self) -> dict[str, tuple[tuple[float | None, ...], ...]]:
        return {name: rows for name, rows in self if name != "years" and rows is not None}


class Excluded(ConfigSection):
    """A place that `region.exclude` left out."""

    name: str
    pupils: Number
    reason: str


class Change(ConfigSection):
    """From `year` on, a community's entrants have another zoned school, or a school has other `seats`."""

    year: Annotated[Integer, Field(ge=0)]
    school: str | Integer  # a name, or a number from 0
    community: str | Integer | None = None
    seats: Seats = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.community is None) == (self.seats is None):
            raise ValueError("needs either `community`, to move a boundary, or `seats`")
        return self


class Region(ConfigSection):
    """Communities (M) and schools (K). The optional columns are observations of a real region."""

    amenity: tuple[Number, ...]  # Q
    capacity: tuple[Annotated[Integer, Field(ge=1)], ...]  # C
    district: tuple[Annotated[Integer, Field(ge=0)], ...]  # D(m)
    quality: tuple[PositiveFraction, ...]  # r at year 0
    community_names: tuple[str, ...]
    school_names: tuple[str, ...]
    name: Annotated[str, Field(max_length=80)] | None = None  # of the state or district, for a report's title
    price: Prices | None = None
    home_value: Prices | None = None
    user_cost: PositiveFraction = 0.06
    income: Amounts | None = None
    enrollment: Amounts | None = None
    spending: Amounts | None = None
    need: Shares | None = None
    shares: dict[str, Shares] = Field(default_factory=dict)  # the schools table's other columns of shares
    aid: Prices | None = None  # these three are totals
    tax_base: Prices | None = None
    levy: Prices | None = None
    pooled: bool | None = None  # true makes all the money one pool, even though there is a column of aid
    residential_share: Fraction = 0.7  # s
    enrollment_trend: Trend | tuple[Trend, ...] | None = None
    trend_half_life: Positive | None = None  # years, of a place's difference from the region's trend
    level: tuple[str, ...] | None = None
    unscored: tuple[str, ...] = ()  # the schools whose scores are filled from need
    table: dict[str, tuple[StoredCell, ...]] = Field(default_factory=dict)  # every column, for formulas
    currency: Annotated[str, Field(max_length=4)] | None = None
    score_deviation: Positive | None = None  # between pupils, in the units of the scores
    quality_scale: tuple[Number, Number] | None = None
    redraw: bool = False
    history: History | None = None
    outlines: tuple[tuple[Ring, ...], ...] | None = None  # each community's, from `region.map`
    excluded: tuple[Excluded, ...] | None = None
    flows: tuple[tuple[Integer, Integer, NonNegative], ...] | None = None  # community, school and pupils
    changes: tuple[Change, ...] | None = None
    community_coordinates: Coordinates | None = None
    school_coordinates: Coordinates | None = None
    notes: tuple[str, ...] = ()  # what its owner was told as the tables were read

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.amenity or not self.quality:
            raise ValueError("needs at least one community and one school")
        self._check_lengths(
            "amenity", "capacity", "district", "community_names", "price", "income", "outlines"
        )
        self._check_lengths("quality", "school_names", "enrollment", "spending", "need")
        self._check_lengths("quality", "aid", "tax_base", "levy", "level", "enrollment_trend")
        self._check_lengths("amenity", "community_coordinates")
        self._check_lengths("quality", "school_coordinates")
        self._check_tables()
        check_region_size(len(self.amenity), sum(self.capacity))
        if max(self.district) >= len(self.quality):
            raise ValueError(
                f"district names school {max(self.district)}, but quality lists only "
                f"{len(self.quality)} schools (they count from 0)"
            )
        for community, school, _ in self.flows or ():
            if not (0 <= community < len(self.amenity) and 0 <= school < len(self.quality)):
                raise ValueError(f"flows has community {community} and school {school}, which count from 0")
        if self.redraw and (self.enrollment or self.price):
            raise ValueError("redraw replaces amenities and qualities, so it is not for a real region")
        if self.quality_scale and self.quality_scale[0] == self.quality_scale[1]:
            raise ValueError("quality_scale needs two different ends")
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
            if isinstance(values, tuple) and len(values) != expected:
                raise ValueError(f"{name} has {len(values)} values but {leader} has {expected}")

    def _check_tables(self) -> None:
        for table in ("shares", "table"):
            for name, values in getattr(self, table).items():
                if len(values) != len(self.quality):
                    raise ValueError(
                        f"{table}.{name} has {len(values)} values but quality has {len(self.quality)}"
                    )
        if self.history is not None:
            years = self.history.years
            if not years or any(first >= second for first, second in pairwise(years)):
                raise ValueError("history.years should be in rising order")
            for name, rows in self.history.columns().items():
                if len(rows) != len(years) or any(len(row) != len(self.quality) for row in rows):
                    raise ValueError(f"history.{name} needs a value for each year and school")

    @property
    def schools_without_zone(self) -> list[int]:
        """Magnets, charters and private schools."""
        return sorted(set(range(len(self.quality))) - set(self.district))

    @property
    def has_aid(self) -> bool:
        """Whether its places raise their own money, so that a policy allocates only the state's aid."""
        return self.aid is not None and not self.pooled

    @property
    def need_gaps(self) -> tuple[str, ...]:
        """The schools whose need is filled in, where others have theirs."""
        return tuple(
            name for name, need in zip(self.school_names, self.need or (), strict=False) if need is None
        )

    @property
    def has_scores(self) -> bool:
        """If not, `quality` is a stand-in, and only changes in it mean anything."""
        return len(self.unscored) < len(self.quality)

    @property
    def tells_poor_from_rich(self) -> bool:
        """Whether some column says where poor pupils live."""
        return any(column is not None for column in (self.need, self.income, self.price))

    @property
    def score_scale(self) -> tuple[float, float]:
        """The user's score is the first of these plus quality times the second."""
        worst, best = self.quality_scale or (0.0, 1.0)
        return worst, best - worst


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


def position(place: str | int, names: Sequence[str], key: str) -> int:
    if isinstance(place, str) and place not in names:
        raise InputError(f"{key}: there is no '{place}'.{suggestion(place, names)}")
    if not isinstance(place, str) and not 0 <= place < len(names):
        raise InputError(f"{key}: {place} should be a name, or a number from 0 to {len(names) - 1}.")
    return names.index(place) if isinstance(place, str) else place
