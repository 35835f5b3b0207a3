"""Env steps a second, PPO against the paper's stack, regions of every size, and a busy machine.

    python -m benchmarks.speed [--only rates tasks ppo sizes busy] [--rounds 5] [--device cpu]

Every rate is timed after a warm-up. The sides of a ratio take turns, and each keeps its best round, as other
programs can only slow it. Beside a busy process, where that is the point, the rounds are summed.
"""

import multiprocessing
import tempfile
import time
from argparse import Namespace
from collections import defaultdict
from pathlib import Path

import gymnasium
import numpy as np

import torchedu
from benchmarks.baselines import paper_stack_rate, reference_rate
from benchmarks.common import command_seconds, in_fresh_processes, machine, parser, peak_gigabytes, play
from torchedu.reports.figures.style import legend_below, look, panels, save
from torchedu.reports.tables import TextTable

BATCHES = (1, 16, 256, 1024, 4096)
PPO_STEPS, STACK_SLICE = 200_000, 500
SIZES = sorted({round(1000 * 0.9**power) for power in range(43)} | {200})  # communities, down to 12
SHOWN_SIZES = (12, 47, 65, 200, 1000)


def gymnasium_rate(episodes: int = 8) -> float:
    env, action = gymnasium.make("torchedu:Education-v0"), np.zeros(4, np.float32)
    for count in (1, episodes):
        started = time.perf_counter()
        for _ in range(count):
            env.reset()
            while not env.step(action)[2]:
                pass
    return 50 * episodes / (time.perf_counter() - started)


def rates(arguments: Namespace) -> None:
    engines = "fused" if arguments.device == "cpu" else "compiled", "tensor"
    envs = {
        (engine, batch): torchedu.EducationEnv("paper", batch, arguments.device, 1, engine=engine)
        for engine in engines
        for batch in BATCHES
    }
    seen = defaultdict(list)
    for env in envs.values():
        play(env, 2)
    for turn in range(arguments.rounds):
        seen["fixed-step"].append(reference_rate("fixed-step", 1))
        for _ in range(5):  # these two are short, so they need more turns to meet a quiet moment
            seen["gymnasium"].append(gymnasium_rate())
            seen["newton"].append(reference_rate("newton", 3))
        for (engine, batch), env in envs.items():
            if turn < 2 or engine == engines[0]:
                seen[engine, batch].append(batch / play(env))
    best = {name: max(values) for name, values in seen.items()}

    def shown(name: object) -> str:
        return f"{best[name]:,.0f} ({best[name] / best['newton']:.1f}x)"

    print(f"NumPy reference: {best['newton']:,.0f} steps/s, or {best['fixed-step']:,.1f} with Algorithm 1.")
    print(f"One env through Gymnasium: {shown('gymnasium')}.\n")
    rows = [[f"{batch:,}", *(shown((engine, batch)) for engine in engines)] for batch in BATCHES]
    print(TextTable(["Envs", *(f"Steps/s, {engine}" for engine in engines)], rows).markdown())
    draw(best, engines, arguments.out / "speed.png")


def tasks(arguments: Namespace) -> None:
    envs = {name: torchedu.make_task(name, 256, 1, arguments.device) for name in torchedu.task_names()}

    def rate(env: torchedu.EducationEnv) -> float:
        started = time.perf_counter()
        years = env.rollout(env.model.horizon, lambda seen: -0.1 * seen["schools"][..., 1])
        return years.numel() / (time.perf_counter() - started)

    best = np.max([[rate(env) for env in envs.values()] for _ in range(arguments.rounds)], 0)
    rows = [[name, f"{steps:,.0f}"] for name, steps in zip(envs, best, strict=True)]
    print(TextTable(["Task, at 256 envs", "Steps/s"], rows).markdown())


def draw(best: dict, engines: tuple[str, ...], path: Path) -> None:
    figure, (panel,) = panels(height=3.4, width=6)
    for index, engine in enumerate(engines):
        panel.loglog(
            BATCHES,
            [best[engine, batch] for batch in BATCHES],
            label=f"EducationEnv, {engine}",
            **look(index),
        )
    panel.loglog([1], [best["gymnasium"]], label="Gymnasium", **look(2))
    panel.axhline(best["newton"], color="black", linestyle="--", linewidth=1, label="NumPy, Newton steps")
    panel.axhline(best["fixed-step"], color="black", linestyle=":", linewidth=1, label="NumPy, Algorithm 1")
    panel.set(xlabel="Environments", ylabel="Env steps a second")
    legend_below(figure, panel)
    save(figure, path)


def time_training(device: str) -> tuple[float, float]:
    """Seconds for PPO after a warm-up, validation and saving included, and the peak memory."""
    for steps in (1, PPO_STEPS):
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            torchedu.train("paper", folder, torchedu.PPOSettings(steps), device=device)
    return time.perf_counter() - started, peak_gigabytes()


def ppo(arguments: Namespace) -> None:
    ours, theirs = [], []
    for _ in range(min(arguments.rounds, 3)):
        ours += in_fresh_processes(time_training, [(arguments.device,)])
        theirs.append(PPO_STEPS / paper_stack_rate(STACK_SLICE))
    (seconds, peak), stack = min(ours), min(theirs)
    print(
        f"PPO, {PPO_STEPS:,} steps: {seconds:.1f} s, peak {peak:.2f} GB. The paper's stack: {stack:,.0f} s,"
    )
    print(f"extrapolated from {STACK_SLICE} steps, which is {stack / seconds:,.0f} times as long.\n")


def region_timer(communities: int, envs: int, device: str):
    """Gives the seconds that one year takes, each time from the same year 8."""
    size = {"region.num_communities": communities, "region.num_schools": communities // 3}
    scenario = torchedu.load_scenario("paper", size | {"government.budget": communities * 100 / 12})
    env = torchedu.EducationEnv(scenario, envs, device, 1)
    play(env, 8)
    state = env.state

    def seconds() -> float:
        env.state = state
        return play(env, 2, env.fake_tensordict().exclude("next").update(torchedu.observe(env.model, state)))

    return seconds


def sizes(arguments: Namespace) -> None:
    rows, steepest, below = [], (0.0, 0), None
    for communities in SIZES:
        pair = {communities: region_timer(communities, 32, arguments.device)} | (below or {})
        turns = [[timer() / size for size, timer in pair.items()] for _ in range(arguments.rounds)]
        each, below = np.min(turns, 0), {communities: pair[communities]}
        steepest = max(steepest, (each[0] / each[-1], communities))
        if communities in SHOWN_SIZES:
            alone = region_timer(communities, 1, arguments.device)
            year, reference = np.min(
                [(alone(), 1 / reference_rate("newton", 2)) for _ in range(arguments.rounds)], 0
            )
            costs = each[0] * communities / 32 / reference, year / reference
            rows.append(
                [f"{communities:,}", f"{3200 / each[0] / 1e6:.1f}", *(f"{cost:.2f}" for cost in costs)]
            )
    header = [
        "Communities of 100 homes",
        "Million homes/s, 32 envs",
        "A year in reference steps: one of 32",
        "alone",
    ]
    print(TextTable(header, rows).markdown())
    print(
        "The steepest rise in cost for each home, over the size 10% below: {:.2f} times, at {}.\n".format(
            *steepest
        )
    )


def spin() -> None:
    while True:
        pass


def busy(arguments: Namespace) -> None:
    rival, rows = multiprocessing.get_context("spawn").Process(target=spin, daemon=True), []
    rival.start()
    for command in (["train", "--steps", "40000"], ["plan", "--iterations", "12", "--episodes", "20"]):
        turns = [
            (command_seconds(command), command_seconds(command, OMP_NUM_THREADS="1"))
            for _ in range(min(arguments.rounds, 3))
        ]
        default, one = np.sum(turns, 0)
        rows.append([command[0], f"{default:.1f}", f"{one:.1f}", f"{one / default:.0%}"])
    rival.terminate()
    print(
        TextTable(["Beside a busy process", "Seconds, default", "One thread", "Speed kept"], rows).markdown()
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rates, tasks, ppo, sizes, busy)}
    options = parser(__doc__, jobs=False)
    options.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options.add_argument("--device", default="cpu")
    options.add_argument("--rounds", type=int, default=5)
    chosen = options.parse_args()
    print(f"{machine()}\n")
    for part in chosen.only:
        parts[part](chosen)
