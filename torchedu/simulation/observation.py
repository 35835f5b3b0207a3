"""What the government sees before it allocates."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchedu.economics.census import NOBODY, all_stages, by_school, enrolled, group
from torchedu.economics.demography import ENTRANTS
from torchedu.economics.schools import current_need, peer_ability
from torchedu.economics.welfare import poorest_pupils
from torchedu.simulation.model import Model
from torchedu.simulation.state import State
from torchedu.support.devices import at_full_precision
from torchedu.tasks.features import raw_features, standardised

Observation = Mapping[str, Tensor]

PAPER_KEYS = ("quality", "occupancy", "income", "ability", "entry_group")
_JOINED = (*PAPER_KEYS, "enrollment", "entrants", "peers", "last_allocation", "year")
_BY_COMMUNITY = ("occupancy", "income", "ability", "amenity", "prices")
_ALWAYS = (*_JOINED, "observation", "last_enrollment", "pooled_welfare")
ALL_KEYS = (*_ALWAYS, "need", "amenity", "tax_base", "poor", "prices", "schools")


def observation_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """The shape of each tensor of an observation after the batch, in their order."""
    scenario, schools = model.scenario, model.num_schools
    present = {
        "need": scenario.anchored,
        "amenity": scenario.region.redraw,
        "tax_base": scenario.is_aid_region,
        **dict.fromkeys(("poor", "prices"), scenario.government.poorest_share is not None),
    }
    extra = [key for key, is_present in present.items() if is_present]
    sizes = dict.fromkeys([*_ALWAYS, *extra], schools) | {"entry_group": 3, "year": 1, "pooled_welfare": 1}
    sizes |= {key: model.num_communities for key in _BY_COMMUNITY if key in sizes}
    sizes["observation"] = sum(sizes[key] for key in (*_JOINED, *extra))
    shapes: dict[str, tuple[int, ...]] = {key: (size,) for key, size in sizes.items()}
    if model.task is not None:
        features = len(model.task.features)
        shapes |= {"observation": (schools * features,), "schools": (schools, features)}
    return shapes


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
    p, schools = model.parameters_with(state.drawn), state.schools
    totals, trend, units = state.totals, p.rolls_in(state.year), p.capacity.sum(1, keepdim=True)
    entering = totals[:, ENTRANTS]
    residents, pupils = group(all_stages(totals)), enrolled(p, totals, trend)
    entrants, (number, traits, _) = by_school(p, entering)[..., 0], entering.sum(1).split([1, 2, 1], 1)
    observation = {
        "quality": schools.quality.clone(),
        "occupancy": residents.number / p.capacity,
        "income": residents.mean_income(),
        "ability": residents.mean_ability(),
        "entry_group": torch.cat([number / units, traits / number.clamp_min(NOBODY)], 1),
        "enrollment": pupils.number.clone(),
        "entrants": entrants.clone() if trend is None else entrants * trend,
        "peers": peer_ability(p, schools, pupils).clone(),
        "last_allocation": schools.allocation.clone(),
        "year": state.year[:, None].to(model.dtype),
    }
    extra: dict[str, Any] = {}
    if p.scenario.anchored:
        extra["need"] = current_need(p, pupils, state.year)
    if p.scenario.region.redraw:
        extra["amenity"] = p.amenity.expand_as(residents.number).clone()
    if schools.taxes is not None:
        extra["tax_base"] = schools.taxes.next_base / p.initial_tax_base
    if p.scenario.government.poorest_share is not None:
        extra["poor"] = poorest_pupils(p, state.census, trend) / pupils.number.clamp_min(NOBODY)
        extra["prices"] = state.prices / p.income.mean()
    per_school = units / model.num_schools
    scales: dict[str, Tensor | int] = {
        "enrollment": per_school,
        "entrants": per_school,
        "year": model.horizon,
    }
    joined = torch.cat(
        [value / scales[key] if key in scales else value for key, value in (observation | extra).items()], 1
    )
    observation |= {
        "observation": joined,
        "last_enrollment": schools.enrollment.clone(),
        "pooled_welfare": schools.pooled_quality[:, None].clone(),
        **extra,
    }
    if model.task is None or state.of_task is None:
        return observation
    features = raw_features(model.task.features, p, observation, state.of_task.last_quality)
    return observation | standardised(model.task, features)
