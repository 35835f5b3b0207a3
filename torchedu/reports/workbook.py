"""Workbooks in which the parameters are cells, and every step is a live formula with its result stored."""

import contextlib
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xlsxwriter
from xlsxwriter.utility import xl_col_to_name

from torchedu.errors import InputError
from torchedu.formulas.parsed import describe_step, sides
from torchedu.formulas.payroll import Payroll, column_titles
from torchedu.formulas.spreadsheet import SheetWriter, defined_names, over_places, with_workings
from torchedu.formulas.syntax import OVER_PLACES, Node
from torchedu.formulas.tensors import TensorFormula
from torchedu.reports.groups import Groups
from torchedu.support.files import write_atomically

_LONGEST_FORMULA, _ROW = 8192, "\0"  # the second stands for a row's number, and no expression holds it
_AGAINST = "the other formula"


@contextlib.contextmanager
def new_workbook(path: Path) -> Iterator[xlsxwriter.Workbook]:
    """Text is never taken for a formula, a number or a link."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(
        buffer, {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    ) as book:
        yield book
    write_atomically(path, buffer.getvalue())


def add_sheet(book: xlsxwriter.Workbook, title: str, header: Sequence[str], names: Sequence[str]) -> Any:
    """A sheet with its header, and with `names` down its first column."""
    sheet = book.add_worksheet(title)
    left, right = (
        book.add_format({"bold": True, "text_wrap": True, "align": side}) for side in ("left", "right")
    )
    text = book.add_format({"num_format": "@", "quote_prefix": True})
    for column, name in enumerate(header):
        sheet.write_string(0, column, name, right if column else left)
        sheet.set_column(column, column, max(16, min(len(name) + 2, 26)))
    for row, name in enumerate(names, 1):
        sheet.write_string(row, 0, name, text)
    sheet.set_column(0, 0, min(max(map(len, [*names, header[0]])) + 3, 50))
    sheet.freeze_panes(1, 1)
    return sheet


def add_groups(book: xlsxwriter.Workbook, groups: Groups, totals: Mapping[str, np.ndarray]) -> None:
    sheet = add_sheet(book, "Groups", [groups.title, *totals], groups.names)
    for at, values in enumerate(totals.values(), 1):
        sheet.write_column(1, at, values.tolist(), number_format(book, values))


def number_format(book: xlsxwriter.Workbook, values: np.ndarray) -> Any:
    largest = np.abs(values).max()
    whole = largest >= 10_000 or (values % 1 == 0).all()
    return book.add_format({"num_format": "#,##0" if whole else "#,##0.00" if largest >= 10 else "0.0000"})


def add_formula(
    book: xlsxwriter.Workbook, payroll: Payroll, against: np.ndarray | None = None, notes: Sequence[str] = ()
) -> None:
    """Adds the sheets Amounts, Parameters and Table, and Workings if any function runs over places."""
    formula = _LiveFormula(book, payroll, against)
    formula.write()
    if notes:
        book.get_worksheet_by_name("Table").write_column(0, len(formula.table) + 1, ["note", *notes])


class _LiveFormula:
    def __init__(self, book: xlsxwriter.Workbook, payroll: Payroll, against: np.ndarray | None) -> None:
        self.book, self.payroll, self.against, inputs = book, payroll, against, payroll.inputs
        self.formula, self.last_row = with_workings(payroll.formula), len(payroll.names) + 1
        self.titles, self.defined = column_titles(payroll.formula), defined_names(payroll.parameters)
        self.table: dict[str, Sequence[Any]] = {**inputs.group_cells, **inputs.texts, **inputs.numbers}
        self.table |= {} if against is None else {_AGAINST: against.tolist()}
        self.table.pop("name", None)
        self.workings = [step for step in self.formula.steps if step not in self.titles]
        self.homes = {"name": ("Table", "A")} | {
            name: (sheet, xl_col_to_name(column))
            for sheet, names in {
                "Table": self.table,
                "Workings": self.workings,
                "Amounts": self.titles,
            }.items()
            for column, name in enumerate(names, 1)
        }
        values = TensorFormula(self.formula, inputs, torch.device("cpu")).at(payroll.parameters)
        self.values = {step: np.nan_to_num(column.numpy()) for step, column in values.items()}

    def write(self) -> None:
        names = self.payroll.names
        compared = [] if self.against is None else ["amount_against", "amount_change"]
        amounts = add_sheet(self.book, "Amounts", ["name", *self.titles.values(), *compared], names)
        self.write_steps(amounts, list(self.titles))
        if self.against is not None:
            other, column = self.cell(_AGAINST, "Amounts"), len(self.titles) + 1
            self.write_column(amounts, column, [other] * len(names), self.against)
            self.write_column(
                amounts, column + 1, [f"B{_ROW}-{other}"] * len(names), self.payroll.amounts - self.against
            )
        self.write_parameters()
        table = add_sheet(self.book, "Table", ["name", *self.table], names)
        for column, cells in enumerate(self.table.values(), 1):
            for row, cell in enumerate(cells, 1):
                (table.write_string if isinstance(cell, str) else table.write_number)(row, column, cell)
        if self.workings:
            self.write_steps(add_sheet(self.book, "Workings", ["name", *self.workings], names), self.workings)

    def cell(self, name: str, seen_from: str) -> str:
        if name in self.defined:
            return self.defined[name]
        sheet, column = self.homes[name]
        return (f"{sheet}!" if sheet != seen_from else "") + column + _ROW

    def range(self, name: str) -> str:
        sheet, column = self.homes[name]
        return f"{sheet}!${column}$2:${column}${self.last_row}"

    def write_steps(self, sheet: Any, steps: list[str]) -> None:
        writer = SheetWriter(lambda name: self.cell(name, sheet.name), self.payroll.inputs.compares_text)
        for column, step in enumerate(steps, 1):
            node = self.formula.steps[step]
            texts = (
                self.over_places(step, node)
                if node.kind in OVER_PLACES
                else [writer.value(node)] * (self.last_row - 1)
            )
            if len(texts[0].replace(_ROW, str(self.last_row))) >= _LONGEST_FORMULA:
                raise InputError(
                    f"In the formula, {describe_step(step)} is too long for a spreadsheet. Use more steps."
                )
            self.write_column(
                sheet, column, texts, self.values[step], node.kind in OVER_PLACES and node.value
            )

    def over_places(self, step: str, node: Node) -> list[str]:
        """A group's figure is worked out in its first row, and the others refer to that."""
        inner, by = node.arguments[0].value, node.value
        same = None
        if by is not None:  # = ignores case, and LibreOffice's EXACT fails on a range of numbers
            is_text = by == "name" or isinstance(self.table[by][0], str)
            same = ("EXACT({},{})" if is_text else "({}={})").format(
                self.range(by), self.cell(by, "Workings")
            )
        text, texts = over_places(node.kind, self.range(inner), self.cell(inner, "Workings"), same), []
        first_row: dict[int, int] = {}
        for row, group in enumerate(self.payroll.inputs.groups.get(by, [0] * (self.last_row - 1)), 2):
            is_first = first_row.setdefault(group, row) == row
            texts.append(
                text if is_first or node.kind == "rank" else f"{self.homes[step][1]}{first_row[group]}"
            )
        return texts

    def write_column(
        self, sheet: Any, column: int, texts: list[str], values: np.ndarray, is_grouped: bool = False
    ) -> None:
        style = number_format(self.book, values)
        for row, (text, value) in enumerate(zip(texts, values.tolist(), strict=True), 1):
            text = "=" + text.replace(_ROW, str(row + 1))
            sheet.write_formula(
                row, column, f"{{{text}}}" if is_grouped and "IF(" in text else text, style, value
            )

    def write_parameters(self) -> None:
        payroll, total = self.payroll, float(self.payroll.amounts.sum())
        sheet = add_sheet(
            self.book,
            "Parameters",
            ["parameter", "value", "lowest", "highest", "gap", "note"],
            list(self.defined.values()),
        )
        editable, money = (
            self.book.add_format({"bg_color": "#FFF6DD"}),
            self.book.add_format({"num_format": "#,##0"}),
        )
        row = len(self.defined) + 2
        sheet.write_string(row, 0, "Total paid")
        sheet.write_formula(row, 1, f"=SUM(Amounts!$B$2:$B${self.last_row})", money, total)
        if payroll.budget is not None:
            sheet.write_string(row + 1, 0, "Budget")
            sheet.write_number(row + 1, 1, payroll.budget, money)
        sheet.set_column(0, 0, max([18, *(len(name) + 3 for name in self.defined)]))
        for at, (name, parameter) in enumerate(payroll.formula.parameters.items(), 1):
            sheet.write_number(at, 1, payroll.parameters[name], editable)
            self.book.define_name(self.defined[name], f"=Parameters!$B${at + 1}")
            sheet.write_row(at, 2, parameter.range or ())
            note = f"{parameter.label}. " if parameter.label else ""
            if name == payroll.formula.solves and payroll.budget is not None:
                sheet.write_formula(at, 4, f"=B{row + 1}-B{row + 2}", money, total - payroll.budget)
                note += "The gap is the total less the budget. Goal Seek on this value brings it to zero."
            elif name in payroll.formula.conditions:
                cells = (self.cell(side, sheet.name).replace(_ROW, "2") for side in sides(name))
                left, right = (float(self.values[side][0]) for side in sides(name))
                sheet.write_formula(at, 4, "={}-{}".format(*cells), None, left - right)
                note += "The gap is between its condition's sides. Goal Seek on this value brings it to zero."
            sheet.write_string(at, 5, note.strip())
