"""Turns the three ways of giving a region (lists, a random draw, files) into lists."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from torchedu.errors import InputError
from torchedu.scenario.schema import Integer, Section, check_region_size

DRAW_KEYS = frozenset({"num_communities", "num_schools", "seed"})
FILE_KEYS = frozenset({"communities", "schools", "quality_scale"})

PAPER_REGION = {
    "amenity": [0.77, 0.44, 0.86, 0.70, 0.09, 0.98, 0.76, 0.79, 0.13, 0.45, 0.37, 0.93],
    "capacity": 100,
    "district": [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3],
    "quality": [0.62, 0.76, 0.45, 0.28],
}


class RandomRegion(Section):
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
            "amenity": generator.uniform(0, 1, communities).tolist(),
            "district": [index * schools // communities for index in range(communities)],
            "quality": generator.uniform(0.1, 0.9, schools).tolist(),
        }


def merge_region(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Lay `later` keys over `earlier` ones. A draw or files replace a region given in another way."""
    if DRAW_KEYS & later.keys() and FILE_KEYS & later.keys():
        raise InputError("region: give either files or a random draw (num_communities, seed), not both.")
    for keys in (DRAW_KEYS, FILE_KEYS):
        if keys & later.keys() and not keys & earlier.keys():
            one_capacity = keys is DRAW_KEYS and isinstance(earlier.get("capacity"), int)
            earlier = {"capacity": earlier["capacity"]} if one_capacity else {}
    return {**earlier, **later}


def complete_lists(lists: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in what `lists` leaves out: the paper's values, a capacity for each community, and names."""
    region = {**PAPER_REGION, **lists}
    for key in ("amenity", "quality"):
        if not isinstance(region[key], list | tuple):
            raise InputError(f"region.{key}: should be a list such as [0.5, 0.7] (got {region[key]!r}).")
    communities, schools = len(region["amenity"]), len(region["quality"])
    if not isinstance(region["capacity"], list | tuple):
        region["capacity"] = [region["capacity"]] * communities
    region.setdefault("community_names", [f"Community {index + 1}" for index in range(communities)])
    region.setdefault("school_names", [f"School {index + 1}" for index in range(schools)])
    return region
