"""`compare`: PPO against the gradient planner, with the same network and features, and any other learners."""

import itertools
import json
import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchedu.economics.blocks import Blocks
from torchedu.errors import InputError
from torchedu.policies.base import OwnPolicy
from torchedu.policies.hand_rules import BEST_RULES
from torchedu.policies.loading import load_policy
from torchedu.policies.settings import PlanSettings, PPOSettings
from torchedu.policies.storage.folders import is_run
from torchedu.policies.storage.runs import Run
from torchedu.policies.validation import validation_for
from torchedu.reports.figures.studies import learning_race
from torchedu.reports.figures.style import save
from torchedu.scenario.loading import ScenarioSource, as_scenario
from torchedu.simulation.model import Model, model_of
from torchedu.simulation.placement import device_for
from torchedu.studies.experiments.own_learners import Learner, race_learner
from torchedu.studies.experiments.trials import Effort, Trial, run_trials
from torchedu.support import distributed
from torchedu.support.files import write_atomically, write_csv
from torchedu.tasks.definitions import is_task

_LEARNERS = {"ppo": "ppo", "planner": "feedback"}  # and each one's name as a trial's policy
_LONG_EFFORT = 0.25


def compare(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    seeds: int = 3,
    effort: float = 1.0,
    *,
    seed: int = 0,
    device: str | torch.device = "auto",
    on_progress: Callable[[float], None] | None = None,
    blocks: Blocks | None = None,
    learners: Mapping[str, Learner] | None = None,
) -> dict[str, dict[str, Any]]:
    """Train PPO and the gradient planner, and write `curves.csv`, `summary.json` and `compare.png`.

    The same call continues one that was interrupted. Scores are on a task's scale, or else they are gains.

    Args:
        scenario: a `Scenario`, a preset, a path or a task's name.
        out: the folder for those files and for the runs.
        seeds: how many runs to make of each learner.
        effort: multiplies each learner's default work.
        seed: of the first run. The others count up from it.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        on_progress: called with the share of the work that is done.
        blocks: your own economics. A folder knows them by name, so take a new one if their code changes.
        learners: your own, by name. Each is called with the task's name, or else the `Scenario`, and a seed.
            It yields its steps so far and a policy, as often as it likes. Each policy is validated, outside
            the learner's seconds, and the last is scored. They run anew in every call.

    Returns:
        What `summary.json` holds. Each of "ppo", "planner" and your own has its `scores` and their `mean`,
        and any `costs`. `steps_to_pass` and `seconds_to_pass` are when its mean curve first reached
        `best_rule`, which is that rule's figure on the same validation episodes. They are None if it never
        did.

    Raises:
        InputError: if `seeds` or `effort` is not above zero, the scenario cannot be loaded, or a learner
            does not yield steps and policies.

    Examples:
        >>> short = torchedu.load_scenario("paper", {"simulation.horizon": 8, "simulation.burn_in": 2})
        >>> list(torchedu.compare(short, "runs/compare", seeds=1, effort=1e-4))
        ['ppo', 'planner']
    """
    if not (isinstance(seeds, int) and seeds > 0 and 0 < effort < math.inf):
        raise InputError(
            f"seeds should be a whole number, and both it and effort above zero (got {seeds} and {effort})."
        )
    own = dict(learners or {})
    if not all(isinstance(name, str) and name not in _LEARNERS and callable(x) for name, x in own.items()):
        raise InputError("learners should be a dict of functions, by names other than 'ppo' and 'planner'.")
    problem = scenario if is_task(scenario) else as_scenario(scenario)
    device = device_for(device, problem, effort >= _LONG_EFFORT, blocks=blocks)  # one for all, to be fair
    model, folder, numbers = model_of(problem, device, blocks=blocks), Path(out), range(seed, seed + seeds)
    task = model.task
    has_scores = task is not None and not model.blocks.names()
    figure = "validation_score" if has_scores else "validation_gain"
    # This also builds the engine, which then counts against no learner.
    shared = validation_for(model, seed)
    validations = {n: shared if task or n == seed else validation_for(model, n) for n in numbers}
    rule = _best_rule(model, list(dict.fromkeys(validations.values())), figure)

    usual = (
        PPOSettings().resolved(model).steps,
        PlanSettings("feedback").resolved(on_task=bool(task)).iterations,
    )
    steps, iterations = (math.ceil(effort * (work or 0)) for work in usual)
    episodes = 16 if model.scenario.anchored else 100
    efforts = {n: Effort(episodes, steps, iterations=iterations, seed=n, scoring_seed=0) for n in numbers}
    trials = {
        (name, n): Trial(problem, policy, efforts[n], blocks)
        for n in numbers
        for name, policy in _LEARNERS.items()
    }
    # The user's go first, so that a mistake in one does not wait for ours.
    logs, results = {}, {}
    for name, n in itertools.product(own, numbers):
        race = partial(race_learner, name, own[name], problem, efforts[n], validations[n], device, blocks)
        logs[name, n], results[name, n] = distributed.on_leader(race)
    for trial in trials.values() if distributed.is_leader() else ():
        if not is_run(trial.run_folder(folder)):  # its curve is gone, so it has to be made again
            trial.result_path(folder).unlink(missing_ok=True)
    results |= dict(zip(trials, run_trials(list(trials.values()), folder, device, on_progress), strict=True))
    logs = {key: Run.open(trial.run_folder(folder)).read_metrics() for key, trial in trials.items()} | logs
    points = {
        key: [(int(x["steps"]), x["seconds"], x[figure]) for x in log if figure in x]
        for key, log in logs.items()
    }

    summary, curves = {}, {}
    for name in (*_LEARNERS, *own):
        metrics = [results[name, n]["metrics"] for n in numbers]
        scores = [each["normalised"] if has_scores else each["gain"]["mean"] for each in metrics]
        summary[name] = {"scores": scores, "mean": float(np.mean(scores)), "best_rule": rule}
        if has_scores and metrics[0]["cost"] is not None:
            summary[name]["costs"] = [each["cost"] for each in metrics]
        # A plan that diverged has a shorter log.
        curves[name] = np.array(list(zip(*(points[name, n] for n in numbers), strict=False))).reshape(
            -1, seeds, 3
        )
        passed = next((point for point in curves[name].mean(1).tolist() if point[2] >= rule), [None, None])
        summary[name] |= {"steps_to_pass": passed[0], "seconds_to_pass": passed[1]}
    if distributed.is_leader():
        rows = [[*key, *point] for key, log in points.items() for point in log]
        write_csv(folder / "curves.csv", [["learner", "seed", "steps", "seconds", "validation"], *rows])
        write_atomically(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
        label = f"Validation score on {problem}" if has_scores else "Gain on validation episodes"
        hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else "a CPU"
        save(learning_race(curves, rule, label, hardware), folder / "compare.png")
    return summary


def _best_rule(model: Model, validations: list[Any], figure: str) -> float:
    """The mean `figure` of the best rule that needs no training."""
    rules: list[Any]
    if model.task is not None and model.task.name in BEST_RULES:
        rule, constants = BEST_RULES[model.task.name]
        rules = [OwnPolicy(rule(model.task.name, constants), model, "box")]
    else:
        names = (
            ["status-quo", "compensatory"]
            if model.scenario.anchored
            else ["enrollment", "compensatory", "lookahead"]
        )
        rules = [load_policy(name, model) for name in names]
    gains = [[validation.figures(rule)[figure] for rule in rules] for validation in validations]
    return float(np.mean(gains, 0).max())
