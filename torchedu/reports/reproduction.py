"""Runs the studies and writes their tables, figures and report."""

import csv
from collections.abc import Callable, Sequence
from decimal import Decimal
from importlib import resources
from pathlib import Path
from typing import Any

import torch

from torchedu.reports import report
from torchedu.reports.figures.studies import ours_and_published
from torchedu.reports.page import Picture, Section, export_pictures, write_page
from torchedu.reports.tables import TextTable, export_table, format_metric
from torchedu.reports.verdict import verdict
from torchedu.scenario.loading import load_scenario
from torchedu.studies.evaluation import PAPER_METRICS, evaluate
from torchedu.studies.experiments.trials import Effort, Result, Trial, run_trials
from torchedu.studies.paper.design import STUDIES, Experiment
from torchedu.support import distributed
from torchedu.support.files import write_atomically

Record = dict[str, Any]

_OURS_ONLY = ("pupils", "churn", "gain")


def published() -> dict[tuple[str, str, str], Decimal]:
    """(experiment, setting, metric) -> the paper's mean, with the digits that it prints."""
    lines = (resources.files("torchedu.studies.paper") / "published.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {(row["study"], row["setting"], row["metric"]): Decimal(row["mean"]) for row in rows}


def reproduce(
    studies: Sequence[str],
    out: Path,
    effort: Effort,
    overrides: dict[str, Any],
    device: str | torch.device = "auto",
    on_progress: Callable[[float], None] | None = None,
) -> dict[str, TextTable]:
    """Run what `out` does not hold yet, write `out/report.html`, and return the tables by title."""
    experiments = [experiment for study in dict.fromkeys(studies) for experiment in STUDIES[study]]
    trials = {
        (experiment.name, setting.name): Trial(
            load_scenario("paper", {**overrides, **setting.overrides}), setting.policy, effort
        )
        for experiment in experiments
        for setting in experiment.settings
    }
    results = dict(zip(trials, run_trials(list(trials.values()), out, device, on_progress), strict=True))
    records = {experiment.name: _records(experiment, results) for experiment in experiments}
    sections = [_section(experiment, records[experiment.name]) for experiment in experiments]
    tables = {section.title: section.table for section in sections if section.table}

    scenario, answer = load_scenario("paper", overrides), _summary(records, effort)
    if compared := {
        setting: trial.source(out) for (name, setting), trial in trials.items() if name == "comparison"
    }:
        evaluation = evaluate(
            scenario, compared, effort.episodes, effort.seed, device=device, keep_series=True
        )
        answer, sections = verdict(evaluation) + answer, sections + report.evidence(evaluation)
    if distributed.is_leader():
        for experiment in experiments:
            export_table(out / "tables", experiment.name, tables[experiment.title], records[experiment.name])
        write_atomically(
            out / "tables.md",
            "\n".join(f"### {title}\n\n{table.markdown()}" for title, table in tables.items()),
        )
        export_pictures(out / "figures", sections)
        seeds = f"Seed {effort.seed} for training and for {effort.episodes} episodes; region seeds from 0."
        sections += [
            report.glossary([*PAPER_METRICS, "price", "churn", "return", "gain"]),
            report.provenance(scenario, seeds),
        ]
        write_page(out / "report.html", "The paper's studies, rerun", answer, sections)
    return tables


def _records(experiment: Experiment, results: dict[tuple[str, str], Result]) -> list[Record]:
    in_paper, records = published(), []
    for setting in experiment.settings:
        result = results[experiment.name, setting.name]
        for metric, figures in result["metrics"].items():
            drawn = [value for value in result["regions"].get(metric, ()) if value is not None]
            value = in_paper.get((experiment.name, setting.name, metric))
            low, high = min(drawn, default=None), max(drawn, default=None)
            where: Record = {"low": low, "high": high, "published": None, "inside": None}
            if value is not None:
                where |= {"published": float(value), "inside": _within(value, drawn)}
            records.append(
                {"setting": setting.name, "policy": setting.policy, "metric": metric, **figures, **where}
            )
    return records


def _within(printed: Decimal, values: list[float]) -> bool:
    """Whether `printed` lies in the range of `values` once they are rounded to its digits."""
    rounded = [Decimal(value).quantize(printed) for value in values]
    return bool(rounded) and min(rounded) <= printed <= max(rounded)


def _section(experiment: Experiment, records: list[Record]) -> Section:
    rows = []
    for setting in experiment.settings:
        own = {record["metric"]: record for record in records if record["setting"] == setting.name}
        rows.append(
            [
                setting.name,
                "ours",
                *(format_metric(name, own[name]["mean"]) for name in (*PAPER_METRICS, *_OURS_ONLY)),
            ]
        )
        shared, blanks = [own[name] for name in PAPER_METRICS], [""] * len(_OURS_ONLY)
        spans = (" to ".join(format_metric(r["metric"], r[end]) for end in ("low", "high")) for r in shared)
        rows.append(["", "regions", *spans, *blanks])
        if shared[0]["published"] is not None:
            marked = (
                f"{format_metric(r['metric'], r['published'])} {'in' if r['inside'] else 'out'}"
                for r in shared
            )
            rows.append(["", "published", *marked, *blanks])
    table = TextTable([experiment.varied, "Source", *PAPER_METRICS, *_OURS_ONLY], rows)
    if all(record["published"] is None for record in records):
        return Section(experiment.title, table=table)
    caption = "Our region, the range over drawn regions, and the published value."
    return Section(
        experiment.title,
        table=table,
        pictures=[Picture(experiment.name, ours_and_published(records, experiment.varied), caption)],
    )


def _summary(records: dict[str, list[Record]], effort: Effort) -> list[str]:
    paragraphs = []
    for name, rows in records.items():
        if name in ("comparison", "ablation"):
            gaps = {
                metric: max(
                    abs(r["mean"] / r["published"] - 1)
                    for r in rows
                    if r["metric"] == metric and r["published"]
                )
                for metric in ("MA", "HC")
            }
            paragraphs.append(
                f"Mean access is within {gaps['MA']:.1%} of the published {name} table, "
                f"and human capital within {gaps['HC']:.1%}."
            )
    marks = [record["inside"] for rows in records.values() for record in rows if record["inside"] is not None]
    if marks:
        paragraphs.append(
            f"{sum(marks)} of {len(marks)} published values lie inside the range over drawn regions."
        )
    method = (
        f"The paper's region and household table are unpublished, so each policy was also run, without "
        f"retraining, on {effort.regions} drawn regions; a published value is marked “in” or “out” of that "
        f"range. Rows that name no policy use PPO, trained anew for {effort.steps:,} steps."
    )
    return [" ".join(paragraphs), method] if paragraphs else [method]
