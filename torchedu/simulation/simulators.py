"""The two simulators: the pure steps, with their padding, their checks and the CPU's fast path."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchedu.batching import map_tensors, put_rows, take_rows
from torchedu.randomness import episode_keys
from torchedu.simulation import checks, memory, relaxed, sampled
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation, observe
from torchedu.simulation.outcome import Outcome
from torchedu.simulation.relaxed import RelaxedState
from torchedu.simulation.sampled import Moves, SampledState
from torchedu.simulation.sorting import Padding

Policy = Callable[[Observation], Tensor]

_MOST_FUSED_COMMUNITIES = 64  # the fused loop's work is choosers x communities
_MOST_FUSED_UNITS = 8_000
_BYTES_PER_CPU_CHUNK = 400_000_000  # past this, tensors fall out of the cache


class Simulator(Protocol):
    model: Model

    def reset(self, episodes: int | Sequence[int] | Tensor, seed: int = 0) -> Any: ...
    def step(self, state: Any, action: Tensor) -> tuple[Any, Outcome]: ...


class SampledSimulator:
    """The model itself, with individual households, rationing and noise.

    `fused=False` keeps a CPU on the tensor code, which a GPU and a large region always use.
    """

    def __init__(self, model: Model, fused: bool = True) -> None:
        self.model = model
        self._units = sum(model.scenario.region.capacity)
        small = model.num_communities <= _MOST_FUSED_COMMUNITIES and self._units <= _MOST_FUSED_UNITS
        suits_cpu = model.device.type == "cpu" and small and model.scenario.market.solver == "newton"
        self.fused = fused and suits_cpu and _load_fused() is not None
        self._next_padding: tuple[Tensor, Padding] | None = None

    def reset(self, episodes: int | Sequence[int] | Tensor, seed: int = 0) -> SampledState:
        """Start the numbered `episodes` of `seed`; a count stands for the first so many."""
        numbers = _episode_numbers(self.model, episodes)
        needed = len(numbers) * memory.sampled_bytes(self.model)
        memory.require_memory(self.model, needed, f"{len(numbers):,} regions of {self._units:,} units")
        return self._in_chunks(
            lambda keys: sampled.reset(self.model, keys), episode_keys(seed, numbers), len(numbers)
        )

    def step(self, state: SampledState, action: Tensor) -> tuple[SampledState, Outcome]:
        """One year under the budget shares `action` [B, K]. `state` is left as it was."""
        shares, valid = checks.as_shares(self.model, action, len(state.year))
        following, outcome = sampled.finish_year(self.model, state, shares, self.move_households(state))
        faults = checks.fault_counts(self.model, valid, outcome)
        if self.fused:
            counts = faults.tolist()
        else:
            *counts, entrants, in_migrants = torch.cat(
                [faults, sampled.cohort_sizes(self.model, following)]
            ).tolist()
            self._next_padding = following.year, Padding(entrants, in_migrants)
        checks.report_faults(self.model, counts, state, action, outcome)
        return following, outcome

    @torch.no_grad()
    def move_households(self, state: SampledState) -> Moves:
        if not self.fused:
            return self._move_on_tensors(state)
        moves: Moves = _load_fused()(self.model, state)
        refused = moves.sorting.residual.isinf().nonzero()[:, 0]
        return (
            put_rows(moves, refused, self._move_on_tensors(take_rows(state, refused)))
            if len(refused)
            else moves
        )

    def _move_on_tensors(self, state: SampledState) -> Moves:
        # The last step's read of the device already told the padding of the state that it returned.
        if self._next_padding is not None and self._next_padding[0] is state.year:
            padding = self._next_padding[1]
        else:
            padding = Padding(*sampled.cohort_sizes(self.model, state).tolist())
        return self._in_chunks(
            lambda rows: sampled.move_households(self.model, rows, padding), state, len(state.year)
        )

    def _in_chunks(self, function: Callable[[Any], Any], rows: Any, batch: int) -> Any:
        size = (
            max(_BYTES_PER_CPU_CHUNK // memory.sampled_bytes(self.model), 1)
            if self.model.device.type == "cpu"
            else batch
        )
        if batch <= size:
            return function(rows)
        chunks = (slice(start, start + size) for start in range(0, batch, size))
        parts = [function(map_tensors(lambda tensor, chunk=chunk: tensor[chunk], rows)) for chunk in chunks]
        return map_tensors(lambda *pieces: torch.cat(pieces), *parts)


class RelaxedSimulator:
    """The differentiable model, in which households are masses and go where they are expected to.

    With `sampled_demography`, every year takes its values from a sampled episode under the same
    allocations, and only the gradients come from the expected flows.
    """

    def __init__(self, model: Model, sampled_demography: bool = False) -> None:
        self.model = model
        self._sampled = SampledSimulator(model) if sampled_demography else None

    def reset(self, episodes: int | Sequence[int] | Tensor = 1, seed: int = 0) -> RelaxedState:
        """The scenario's expected start or, with sampled demography, that of the numbered `episodes`."""
        if self._sampled is not None:
            return self.start_from(self._sampled.reset(episodes, seed))
        return relaxed.reset(self.model, len(_episode_numbers(self.model, episodes)))

    def start_from(self, state: SampledState) -> RelaxedState:
        """Carry on from any sampled state."""
        return relaxed.from_sampled(self.model, state)._replace(
            episode=None if self._sampled is None else state
        )

    def step(self, state: RelaxedState, action: Tensor) -> tuple[RelaxedState, Outcome]:
        """One year under the budget shares `action` [B, K]. `state` is left as it was."""
        shares, valid = checks.as_shares(self.model, action, len(state.year))
        if self._sampled is None or state.episode is None:
            following, outcome = relaxed.step(self.model, state, shares)
        else:
            moves = self._sampled.move_households(state.episode)
            following, outcome = relaxed.step_along(self.model, state, shares, state.episode, moves)
        checks.report_faults(
            self.model, checks.fault_counts(self.model, valid, outcome).tolist(), state, action, outcome
        )
        return following, outcome


def simulate(simulator: Simulator, policy: Policy, state: Any = None) -> Iterator[Outcome]:
    """Each year's outcome under `policy`, from `state` (by default one new episode) to the horizon."""
    state = simulator.reset(1) if state is None else state
    for _ in range(simulator.model.horizon - int(state.year.max())):
        state, outcome = simulator.step(state, policy(observe(simulator.model, state)))
        yield outcome


def discounted_return(simulator: Simulator, policy: Policy, state: Any = None) -> Tensor:
    """The return [B] of `simulate`, discounted to its first year."""
    discount = simulator.model.scenario.government.discount
    rewards = [
        discount**year * outcome.reward.double()
        for year, outcome in enumerate(simulate(simulator, policy, state))
    ]
    return torch.stack(rewards).sum(0)


def _episode_numbers(model: Model, episodes: int | Sequence[int] | Tensor) -> Tensor:
    return (
        torch.arange(episodes, device=model.device)
        if isinstance(episodes, int)
        else torch.as_tensor(episodes, device=model.device)
    )


@functools.cache
def _load_fused() -> Any:
    try:
        from torchedu.simulation.fused.launch import move_households
    except (ImportError, RuntimeError) as error:  # numba is missing, or has nowhere to cache its code
        warnings.warn(
            f"The compiled CPU loop is unavailable ({error}); using the slower tensor code.", stacklevel=3
        )
        return None
    return move_households
