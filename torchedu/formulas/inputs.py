"""Matches the names in a formula to the columns of a table, and refuses what does not fit."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from torchedu.errors import DataWarning, InputError, listed, suggestion
from torchedu.formulas.parsed import LIVE_NAMES, ParsedFormula, describe_step
from torchedu.formulas.syntax import OVER_PLACES, Node
from torchedu.tables.header import identifier
from torchedu.tables.numbers import padded_number

YEAR_PAID = "formula.year"  # a column that no header can give, which `year` reads in place of 0
Cells = Sequence[float | str | None]  # None is a gap
SHARE_OF = "share_of_"  # before a column of fractions or percentages, names it as a fraction
STANDS_IN = {"last": "today", "last_pupils": "pupils"}  # in year 0, unless a column has the first name


class Inputs(NamedTuple):
    """What a formula reads of a table, without gaps."""

    places: Sequence[str]
    numbers: dict[str, list[float]]
    texts: dict[str, list[str]]
    groups: dict[str, list[int]]  # for each column of a `by=`: every place's group, numbered from 0
    group_cells: dict[str, Cells]  # the same columns as they are written

    def compares_text(self, node: Node) -> bool:
        return node.kind in ("==", "!=") and all(
            side.kind == "text" or (side.kind == "name" and side.value in self.texts)
            for side in node.arguments
        )


def with_live_names(
    columns: Mapping[str, Cells], roles: Mapping[str, Cells | None], shares: Mapping[str, Cells]
) -> dict[str, Cells]:
    """All that a formula can read in year 0, whether from a table or a scenario.

    `roles` are the figures that were found for the live names, and `shares` the columns of those by header.
    """
    found = {name: cells for name, cells in roles.items() if cells is not None}
    known = {SHARE_OF + identifier(title): cells for title, cells in shares.items()} | dict(columns) | found
    for name, live in STANDS_IN.items():
        if name not in known and live in known:
            known[name] = known[live]
    return known


def bind(
    formula: ParsedFormula,
    places: Sequence[str],
    columns: Mapping[str, Cells],
    live: Collection[str] = (),
    advice: Mapping[str, str] | None = None,
) -> Inputs:
    """The `columns` that `formula` uses. The `live` names will be given later, and come before columns.

    `advice` says, of a name that is missing, why that is or how to give it.
    """
    columns = {name: cells for name, cells in columns.items() if name not in live} | {"name": places}
    columns["year"] = columns.get(YEAR_PAID, [0.0] * len(places))
    for name, step in formula.inputs().items():
        if name in columns or name in live:
            continue
        where, names = f"In the formula, {describe_step(step)} uses", [*live, *columns]
        if name.startswith(SHARE_OF):
            shares = [x.removeprefix(SHARE_OF) for x in names if x == "need" or x.startswith(SHARE_OF)]
            name = name.removeprefix(SHARE_OF)
            raise InputError(
                f"{where} '{name}', which is not a column of shares in the table. It has "
                f"{', '.join(shares) or 'none'}.{suggestion(name, shares)} A column from 0 to 100 needs "
                "'%' or 'pct' in its header, or a name in region.columns."
            )
        names = [x for x in names if not x.startswith(SHARE_OF)]
        near = suggestion(name, [*formula.parameters, *(x for x in formula.steps if "." not in x), *names])
        help_ = f" {advice[name]}" if advice and name in advice else near
        raise InputError(
            f"{where} '{name}', which is not a parameter, an earlier step or a column.{help_} "
            f"The columns are {listed(names, 40)}."
        )
    binder = _Binder(
        Inputs(places, {}, {}, {}, {}), {name: columns[name] for name in formula.inputs() if name not in live}
    )
    for step, node in formula.steps.items():
        binder.read(node, f"In the formula, {describe_step(step)}")
    return binder.inputs


class _Binder(NamedTuple):
    inputs: Inputs
    columns: Mapping[str, Cells]

    def read(self, node: Node, where: str) -> None:
        if node.kind in ("==", "!=") and any(map(self.is_text, node.arguments)):
            return self.read_texts(node.arguments, where)
        if node.kind == "name" and node.value in self.columns and node.value not in self.inputs.numbers:
            self.inputs.numbers[node.value] = self.numbers(node.value, where)
        if node.kind in OVER_PLACES and node.value is not None:
            if node.value not in self.columns or node.value in LIVE_NAMES:
                raise InputError(f"{where} has by={node.value}, but groups need a fixed column of the table.")
            cells = self.cells(node.value, where)
            has_text = any(isinstance(cell, str) for cell in cells)
            self.inputs.group_cells[node.value] = as_texts(cells) if has_text else cells
            numbering = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
            self.inputs.groups[node.value] = [numbering[cell] for cell in cells]
        for argument in node.arguments:
            self.read(argument, where)

    def is_text(self, node: Node) -> bool:
        cells = self.columns.get(node.value, ()) if node.kind == "name" else ()
        return node.kind == "text" or 2 * sum(isinstance(x, str) for x in _as_numbers(cells)) > len(cells)

    def cells(self, name: str, where: str) -> Cells:
        cells = self.columns[name]
        figures = [cell for cell in cells if isinstance(cell, float)]
        if name.startswith(SHARE_OF) and 0 < len(figures) < len(cells):
            message = f"The column '{name.removeprefix(SHARE_OF)}' has gaps, where the formula uses its mean."
            warnings.warn(message, DataWarning, stacklevel=2)
            return [sum(figures) / len(figures) if cell is None else cell for cell in cells]
        if gaps := [place for place, cell in zip(self.inputs.places, cells, strict=True) if cell is None]:
            raise InputError(f"{where} uses the column '{name}', which has a gap for {listed(gaps)}.")
        return cells

    def numbers(self, name: str, where: str) -> list[float]:
        cells = _as_numbers(self.cells(name, where))
        for place, cell in zip(self.inputs.places, cells, strict=True):
            if isinstance(cell, str):
                advice = (
                    ' If it is one, set files.decimal to "." or ",".' if any(map(str.isdigit, cell)) else ""
                )
                raise InputError(
                    f"{where} uses the column '{name}' as a number, but for '{place}' it has "
                    f"'{cell:.60}'.{advice}"
                )
        return list(cells)  # type: ignore[arg-type]

    def read_texts(self, sides: Sequence[Node], where: str) -> None:
        for side in sides:
            if side.kind != "text" and (side.kind != "name" or side.value not in self.columns):
                raise InputError(
                    f"{where} compares text with a number. Text goes in quotes, and numbers do not."
                )
            if side.kind == "name":
                self.inputs.texts[side.value] = as_texts(self.cells(side.value, where))
        column, text = sorted(sides, key=lambda side: side.kind)
        if (column.kind, text.kind) == ("name", "text") and text.value not in self.inputs.texts[column.value]:
            near = suggestion(text.value, set(self.inputs.texts[column.value]))
            message = f"{where} looks for '{text.value}' in '{column.value}', and no place has that.{near}"
            warnings.warn(message, DataWarning, stacklevel=2)


def _as_numbers(cells: Cells) -> Cells:
    return [cell if (value := padded_number(cell)) is None else value for cell in cells]


def as_texts(cells: Cells) -> list[str]:
    return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
