"""What the government sees before it allocates."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchedu.economics.census import NOBODY, all_stages, by_school, group
from torchedu.economics.demography import ENTRANTS
from torchedu.economics.parameters import Parameters
from torchedu.scenario.schema import Scenario
from torchedu.simulation.model import Model
from torchedu.simulation.state import State
from torchedu.support.batching import named_tensors
from torchedu.support.devices import at_full_precision
from torchedu.tasks.features import raw_features, standardised

Observation = Mapping[str, Tensor]

PAPER_KEYS = ("quality", "occupancy", "income", "ability", "entry_group")
_JOINED = (*PAPER_KEYS, "enrollment", "entrants", "peers", "last_allocation", "year")
_BY_COMMUNITY = ("occupancy", "income", "ability", "amenity", "prices")
_ALWAYS = (*_JOINED, "observation", "last_enrollment", "pooled_welfare")
_EXTRAS: dict[str, Callable[[Parameters, Any], Tensor]] = {
    "need": lambda p, state: state.pupils.need.clone(),
    "amenity": lambda p, state: p.amenity.expand_as(state.prices).clone(),
    "tax_base": lambda p, state: state.schools.taxes.next_base / p.accounts.initial_tax_base,
    "poor": lambda p, state: state.pupils.poorest / state.pupils.number.clamp_min(NOBODY),
    "prices": lambda p, state: state.prices / p.income.mean(),
}
ALL_KEYS = (*_ALWAYS, *_EXTRAS, "schools")


def _extra_keys(scenario: Scenario) -> list[str]:
    shown = {"need": scenario.anchored, "amenity": scenario.region.redraw, "tax_base": scenario.is_aid_region}
    shown |= dict.fromkeys(("poor", "prices"), scenario.government.poorest_share is not None)
    return [key for key in shown if shown[key]]


def observation_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """The shape of each tensor of an observation after the batch, in their order."""
    schools, extra = model.num_schools, _extra_keys(model.scenario)
    sizes = dict.fromkeys([*_ALWAYS, *extra], schools) | {"entry_group": 3, "year": 1, "pooled_welfare": 1}
    sizes |= {key: model.num_communities for key in _BY_COMMUNITY if key in sizes}
    sizes["observation"] = sum(sizes[key] for key in (*_JOINED, *extra))
    shapes: dict[str, tuple[int, ...]] = {key: (size,) for key, size in sizes.items()}
    if task := model.task:
        shapes |= {"observation": (schools * len(task.features),), "schools": (schools, len(task.features))}
    own = {key: (math.prod(shape),) for key, shape in instrument_shapes(model).items()}
    return shapes | {"observation": (shapes["observation"][0] + sum(size for (size,) in own.values()),)} | own


def instrument_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """Of each part of their states. They are observed flat, both by name and at the end of "observation"."""
    return {
        f"{x.name}.{part}": shape for x in model.economics.instruments for part, shape in x.shapes.items()
    }


@at_full_precision
def observe(model: Model, state: State) -> dict[str, Tensor]:
    """What a policy sees of a state.

    Args:
        model: the `Model` that is simulated.
        state: what a simulator's `reset` or `step` gave.

    Returns:
        Tensors [B, n] by name, free of money units, which docs/api.md lists. Editing them changes nothing in
        the state.
    """
    p, schools, pupils = model.parameters_with(state.drawn), state.schools, state.pupils
    residents, entering = group(all_stages(state.totals)), state.totals[:, ENTRANTS]
    units = p.capacity.sum(1, keepdim=True)
    entrants = by_school(p, entering)[..., 0] if pupils.entrants is None else pupils.entrants
    number, traits, _ = entering.sum(1).split([1, 2, 1], 1)
    observation = {
        "quality": p.on_scale(schools.quality).clone(),
        "occupancy": residents.number / p.capacity,
        "income": residents.mean_income(),
        "ability": residents.mean_ability(),
        "entry_group": torch.cat([number / units, traits / number.clamp_min(NOBODY)], 1),
        "enrollment": pupils.number.clone(),
        "entrants": entrants.clone() if pupils.trend is None else entrants * pupils.trend,
        "peers": pupils.peers.clone(),
        "last_allocation": schools.allocation.clone(),
        "year": state.year[:, None].to(model.dtype),
    }
    extra = {key: _EXTRAS[key](p, state) for key in _extra_keys(p.scenario)}
    beside = {"last_enrollment": schools.enrollment.clone()}
    if "pooled" in state.controls:
        beside["pooled_welfare"] = state.controls["pooled"].welfare.clone()
    if task := model.task:
        features = raw_features(task.features, p, observation | beside | extra, schools.last_quality)
        joined = standardised(task, features, p.feature_scales)
    else:
        scales: Any = dict.fromkeys(("enrollment", "entrants"), units / model.num_schools)
        scales["year"] = model.horizon
        parts = [x / scales[key] if key in scales else x for key, x in (observation | extra).items()]
        joined = {"observation": torch.cat(parts, 1)}
    own = {key: x.reshape(len(x), -1).clone() for key, x in named_tensors(state.instruments).items()}
    vector = torch.cat([joined.pop("observation"), *own.values()], 1) if own else joined.pop("observation")
    return observation | {"observation": vector} | beside | extra | joined | own
