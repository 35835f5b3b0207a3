"""Where the planner's gain on `contested` comes from, and what is left when swings are limited.

    python -m benchmarks.contested_gain [--jobs 2] [--out runs/benchmarks]

Mean access obeys an identity: it is (1 - delta) times the inherited quality of this year's pupils, plus
delta times what money and peers add. The inherited part differs from last year's mean access only because
pupils have shifted between schools. That splits each gain, exactly, into the shift, the use of money, and
the rest: inequality and penalties.
"""

import argparse
from pathlib import Path

import numpy as np

import torchedu
from benchmarks.common import in_fresh_processes
from torchedu.reports.tables import TextTable, format_metric

VARIANTS = {
    "as it is": {},
    "quality does not carry over (adjustment_rate 1)": {"schools.adjustment_rate": 1},
    "families ignore schools (quality_preference 0)": {"households.quality_preference": 0},
    "no peer feedback": {"schools.peer_feedback": False},
    "stability_penalty 0.3": {"government.stability_penalty": 0.3},
    "stability_penalty 3": {"government.stability_penalty": 3},
    "max_yearly_cut 0.1": {"government.max_yearly_cut": 0.1},
}


def sources(evaluation: torchedu.Evaluation, policy: str) -> np.ndarray:
    """The discounted mean access that comes from pupils shifting, and from all else."""
    scenario, series = evaluation.scenario, evaluation.series[policy]
    share = series["enrollment"].astype(float) / series["enrollment"].sum(2, keepdims=True)
    shift = (np.diff(share, axis=1) * series["quality"][:, :-1]).sum(2).mean(0)
    from_shift = [0.0]
    for bonus in shift:
        from_shift.append((1 - scenario.schools.adjustment_rate) * (from_shift[-1] + bonus))
    access = (share * series["quality"]).sum(2).mean(0)
    return np.array([from_shift, access - from_shift]) @ scenario.government.discount ** np.arange(
        len(access)
    )


def row(index: int, name: str, out: Path) -> list[str]:
    scenario = torchedu.load_scenario("contested", VARIANTS[name])
    run = torchedu.plan(scenario, out / f"contested-variant-{index}", overwrite=True)
    evaluation = torchedu.evaluate(
        scenario, {"plan": run.folder, "enrollment": "enrollment"}, keep_series=True
    )
    figures = evaluation.summary()["plan"]
    shift, money = sources(evaluation, "plan") - sources(evaluation, "enrollment")
    parts = (f"{part:+.3f}" for part in (shift, money, figures["gain"]["mean"] - shift - money))
    gain = f"{figures['gain']['mean']:+.4f} ({figures['gain']['stderr']:.4f})"
    return [
        name,
        gain,
        *(format_metric(metric, figures[metric]["mean"]) for metric in ("GA", "churn")),
        *parts,
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    rows = in_fresh_processes(
        row, [(*variant, arguments.out) for variant in enumerate(VARIANTS)], arguments.jobs
    )
    header = [
        "contested",
        "gain (s.e.)",
        "GA",
        "churn",
        "from pupils shifting",
        "from use of money",
        "from inequality and penalty",
    ]
    print(TextTable(header, rows).markdown())
