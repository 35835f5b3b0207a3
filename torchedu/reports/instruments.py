"""What a plan does with the government's instruments."""

from collections.abc import Mapping

import numpy as np

from torchedu.economics.teachers import Teachers
from torchedu.reports import phrases as words
from torchedu.reports.page import Section
from torchedu.reports.tables import Money, TextTable
from torchedu.scenario.schema import Scenario
from torchedu.studies.evaluation import Evaluation
from torchedu.studies.impact.effects import Effects

_STRENGTH = "teachers.strength"


def teachers_under_policies(evaluation: Evaluation) -> Section | None:
    paths = {name: series[_STRENGTH] for name, series in evaluation.series.items() if _STRENGTH in series}
    burn_in = evaluation.scenario.simulation.burn_in
    return _teachers(evaluation.scenario, {name: x[:, burn_in:].mean((0, 1)) for name, x in paths.items()})


def teachers_under_plans(scenario: Scenario, plans: Mapping[str, Effects], against: str) -> Section | None:
    first = next(iter(plans.values()))
    if _STRENGTH not in first.long_run:
        return None
    own = {name: np.where(plan.in_use, plan.long_run[_STRENGTH], np.nan) for name, plan in plans.items()}
    return _teachers(scenario, {f"Under {against}": first.baseline[-1][_STRENGTH]} | own)


def _teachers(scenario: Scenario, strengths: Mapping[str, np.ndarray]) -> Section | None:
    if not strengths:
        return None
    values = Teachers.parameters | scenario.instruments.get(Teachers.name, {})
    points = words.Points(scenario).change(0.1 * values["effect"] * scenario.region.score_scale[1])
    text = (
        "This is the share of each school's teachers who are strong, in the long run. A rule or a formula "
        "posts them in proportion to pupils, while a schedule or a learned policy chooses where. Their "
        f"effect is an assumption, and so is every number here: {values['share']:.0%} of teachers are "
        f"strong, the government posts {values['rotation']:.0%} of those each year, and "
        f"{values['mobility']:.0%} move as they wish. A school's score changes by {points} when another "
        "tenth of its teachers are strong."
    )
    rows = [
        [name, *(words.NO_PUPILS if np.isnan(x[k]) else f"{x[k]:.1%}" for x in strengths.values())]
        for k, name in enumerate(scenario.region.school_names)
    ]
    return Section("Strong teachers", text, TextTable(["School", *strengths], rows))


def cost_of_instruments(scenario: Scenario, effects: Effects) -> list[str]:
    """A warning, since every other total on the page is of payments to schools."""
    ends = [year.instrument_cost for year in (effects.outcomes[0], effects.outcomes[-1])]
    if not any(cost is not None and cost.any() for cost in ends):
        return []
    first, last = (Money.of(scenario).rough(0 if cost is None else float(cost[0])) for cost in ends)
    return [
        f"Instruments take {first} of the budget in the first year, and {last} in the last. The costs and "
        "totals here are of payments to schools, and leave that out."
    ]
