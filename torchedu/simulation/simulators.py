"""The two simulators: the year on an engine, with its checks."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchedu.economics.outcome import Outcome
from torchedu.economics.parameters import parameter_name
from torchedu.errors import InputError
from torchedu.simulation import checks, memory
from torchedu.simulation.engines.compiled import CompiledStep
from torchedu.simulation.engines.households import as_masses, with_new_futures
from torchedu.simulation.engines.relaxed import FollowingEngine, RelaxedEngine
from torchedu.simulation.engines.selection import load_fused, select, why_not_fused
from torchedu.simulation.engines.tensor import TensorEngine
from torchedu.simulation.growth import GrowthWatch
from torchedu.simulation.model import Model, engine_name, engine_on
from torchedu.simulation.observation import Observation, observe
from torchedu.simulation.stages.attend import counted
from torchedu.simulation.state import Engine, State
from torchedu.simulation.year import first_year, year
from torchedu.support.batching import map_tensors
from torchedu.support.deferred import are_checks_put_off, constant
from torchedu.support.derivatives import is_tracked
from torchedu.support.devices import at_full_precision
from torchedu.support.randomness import episode_keys, split_key

# On tensors, jobs of up to these sizes take less time than compiling does.
_FEW_COMMUNITIES, _FEW_HOME_YEARS = 100, 1.5e8

Policy = Callable[[Observation], Tensor]
Episodes = int | Sequence[int] | Tensor


class Simulator:
    """A model and the engine that moves its households."""

    fused = False

    def __init__(self, model: Model, engine: Engine, replays: bool = False) -> None:
        self.model, self.engine = model, engine
        self.compiled = CompiledStep(model.horizon) if replays else None

    def to(self, device: torch.device) -> "Simulator":
        """The same simulator on another device."""
        raise NotImplementedError

    def require_room_for(self, regions: int) -> None:
        sampled = not isinstance(self.engine, RelaxedEngine)
        each = memory.sampled_bytes(self.model) if sampled else memory.gradient_bytes(self.model, 1)
        units = sum(self.model.scenario.region.capacity)
        memory.require_memory(self.model, regions * each, f"{regions:,} regions of {units:,} units")

    def sparing_threads(self, regions: int) -> contextlib.nullcontext[None]:
        """A context that does nothing. It is kept for programs written against 0.2.0."""
        return contextlib.nullcontext()

    @at_full_precision
    def reset(self, episodes: Episodes = 1, seed: int | None = 0) -> State:
        """Start some episodes. An episode has the same drawn parameters in either simulator.

        Args:
            episodes: their numbers, or a count that stands for the first so many.
            seed: of the episodes.

        Returns:
            The state at year 0, with a row for each episode.

        Raises:
            InputError: if there are none, or more than fit in memory.
        """
        self.check()
        key = self._keys(episodes, seed)
        key = key if self.model.task is None else self.model.task.episode_keys(key)
        return first_year(self.model, self.engine, key, self.model.draw(key))

    @at_full_precision
    def reset_at(self, positions: Any, seed: int = 0) -> State:
        """As `reset`, with each uncertain key at a place in its range: [B, keys], from 0 to 1."""
        places = torch.as_tensor(positions, dtype=torch.float64, device=self.model.device).T[:, :, None]
        ranges = zip(self.model.scenario.uncertainty.items(), places, strict=True)
        values = {parameter_name(key): low + (high - low) * place for (key, (low, high)), place in ranges}
        key = self._keys(len(positions), seed)
        return first_year(self.model, self.engine, key, self.model.anchored_at(values))

    @at_full_precision
    def step(
        self, state: State, action: Tensor, instruments: Mapping[str, Tensor] | None = None
    ) -> tuple[State, Outcome]:
        """Play one year.

        Args:
            state: what `reset` or `step` gave. It is left unchanged.
            action: [B, K] budget shares, which are not negative and sum to one. K more columns for
                each of the model's instruments may follow, in the order of their names.
            instruments: those actions [B, K] by name instead. Each is clipped to [-1, 1], or else is 0.

        Returns:
            The next state and the year's outcome.

        Raises:
            InputError: if the action is not such shares, or an instrument is unknown or costs too much.
            NumericalError: if the simulation gives NaN or infinity.

        Warns:
            ConvergenceWarning: if a housing market did not clear.
        """
        actions = checks.instrument_actions(self.model, action, instruments, len(state.year))
        return self.replayed(self._checked_step, state, *actions)

    def replayed(self, step: Callable[..., Any], state: State, action: Tensor, *others: Any) -> Any:
        """Calls `step`: from a graph under the engine "compiled", unless a gradient is wanted."""
        if self.compiled is None or not isinstance(action, Tensor) or are_checks_put_off():
            return step(state, action, *others)
        if is_tracked((state, action, others, self.model.parameters.by_row())):
            return step(state, action, *others)
        return self.compiled(step, state, action.to(self.model.device), *others)

    def _checked_step(self, state: State, action: Tensor, instruments: Any) -> tuple[State, Outcome]:
        following, outcome, sound = self.unchecked_step(state, action, instruments)
        checks.report_faults(self.model, sound, action, following)
        return following, outcome

    def unchecked_step(
        self, state: State, action: Tensor, instruments: Mapping[str, Tensor] | None = None
    ) -> tuple[State, Outcome, Tensor]:
        """`step`, with the flags of `checks.soundness` in place of its errors and warnings."""
        shares, valid = checks.as_allocation(self.model, action, len(state.year))
        if (names := tuple(state.instruments or ())) != self.model.instrument_names:
            own = list(self.model.instrument_names)
            raise InputError(f"This state has the instruments {list(names)}, and the model has {own}.")
        instruments = {name: checks.clipped(name, each) for name, each in (instruments or {}).items()}
        following, outcome = year(self.model, self.engine, state, shares, instruments)
        return following, outcome, checks.soundness(self.model, valid, following, outcome.reward)

    def check(self) -> None:
        """Report the faults that the compiled engine has put off. Every other engine reports in `step`."""
        if self.compiled is not None and not are_checks_put_off():
            self.compiled.check()

    def _keys(self, episodes: Episodes, seed: int | None) -> Tensor:
        is_count = hasattr(episodes, "__index__") and not hasattr(episodes, "__len__")
        count = operator.index(episodes) if is_count else len(episodes)  # type: ignore[arg-type]
        if count < 1:
            raise InputError(f"episodes should be at least 1 (got {count}).")
        self.require_room_for(count)
        make: Any = torch.arange if is_count else torch.as_tensor
        return episode_keys(seed, make(count if is_count else episodes, device=self.model.device))


class SampledSimulator(Simulator):
    """The model itself, with individual households, rationing and noise.

    Sampled choices have no derivative, so a gradient that would need theirs raises a `GradientWarning`.

    Args:
        model: a `Model`.
        fused: False is `engine="tensor"`.
        engine: in place of the model's; see `Model.build`.

    Raises:
        InputError: if the engine is unknown, or cannot run this model.

    Examples:
        >>> simulator = torchedu.SampledSimulator(torchedu.Model.build("paper"))
        >>> state, outcome = simulator.step(simulator.reset(2, seed=1), torch.full((2, 4), 0.25))
        >>> outcome.sorting.prices.shape
        torch.Size([2, 12])
    """

    engine: TensorEngine

    def __init__(self, model: Model, fused: bool = True, *, engine: str | None = None) -> None:
        self._asked = engine_name(engine or model.engine) if fused else "tensor"
        super().__init__(model, *select(model, self._asked, relaxed=False))
        self.fused = self.engine.name == "fused"

    def to(self, device: torch.device) -> "SampledSimulator":
        """The same simulator on another device, with the same kind of engine."""
        return SampledSimulator(self.model.to(device), engine=engine_on(device, self._asked))


class RelaxedSimulator(Simulator):
    """The differentiable model, in which households are masses and go where they are expected to.

    Args:
        model: a `Model`.
        sampled_demography: take every year's values from a sampled episode under the same allocations, and
            only the gradients from the expected flows. There is then no second derivative.
        second_order: False makes a second derivative an error, and forward mode and `torch.func` faster.
        compile: has no effect, and is kept for earlier programs. On a GPU, use `captured`.

    Examples:
        >>> budget = torch.tensor(100.0, requires_grad=True)
        >>> model = torchedu.Model.build("paper").with_parameters(budget=budget)
        >>> simulator = torchedu.RelaxedSimulator(model)
        >>> state, outcome = simulator.step(simulator.reset(), torch.full((1, 4), 0.25))
        >>> bool(torch.autograd.grad(outcome.reward, budget)[0] > 0)
        True
    """

    def __init__(
        self,
        model: Model,
        sampled_demography: bool = False,
        *,
        second_order: bool = True,
        compile: bool = False,
    ) -> None:
        engine, replays = select(model, model.engine, relaxed=not sampled_demography)
        if sampled_demography:
            passes = select(model, "triton", relaxed=True).engine.passes if engine.name == "triton" else None
            engine = FollowingEngine(engine, passes)
        else:
            engine.order = 1 + second_order
        super().__init__(model, engine, replays)

    def to(self, device: torch.device) -> "RelaxedSimulator":
        """The same simulator on another device, with the same kind of engine."""
        is_following = isinstance(self.engine, FollowingEngine)
        return RelaxedSimulator(self.model.to(device), is_following, second_order=self.engine.order > 1)

    def start_from(self, state: State, seed: int | None = None, episodes: Episodes | None = None) -> State:
        """Carry on from a sampled state. Preschoolers' other traits revert to the mean for their income.

        Args:
            state: one from a `SampledSimulator` or an `EducationEnv`.
            seed: with sampled demography, draws departures and all that follows anew. None lets the state's
                own episode go on.
            episodes: the numbers of those new episodes, one for each row.

        Returns:
            The same regions as a state of this simulator.
        """
        p, households = self.model.parameters, state.households
        if households is None or state.census.shape[2:] != (len(p.district), p.trait_values.shape[1]):
            raise InputError("The state to start from should be a sampled one, of the same region and types.")
        state = map_tensors(lambda x: x.detach().to(p.income) if x.is_floating_point() else x, state)
        state = state._replace(masses=as_masses(p, households), drawn=self.model.unpinned(state.drawn))
        state = counted(self.model.parameters_with(state.drawn), state)
        if not isinstance(self.engine, FollowingEngine):
            return state._replace(households=None, arrivals=state.arrivals.to(self.model.dtype))
        if seed is None:
            return state
        key = self._keys(len(state.year) if episodes is None else episodes, seed)
        # Unlike the keys of any real episode, even under the same seed.
        key = split_key(key, -2)
        households = with_new_futures(self.engine.sampled.samplers, households, key)
        return state._replace(key=key, households=households)


def task_simulator(model: Model, relaxed: bool = False, sampled_demography: bool = False) -> Simulator:
    """The simulator that the flags ask for, unless the model's task has too many households to sample."""
    model = model.for_learners()
    if model.task is not None and model.task.is_relaxed:
        return RelaxedSimulator(model)
    if relaxed or sampled_demography:
        return RelaxedSimulator(model, sampled_demography)
    return SampledSimulator(model)


def simulate(simulator: Simulator, policy: Policy, state: Any = None) -> Iterator[Outcome]:
    """Play a policy from a state to the horizon.

    Args:
        simulator: a `SampledSimulator` or a `RelaxedSimulator`.
        policy: a function from an observation to budget shares [B, K]. `load_policy` makes one from anything
            else.
        state: where to start. None is one new episode.

    Yields:
        Each year's outcome.

    Raises:
        InputError: if the policy does not give budget shares.
        NumericalError: if the simulation gives NaN or infinity.

    Examples:
        >>> simulator = torchedu.SampledSimulator(torchedu.Model.build("paper"))
        >>> len(list(torchedu.simulate(simulator, torchedu.load_policy("equal", "paper"))))
        50
    """
    state = for_policy(simulator.reset(1) if state is None else state, policy, kept="pooled")
    watch = GrowthWatch()
    for _ in range(simulator.model.horizon - constant(state.year.max())):
        action = policy(observe(simulator.model, state))
        state, outcome = simulator.step(state, action)
        watch.add_year(action, outcome.reward)
        yield outcome
    simulator.check()


def discounted_return(simulator: Simulator, policy: Policy, state: Any = None) -> Tensor:
    """The return of a policy from a state to the horizon.

    Args:
        simulator: a `SampledSimulator` or a `RelaxedSimulator`.
        policy: a function from an observation to budget shares [B, K]. `load_policy` makes one from anything
            else.
        state: where to start. None is one new episode.

    Returns:
        The sum [B] of the rewards in float64, discounted to the first year.

    Raises:
        InputError: if the policy does not give budget shares.
        NumericalError: if the simulation gives NaN or infinity.
    """
    discount = simulator.model.scenario.government.discount
    state = for_policy(simulator.reset(1) if state is None else state, policy)
    years = enumerate(simulate(simulator, policy, state))
    return torch.stack([discount**year * outcome.reward.double() for year, outcome in years]).sum(0)


def for_policy(state: State, policy: Policy, kept: str = "") -> State:
    """Without the control variates, but for the one that is `kept`, unless `policy` reads them."""
    if getattr(policy, "reads_control_variates", True):
        return state
    return state._replace(controls={name: x for name, x in state.controls.items() if name == kept})


def for_one_job(model: Model, sampled_years: int | None = None) -> Model:
    """`model`, on tensors if its engine is "auto" and the job could not repay compiling the fused loops.

    The job is so many `sampled_years` of one region, or else some runs of the relaxed simulator.
    """
    if sampled_years is None:
        is_small = model.num_communities <= _FEW_COMMUNITIES
    else:
        is_small = sampled_years * sum(model.scenario.region.capacity) <= _FEW_HOME_YEARS
    may_choose = model.engine in ("auto", "compiled") and is_small and not why_not_fused(model)
    if not may_choose or load_fused().are_built(sampled_years is None):
        return model
    return dataclasses.replace(model, engine="tensor")
