"""What the government sees at the start of a year, before it allocates and before households sort."""

from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor

from torchedu.simulation.census import Group
from torchedu.simulation.model import CONTINUING, ENTRANTS, Model
from torchedu.simulation.outcome import Schools
from torchedu.simulation.schools import peer_ability

Observation = Mapping[str, Tensor]

PAPER_KEYS = ("quality", "occupancy", "income", "ability", "entry_group")


class State(Protocol):
    """The part of the state that both simulators have."""

    @property
    def year(self) -> Tensor: ...
    @property
    def schools(self) -> Schools: ...
    @property
    def census(self) -> Tensor: ...


def observe(model: Model, state: State) -> dict[str, Tensor]:
    """Tensors [B, n], free of money units. `observation` is all the others, scaled and joined."""
    totals = state.census @ model.trait_values.T
    residents = Group(*totals.sum(1).unbind(-1))
    entry_group = Group(*totals[:, ENTRANTS].sum(1).unbind(-1))
    entrants = totals[:, ENTRANTS, :, 0] @ model.catchment.T
    pupils = Group(*(model.catchment @ (totals[:, CONTINUING] + totals[:, ENTRANTS])).unbind(-1))
    units = model.capacity.sum()
    observation = {
        "quality": state.schools.quality,
        "occupancy": residents.number / model.capacity,
        "income": residents.mean_income(),
        "ability": residents.mean_ability(),
        "entry_group": torch.stack(
            [entry_group.number / units, entry_group.mean_income(), entry_group.mean_ability()], 1
        ),
        "enrollment": pupils.number,
        "entrants": entrants,
        "peers": peer_ability(model, state.schools, pupils),
        "last_allocation": state.schools.allocation,
        "year": state.year[:, None].to(model.dtype),
    }
    per_school = units / model.num_schools
    scales: dict[str, Tensor | int] = {
        "enrollment": per_school,
        "entrants": per_school,
        "year": model.horizon,
    }
    joined = torch.cat(
        [value / scales[key] if key in scales else value for key, value in observation.items()], 1
    )
    return {**observation, "observation": joined}
