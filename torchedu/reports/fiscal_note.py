"""The fiscal note: each place's payment in every year, against the baseline's."""

from collections.abc import Mapping

import xlsxwriter

from torchedu.reports import phrases as words
from torchedu.reports.workbook import add_sheet
from torchedu.scenario.schema import Scenario
from torchedu.studies.impact.effects import Effects

Row = dict[str, str | int]


def note_rows(scenario: Scenario, options: Mapping[str, Effects]) -> list[Row]:
    """In whole money. The change is of the rounded amounts, so that each row adds up."""
    rows: list[Row] = []
    for option, effects in options.items():
        for year, (before, after) in enumerate(zip(effects.baseline, effects.years, strict=True)):
            amounts = (words.whole_money(x).astype(int).tolist() for x in (before, after))
            for place, baseline, plan in zip(scenario.region.school_names, *amounts, strict=True):
                row: Row = {"place": place, "year": year, "baseline": baseline, "plan": plan}
                rows.append(
                    row | {"change": plan - baseline} | ({"policy": option} if len(options) > 1 else {})
                )
    return rows


def add_note(book: xlsxwriter.Workbook, scenario: Scenario, options: Mapping[str, Effects]) -> None:
    rows, first = note_rows(scenario, options), next(iter(options))
    sheet = add_sheet(book, "Fiscal note", [*rows[0], "evidence"], [str(row["place"]) for row in rows])
    money = book.add_format({"num_format": "#,##0"})
    for at, row in enumerate(rows, 1):
        is_exact = row["year"] == 0 or options[str(row.get("policy", first))].exact.payments
        cells = [*list(row.values())[1:], words.EXACT if is_exact else words.ASSUMED]
        sheet.write_row(at, 1, cells, money)
    sheet.autofilter(0, 0, len(rows), len(rows[0]))
