"""Which device "auto" stands for. A GPU takes seconds to start, and is fast only where it replays graphs."""

import logging

import torch

from torchedu.economics.blocks import Blocks
from torchedu.economics.parameters import Parameters
from torchedu.scenario.loading import ScenarioSource, as_scenario
from torchedu.simulation.engines.selection import beyond_the_kernels, seats_fit
from torchedu.simulation.model import engine_name
from torchedu.support import distributed
from torchedu.support.devices import resolve_device
from torchedu.tasks.definitions import get_task, is_task

# From these sizes on, a job takes one core about a quarter of a minute.
LONG_TRAINING, LONG_PLAN, LONG_EVALUATION = 100_000, 30, 250_000  # steps, iterations and simulated years

_log = logging.getLogger(__name__)


def device_for(
    device: str | torch.device,
    source: ScenarioSource,
    is_long: bool,
    relaxed: bool = False,
    blocks: Blocks | None = None,
    engine: str | None = None,
) -> torch.device:
    """The device for a job on the sampled simulator or the `relaxed` one. "auto" says which it has taken."""
    name = engine_name(engine)
    if device != "auto" or distributed.has_a_gpu_each():
        return resolve_device(device)
    if name in ("triton", "compiled") and torch.cuda.is_available():
        return _taken("cuda", f"the engine '{name}' is for GPUs")
    if not is_long:
        return device_for_small_job(device)
    if not torch.cuda.is_available():
        return _taken("cpu", "PyTorch sees no GPU")
    task = get_task(source) if is_task(source) else None
    p = Parameters.from_scenario(as_scenario(source) if task is None else task.scenario, torch.device("cpu"))
    if name != "auto" or (blocks or Blocks()) != Blocks():
        return _taken(
            "cpu", f"a GPU replays no graph of {'your blocks' if name == 'auto' else 'this engine'}"
        )
    if beyond_the_kernels(p, relaxed or bool(task and task.is_relaxed)) or not seats_fit(p.scenario):
        return _taken("cpu", "this region is beyond the limits of the GPU's kernels")
    return _taken("cuda", "it is faster for this job")


def device_for_small_job(device: str | torch.device) -> torch.device:
    """It does not look for a GPU, which alone can take a good part of a second."""
    if device != "auto" or distributed.has_a_gpu_each():
        return resolve_device(device)
    return (
        _taken("cpu", "it is faster for this job") if torch.backends.cuda.is_built() else torch.device("cpu")
    )


def _taken(kind: str, reason: str) -> torch.device:
    device = resolve_device(kind)
    name = torch.cuda.get_device_name(device) if kind == "cuda" else "the CPU"
    if distributed.is_leader():
        _log.info(f"Running on {name}, as {reason}.")
    return device
