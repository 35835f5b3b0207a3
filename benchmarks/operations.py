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
from torchedu.reports.tables import TextTable
from torchedu.simulation.state import State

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


def steps(simulator: torchedu.SampledSimulator, state: State) -> float:
    """Seconds a step."""
    started, action = time.perf_counter(), torch.full_like(state.schools.quality, 0.25)
    for _ in range(YEARS):
        state = simulator.step(state, action)[0]
    return (time.perf_counter() - started) / YEARS


def ppo_update() -> tuple[int, int]:
    """The operations and reads from one gradient step to the next, at the default settings."""
    seen = []

    def note(_):
        seen.append((count.operations, count.reads))

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(torchedu.PPORun, "average_gradients", note),
        Count() as count,
    ):
        torchedu.train("paper", folder, torchedu.PPOSettings(steps=10_000), device="cpu", engine="tensor")
    return seen[2][0] - seen[1][0], seen[2][1] - seen[1][1]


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
    rows.append(["One gradient step of PPO", *(f"{count:,}" for count in ppo_update())])
    print(f"{machine()}\n\n{TextTable(['', 'Operations', 'Reads'], rows).markdown()}")
    print(f"A step takes {1000 * min(steps(simulator, state) for _ in range(5)):.1f} ms.")


if __name__ == "__main__":
    main()
