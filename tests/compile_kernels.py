"""Compiles every kernel for an H100, on a machine that need not have one.

    python -m tests.compile_kernels

It prints a line of JSON for each, with its registers and spills, and what each `while` loop carries.
Triton's interpreter has to be off, so the tests run this in a process of its own.
"""

import json
import re
import subprocess
import tempfile
import types
from unittest import mock

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget

import torchedu
from tests.helpers import build, equal_shares
from torchedu.simulation.engines.kernels import engine as kernels
from torchedu.simulation.year import year

_SHOWN = set()
LARGEST = {"region.num_communities": 63, "region.num_schools": 9, "region.capacity": 50}


@triton.jit
def miscompiled(values):
    """Triton 3.6 takes `prices` for a constant, as it starts as what the loop assigns to it."""
    trial = tl.load(values)
    prices = trial
    while trial < 100:
        prices = trial
        trial = 2 * trial + 1
    tl.store(values, prices)


def compile_only(kernel, arguments, constants):
    compiled = kernel.warmup(*arguments, grid=(1,), **constants)
    if compiled.hash in _SHOWN:
        return
    _SHOWN.add(compiled.hash)
    with tempfile.NamedTemporaryFile() as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    headers = re.findall(r"scf\.while \((.*?)\) :", compiled.asm["ttir"])
    loops = [re.findall(r"%(\w+?)(?:_\d+)? =", header) for header in headers]
    registers, spilled = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    print(json.dumps({"kernel": kernel.__name__, "registers": registers, "spilled": spilled, "loops": loops}))


def main():
    target = GPUTarget("cuda", 90, 32)
    answers = {"get_current_device": 0, "get_current_stream": 0, "get_current_target": target}
    driver = types.SimpleNamespace(**{name: mock.Mock(return_value=x) for name, x in answers.items()})
    triton.runtime.driver.set_active(driver)
    compile_only(miscompiled, (torch.zeros(1),), {})
    with mock.patch.multiple(kernels, launch=compile_only, check=mock.DEFAULT):
        largest = build(LARGEST, dtype=torch.float64)
        for model in (torchedu.Model.of_task("displacement-v1"), build(), largest):
            state = torchedu.SampledSimulator(model, engine="tensor").reset(1)
            year(model, kernels.KernelEngine(model), state, equal_shares(model, 1))
        for model in (torchedu.Model.of_task("state-aid-v1"), build(), largest):
            simulator = torchedu.RelaxedSimulator(model)
            simulator.engine.clear_table, simulator.engine.passes = kernels.clear_table, kernels.PASSES
            state, shares = simulator.reset(1), equal_shares(model, 1).requires_grad_()
            with mock.patch("torchedu.market.implicit.reads_are_free", return_value=False):
                for _ in range(1 if model.scenario.anchored else 2):  # until the shares have moved a price
                    state = simulator.unchecked_step(state, shares)[0]
            state.prices.sum().backward()


if __name__ == "__main__":
    main()
