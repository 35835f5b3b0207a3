"""The compiled step against the eager one: agreement, kernels, reads of the device, and rates.

    python -m benchmarks.compiled [--device cuda] [--envs 256]

Compiling takes some minutes, and on a CPU it needs a C++ compiler.
"""

import argparse

import torch
from torch._inductor import config, metrics

import torchedu
from benchmarks.common import machine, play
from benchmarks.operations import Count
from torchedu.reports.tables import TextTable


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--envs", type=int, default=256)
    arguments = parser.parse_args()
    envs = {
        engine: torchedu.EducationEnv("paper", arguments.envs, arguments.device, 1, engine=engine)
        for engine in ("compiled", "tensor")
    }
    compiled, eager = (env.simulator for env in envs.values())
    state = eager.reset(arguments.envs, 1)
    action = torch.full_like(state.schools.quality, 0.25)

    with config.patch(fx_graph_cache=False):  # a cached graph would count no kernels
        seconds = play(envs["compiled"], 1)
    print(f"{machine()}\n\nCompiled in {seconds:.0f} s, to {metrics.generated_kernel_count:,} kernels.")
    with torch.compiler.set_stance("force_eager"), Count() as count:
        compiled.step(state, action)
    print(
        f"Unfused: {count.operations:,} operations, {count.reads} reads, {compiled.compiled.rounds} rounds."
    )

    differ = 0
    for _ in range(eager.model.horizon):
        homes = compiled.step(state, action)[0].households.home
        state = eager.step(state, action)[0]
        differ += int((homes != state.households.home).any(1).sum())
    compiled.check()
    print(f"In {differ} of {eager.model.horizon * arguments.envs:,} years, rounding tipped some choice.\n")

    turns = [[arguments.envs / play(env) for env in envs.values()] for _ in range(3)]
    print(
        TextTable(
            ["Engine", "Steps/s"], [[name, f"{max(r):,.0f}"] for name, *r in zip(envs, *turns, strict=True)]
        ).markdown()
    )


if __name__ == "__main__":
    main()
