"""A sampled step of fixed shapes that never reads the device, so that a CUDA graph can replay it.

Cohorts are padded and loops are unrolled. A year that needed more is counted on the device, and `check`
reads the counts.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from torchedu.economics.outcome import Outcome
from torchedu.errors import ConvergenceWarning, InputError, NumericalError
from torchedu.simulation import checks
from torchedu.simulation.engines.sorting import Padding
from torchedu.simulation.engines.tensor import TensorEngine, cohort_sizes
from torchedu.simulation.model import Model
from torchedu.simulation.state import State
from torchedu.simulation.year import first_year, year
from torchedu.support.batching import fixed_work, tensors_in, with_tensors
from torchedu.support.randomness import derive_seed, episode_keys

_PILOT_EPISODES = 4
_FEWEST_ROUNDS = 10


class CompiledStep:
    """`step` for one model. Each size of batch is compiled on its first call."""

    def __init__(self, model: Model) -> None:
        if model.scenario.market.solver != "newton":
            raise InputError("The compiled engine has only the newton solver. Use the engine 'auto'.")
        self.model = model
        self.padding, self.rounds = _pilot(model)
        self._graphs: dict[torch.Size, tuple[Callable[..., Any], Any]] = {}
        self._faults: Tensor | None = None
        self._unchecked = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_graphs": {}}

    def __call__(self, state: State, action: Tensor) -> tuple[State, Outcome]:
        action = checks.as_tensor(self.model, action, len(state.year))
        if action.shape not in self._graphs:
            graph, layout = self.trace(state, action)
            mode = "reduce-overhead" if action.is_cuda else None  # which records a CUDA graph
            self._graphs[action.shape] = (
                torch.compile(graph, fullgraph=True, dynamic=False, mode=mode),
                layout,
            )
        compiled, layout = self._graphs[action.shape]
        with torch.no_grad():
            tensors = compiled(*(x.contiguous() for x in tensors_in((state, action))))
        # The next replay of a CUDA graph overwrites its outputs.
        following, outcome, faults = with_tensors(layout, [x.clone() if x.is_cuda else x for x in tensors])
        self._faults = faults if self._faults is None else self._faults + faults
        self._unchecked += 1
        if self._unchecked >= self.model.horizon:
            self.check()
        return following, outcome

    def fixed_year(self, state: State, action: Tensor, engine: TensorEngine) -> tuple[State, Outcome, Tensor]:
        """The year, and [4] how many rows had a bad action, NaN, an uncleared market, or work left over."""
        shares, valid = checks.as_allocation(self.model, action, len(action))
        with fixed_work(self.rounds) as finished:
            following, outcome = year(self.model, engine, state, shares)
        sound = checks.soundness(self.model, valid, following, outcome.reward)
        flags = torch.cat([sound, torch.stack(finished, 1).all(1, keepdim=True)], 1)
        return following, outcome, (~flags).sum(0)

    def trace(self, state: State, action: Tensor) -> tuple[torch.fx.GraphModule, Any]:
        """`fixed_year` as a graph of flat tensors, and the layout of its results."""
        engine, results = TensorEngine(self.model, self.padding), []

        def flat(*tensors: Tensor) -> list[Tensor]:
            results.append(self.fixed_year(*with_tensors((state, action), tensors), engine))
            return tensors_in(results[0])

        with torch.no_grad():
            graph = make_fx(flat)(*(x.contiguous().clone() for x in tensors_in((state, action))))
        return graph, results[0]

    def check(self) -> None:
        """Report the faults of the steps since the last check. This is the one read of the device."""
        faults, steps, self._faults, self._unchecked = self._faults, self._unchecked, None, 0
        invalid, not_finite, uncleared, unfinished = [0] * 4 if faults is None else faults.tolist()
        where = f"of the regions' last {steps} compiled steps"
        if invalid:
            raise InputError(f"{invalid} {where} had an action off the simplex of budget shares.")
        if not_finite:
            raise NumericalError(
                f"{not_finite} {where} gave NaN or infinity. The engine 'tensor' names the year."
            )
        if uncleared or unfinished:
            self.padding = Padding(*(math.ceil(1.5 * columns) for columns in self.padding))
            self.rounds, self._graphs = math.ceil(1.5 * self.rounds), {}
            warnings.warn(
                f"In {max(uncleared, unfinished)} {where}, the market did not clear or a cohort did not "
                "fit, so those episodes are not the model's. Later steps get half as much room again: "
                "run these again, or use the engine 'tensor'.",
                ConvergenceWarning,
                stacklevel=3,
            )


@torch.no_grad()
def _pilot(model: Model) -> tuple[Padding, int]:
    """Room for cohorts six standard deviations past the largest in a few episodes, and rounds to spare."""
    key = episode_keys(derive_seed("pilot"), torch.arange(_PILOT_EPISODES, device=model.device))
    # Parameters by row would fix the size of the batch, and they hardly bear on a cohort's size.
    if model.has_replaced_parameters:
        model = Model.build(model.scenario, model.device, model.dtype, blocks=model.blocks)
    engine = TensorEngine(model)
    state, sizes, iterations = first_year(model, engine, key, model.draw(key)), [], []
    for _ in range(model.horizon):
        pupils = state.schools.enrollment
        state = year(model, engine, state, pupils / pupils.sum(1, keepdim=True))[0]
        sizes.append(cohort_sizes(state))
        iterations.append(state.iterations)
    columns = (math.ceil(size + 6 * math.sqrt(size)) + 1 for size in torch.cat(sizes).amax(0).tolist())
    return Padding(*columns), max(int(torch.cat(iterations).max()) + 4, _FEWEST_ROUNDS)
