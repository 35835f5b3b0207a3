"""Figures that compare the policies of an `Evaluation`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchedu.reports.figures.style import colour, legend_below, literal, look, panels
from torchedu.scenario.schema import Scenario
from torchedu.studies.evaluation import Evaluation, describe
from torchedu.studies.intervals import half_width

MOST_NAMED_SCHOOLS = 6


def in_scores(scenario: Scenario, quality: np.ndarray) -> np.ndarray:
    """An anchored region's quality in the user's units."""
    lowest, span = scenario.region.score_scale if scenario.anchored else (0, 1)
    return lowest + span * quality


def gains(evaluation: Evaluation) -> Figure:
    summary = evaluation.summary()
    figure, (panel,) = panels(height=1 + 0.4 * len(summary))
    for row, values in enumerate(summary.values()):
        gain = values["gain"]
        panel.errorbar(
            gain["mean"] or 0,
            row,
            xerr=half_width(gain["stderr"], evaluation.episodes),
            capsize=3,
            **look(row),
        )
    panel.axvline(0, color="#555555", linewidth=0.8)
    panel.set_yticks(range(len(summary)), [literal(name) for name in summary])
    panel.set(xlabel=describe("gain", evaluation.scenario).label, ylim=(len(summary) - 0.5, -0.5))
    panel.locator_params(axis="x", nbins=4)
    return figure


def over_time(evaluation: Evaluation, series: str, label: str) -> Figure:
    """A panel for each policy: a line for each school or, where there are many, their spread."""
    region = evaluation.scenario.region
    figure, axes = panels(
        len(evaluation.series),
        columns=2,
        height=1.7 + 1.2 * (len(evaluation.series) <= 2),
        sharex=True,
        sharey=True,
    )
    for panel, (policy, paths) in zip(axes, evaluation.series.items(), strict=True):
        values = in_scores(evaluation.scenario, paths[series]) if series == "quality" else paths[series]
        if series == "prices":
            if evaluation.scenario.anchored:
                values = values - np.average(values, -1, region.capacity)[..., None]
            units = (np.arange(len(region.quality))[:, None] == region.district) * np.array(region.capacity)
            units = np.where(units.any(1, keepdims=True), units, region.capacity)  # no zone: the whole region
            values = values @ (units / units.sum(1, keepdims=True)).T
        if len(region.school_names) <= MOST_NAMED_SCHOOLS:
            for index, school in enumerate(region.school_names):
                _band(panel, values[:, :, index], index, literal(school))
        else:
            _band(panel, values.mean(0).T, 0, "Mean over schools")
        panel.set_title(literal(policy, 20), fontsize=10)
    for panel in axes[-2:]:
        panel.set_xlabel("Year")
    figure.supylabel(label, fontsize=10)
    legend_below(figure, axes[0])
    return figure


def _band(panel: Axes, values: np.ndarray, index: int, label: str) -> None:
    """The mean of `values` [n, years], within their 10th and 90th percentiles."""
    years, (low, high) = np.arange(values.shape[1]), np.percentile(values, [10, 90], axis=0)
    panel.fill_between(years, low, high, color=colour(index), alpha=0.18, linewidth=0)
    spacing = max(len(years) // 5, 1)
    panel.plot(
        years, values.mean(0), linewidth=1.2, markersize=3, markevery=spacing, label=label, **look(index)
    )


def access_by_quartile(evaluation: Evaluation) -> Figure:
    figure, (panel,) = panels()
    for index, (policy, paths) in enumerate(evaluation.series.items()):
        access = paths["quartile_access"][:, evaluation.scenario.simulation.burn_in :].mean((0, 1))
        panel.plot(range(4), in_scores(evaluation.scenario, access), label=literal(policy), **look(index))
    panel.set_xticks(range(4), ["Poorest", "Second", "Third", "Richest"])
    panel.set(
        xlabel="Pupils by family income quartile",
        ylabel="Score of their school" if evaluation.scenario.anchored else "School quality received",
    )
    panel.ticklabel_format(axis="y", useOffset=False)
    legend_below(figure, panel)
    return figure


def learning_curves(curves: Mapping[str, Sequence[Mapping[str, float]]]) -> Figure:
    figure, (panel,) = panels()
    has_scores = all("validation_score" in records[-1] for records in curves.values() if records)
    key, label = ("validation_score", "Score") if has_scores else ("validation_gain", "Gain")
    for index, (name, records) in enumerate(curves.items()):
        points = [(record["steps"], record[key]) for record in records if key in record]
        panel.plot(*np.reshape(points, (-1, 2)).T, label=literal(name), **look(index))
    panel.axhline(0, color="#555555", linewidth=0.8, label="baseline")
    panel.set(xlabel="Simulated years", ylabel=f"{label} on validation episodes")
    panel.locator_params(axis="x", nbins=5)
    legend_below(figure, panel)
    return figure
