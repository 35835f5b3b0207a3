"""Sweeps over any scenario keys, and the frontier between access and equality."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchedu.scenario.loading import load_scenario
from torchedu.scenario.schema import Scenario
from torchedu.studies.experiments.trials import Effort, Trial, run_trials

AVERSION, GAP_PENALTY = "government.inequality_aversion", "government.access_gap_penalty"

Record = dict[str, Any]


def sweep(
    source: str | Scenario,
    overrides: Mapping[str, Any],
    settings: Sequence[Mapping[str, Any]],
    policies: Sequence[str],
    out: Path,
    effort: Effort,
    device: str | torch.device = "auto",
    on_progress: Callable[[float], None] | None = None,
) -> list[Record]:
    """A tidy record for each setting, policy and metric. A learner is trained anew for each setting."""
    scenarios = [load_scenario(source, {**overrides, **setting}) for setting in settings]
    trials = [Trial(scenario, policy, effort) for scenario in scenarios for policy in policies]
    results = run_trials(trials, out, device, on_progress)
    return [
        {**setting, "policy": policy, "metric": name, **figures}
        for (setting, policy), result in zip(itertools.product(settings, policies), results, strict=True)
        for name, figures in result["metrics"].items()
    ]


def grid(values: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every combination of the keys' values."""
    return [
        dict(zip(values, combination, strict=True)) for combination in itertools.product(*values.values())
    ]


def frontier_settings(
    scenario: Scenario, aversions: Sequence[float], penalties: Sequence[float]
) -> list[dict[str, float]]:
    """Each weight varied in turn, with the other as the scenario has it."""
    government = scenario.government
    pairs = [(aversion, government.access_gap_penalty) for aversion in aversions]
    pairs += [(government.inequality_aversion, penalty) for penalty in penalties]
    return [{AVERSION: aversion, GAP_PENALTY: penalty} for aversion, penalty in dict.fromkeys(pairs)]


def means_by_setting(records: Sequence[Record]) -> list[Record]:
    """Tidy records as one row for each setting and policy, with a column for each metric's mean."""
    rows: dict[str, Record] = {}
    for record in records:
        setting = {
            key: value for key, value in record.items() if key not in ("metric", "mean", "std", "stderr")
        }
        rows.setdefault(repr(setting), setting)[record["metric"]] = record["mean"]
    return list(rows.values())
