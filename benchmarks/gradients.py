"""The gradient of a 50-year plan against JAX, and of a formula through a state's aid.

    python -m benchmarks.gradients [--only plans sizes states] [--compile 1 16] [--scenario FILE]

`plans` and `sizes` need the extra `jax`. The sides take turns, and each keeps its best round. `states` times
drawn states of 169 and 1,690 districts, or your own calibrated aid region.
"""

import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

import torchedu
from benchmarks.common import in_fresh_processes, machine, parser, peak_gigabytes
from benchmarks.real_regions import draw_region
from torchedu.reports.tables import TextTable
from torchedu.studies.calibration.anchor import solve_anchor

COLUMNS = ["JAX", "Ours", "Ours, compiled", "Gap between the gradients"]


def our_gradient(simulator: torchedu.RelaxedSimulator, plans: np.ndarray) -> np.ndarray:
    tilts = torch.tensor(plans, requires_grad=True)
    years = tilts.unbind(1)

    def policy(seen: dict) -> torch.Tensor:
        return (seen["enrollment"].log() + years[int(seen["year"][0, 0])]).softmax(-1)

    torchedu.discounted_return(simulator, policy, simulator.reset(len(plans))).sum().backward()
    return tilts.grad.numpy()


def timed(work, *arguments) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def against_jax(scenario: torchedu.Scenario, batch: int, compiles: bool = False) -> list[str]:
    """JAX's time, ours, ours compiled, and the gap between the gradients."""
    import jax

    from benchmarks.jax_model import discounted_welfare

    model, peer = torchedu.Model.build(scenario), jax.jit(jax.vmap(jax.grad(discounted_welfare(scenario))))
    tilts = np.random.default_rng(0).normal(0, 0.1, (batch, 50, scenario.num_schools)).astype(np.float32)
    sides = {"JAX": lambda x: np.asarray(peer(x))}
    for name in ["ours", "compiled"] if compiles else ["ours"]:
        simulator = torchedu.RelaxedSimulator(model, compile=name == "compiled")
        sides[name] = lambda x, simulator=simulator: our_gradient(simulator, x)
    expected, *ours = (side(tilts) for side in sides.values())
    gap = max(np.linalg.norm(own - expected) for own in ours) / np.linalg.norm(expected)
    rounds = 2 if batch * scenario.num_communities > 500 else 7
    theirs, *times = np.min([[timed(side, tilts) for side in sides.values()] for _ in range(rounds)], 0)
    shown = [f"{seconds:.2f} s ({seconds / theirs:.2g}x)" for seconds in times]
    return [f"{theirs:.3f} s", *[*shown, ""][:2], f"{gap:.1%}"]


def plans(arguments: Namespace) -> None:
    scenario = torchedu.load_scenario("contested")
    rows = [[str(n), *against_jax(scenario, n, n in arguments.compile)] for n in (1, 16, 256)]
    print(TextTable(["Plans", *COLUMNS], rows).markdown())


def sizes(arguments: Namespace) -> None:
    rows = []
    for count in (60, 180, 600):
        size = {"region.num_communities": count, "region.num_schools": count // 3}
        scenario = torchedu.load_scenario("contested", size | {"government.budget": 100 * count / 12})
        rows.append([str(count), *against_jax(scenario, 1)])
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
    options.add_argument("--compile", nargs="*", type=int, default=[1, 16], help="the batches to compile too")
    options.add_argument("--scenario", type=Path)
    chosen = options.parse_args()
    print(f"{machine()}\n")
    for part in chosen.only:
        parts[part](chosen)
