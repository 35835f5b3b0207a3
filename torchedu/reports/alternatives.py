"""The report's sections on the formulas that were not chosen, and what they would have done."""

from typing import Any

import numpy as np

from torchedu.errors import InputError
from torchedu.formulas.formula import Formula
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.loading import PolicySource
from torchedu.policies.planning.formula_search import NEAR_EQUAL
from torchedu.policies.rules import can_fit_today
from torchedu.policies.storage.folders import is_run
from torchedu.policies.storage.runs import Run
from torchedu.reports import phrases as words
from torchedu.reports.figures import board as figures
from torchedu.reports.page import Picture, Section
from torchedu.reports.tables import TextTable
from torchedu.simulation.model import Model
from torchedu.studies.impact.effects import GROUPS, Effects
from torchedu.studies.impact.trade_off import NEED_WEIGHT, trade_off


def need_trade_off(model: Model, policy: FormulaPolicy | None, effects: Effects) -> Section | None:
    if policy is None or NEED_WEIGHT not in policy.parsed.ranges() or not policy.parsed.solves:
        return None
    if not (model.scenario.region.has_scores and model.scenario.region.tells_poor_from_rich):
        return None
    try:
        curve, own = trade_off(model, policy.formula, effects.baseline[-1]), model.inequality_aversion
    except InputError:  # some weight cannot be paid
        return None
    points, scores = words.Points(model.scenario), effects.today["score"]
    lowest, span = model.scenario.region.score_scale
    counted = ((scores - lowest) / span)[effects.today["scored"] > 0]
    ratio = np.ptp(np.log(counted.clip(model.parameters.straight_below or 0)))
    rows = []
    for aversion, weight in curve.best.items():
        changes = [np.interp(weight, curve.weights, column) for column in curve.changes.T]
        shown = f"{weight:.1f}" + (" or more" if weight >= curve.weights[-1] - 1e-6 else "")
        worth = "only the weakest" if aversion > 10 else f"{np.exp(aversion * ratio):,.1f} times"
        rows.append(
            [
                f"{aversion:g}" + (" (this plan's)" if aversion == own else ""),
                worth,
                shown,
                *map(points.change, changes),
            ]
        )
    header = [
        "Inequality aversion",
        "Worth of a point",
        "Best need weight",
        *GROUPS.values(),
    ]
    text = (
        "A need weight of 1 pays twice as much for a poor pupil as for another. As it rises, poor pupils "
        "gain and the others lose. Which weight is best is a value judgement, and no model can make it: it "
        "depends on how much more a point is worth at a weak school than at a strong one. Economists call "
        "that inequality aversion. “Worth of a point” compares the weakest school here with the strongest. "
        "The table is at the central assumptions, so a plan made across their ranges can differ a little."
    )
    picture = Picture(
        "trade_off",
        figures.trade_off(curve, policy.parsed.values()[NEED_WEIGHT]),
        "The long-run change in score as the need weight rises.",
    )
    return Section("How much for need is a value judgement", text, TextTable(header, rows), [picture])


def planning_record(policy: PolicySource, formula: Formula | None) -> dict[str, Any]:
    """The record of the run that planned this very formula, if one did."""
    if not is_run(policy):
        return {}
    manifest = Run.open(policy).manifest
    return manifest if formula and manifest.get("formula") == formula.model_dump(exclude_none=True) else {}


def planned_against(policy: PolicySource) -> str | None:
    """The policy that a run was planned to be compared with."""
    folder = policy.folder if isinstance(policy, Run) else policy
    return Run.open(folder).manifest["settings"].get("against") if is_run(folder) else None


def starting_formula(manifest: dict[str, Any], planned: FormulaPolicy | None) -> Formula | None:
    """The user's own law that a run was planned from, if the plan differs from it."""
    given = manifest.get("settings", {}).get("formula")
    if planned is None or not given:
        return None
    start = Formula(**given)
    before, after = start.terms(), planned.formula.terms()
    if before.keys() != after.keys():
        return None
    chosen = after.keys() - set(planned.parsed.solved())
    return start if any(before[name] != after[name] for name in chosen) else None


def todays_formula(policy: FormulaPolicy | None) -> Section | None:
    if policy is None or not can_fit_today(policy.scenario):
        return None
    return Section(
        "Today's funding, as a formula", words.nearest(*policy.formula.nearest_to_today(policy.columns))
    )


def near_equal(policy: FormulaPolicy | None, manifest: dict[str, Any]) -> Section | None:
    formulas = manifest.get("near_equal", [])
    if policy is None or len(formulas) < 2:
        return None
    labels = [policy.parsed.label(policy.formula.parameter_names()[name]) for name in formulas[0]["values"]]
    rows = [
        [
            "Another" if at else "This plan",
            *(f"{value:g}" for value in entry["values"].values()),
            f"{1 - entry['loss']:.1%}",
        ]
        for at, entry in enumerate(formulas)
    ]
    text = (
        f"These formulas are within {NEAR_EQUAL:.0%} of the best gain, so the model gives no reason to "
        "prefer one. What counts as a "
        "gain is a value judgement: scores, with more weight on weak schools, and none on tax cuts."
    )
    return Section(
        "Formulas that do about as well",
        text,
        TextTable(["", *labels, "Share of the best gain"], rows),
    )
