"""Counts the tensor engine's operations and its reads of the device, which would be its time on a GPU.

    python -m benchmarks.operations

A CPU skips work by reading values, which a GPU cannot afford, so both ways of running are counted.
"""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchedu
from benchmarks.common import machine
from torchedu.reports.tables import Table

ENVS, YEARS = 256, 20


class Count(TorchDispatchMode):
    """Of the operations that are not views, and of those that read a value."""

    operations = reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += not function.is_view
        self.reads += function.overloadpacket.__name__ in ("_local_scalar_dense", "nonzero")
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in ("support.batching", "market.assignment", "market.rationing"):
            stack.enter_context(mock.patch(f"torchedu.{module}.reads_are_free", lambda tensor: False))
        yield


def steps(simulator: torchedu.SampledSimulator, state: torchedu.State) -> float:
    """Seconds a step."""
    started, action = time.perf_counter(), torch.full_like(state.schools.quality, 0.25)
    for _ in range(YEARS):
        state = simulator.step(state, action)[0]
    return (time.perf_counter() - started) / YEARS


def ppo_update() -> Count:
    """Of all the gradient steps on one batch, at the default settings."""
    from torchedu.policies import ppo

    count, update = Count(), ppo.update

    def counted(*arguments, **options):
        with count:
            return update(*arguments, **options)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(ppo, "update", counted):
        torchedu.train("paper", folder, torchedu.PPOSettings(steps=1), device="cpu", engine="tensor")
    return count


def main() -> None:
    simulator = torchedu.SampledSimulator(torchedu.Model.build("paper"), engine="tensor")
    state, rows = simulator.reset(ENVS, 1), []
    for name, way in {
        "A step, on a CPU": contextlib.nullcontext(),
        "A step, as on a GPU": as_on_a_gpu(),
    }.items():
        with way, Count() as count:
            steps(simulator, state)
        rows.append([name, f"{count.operations / YEARS:,.0f}", f"{count.reads / YEARS:.0f}"])
    count = ppo_update()
    rows.append(["A PPO update", f"{count.operations:,}", f"{count.reads:,}"])
    print(f"{machine()}\n\n{Table(['', 'Operations', 'Reads'], rows).markdown()}")
    print(f"A step takes {1000 * min(steps(simulator, state) for _ in range(5)):.1f} ms.")


if __name__ == "__main__":
    main()
