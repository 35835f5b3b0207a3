"""Which engine runs a model on its device. The kernels have to agree with the tensor code before they do."""

import functools
import importlib
import itertools
import os
import warnings
from typing import Any, NamedTuple

import torch

from torchedu.economics.parameters import Parameters
from torchedu.errors import InputError, summary_of
from torchedu.scenario.schema import Scenario
from torchedu.simulation.actions import proportional
from torchedu.simulation.engines.households import most_applicants, slots_and_entrants
from torchedu.simulation.engines.kernels import MOST_APPLICANTS, MOST_COMMUNITIES
from torchedu.simulation.engines.relaxed import RelaxedEngine
from torchedu.simulation.engines.sorting import float32_resolution
from torchedu.simulation.engines.tensor import TensorEngine
from torchedu.simulation.model import Model
from torchedu.simulation.state import State
from torchedu.simulation.year import first_year, year
from torchedu.support.randomness import derive_seed, episode_keys

_TRIAL_ROWS, _TRIAL_YEARS = 8, 3
_LEAST_AGREEMENT = 0.8  # of the trial's years; rounding tips a choice in about one of a thousand
_GRADIENT_TOLERANCE = 0.02
# Whether the kernels passed their trial, for each case that they have been compiled for.
_verdicts: dict[tuple[Any, ...], bool] = {}


class Selected(NamedTuple):
    engine: Any
    replays: bool  # whether steps are replayed from CUDA graphs


def select(model: Model, name: str, relaxed: bool) -> Selected:
    """The engine of that `name`, for the sampled simulator or the `relaxed` one."""
    if model.device.type != "cuda" and name == "compiled":
        name = "auto"
    kind = "triton" if name == "compiled" or (name == "auto" and model.device.type == "cuda") else name
    kind = "fused" if kind == "auto" else kind
    reason = why_not_kernels(model, relaxed) if kind == "triton" else kind == "fused" and why_not_fused(model)
    if reason and name != "auto":
        problem = f"The {name} engine cannot run this scenario: {reason}."
        if name == "triton" or (name == "fused" and not relaxed):
            raise InputError(f"{problem} Use the engine 'auto'.")
        warnings.warn(f"{problem} Using the engine 'tensor'.", RuntimeWarning, stacklevel=4)
    if reason or (kind == "triton" and not _kernels_work(model, relaxed)):
        kind = "tensor"
    # A graph would freeze any Python number that a user's block reads.
    has_own_blocks = bool(model.blocks.names() or model.blocks.metrics)
    may_replay = name == "compiled" or (name == "auto" and not has_own_blocks)
    return Selected(
        _build(model, kind, relaxed), kind == "triton" and may_replay and seats_fit(model.scenario)
    )


def why_not_fused(model: Model) -> str | None:
    if model.device.type != "cpu":
        return "it is for CPUs"
    if model.scenario.market.solver != "newton":
        return "it has only the newton solver"
    return None if load_fused() else "Numba is unavailable"


def why_not_kernels(model: Model, relaxed: bool) -> str | None:
    if model.device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return "it is for CUDA devices"
    return beyond_the_kernels(model.parameters, relaxed)


def beyond_the_kernels(p: Parameters, relaxed: bool) -> str | None:
    """Why no device's kernels could run the region, if so."""
    if p.scenario.market.solver != "newton":
        return "it has only the newton solver"
    if len(p.district) > MOST_COMMUNITIES:
        return f"it takes up to {MOST_COMMUNITIES} communities, and there are {len(p.district):,}"
    if not relaxed and (most := most_applicants(p)) > MOST_APPLICANTS:
        return f"it houses up to {MOST_APPLICANTS:,} households a year, and up to {most:,} may need a home"
    return None


def seats_fit(scenario: Scenario) -> bool:
    """If not, they clear on tensors, which read the device and so rule a graph out."""
    return not scenario.has_choice or scenario.num_schools <= MOST_COMMUNITIES


@functools.cache
def load_fused() -> Any:
    try:
        return importlib.import_module("torchedu.simulation.engines.fused.engine")
    except (ImportError, RuntimeError, OSError) as error:  # Numba is missing or off, or cannot cache its code
        message = f"The fused engine is unavailable ({error}); using the slower tensor code."
        warnings.warn(message, stacklevel=3)
        return None


def _build(model: Model, kind: str, relaxed: bool) -> Any:
    if kind == "tensor":
        return RelaxedEngine(model) if relaxed else TensorEngine(model)
    if kind == "fused":
        fused = load_fused()
        return RelaxedEngine(model, clear_table=fused.clear_table) if relaxed else fused.FusedEngine(model)
    kernels = importlib.import_module("torchedu.simulation.engines.kernels.engine")  # which loads Triton
    if relaxed:
        return RelaxedEngine(model, clear_table=kernels.clear_table, passes=kernels.PASSES)
    return kernels.KernelEngine(model)


def _kernels_work(model: Model, relaxed: bool) -> bool:
    """Users have GPUs and compilers that we have not tried. One failure ends the kernels' use."""
    if model.device.type != "cuda":
        return True
    p, scenario = model.parameters, model.scenario
    sizes = slots_and_entrants(p)[0], model.num_communities, model.num_schools, p.traits_given_income.shape
    settings = scenario.market, scenario.population, scenario.has_choice, float32_resolution(model)
    case = model.device, model.dtype, relaxed, sizes, repr(settings)
    if case not in _verdicts and all(_verdicts.values()):
        with torch._C._DisableFuncTorch():  # a simulator may be built within a function that it transforms
            failure = _trial(model, relaxed)
        _verdicts[case] = failure is None
        if failure:
            message = f"The GPU's kernels cannot be used, as {failure}. Going on with the slower tensor code."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
    return all(_verdicts.values())


@torch.inference_mode(False)
@torch.no_grad()
def _trial(model: Model, relaxed: bool) -> str | None:
    """Plays a few years on the kernels, each from the tensor code's state, and says what went wrong."""
    plain, agreed = model.plain(), []
    reference = _build(plain, "tensor", relaxed)
    key = episode_keys(derive_seed("trial"), torch.arange(_TRIAL_ROWS, device=model.device))
    states = [first_year(plain, reference, key, {})]
    for _ in range(_TRIAL_YEARS):
        states.append(year(plain, reference, states[-1], proportional(states[-1].pupils.number))[0])
    try:
        kernels = _build(model, "triton", relaxed)
        for state, expected in itertools.pairwise(states):
            found = year(plain, kernels, state, proportional(state.pupils.number))[0]
            agreed.append(_same_rows(found, expected, model.scenario.market.tolerance))
            if relaxed and not model.amenity.is_inference():
                ours, theirs = (_gradients(plain, engine, state) for engine in (kernels, reference))
                for first, second in zip(ours, theirs, strict=True):
                    agreed[-1] &= (first - second).norm(dim=1) <= _GRADIENT_TOLERANCE * second.norm(dim=1)
        is_right = float(torch.cat(agreed).double().mean()) >= _LEAST_AGREEMENT
    except Exception as error:  # Triton is missing, or has no C compiler, or does not know this GPU
        return f"they failed to build or to run ({summary_of(error)})"
    return None if is_right else "they disagree with the tensor code"


@torch.enable_grad()
def _gradients(model: Model, engine: RelaxedEngine, state: State) -> list[torch.Tensor]:
    """Of where a year leaves households and prices, in the masses and in quality: each [B, n]."""
    assert state.masses is not None
    masses, quality = (x.detach().requires_grad_() for x in (state.masses, state.schools.quality))
    state = engine.with_masses(model.parameters, state, masses)
    state = state._replace(schools=state.schools._replace(quality=quality))
    following = year(model, engine, state, proportional(state.pupils.number))[0]
    total = following.census.square().sum() + following.prices.sum()
    return [x.flatten(1) for x in torch.autograd.grad(total, (masses, quality), materialize_grads=True)]


def _same_rows(found: State, expected: State, tolerance: float) -> torch.Tensor:
    """[B]."""
    counts = (found.census, expected.census), (found.pupils.number, expected.pupils.number)
    same = [torch.isclose(*pair, rtol=1e-4, atol=0.1).flatten(1).all(1) for pair in counts]
    same.append((found.residual <= tolerance) | (expected.residual > tolerance))
    for ours, theirs in zip(found.households or (), expected.households or (), strict=True):
        same.append((ours == theirs)[:, :-1].all(1))  # the last slot is a spare one
    return torch.stack(same).all(0)
