"""The report on an evaluation: the answer first, then the evidence."""

import os
from collections.abc import Iterable
from pathlib import Path

from torchedu.errors import InputError, listed
from torchedu.policies.storage.folders import LEARNING_CURVE
from torchedu.policies.storage.runs import Run, versions
from torchedu.reports import tables
from torchedu.reports.changes import changes_in_words
from torchedu.reports.figures import policies, region
from torchedu.reports.figures.style import save
from torchedu.reports.instruments import teachers_under_policies
from torchedu.reports.page import Picture, Section, export_pictures, write_page
from torchedu.reports.verdict import ranking, verdict
from torchedu.scenario.household_types import describe_types
from torchedu.scenario.loading import scenario_toml
from torchedu.scenario.schema import Anchor, Scenario
from torchedu.scenario.school_choice import without_changes
from torchedu.simulation.model import Model
from torchedu.studies.calibration.fit import STILL_YEARS, format_error
from torchedu.studies.evaluation import Evaluation, describe
from torchedu.studies.impact.changes import with_and_without

_COLUMNS = {
    "score": "Scores",
    "enrollment": "Pupils",
    "income": "Incomes",
    "price": "House prices",
    "tax_rate": "Tax rates",
}
# A key's label, its format, and whether it is in score points.
_EVIDENCE = {
    "schools.money_effect": ("Points that a lasting 10% more money buys", ".3g", True),
    "schools.peer_weight": ("Share of a rise in classmates' ability that reaches the score", ".0%", False),
    "households.capitalisation": ("Rise in house prices for a 5% better score", ".1%", False),
    "households.moving_share": ("Families who move when a child starts school", ".0%", False),
    "schools.marginal_cost": ("Percent by which costs fall when 1% of pupils leave", ".2g", False),
}
_EVIDENCE_OF_AID = {
    "government.pass_through": (
        "Share of more aid that is spent, and not given back as tax cuts",
        ".0%",
        False,
    ),
    "households.spending_value": (
        "What buyers of homes will pay for one more unit of school spending",
        ".2g",
        False,
    ),
    "government.base_elasticity": ("Percent by which spending rises for 1% more tax base", ".2g", False),
}
_THROUGH_THE_BASE = ("households.spending_value", "government.base_elasticity")
_SOLVED_BY = {"households.capitalisation": "quality_preference", "households.moving_share": "moving_cost"}
_POOLED = (
    "All schools share one budget. Money raised locally, and where a budget comes from, are not modelled."
)
_OWN_TAXES = (
    "Each district sets its own levy, and homes are {:.0%} of its tax base. The rest of the base does not "
    "change."
)
_ALWAYS_ASSUMED = (
    "Ten percent more money buys the same number of points at every school, and ten percent less loses as "
    "many.",
    "A family may move anywhere in the region; distance plays no part in that, and no homes are built.",
)
_OF_CHOICE = (
    "Entrants choose schools as today's pupils did, until scores, seats or zones change. How far they follow "
    "scores is an assumption: in Chicago, ratings explained almost nothing once a school's size was known.",
)

_ANCHORED_SERIES = {"quality": "Score", "prices": "Yearly house price over the regional mean"}
_SERIES = {
    "quality": "School quality",
    "per_pupil": "Funding per pupil",
    "enrollment": "Pupils",
    "prices": "House price in the district",
}


def write_report(
    evaluation: Evaluation, path: str | os.PathLike[str], export: str | os.PathLike[str] | None = None
) -> None:
    """Write the HTML report that compares the policies of an evaluation.

    Args:
        evaluation: what `evaluate` gave with `keep_series=True`.
        path: the HTML file to write.
        export: a folder for its figures (PNG, PDF) and tables (CSV, LaTeX). None writes the page alone.

    Raises:
        InputError: if the evaluation did not keep its series.
    """
    if not evaluation.series:
        raise InputError("A report needs the yearly paths: call evaluate with keep_series=True.")
    scenario = evaluation.scenario
    model = None if without_changes(scenario) is scenario else Model.build(scenario)
    told, changed = ([], []) if model is None else changes_in_words(model, *with_and_without(model))
    sections = [*changed, *evidence(evaluation), *grounds(scenario), *_end_matter(evaluation)]
    write_page(
        Path(path),
        "How should the school budget be split" + (f" in {evaluation.task}?" if evaluation.task else "?"),
        [*verdict(evaluation), *told],
        sections,
        cautions(scenario),
    )
    if export is not None:
        best = ranking(evaluation)[0]
        export_pictures(Path(export), sections)
        tables.export_table(
            Path(export), "results", tables.results_table(evaluation), tables.tidy_records(evaluation)
        )
        tables.export_table(
            Path(export),
            "budget",
            tables.budget_table(evaluation, best),
            tables.budget_records(scenario, evaluation.series[best]),
        )


def write_learning_curve(run: Run) -> Path:
    """Draw the run's gain on validation episodes into its folder.

    Args:
        run: what `train` or `plan` gave.

    Returns:
        The picture's path.
    """
    path = run.folder / LEARNING_CURVE
    save(policies.learning_curves({run.manifest["method"]: run.read_metrics()}), path)
    return path


def evidence(evaluation: Evaluation) -> list[Section]:
    scenario, best = evaluation.scenario, ranking(evaluation)[0]
    years = f"years {scenario.simulation.burn_in} to {scenario.simulation.horizon - 1}"
    if scenario.num_schools <= policies.MOST_NAMED_SCHOOLS:
        bands = "Each line is a school's mean, and its band holds 80% of the episodes."
    else:
        bands = f"The line is the mean of the {scenario.num_schools} schools, and the band holds 80% of them."
    paths = [
        Picture(name, policies.over_time(evaluation, name, label), f"{label}, year by year.")
        for name, label in (_SERIES | _ANCHORED_SERIES if scenario.anchored else _SERIES).items()
    ]
    return [
        Section(
            "The policies side by side",
            f"Means over {evaluation.episodes} episodes with 95% intervals; all but the return and the gain "
            f"cover {years}. Every policy met the same households, so the gain's interval is paired, and "
            "it is the one to judge by.",
            tables.results_table(evaluation),
            [
                Picture(
                    "gains", policies.gains(evaluation), "The gain in return, with its paired 95% interval."
                ),
                Picture(
                    "quartiles",
                    policies.access_by_quartile(evaluation),
                    f"Access by income, {years}. A flat line is equal access.",
                ),
            ],
        ),
        Section("Over time", bands, pictures=paths),
        *filter(None, [teachers_under_policies(evaluation)]),
        Section(
            "The region",
            pictures=[
                Picture(
                    "districts",
                    region.districts(scenario),
                    "The districts. Each dot is a community in its school's row; its area shows its housing.",
                ),
                Picture(
                    "before_after",
                    region.before_and_after(evaluation, best),
                    f"Schools at the start (hollow) and over {years} (solid) under “{best}”.",
                ),
            ],
        ),
        Section(f"The budget under “{best}”", "Means over episodes.", tables.budget_table(evaluation, best)),
    ]


def for_researchers(evaluation: Evaluation) -> list[Section]:
    """The evidence of an evaluation, as the second part of another report."""
    text = (
        "These figures are from the sampled simulator, with chance and with each episode's own assumptions."
    )
    return [
        Section("For researchers", text, is_part=True),
        *evidence(evaluation)[:2],
        _end_matter(evaluation)[0],
    ]


def _end_matter(evaluation: Evaluation) -> list[Section]:
    metrics = next(iter(evaluation.metrics.values()))
    return [
        glossary(metrics, evaluation.scenario),
        provenance(evaluation.scenario, episodes_fact(evaluation)),
    ]


def cautions(scenario: Scenario) -> list[str]:
    """What a reader must know before trusting the answer."""
    if scenario.anchor is not None:
        return [*_left_out(scenario), *_exempt(scenario), *scenario.anchor.warnings]
    if scenario.region.enrollment is None:
        return []
    return [
        "This region gives real enrollment but is not anchored. Its scores will wash out within a few "
        "years, whatever the funding, and its pupils are not the real ones. Run `torchedu calibrate` before "
        "acting on this report."
    ]


def _exempt(scenario: Scenario) -> list[str]:
    if not (names := [scenario.region.school_names[k] for k in scenario.exempt_schools]):
        return []
    return [
        "These are exempt, so they keep today's money for a pupil, and count in no mean score and no gain: "
        f"{listed(names, 20)}."
    ]


def _left_out(scenario: Scenario) -> list[str]:
    if not (places := scenario.region.excluded):
        return []
    pupils = sum(place.pupils for place in places)
    return [
        f"This report leaves out {len(places):,} of the table's places, with {pupils:,.0f} pupils. They are "
        "listed under “Places that are left out”."
    ]


def grounds(scenario: Scenario) -> list[Section]:
    """What was left out of the tables, how well an anchored region held still, and what was assumed."""
    sections = []
    if places := scenario.region.excluded:
        rows = [[p.name, f"{p.pupils:,.0f}" if p.pupils else "", p.reason or "by choice"] for p in places]
        text = "The scenario's region.exclude names these. No figure in this report counts them."
        sections.append(
            Section("Places that are left out", text, tables.TextTable(["", "Pupils", "Why"], rows))
        )
    if scenario.anchor is not None:
        return sections + _anchor_and_assumptions(scenario, scenario.anchor)
    notes = scenario.region.notes
    return [*sections, Section("Notes on the tables", points=notes)] if notes else sections


def _anchor_and_assumptions(scenario: Scenario, anchor: Anchor) -> list[Section]:
    rows = [
        [
            _COLUMNS[column],
            format_error(column, fit.error),
            fit.worst_name,
            format_error(column, fit.worst_error),
            fit.measure,
        ]
        for column, fit in anchor.fit.items()
        if column in _COLUMNS
    ]
    held = Section(
        "How well the model holds today",
        "The model is set so that today would last if funding stayed as it is. This is how far it strayed "
        f"in the worst of {STILL_YEARS} simulated years. It shows that the model starts in the right place, "
        "not that its effects are right.",
        tables.TextTable(["", "Error", "Worst place", "Its error", "Measure"], rows) if rows else None,
    )
    span, values = abs(scenario.region.score_scale[1]), []
    described = _EVIDENCE | (_EVIDENCE_OF_AID if scenario.is_aid_region else {})
    if not scenario.has_tax_rates:
        described = {key: entry for key, entry in described.items() if key not in _THROUGH_THE_BASE}
    for key, (label, style, unit) in described.items():
        if key not in _SOLVED_BY or scenario.solves(_SOLVED_BY[key]):
            scale = span if unit else 1
            ends = " to ".join(format(end * scale, style) for end in scenario.uncertainty.get(key, ()))
            values.append([label, format(scenario.value(key) * scale, style), ends or "fixed"])
    values += [
        [key, "" if key.startswith("instruments.") else f"{scenario.value(key):g}", f"{low:g} to {high:g}"]
        for key, (low, high) in scenario.uncertainty.items()
        if key not in described
    ]
    money = "Each district sets its own levy." if scenario.is_aid_region else _POOLED
    if scenario.has_tax_rates:
        money = _OWN_TAXES.format(scenario.region.residential_share)
    points = [
        money,
        *_ALWAYS_ASSUMED,
        f"Pupils stay at a school for {scenario.population.school_years} years (population.school_years), "
        "so that is how long a change in who enters takes to fill it.",
        *_OF_CHOICE * scenario.has_choice,
        *anchor.assumptions,
        *scenario.region.notes,
    ]
    return [
        held,
        Section(
            "What the model assumes", table=tables.TextTable(["", "Value", "Range"], values), points=points
        ),
    ]


def glossary(names: Iterable[str], scenario: Scenario | None = None) -> Section:
    described = [describe(name, scenario) for name in names]
    return Section("What the metrics mean", facts={d.label: d.meaning for d in described if d.meaning})


def episodes_fact(evaluation: Evaluation) -> str:
    if evaluation.task is not None:
        return (
            f"Validation episodes 0 to {evaluation.episodes - 1} of seed {evaluation.seed}, of the task "
            f"{evaluation.task}. Each draws values of its own in place of some of the scenario's."
        )
    return f"Episodes 0 to {evaluation.episodes - 1} of seed {evaluation.seed}, on the sampled simulator."


def provenance(scenario: Scenario, seeds: str | None) -> Section:
    facts = {
        "Region": f"{scenario.num_communities} communities, {scenario.num_schools} schools and "
        f"{sum(scenario.region.capacity):,} homes, over {scenario.simulation.horizon} years.",
        "Household types": f"{describe_types(scenario)}.",
        **({} if seeds is None else {"Seeds": seeds}),
        "Versions": ", ".join(f"{name} {version}" for name, version in versions().items()),
    }
    caveat = "These are a model's results under its assumptions. They are not forecasts."
    return Section(
        "Scenario, seeds and versions",
        caveat,
        facts=facts,
        listing=scenario_toml(
            scenario.model_copy(
                update={"region": scenario.region.model_copy(update={"outlines": None, "table": {}})}
            )
        ),
    )
