"""The gradient of a 50-year plan against JAX, and of a formula through a state's aid.

    python -m benchmarks.gradients [--only plans sizes states] [--device cuda] [--scenario FILE]

`plans` and `sizes` need the extra `jax`. The sides take turns, and each keeps its best round. `states` times
drawn states of 169 and 1,690 districts, or your own calibrated aid region.
"""

import os
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import torchedu
from benchmarks.common import in_fresh_processes, machine, parser, peak_gigabytes
from benchmarks.real_regions import draw_region
from torchedu.reports.tables import TextTable
from torchedu.studies.calibration.anchor import solve_anchor

COLUMNS = ["JAX", "Ours", "Gap between the gradients"]


def our_gradient(simulator: torchedu.RelaxedSimulator, batch: int) -> Callable[[np.ndarray], np.ndarray]:
    """From plans [batch, T, K] to their gradients. A GPU replays both passes from one graph."""
    start, device = simulator.reset(batch)._replace(controls={}), simulator.model.device

    @torchedu.captured
    def gradient(tilts: torch.Tensor) -> torch.Tensor:
        years = iter(tilts.requires_grad_().unbind(1))
        total = torchedu.discounted_return(
            simulator, lambda seen: (seen["enrollment"].log() + next(years)).softmax(-1), start
        )
        return torch.autograd.grad(total.sum(), tilts)[0]

    return lambda plans: gradient(torch.tensor(plans, device=device)).cpu().numpy()


def timed(work, *arguments) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def race(scenario: torchedu.Scenario, batch: int, device: str = "cpu") -> tuple[float, float, float]:
    """JAX's seconds, ours, and the gap between the gradients."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX takes most of a GPU's memory
    import jax

    from benchmarks.jax_model import discounted_welfare

    jax.config.update("jax_default_matmul_precision", "highest")
    jax.config.update("jax_default_device", jax.devices("cpu" if device == "cpu" else "gpu")[0])
    peer = jax.jit(jax.vmap(jax.grad(discounted_welfare(scenario))))
    tilts = np.random.default_rng(0).normal(0, 0.1, (batch, 50, scenario.num_schools)).astype(np.float32)
    sides = (
        lambda x: np.asarray(peer(x)),
        our_gradient(torchedu.RelaxedSimulator(torchedu.Model.build(scenario, device)), batch),
    )
    for _ in range(1 if device == "cpu" else 2):  # the second call makes the graph
        expected, found = (side(tilts) for side in sides)
    rounds = 2 if device == "cpu" and batch * scenario.num_communities > 500 else 7
    theirs, ours = np.min([[timed(side, tilts) for side in sides] for _ in range(rounds)], 0)
    return theirs, ours, np.linalg.norm(found - expected) / np.linalg.norm(expected)


def against_jax(scenario: torchedu.Scenario, batch: int, device: str) -> list[str]:
    theirs, ours, gap = race(scenario, batch, device)
    return [f"{theirs:.3f} s", f"{ours:.3f} s ({ours / theirs:.2g}x)", f"{gap:.1%}"]


def plans(arguments: Namespace) -> None:
    scenario, batches = (
        torchedu.load_scenario("contested"),
        (1, 16, 256) if arguments.device == "cpu" else (1, 256, 1024),
    )
    rows = [[str(n), *against_jax(scenario, n, arguments.device)] for n in batches]
    print(TextTable(["Plans", *COLUMNS], rows).markdown())


def sizes(arguments: Namespace) -> None:
    rows = []
    for count in (60, 180, 600) if arguments.device == "cpu" else (60,):  # the kernels take up to 63
        size = {"region.num_communities": count, "region.num_schools": count // 3}
        scenario = torchedu.load_scenario("contested", size | {"government.budget": 100 * count / 12})
        rows.append([str(count), *against_jax(scenario, 1, arguments.device)])
    print(TextTable(["Communities", *COLUMNS], rows).markdown())


def formula_gradient(source: Path | int) -> tuple[int, float, float]:
    """The districts, and the seconds and peak memory of the foundation formula's gradient, in float64."""
    if isinstance(source, int):
        with tempfile.TemporaryDirectory() as folder:
            source = solve_anchor(
                torchedu.load_scenario(draw_region(Path(folder), source, 2700, True)), "cpu"
            )
    budget = 1.1 * torchedu.load_scenario(source).budgets[0]
    scenario = torchedu.load_scenario(source, {"uncertainty": {}, "government.budget": budget})
    model = torchedu.Model.build(scenario, dtype=torch.float64)
    simulator, policy = torchedu.RelaxedSimulator(model), torchedu.load_policy("foundation", model)
    seconds = min(timed(lambda: torchedu.discounted_return(simulator, policy).backward()) for _ in range(3))
    return model.num_schools, seconds, peak_gigabytes()


def states(arguments: Namespace) -> None:
    sources = [arguments.scenario] if arguments.scenario else [169, 1690]
    results = in_fresh_processes(formula_gradient, [(source,) for source in sources])
    rows = [[f"{districts:,}", f"{seconds:.2f}", f"{peak:.2f}"] for districts, seconds, peak in results]
    print(TextTable(["Districts", "Seconds", "Peak GB"], rows).markdown())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plans, sizes, states)}
    options = parser(__doc__, jobs=False)
    options.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options.add_argument("--device", default="cpu", help="of `plans` and `sizes`")
    options.add_argument("--scenario", type=Path)
    chosen = options.parse_args()
    print(f"{machine()}\n")
    for part in chosen.only:
        parts[part](chosen)
