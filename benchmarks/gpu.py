"""Every benchmark that needs a GPU. Each figure is added to gpu_timings.csv, with the GPU and the versions.

    python -m benchmarks.gpu [--only agreement rates ...] [--seeds 3]
    python -m benchmarks.gpu --show     # the latest figures of each GPU, as the table for the docs

Timings leave out compiling. It stops at once if a kernel or a graph fails its self-check.
"""

import argparse
import csv
import datetime
import importlib.util
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path

import torch

import torchedu
from benchmarks.common import command_seconds
from benchmarks.gradients import race
from torchedu.cli.main import main as command_line
from torchedu.reports.tables import TextTable
from torchedu.simulation.model import model_of
from torchedu.tasks.definitions import get_task

TIMINGS = Path(__file__).with_name("gpu_timings.csv")
COLUMNS = ["date", "gpu", "torchedu", "torch", "triton", "measure", "problem", "value"]
PROBLEMS = ["paper", *torchedu.task_names()]
SAMPLED = [name for name in PROBLEMS if name == "paper" or not get_task(name).is_relaxed]

Figures = Iterator[tuple[str, str, float]]  # what was measured, on which problem, and its value


def seconds(work: Callable[[], object], warm_ups: int = 2, rounds: int = 3) -> float:
    """The best round. Two calls make a graph."""
    times = []
    for _ in range(warm_ups + rounds):
        torch.cuda.synchronize()
        started = time.perf_counter()
        work()
        torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
    return min(times[warm_ups:])


@torch.no_grad()
def agreement(problems: list[str] = SAMPLED, rows: int = 384) -> Figures:
    """Each year starts from the tensor engine's state, so that one tipped choice counts once."""
    for problem in problems:
        model, differ = model_of(problem, "cuda"), []
        kernels, tensors = (torchedu.SampledSimulator(model, engine=name) for name in ("compiled", "tensor"))
        state, draws = tensors.reset(rows, 5), torch.Generator().manual_seed(0)
        for _ in range(model.horizon):
            action = (0.5 * torch.randn(rows, model.num_schools, generator=draws)).softmax(1).to("cuda")
            ours, state = kernels.step(state, action)[0], tensors.step(state, action)[0]
            fields = zip(ours.households, state.households, strict=True)
            unequal = [(a != b)[:, :-1] for a, b in fields] + [(ours.census != state.census).flatten(1)]
            differ.append(torch.cat(unequal, 1).any(1))
        share = float(torch.cat(differ).double().mean())
        yield (
            f"Percent of {rows * model.horizon:,} region-years that differ from tensor",
            problem,
            100 * share,
        )


def rates(
    cases=(("displacement-v1", 4096), ("displacement-v1", 32768), ("paper", 4096), ("state-aid-v1", 1024)),
) -> Figures:
    for problem, envs in cases:
        with (
            tempfile.TemporaryDirectory() as out,
            torchedu.PPORun(problem, out, torchedu.PPOSettings(num_envs=envs), device="cuda") as ppo,
        ):
            batches = iter(ppo.collector(ppo.make_env(), ppo.learner.acting))
            rate = ppo.num_envs * ppo.model.horizon / seconds(batches.__next__)
        yield f"Steps a second as PPO collects them, at {ppo.num_envs:,} envs", problem, rate


def rollouts(task: str = "displacement-v1", envs: int = 4096) -> Figures:
    for engine in ("compiled", "triton", "tensor"):
        env = torchedu.make_task(task, envs, 1, "cuda", engine=engine)
        time_ = seconds(
            lambda env=env: env.rollout(env.model.horizon, lambda seen: -0.1 * seen["schools"][..., 1]), 1, 2
        )
        yield (
            f"Steps a second through env.rollout on {engine}, at {envs:,} envs",
            task,
            envs * env.model.horizon / time_,
        )


def training(problems: list[str] = PROBLEMS, seeds: int = 1, steps: int | None = None) -> Figures:
    for problem in problems:
        with tempfile.TemporaryDirectory() as out:
            torchedu.train(problem, out, torchedu.PPOSettings(steps=1), device="cuda")  # which compiles
        yield from learned("train", problem, [torchedu.PPOSettings(steps, seed) for seed in range(seeds)])


def planning(task: str = "displacement-v1", seeds: int = 1, iterations: int | None = None) -> Figures:
    with tempfile.TemporaryDirectory() as out:
        torchedu.plan(task, out, torchedu.PlanSettings(iterations=1), device="cuda")  # which compiles
    settings = [torchedu.PlanSettings(seed=seed, iterations=iterations) for seed in range(seeds)]
    yield from learned("plan", task, settings)


def gradients() -> Figures:
    if importlib.util.find_spec("jax") is None:
        return print("JAX is not installed, so the gradients are not timed.")
    for plans in (1, 256, 1024):
        theirs, ours, gap = race(torchedu.load_scenario("contested"), plans, "cuda")
        assert gap < 1e-3, f"The gradients differ by {gap:.1%}."
        yield f"Time of the gradients of {plans:,} plan(s), over JAX's", "contested", ours / theirs


def auto(scenario: Path | None = None) -> Figures:
    """Whole commands, each in a process of its own: on the README's state, or on your own region."""
    with tempfile.TemporaryDirectory() as folder:
        if scenario is None:
            command_line(["init", folder, "--state"])
            command_line(["calibrate", "--scenario", f"{folder}/scenario.toml", "--device", "cpu"])
        region = scenario or Path(folder, "calibrated.toml")
        plan = ["plan", "--scenario", str(region), "--budget", "+50M"]
        # The first run may compile, so the CPU has two.
        times = [command_seconds([*plan, "--device", device]) for device in ("cpu", "auto", "cpu")]
    yield (
        "Time of plan under auto, over that on the CPU",
        scenario.parent.name if scenario else "state",
        times[1] / times[2],
    )


def learned(command: str, problem: str, settings: list) -> Figures:
    """The whole call's seconds, and on a task the score, as means over the `settings`."""
    found = []
    for each in settings:
        with tempfile.TemporaryDirectory() as out:
            started = time.perf_counter()
            run = getattr(torchedu, command)(problem, out, each, device="cuda")
            found.append({"Seconds": time.perf_counter() - started})
            if run.task:
                score = torchedu.score(problem, run, device="cuda")
                found[-1] |= {"Score": score.normalised} | (
                    {} if score.cost is None else {"Cost": score.cost}
                )
    for name in found[0]:
        yield (
            f"{name} of {command}, over {len(found)} seed(s)",
            problem,
            sum(x[name] for x in found) / len(found),
        )


def record(figures: Figures, path: Path = TIMINGS) -> None:
    versions = torchedu.__version__, torch.__version__, metadata.version("triton")
    for measure, problem, value in figures:
        print(f"{problem}: {measure}: {value:,.4g}", flush=True)
        with path.open("a", newline="", encoding="utf-8") as file:
            row = (
                datetime.date.today(),
                torch.cuda.get_device_name(),
                *versions,
                measure,
                problem,
                f"{value:.4g}",
            )
            csv.writer(file, lineterminator="\n").writerows([row] if file.tell() else [COLUMNS, row])


def table(path: Path = TIMINGS) -> str:
    with path.open(encoding="utf-8") as file:
        latest = {(row["gpu"], row["problem"], row["measure"]): row for row in csv.DictReader(file)}
    rows = [
        [*key, f"{float(row['value']):,.10g}", f"{row['torch']}, {row['triton']}"]
        for key, row in latest.items()
    ]
    return TextTable(["GPU", "Problem", "Measure", "Value", "torch, Triton"], rows).markdown()


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (agreement, rates, rollouts, training, planning, gradients, auto)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=1, help="of each learner")
    parser.add_argument("--scenario", type=Path, help="a calibrated region of your own, for `auto`")
    parser.add_argument("--show", action="store_true")
    chosen = parser.parse_args()
    warnings.filterwarnings("error", ".*(slower|more slowly)", RuntimeWarning)
    options = {name: {"seeds": chosen.seeds} for name in ("training", "planning")} | {
        "auto": {"scenario": chosen.scenario}
    }
    for name in [] if chosen.show else chosen.only:
        record(parts[name](**options.get(name, {})))
    print(table())
