"""Finds a table in a file as people save it, and reads its columns or says exactly what is wrong."""

import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from torchedu.errors import DataWarning, InputError, suggestion
from torchedu.scenario.numbers import is_missing, read_number
from torchedu.scenario.sheets import Cell, Grid, read_workbook_or_stata, split_text
from torchedu.scenario.text import FileOptions, decode, read_bytes

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file. `rows` holds each record's row number as a spreadsheet shows it."""

    path: Path
    rows: list[int]
    columns: dict[str, list[Cell]]
    headers: dict[str, str]
    decimal: str | None

    def fail(self, index: int, column: str, cause: str) -> NoReturn:
        raise InputError(f"{self.path}, row {self.rows[index]}, column '{self.headers[column]}': {cause}")

    def names(self, column: str) -> list[str]:
        names = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in self.columns[column]]
        if "" in names:
            self.fail(names.index(""), column, "the value is missing.")
        return names

    def numbers(
        self,
        column: str,
        valid: Callable[[float], bool] = math.isfinite,
        requirement: str = "",
        allow_missing: bool = False,
    ) -> list[float]:
        """The column's numbers, each of which must be `valid`. A missing one is NaN, if allowed."""
        values, first_currency = [], ""
        readings = {cell: read_number(cell) for cell in set(self.columns[column])}
        for index, cell in enumerate(self.columns[column]):
            if is_missing(cell):
                if not allow_missing:
                    self.fail(index, column, "the value is missing.")
                values.append(math.nan)
                continue
            by_mark, currency = readings[cell]
            first_currency = first_currency or currency
            if currency and currency != first_currency:
                self.fail(index, column, f"'{cell}' is not in the currency of the rows above.")
            values.append(self._settle(index, column, by_mark))
            if not valid(values[-1]):
                self.fail(index, column, f"'{cell}' should be {requirement}.")
        return values

    def _settle(self, index: int, column: str, by_mark: Mapping[str, float]) -> float:
        cell = self.columns[column][index]
        if not by_mark:
            self.fail(index, column, f"'{cell}' is not a number.")
        if self.decimal is None:
            if len(set(by_mark.values())) > 1:
                self.fail(
                    index,
                    column,
                    f"'{cell}' could be {by_mark['.']:g} or {by_mark[',']:g}. "
                    'Set files.decimal to "." or ",".',
                )
            return next(iter(by_mark.values()))
        if self.decimal not in by_mark:
            self.fail(index, column, f"'{cell}' does not use this file's decimal mark, '{self.decimal}'.")
        return by_mark[self.decimal]


def read_table(
    path: Path,
    required: Mapping[str, str],
    optional: Mapping[str, str],
    options: FileOptions,
    text_columns: Sequence[str] = (),
) -> Table:
    """Read the columns that `required` and `optional` map to their headers."""
    data = read_bytes(path)
    sheets = read_workbook_or_stata(path, data, options)
    if sheets is not None:
        grid = _pick_sheet(path, sheets, required)
        return _extract(path, grid, required, optional, options, text_columns)

    tables, errors = {}, []
    for encoding, text in decode(path, data, options.encoding).items():
        head = "\n".join(text.split("\n", _HEADER_SEARCH_ROWS)[:_HEADER_SEARCH_ROWS])
        delimiter = max(
            _DELIMITERS, key=lambda mark: _find_header(split_text(path, head, mark, whole=False), required)[0]
        )
        try:
            table = _extract(
                path, split_text(path, text, delimiter), required, optional, options, text_columns
            )
            # Wrong code pages turn currency signs into letters, which rules them out.
            _check_numeric(table, text_columns)
            tables[encoding] = table
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    return _only_reading(tables, text_columns)


def _check_numeric(table: Table, text_columns: Sequence[str]) -> None:
    for column, cells in table.columns.items():
        if column not in text_columns and not all(str(cell).isascii() for cell in cells):
            table.numbers(column, allow_missing=True)


def _only_reading(tables: Mapping[str, Table], text_columns: Sequence[str]) -> Table:
    first = next(iter(tables.values()))
    for column in text_columns:
        for index, cells in enumerate(
            zip(*(table.columns[column] for table in tables.values()), strict=False)
        ):
            if len(set(cells)) > 1:
                choices = ", ".join(f"'{cell}' in {name}" for name, cell in zip(tables, cells, strict=True))
                first.fail(
                    index,
                    column,
                    f"the file's encoding is unclear: this reads {choices}. "
                    "Set files.encoding to the right one, or save the file as UTF-8.",
                )
    return first


def _key(header: Cell) -> str:
    """A header without case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(header)).casefold())


def _find_header(grid: Grid, required: Mapping[str, str]) -> tuple[int, int]:
    """The most required headers found in one row, and the first such row."""
    wanted = {_key(header) for header in required.values()}
    counts = [len(wanted & {_key(cell) for cell in row}) for row in grid[:_HEADER_SEARCH_ROWS]] or [0]
    return max(counts), counts.index(max(counts))


def _pick_sheet(path: Path, sheets: Mapping[str, Grid], required: Mapping[str, str]) -> Grid:
    counts = {name: _find_header(grid, required)[0] for name, grid in sheets.items()}
    complete = [name for name, count in counts.items() if count == len(required)]
    if len(complete) > 1:
        raise InputError(
            f"{path}: the sheets {complete} all hold this table. Set files.sheet to one of them."
        )
    return sheets[max(counts, key=counts.__getitem__)]


def _locate_columns(
    path: Path, row: int, header: list[Cell], required: Mapping[str, str], optional: Mapping[str, str]
) -> dict[str, int]:
    keys, positions = [_key(cell) for cell in header], {}
    wanted = {**required, **optional}
    unused = [str(cell) for cell in header if _key(cell) not in {"", *map(_key, wanted.values())}]
    for column, title in wanted.items():
        if keys.count(_key(title)) > 1:
            raise InputError(f"{path}, row {row}: the column '{title}' appears twice.")
        if _key(title) in keys:
            positions[column] = keys.index(_key(title))
        elif column in required:
            raise InputError(
                f"{path}, row {row}: there is no column '{title}'; the table needs "
                f"{', '.join(required.values())}.{suggestion(title, unused)}"
            )
        else:
            for other in unused:
                if _key(title)[:5] in _key(other):
                    message = f"{path}: the column '{other}' is not used. If it is '{title}', name it so."
                    warnings.warn(message, DataWarning, stacklevel=2)
    return positions


def _extract(
    path: Path,
    grid: Grid,
    required: Mapping[str, str],
    optional: Mapping[str, str],
    options: FileOptions,
    text_columns: Sequence[str],
) -> Table:
    if not any(cell != "" for row in grid for cell in row):
        raise InputError(f"{path} is empty.")
    top = _find_header(grid, required)[1]
    header = grid[top]
    positions = _locate_columns(path, top + 1, header, required, optional)
    rows = []
    for number, row in enumerate(grid[top + 1 :], top + 2):
        if any(cell != "" for cell in row[len(header) :]):
            raise InputError(
                f"{path}, row {number}: there are {len(row)} cells under {len(header)} headers. "
                "Does a value hold an unquoted separator?"
            )
        if row != header and any(cell != "" for cell in row):
            rows.append(number)
            row.extend([""] * (len(header) - len(row)))
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    columns = {name: [grid[number - 1][at] for number in rows] for name, at in positions.items()}
    columns = {name: cells for name, cells in columns.items() if name in required or set(cells) != {""}}
    numeric = [cells for name, cells in columns.items() if name not in text_columns]
    headers = {name: str(header[at]) for name, at in positions.items()}
    return Table(path, rows, columns, headers, _decimal_mark(numeric) or options.decimal)


def _decimal_mark(columns: list[list[Cell]]) -> str | None:
    """The decimal mark of the first cell that only one mark fits."""
    for cells in columns:
        for cell in cells:
            if isinstance(cell, str) and not cell.isdigit() and len(marks := read_number(cell).values) == 1:
                return next(iter(marks))
    return None
