"""Figures of the region itself: its districts, its schools before and after, and its calibration."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from torchedu.reports.figures.policies import in_scores
from torchedu.reports.figures.style import colour, legend_below, literal, look, panels
from torchedu.scenario.schema import Scenario
from torchedu.studies.calibration.fit import Fit, format_error, gaps, place_names
from torchedu.studies.evaluation import Evaluation

_MOST_LABELLED_DISTRICTS = 16


def districts(scenario: Scenario) -> Figure:
    """A row of communities for each school, placed by amenity and sized by housing. The model has no map."""
    region = scenario.region
    labelled = scenario.num_schools <= _MOST_LABELLED_DISTRICTS
    figure, (panel,) = panels(height=1.7 + 0.4 * scenario.num_schools if labelled else 4.6)
    order = np.argsort(region.quality, kind="stable")[::-1]
    rows, capacity = np.argsort(order)[list(region.district)], np.array(region.capacity)
    area = capacity / capacity.max() * min(220, 900 / math.sqrt(len(capacity))) + 4
    quality = np.array(region.quality)[list(region.district)]
    dots = panel.scatter(
        region.amenity, rows, s=area, c=quality, cmap="cividis", edgecolors="#333333", linewidths=0.4
    )
    figure.colorbar(dots, ax=panel, location="bottom", label="School quality at the start", aspect=35)
    if labelled:
        panel.set_yticks(range(len(order)), [literal(region.school_names[school], 18) for school in order])
    else:
        panel.set_ylabel("Schools, from the best at the start")
    panel.margins(x=0.08)
    margin = max(0.6, 0.03 * len(order))
    panel.set(xlabel="Community amenity", ylim=(len(order) - 1 + margin, -margin))
    return figure


def before_and_after(evaluation: Evaluation, policy: str) -> Figure:
    scenario, paths = evaluation.scenario, evaluation.series[policy]
    burn_in, income = scenario.simulation.burn_in, paths["school_income"]
    before = np.array([income[:, 0].mean(0), scenario.region.quality])
    after = np.array([income[:, burn_in:].mean((0, 1)), paths["quality"][:, burn_in:].mean((0, 1))])
    before[1], after[1] = in_scores(scenario, before[1]), in_scores(scenario, after[1])
    figure, (panel,) = panels(height=3.6)
    if scenario.num_schools <= 8:
        for index, school in enumerate(scenario.region.school_names):
            panel.plot(*np.stack([before[:, index], after[:, index]], 1), color=colour(index), linewidth=0.8)
            panel.plot(*before[:, index], markerfacecolor="white", **look(index))
            panel.plot(*after[:, index], linestyle="", label=literal(school), **look(index))
    else:
        panel.plot(
            *before, linestyle="", markersize=3.5, markerfacecolor="white", label="At the start", **look(1)
        )
        panel.plot(*after, linestyle="", markersize=3.5, label="In the long run", **look(0))
    panel.set(
        xlabel="Mean income of pupils' families", ylabel="Score" if scenario.anchored else "School quality"
    )
    panel.locator_params(axis="x", nbins=5)
    legend_below(figure, panel)
    return figure


def fitted_against_observed(scenario: Scenario, fits: Mapping[str, Fit]) -> Figure:
    """A panel for each column, with the names of its worst places and its two ends."""
    columns = 2 if len(fits) == 4 else 3
    figure, axes = panels(len(fits), columns=columns, height=4, width=4.4 * min(len(fits), columns))
    for panel, (column, fit) in zip(axes, fits.items(), strict=True):
        ends = [np.nanmin([fit.observed, fit.simulated]), np.nanmax([fit.observed, fit.simulated])]
        panel.plot(ends, ends, color="#555555", linewidth=0.8)
        panel.plot(fit.observed, fit.simulated, linestyle="", markersize=4, alpha=0.7, **look(0))
        worst = np.argsort(-np.nan_to_num(gaps(column, fit.observed, fit.simulated), nan=-1))[:12]
        places = (fit.simulated - ends[0]) / (np.ptp(ends) or 1)
        labelled: list[int] = []
        for index in (worst[0], np.nanargmax(fit.observed), np.nanargmin(fit.observed), *worst[1:]):
            if not np.isnan(fit.observed[index]) and all(
                abs(places[index] - places[other]) > 0.05 for other in labelled
            ):
                labelled.append(int(index))
                side = -1 if places[index] > 0.6 else 1
                name = literal(place_names(scenario, column)[index], 24)
                point, align = (fit.observed[index], fit.simulated[index]), "left" if side > 0 else "right"
                panel.annotate(
                    name, point, (9 * side, 0), textcoords="offset points", fontsize=8, va="center", ha=align
                )
        panel.set(xlabel="Observed", ylabel="Simulated")
        panel.set_title(
            f"{column.capitalize().replace('_', ' ')}\n{fit.measure}: {format_error(column, fit.error)}",
            fontsize=10,
        )
        panel.locator_params(nbins=4)
    return figure
