"""Figures for the comparison of learners, the frontier and the reproduction of the paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchedu.reports.figures.style import colour, legend_below, literal, look, panels
from torchedu.studies.evaluation import describe
from torchedu.studies.experiments.sweep import AVERSION, GAP_PENALTY


def learning_race(curves: Mapping[str, np.ndarray], best_rule: float, label: str, hardware: str) -> Figure:
    """Each learner's curve is [points, seeds, 3], of steps, seconds and the figure on validation episodes."""
    figure, axes = panels(2, columns=2, height=3.4, width=9.2, sharey=True)
    names = {"ppo": "PPO", "planner": "Gradient planner"}
    for column, panel in enumerate(axes):
        for index, (name, curve) in enumerate(curves.items()):
            spent, reached = curve[..., column].mean(1), curve[..., 2]
            panel.plot(
                spent, reached.mean(1), markersize=4, label=names.get(name, literal(name)), **look(index)
            )
            panel.fill_between(spent, reached.min(1), reached.max(1), color=colour(index), alpha=0.2, lw=0)
        panel.axhline(best_rule, color="#444444", linestyle="--", linewidth=1, label="The best rule")
    axes[0].set(xscale="log", xlabel="Simulated years", ylabel=label)
    axes[1].set(xlabel=f"Seconds of training on {hardware}", xlim=(0, None))
    legend_below(figure, axes[0], columns=min(len(curves) + 1, 5))
    return figure


def frontier(plans: Sequence[Mapping[str, Any]], rules: Sequence[Mapping[str, Any]]) -> Figure:
    """Mean access against both kinds of inequality. Each row holds a policy's metric means."""
    figure, axes = panels(2, columns=2, height=3.8, width=9.2, sharey=True)
    for panel, metric in zip(axes, ("GA", "IA"), strict=True):
        for index, row in enumerate([*plans, *rules]):
            planned = index < len(plans)
            label = (
                f"aversion {row[AVERSION]:g}, gap penalty {row[GAP_PENALTY]:g}"
                if planned
                else f"{row['policy']} rule"
            )
            fill: dict[str, Any] = {} if planned else {"markerfacecolor": "white"}
            panel.plot(row[metric], row["MA"], linestyle="", markersize=7, label=label, **look(index), **fill)
        panel.set_xlabel(describe(metric).label)
        panel.locator_params(nbins=6)
        panel.ticklabel_format(useOffset=False)
    axes[0].set_ylabel(describe("MA").label)
    legend_below(figure, axes[0], columns=3)
    return figure


def ours_and_published(records: Sequence[Mapping[str, Any]], axis_label: str) -> Figure:
    """A panel for each metric of a study: our mean, the range over drawn regions, and the published value."""
    metrics = ("MA", "GA", "ID")
    figure, axes = panels(len(metrics), height=1.6, sharex=True)
    for panel, metric in zip(axes, metrics, strict=True):
        rows = [
            record for record in records if record["metric"] == metric and record["published"] is not None
        ]
        places = range(len(rows))
        low, high, ours, published = (
            [row[key] for row in rows] for key in ("low", "high", "mean", "published")
        )
        panel.vlines(places, low, high, color="#c9dcea", linewidth=9, label="Drawn regions")
        panel.plot(places, ours, linestyle="", label="Ours", **look(0))
        panel.plot(places, published, linestyle="", markerfacecolor="none", label="Published", **look(1))
        panel.set_xticks(places, [literal(row["setting"], 12) for row in rows])
        panel.set_xlim(-0.5, len(rows) - 0.5)
        panel.set_title(describe(metric).label, fontsize=10)
        panel.ticklabel_format(axis="y", useOffset=False)
    axes[-1].set_xlabel(axis_label)
    legend_below(figure, axes[0], columns=3)
    return figure
