"""Each place's money today, in year 0 and in the long run, as a workbook."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchedu.formulas.payroll import Payroll
from torchedu.reports import phrases as words
from torchedu.reports.fiscal_note import add_note
from torchedu.reports.groups import Groups
from torchedu.reports.workbook import add_formula, add_groups, add_sheet, new_workbook
from torchedu.scenario.schema import Scenario
from torchedu.studies.impact.effects import Effects


class BudgetColumn(NamedTuple):
    title: str
    values: np.ndarray
    kind: str = "amount"  # or a key of _STYLES


_STYLES = {
    "count": "#,##0",
    "share": "0%",
    "mills": "0.0",
    "change": "+0.0%;-0.0%;0.0%",
    "gain": "+#,##0;-#,##0;0",
    "points": "+0.0;-0.0;0.0",
    "fine points": "+0.000;-0.000;0.000",
}


def budget_columns(scenario: Scenario, effects: Effects, before: str = "today") -> list[BudgetColumn]:
    today, first, last, changes = effects.today, effects.first_year, effects.long_run, effects.changes
    gaps = np.where(effects.in_use, 0, np.nan)  # an empty school has no score, and no amount for a pupil
    score = BudgetColumn(
        "Change in score",
        changes["quality"].central + gaps,
        "points" if np.abs(today["score"]).max() > 10 else "fine points",
    )
    place = [BudgetColumn("Pupils", today["pupils"], "count")]
    if scenario.region.tells_poor_from_rich:
        place.append(BudgetColumn("Poor", today["need"], "share"))
    totals = [
        BudgetColumn(f"Total, {before}", today["funding"]),
        BudgetColumn("Total, year 0", first["funding"]),
        BudgetColumn("Total, phased in", last["funding"]),
    ]
    if scenario.is_aid_region:
        taxes = []
        if scenario.has_tax_rates:
            taxes = [
                BudgetColumn("Tax rate in mills", 1000 * today["tax_rate"], "mills"),
                BudgetColumn("Change in tax rate", 1000 * changes["tax_rate"].central, "points"),
                BudgetColumn("Change in house prices", changes["school_prices"].central, "change"),
            ]
        spending = (last["spending"] - effects.baseline[-1]["spending"]) / last["pupils"]
        return [
            *place,
            BudgetColumn(f"Aid per pupil, {before}", today["per_pupil"]),
            BudgetColumn("Change in year 0", (first["per_pupil"] - today["per_pupil"]).round(), "gain"),
            BudgetColumn("Change in spending per pupil", spending.round(), "gain"),
            score,
            *taxes,
            *totals,
            BudgetColumn(
                "Change once phased in", words.change_in_whole_money(last, effects.baseline[-1]), "gain"
            ),
        ]
    return [
        *place,
        BudgetColumn(f"Per pupil, {before}", today["per_pupil"]),
        BudgetColumn("Per pupil, year 0", first["per_pupil"]),
        BudgetColumn("Per pupil, phased in", last["per_pupil"] + gaps),
        BudgetColumn(
            "Change per pupil", last["per_pupil"] / today["per_pupil"].clip(1e-9) - 1 + gaps, "change"
        ),
        score,
        *totals,
    ]


def write_workbook(
    path: Path,
    scenario: Scenario,
    budgets: Mapping[str, Sequence[BudgetColumn]],
    payroll: Payroll | None,
    grouped: tuple[Groups, Mapping[str, np.ndarray]] | None,
    options: Mapping[str, Effects],
) -> None:
    """A sheet of the simulator's figures for each option, the fiscal note, and a formula's live sheets."""
    names = scenario.region.school_names
    unscored, gaps = scenario.region.unscored * scenario.region.has_scores, scenario.region.need_gaps
    of_need = ["Its need is filled in, as the table has a blank." * (name in gaps) for name in names]
    filled = [
        f"{'Its score is filled from need. ' * (x in unscored)}{y}".strip()
        for x, y in zip(names, of_need, strict=True)
    ]
    with new_workbook(path) as book:
        for number, (option, columns) in enumerate(budgets.items(), 1):
            header = [words.places(scenario)[:-1].capitalize(), *(column.title for column in columns)]
            notes = {"Note": filled} if any(filled) else {}
            notes |= {"Option": [option] * len(names)} if len(budgets) > 1 else {}
            sheet = add_sheet(book, "Budget" + (f" {number}" if number > 1 else ""), [*header, *notes], names)
            for at, column in enumerate(columns, 1):
                amount = "#,##0" if np.nanmax(np.abs(column.values)) >= 1000 else "0.00"
                style = book.add_format(
                    {"num_format": amount if column.kind == "amount" else _STYLES[column.kind]}
                )
                sheet.write_column(1, at, [None if np.isnan(x) else x for x in column.values.tolist()], style)
            for at, texts in enumerate(notes.values(), len(header)):
                for row, text in enumerate(texts, 1):
                    sheet.write_string(row, at, text)
            sheet.autofilter(0, 0, len(names), len(header) + len(notes) - 1)
        add_note(book, scenario, options)
        if grouped is not None:
            add_groups(book, *grouped)
        if payroll is not None:
            add_formula(book, payroll, notes=of_need if gaps and "need" in payroll.inputs.numbers else ())
