"""Turns the three ways of giving a region (lists, a random draw, files) into lists."""

import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from torchedu.errors import DataWarning, InputError, suggestion
from torchedu.scenario.places import Region, check_region_size
from torchedu.support.fields import ConfigSection, Integer
from torchedu.tables.header import identifier

DRAW_KEYS = frozenset({"num_communities", "num_schools", "seed"})
FILE_KEYS = frozenset({"communities", "schools", "columns", "units", "exclude", "zoned_level"})

# The ranges of a drawn region, from the paper's parameter table.
AMENITY_RANGE, QUALITY_RANGE = (0.0, 1.0), (0.1, 0.9)

PAPER_REGION = {
    "amenity": [0.77, 0.44, 0.86, 0.70, 0.09, 0.98, 0.76, 0.79, 0.13, 0.45, 0.37, 0.93],
    "capacity": 100,
    "district": [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3],
    "quality": [0.62, 0.76, 0.45, 0.28],
}


class RandomRegion(ConfigSection):
    """A region drawn as in the paper's parameter table, with consecutive communities to a school."""

    num_communities: Annotated[Integer, Field(ge=1)] = 12
    num_schools: Annotated[Integer, Field(ge=1)] = 4
    seed: Annotated[Integer, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_region_size(self.num_communities, 0)
        if self.num_schools > self.num_communities:
            raise ValueError(
                f"{self.num_schools} schools in {self.num_communities} communities "
                "leave a school with no community"
            )
        return self

    def lists(self) -> dict[str, Any]:
        generator = np.random.default_rng(self.seed)
        communities, schools = self.num_communities, self.num_schools
        return {
            "amenity": generator.uniform(*AMENITY_RANGE, communities).tolist(),
            "district": [index * schools // communities for index in range(communities)],
            "quality": generator.uniform(*QUALITY_RANGE, schools).tolist(),
        }


def merge_region(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Lay `later` keys over `earlier` ones. A draw or files replace a region given in another way."""
    if DRAW_KEYS & later.keys() and FILE_KEYS & later.keys():
        raise InputError("region: give either files or a random draw (num_communities, seed), not both.")
    if DRAW_KEYS & later.keys() and not DRAW_KEYS & earlier.keys():
        earlier = _shape_to_redraw(earlier, later)
    elif FILE_KEYS & later.keys() and not FILE_KEYS & earlier.keys():
        earlier = {}
    if "price" in later:
        earlier = {key: value for key, value in earlier.items() if key != "home_value"}
    return {**earlier, **later}


def _shape_to_redraw(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """What a new draw keeps of a region given as lists: its size, homes and districts, if not overridden."""
    kept = {key: earlier[key] for key in ("capacity", "redraw") if key in earlier}
    size = {
        key: len(earlier[column])
        for key, column in (("num_communities", "amenity"), ("num_schools", "quality"))
        if isinstance(earlier.get(column), list | tuple)
    }
    unchanged = [key for key, count in size.items() if later.get(key, count) == count]
    if len(unchanged) == 2 and len(set(earlier.get("district", ()))) == size["num_schools"]:
        kept["district"] = earlier["district"]
    if isinstance(kept.get("capacity"), list | tuple) and "num_communities" not in unchanged:
        homes = kept["capacity"]
        kept["capacity"] = round(sum(homes) / max(len(homes), 1))
        if len(set(homes)) > 1 and "capacity" not in later:
            message = f"Each drawn community gets the earlier region's mean of {kept['capacity']:,} homes."
            warnings.warn(message, DataWarning, stacklevel=2)
    return kept | size


def complete_lists(lists: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in what `lists` leaves out: the paper's values, a capacity for each community, and names."""
    region = {**PAPER_REGION, **lists}
    for key in ("amenity", "quality"):
        if not isinstance(region[key], list | tuple):
            raise InputError(f"region.{key}: should be a list such as [0.5, 0.7] (got {region[key]!r}).")
    communities, schools = len(region["amenity"]), len(region["quality"])
    if not isinstance(region["capacity"], list | tuple):
        region["capacity"] = [region["capacity"]] * communities
    if region.get("home_value") is not None:
        try:
            values = np.array(region["home_value"], dtype=float)
            region["price"] = (
                values * region.get("user_cost", Region.model_fields["user_cost"].default)
            ).tolist()
        except (TypeError, ValueError):
            raise InputError(
                "region.home_value should be a list of numbers, and user_cost a number."
            ) from None
    if isinstance(header := region.get("enrollment_trend"), str):
        columns = region.get("table", {})
        if identifier(header) not in columns:
            raise InputError(
                f"region.enrollment_trend: there is no column '{header}'.{suggestion(header, columns)}"
            )
        region["enrollment_trend"] = columns[identifier(header)]
    region.setdefault("community_names", [f"Community {index + 1}" for index in range(communities)])
    region.setdefault("school_names", [f"School {index + 1}" for index in range(schools)])
    return region
