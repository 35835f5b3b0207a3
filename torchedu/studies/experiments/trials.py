"""A trial is one policy on one scenario or task, trained if need be and scored, and then kept on disk."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchedu.economics.blocks import Blocks
from torchedu.errors import InputError, suggestion
from torchedu.formulas.formula import NAMED, Formula
from torchedu.policies.loading import PolicySource
from torchedu.policies.rules import RULES
from torchedu.policies.settings import PlanSettings, PPOSettings
from torchedu.policies.storage.folders import is_run
from torchedu.policies.storage.runs import Run, versions
from torchedu.policies.training import OnProgress, plan, train
from torchedu.scenario.loading import load_scenario, scenario_toml
from torchedu.scenario.schema import Scenario
from torchedu.studies.evaluation import PAPER_METRICS, evaluate
from torchedu.studies.scoring import score
from torchedu.support import distributed
from torchedu.support.files import write_atomically

FORMAT_VERSION = 1
LEARNERS = ("ppo", "ppo-paper", "schedule", "feedback", "formula")
_EPISODES_PER_REGION = 20

Result = dict[str, Any]


@dataclass(frozen=True)
class Effort:
    """How much work goes into each trial."""

    episodes: int = 100
    steps: int = 200_000  # of PPO
    paper_steps: int = 200_000  # of PPO by the paper's recipe
    iterations: int | None = None  # of a planner; None is its default
    regions: int = 0  # drawn regions to score the policy on as well
    seed: int = 0
    scoring_seed: int | None = None  # None is `seed`

    def __post_init__(self) -> None:
        if self.episodes < 1:
            raise InputError(f"episodes should be at least 1 (got {self.episodes}).")


@dataclass(frozen=True)
class Trial:
    scenario: Scenario | str  # or a task's name
    policy: str  # a rule, a formula's name or file, or one of LEARNERS
    effort: Effort
    blocks: Blocks | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.policy not in (known := [*RULES, *NAMED, *LEARNERS]) and not Path(self.policy).is_file():
            raise InputError(
                f"Policy '{self.policy}' is not a formula's file or one of "
                f"{', '.join(known)}.{suggestion(self.policy, known)}"
            )

    @property
    def settings(self) -> PPOSettings | PlanSettings | None:
        effort = self.effort
        if self.policy == "ppo":
            return PPOSettings(effort.steps, effort.seed)
        if self.policy == "ppo-paper":
            return PPOSettings.paper_recipe(effort.paper_steps, effort.seed)
        if self.policy in LEARNERS:
            settings = PlanSettings(self.policy, effort.seed, effort.iterations)  # type: ignore[arg-type]
            return settings.resolved(on_task=isinstance(self.scenario, str))
        return None

    def run_folder(self, out: Path) -> Path:
        """Names carry a digest of all that the result depends on, so a stale one is never picked up."""
        is_formula = self.policy not in (*RULES, *LEARNERS)
        name, made_by = ("formula", Formula.load(self.policy)) if is_formula else (self.policy, self.settings)
        problem = self.scenario if isinstance(self.scenario, str) else scenario_toml(self.scenario)
        own = [(self.blocks.names(), [x.parameters for x in self.blocks.instruments])] if self.blocks else []
        return out / "runs" / f"{name}-{_digest(problem, made_by, versions(), *own)}"

    def result_path(self, out: Path) -> Path:
        scoring = (
            self.effort.episodes,
            self.effort.regions,
            self.effort.seed,
            self.effort.scoring_seed,
            FORMAT_VERSION,
        )
        return out / "cells" / f"{self.run_folder(out).name}-{_digest(scoring)}.json"

    def source(self, out: Path) -> PolicySource:
        return self.policy if self.settings is None else self.run_folder(out)


def run_trials(
    trials: Sequence[Trial],
    out: Path,
    device: str | torch.device,
    on_progress: Callable[[float], None] | None = None,
) -> list[Result]:
    """Each trial's result. Those not yet in `out` are made, and shared out inside a `process_group`."""
    unfinished = distributed.on_leader(
        lambda: list(dict.fromkeys(trial for trial in trials if _read(trial, out) is None))
    )
    mine, failure = unfinished[distributed.rank() :: distributed.world_size()], None
    with distributed.alone():
        try:
            for done, trial in enumerate(mine):

                def report(share: float, *_: Any, done: int = done) -> None:
                    if on_progress:
                        on_progress((done + share) / len(mine))

                result = _compute(trial, out, device, report)
                write_atomically(trial.result_path(out), json.dumps(result, indent=1))
                report(1)
        except InputError as error:
            failure = error
    if failures := [error for error in distributed.gather(failure) if error]:
        raise failures[0]
    results = [_read(trial, out) for trial in trials]
    if None in results:
        raise InputError(f"Some trials are missing from {out}. All processes must share that folder.")
    return [result for result in results if result is not None]


def drawn_region(scenario: Scenario, seed: int) -> Scenario:
    size = {"region.num_communities": scenario.num_communities, "region.num_schools": scenario.num_schools}
    return load_scenario(scenario, {**size, "region.seed": seed, "region.capacity": scenario.region.capacity})


def _compute(trial: Trial, out: Path, device: str | torch.device, on_progress: OnProgress) -> Result:
    folder, settings, effort = trial.run_folder(out), trial.settings, trial.effort
    options: dict[str, Any] = {"device": device, "blocks": trial.blocks}
    if isinstance(settings, PPOSettings):
        train(trial.scenario, folder, settings, resume=True, on_progress=on_progress, **options)
    elif settings is not None and not (is_run(folder) and Run.open(folder).finished):
        plan(trial.scenario, folder, settings, overwrite=True, on_progress=on_progress, **options)
    result = {
        "format_version": FORMAT_VERSION,
        "policy": trial.policy,
        "settings": settings and dataclasses.asdict(settings),
    }
    return result | result_of(trial.policy, trial.source(out), trial.scenario, effort, device, trial.blocks)


def result_of(
    name: str,
    policy: Any,
    problem: Scenario | str,
    effort: Effort,
    device: str | torch.device,
    blocks: Blocks | None,
) -> Result:
    if isinstance(problem, str) and not (blocks and blocks.names()):
        return {"metrics": score(problem, policy, device=device)._asdict(), "regions": {}}

    def metrics(scenario: Scenario | str, episodes: int, seed: int, gain: bool) -> Result:
        found = evaluate(scenario, {name: policy}, episodes, seed, device=device, gain=gain, blocks=blocks)
        return found.summary()[name]

    seed = effort.seed if effort.scoring_seed is None else effort.scoring_seed
    if isinstance(problem, str):  # a variant of a task, whose seed 0 is for validation
        return {"metrics": metrics(problem, effort.episodes, seed + 1, True), "regions": {}}
    episodes = min(effort.episodes, _EPISODES_PER_REGION)
    regions = [
        metrics(drawn_region(problem, n), episodes, seed + 1 + n, False) for n in range(effort.regions)
    ]
    return {
        "metrics": metrics(problem, effort.episodes, seed, True),
        "regions": {name: [region[name]["mean"] for region in regions] for name in PAPER_METRICS},
    }


def _read(trial: Trial, out: Path) -> Result | None:
    """A missing or damaged result is simply made again."""
    try:
        result = json.loads(trial.result_path(out).read_bytes())
    except (OSError, ValueError):
        return None
    return result if isinstance(result, dict) and {"metrics", "regions"} <= result.keys() else None


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
