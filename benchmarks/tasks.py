"""The table of baselines: rules, and learners with several seeds, on each task.

    python -m benchmarks.tasks [--jobs 2] [--out runs/benchmarks] [--tasks T ...] [--methods M ...]

Each finished run is kept in --out, so the same command continues an interrupted one. Use a new folder after
changing the code. Nothing is chosen by its score on the scoring episodes.
"""

import csv
import functools
from pathlib import Path

import numpy as np
from scipy import stats

import torchedu
from benchmarks import learners
from benchmarks.common import kept_results, machine, parser
from benchmarks.episode_plans import best_plans, following, scoring_episodes
from benchmarks.simple_rules import tuned_rules
from torchedu.policies.hand_rules import BEST_RULES
from torchedu.policies.task_scores import play
from torchedu.reports.tables import TextTable
from torchedu.tasks.definitions import get_task

RULES = {
    "clock": "The best clock",
    "three_features": "A rule of three features",
    "three_terms": "The same, with products allowed",
    "hand": "The best rule made by hand",
    "blind": "A plan told everything, but blind to sorting",
}
LEARNERS = {
    "stock_ppo": "Stable-Baselines3's PPO",
    "stock_sac": "Stable-Baselines3's SAC",
    "shac": "SHAC",
}
OWN = {"ppo": "train", "planner": "plan"}

interquartile_mean = functools.partial(stats.trim_mean, proportiontocut=0.25)


def run(folder: Path, task: str, method: str, seed: int, effort: float) -> dict:
    if method == "rules":
        rules = tuned_rules(task).items()
        return {name: {"rule": str(rule), **torchedu.score(task, rule)._asdict()} for name, rule in rules}
    if method == "hand":
        rule, constants = BEST_RULES.get(task, (None, None))
        return {} if rule is None else {method: torchedu.score(task, rule(task, constants))._asdict()}
    if method == "blind":
        plans = best_plans(scoring_episodes(task, relaxed=True, families_respond=False))[0]
        promised, usual = (
            play(scoring_episodes(task, True, False), following(x))[0].mean() for x in (plans, 0 * plans)
        )
        result = torchedu.score(task, following(plans))
        return {
            method: {
                "promised": float(promised - usual) * result.normalised / result.gain,
                **result._asdict(),
            }
        }
    others = {
        name: functools.partial(getattr(learners, name), effort=effort) for name in method.split("+")[1:]
    }
    summary = torchedu.compare(task, folder, 1, effort, seed=seed, learners=others)
    with open(folder / "curves.csv", encoding="utf-8-sig") as curves:
        seconds = {row["learner"]: float(row["seconds"]) for row in csv.DictReader(curves)}
    costs, limit = {name: x.get("costs", [None])[0] for name, x in summary.items()}, get_task(task).cost_limit
    return {
        name: {
            "seconds": seconds[name],
            "normalised": summary[name]["mean"],
            "cost": cost,
            "within_limit": limit and cost <= limit,
        }
        for name, cost in costs.items()
    }


def interval(scores: np.ndarray) -> np.ndarray:
    """The 95% bootstrap interval, over seeds, of the interquartile mean of `scores` [seeds, ...]."""
    draws = np.random.default_rng(0).choice(scores, (2000, len(scores)))
    return np.quantile(interquartile_mean(draws, axis=1), [0.025, 0.975], axis=0)


def cost_of(results: list[dict]) -> str:
    if results[0]["cost"] is None:
        return ""
    over = sum(not result["within_limit"] for result in results)
    cost = f"; cost {np.mean([r['cost'] for r in results]):.3f}"
    return f"{cost}, {over} over the limit" if over else cost


def cell(results: list[dict]) -> str:
    scores = np.array([result["normalised"] for result in results])
    ends = " ({:z.2f} to {:z.2f})".format(*interval(scores)) if len(scores) > 1 else ""
    return f"{interquartile_mean(scores):z.2f}{ends}{cost_of(results)}"


def main() -> None:
    options, methods = parser(__doc__), ["rules", "hand", "blind", *LEARNERS, "own"]
    options.add_argument("--tasks", nargs="+", choices=torchedu.task_names(), default=torchedu.task_names())
    options.add_argument("--methods", nargs="+", choices=methods, default=methods)
    options.add_argument("--seeds", type=int, default=3, help="of each learner")
    options.add_argument("--effort", type=float, default=1.0, help="multiplies every learner's steps")
    arguments = options.parse_args()
    tasks = arguments.tasks
    rules = [method for method in arguments.methods if method not in (*LEARNERS, "own")]
    jobs = [(task, method, 0, arguments.effort) for task in tasks for method in rules]
    if len(rules) < len(arguments.methods):  # `compare` races the other learners with the package's own two
        race = "+".join(["own", *(name for name in LEARNERS if name in arguments.methods)])
        jobs += [(task, race, seed, arguments.effort) for seed in range(arguments.seeds) for task in tasks]
    results: dict[str, dict[str, list[dict]]] = {}
    for (task, *_), result in kept_results(run, jobs, arguments.out, arguments.jobs).items():
        for name, entry in result.items():
            results.setdefault(name, {}).setdefault(task, []).append(entry)

    print(f"{machine()}\n")
    labels = {name: label for name, label in (RULES | LEARNERS | OWN).items() if name in results}
    rows = [
        [label, *(cell(results[name][task]) if task in results[name] else "" for task in tasks)]
        for name, label in labels.items()
    ]
    print(TextTable(["Policy", *tasks], rows).markdown())
    for task, (result,) in results.get("three_terms", {}).items():
        print(f"The best rule of three terms on {task}: {result['rule']}.")
    for task, (result,) in results.get("blind", {}).items():
        print(f"The blind plan on {task} promises {result['promised']:.2f}.")
    for name in labels.keys() & (LEARNERS | OWN).keys():
        seconds = np.median([result["seconds"] for runs in results[name].values() for result in runs])
        print(f"{labels[name]} takes a median of {seconds:.0f} seconds.")


if __name__ == "__main__":
    main()
