"""The sampled engine on tensors, for any device. It defines what the other engines must match."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchedu.economics import demography
from torchedu.economics.census import summarise, vacant_units
from torchedu.economics.demography import ENTRANTS
from torchedu.economics.parameters import Parameters
from torchedu.economics.steady_state import SteadyState, region_sizes
from torchedu.economics.tastes import Tastes
from torchedu.simulation import memory
from torchedu.simulation.engines import households as people
from torchedu.simulation.engines import sorting
from torchedu.simulation.engines.sorting import Padding
from torchedu.simulation.model import Model
from torchedu.simulation.state import Households, State
from torchedu.support.batching import indicator, map_tensors, take_rows
from torchedu.support.derivatives import is_tracked, warns_if_differentiated
from torchedu.support.randomness import split_key, split_keys

_BYTES_PER_CPU_CHUNK = 400_000_000  # past this, tensors fall out of the cache
_NO_GRADIENT = (
    "This gradient leaves out how families and house prices respond, as sampled choices have no derivative. "
    "Use RelaxedSimulator or RelaxedEducationEnv."
)


class Aged(NamedTuple):
    """The households a year on."""

    households: Households
    census: Tensor
    totals: Tensor
    counts: Tensor  # [B, 2] how many departed and how many are left


class TensorEngine:
    name, order = "tensor", 2
    clear_table: Any = None
    passes: Any = None

    def __init__(self, model: Model) -> None:
        self.model = model
        self.samplers = people.Samplers.build(model.parameters)
        self.listed = sorting.lists_entrants(model.parameters)
        self._resolution = sorting.float32_resolution(model)
        self._chunk = max(_BYTES_PER_CPU_CHUNK // memory.sampled_bytes(model), 1)

    def populate(self, today: Parameters, steady: SteadyState | None, key: Tensor) -> tuple[Tensor, Any, Any]:
        p, key = self.model.parameters, split_key(key, -1)

        def settle(today: Parameters, key: Tensor, shares: Any) -> tuple[Tensor, Households]:
            part = SteadyState._make((*shares, region_sizes(p)))
            households = people.todays_households(today, self.samplers, part, key)
            return people.take_census(p, households), households

        job: Any = (self._populate, p, key) if steady is None else (settle, today, key, steady[:-1])
        census, households = self._in_chunks(*job)
        return census, households, None

    def _populate(self, p: Parameters, key: Tensor) -> tuple[Tensor, Households]:
        households = people.evenly_aged_households(p, self.samplers, key)
        return people.take_census(p, households), households

    def sort(self, p: Parameters, state: State, tastes: Tastes) -> State:
        influences = (*tastes, p.temperature, p.moving_cost, p.price_floor)
        if not is_tracked((influences, state.prices)):
            return self._sort(p, state, tastes)
        sorted_ = self._sort(p.detach(), *map_tensors(Tensor.detach, (state, tastes)))
        omitted = warns_if_differentiated(sum(x.sum() for x in influences), _NO_GRADIENT)  # type: ignore[arg-type]
        return sorted_._replace(**{x: getattr(sorted_, x) + omitted for x in ("census", "totals", "prices")})

    def _sort(self, p: Parameters, state: State, tastes: Tastes) -> State:
        tastes = map_tensors(lambda part: part.expand(len(state.year), *part.shape[1:]), tastes)
        return self._in_chunks(self._sort_rows, p, state, tastes)

    def _sort_rows(self, p: Parameters, state: State, tastes: Tastes) -> State:
        assert state.households is not None
        padding = Padding(*cohort_sizes(state).amax(0).clamp_min(1).tolist())
        newcomers_key, key = split_keys(split_key(state.key, state.year), 2)
        vacancies = vacant_units(p, state.totals)
        cohort = sorting.gather_cohort(
            p, self.samplers, state.households, state.arrivals, padding, newcomers_key
        )
        home, solution = sorting.sort_cohort(
            p, cohort, padding.entrants, tastes, vacancies, state.prices, key, self.listed, self._resolution
        )
        members = cohort.members._replace(home=home.short())
        households = map_tensors(lambda old, new: old.scatter(1, cohort.slot, new), state.households, members)
        census = people.take_census(p, members)
        census[:, :ENTRANTS] += state.census[:, :ENTRANTS]
        return state._replace(
            census=census,
            totals=summarise(p, census),
            prices=solution.prices,
            vacancies=vacancies,
            residual=solution.residual,
            iterations=solution.iterations,
            households=households,
        )

    def count_entrants(self, p: Parameters, sorted_: State) -> Tensor:
        assert sorted_.households is not None
        counts, total = people.count_entrants(p, sorted_.households), sorted_.totals
        # The totals carry the warning about gradients.
        return counts + (total - total.detach()).sum() if is_tracked(total) else counts

    def turn_over(self, p: Parameters, state: State) -> State:
        households, census, totals, counts = self._age(p, state)
        departures, present = counts.unbind(1)
        arrivals = demography.in_migrants(p.scenario.population, departures, p.capacity.sum(1) - present)
        return state._replace(
            households=households, census=census, totals=totals, arrivals=arrivals.round().long()
        )

    def _age(self, p: Parameters, state: State) -> Aged:
        return self._in_chunks(_age_rows, p, state.households)

    def _in_chunks(self, function: Callable[..., Any], p: Parameters, *rows: Any) -> Any:
        batch = len(rows[0] if isinstance(rows[0], Tensor) else rows[0][0])
        if batch <= self._chunk or self.model.device.type != "cpu":
            return function(p, *rows)
        chunks = torch.arange(batch, device="cpu").split(self._chunk)
        parts = [function(p.rows(index), *take_rows(rows, index)) for index in chunks]
        return map_tensors(lambda *pieces: torch.cat(pieces), *parts)


def _age_rows(p: Parameters, households: Households) -> Aged:
    age = households.age + 1
    departs = indicator(Tensor.eq_, age, households.departure_age)
    households = households._replace(age=age, home=torch.maximum(households.home, departs * len(p.district)))
    counts = torch.stack([flags.sum(1, dtype=torch.int32) for flags in (departs, households.present())], 1)
    census = people.take_census(p, households)
    return Aged(households, census, summarise(p, census), counts.double())


def cohort_sizes(state: State) -> Tensor:
    """[B, 2] the entrants and the in-migrants of the next market."""
    return torch.stack([state.totals[:, ENTRANTS, :, 0].sum(1).long(), state.arrivals], 1)
