"""Reads CSV, TSV, xlsx and Stata files into grids of cells."""

import contextlib
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchedu.errors import InputError
from torchedu.scenario.text import MAX_BYTES, FileOptions, tidy

MAX_ROWS = 500_000
_LAST_ROW = "\0"  # decoded text never holds this

Cell = str | float
Grid = list[list[Cell]]


def read_workbook_or_stata(path: Path, data: bytes, options: FileOptions) -> dict[str, Grid] | None:
    """The sheets of a binary file by name, or None for a text file."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old-style or encrypted Excel file. Save it as .xlsx or CSV.")
    is_stata = path.suffix.lower() == ".dta"
    if not is_stata and not data.startswith(b"PK\x03\x04"):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and labels, which are not read
            return {"": _read_stata(path, data)} if is_stata else _read_workbook(path, data, options.sheet)
    except InputError:
        raise
    except Exception as error:  # either library raises a dozen types for a damaged file
        raise InputError(
            f"{path} is not a readable {'Stata' if is_stata else 'xlsx'} file ({error})."
        ) from error


def split_text(path: Path, text: str, delimiter: str, whole: bool = True) -> Grid:
    _check_rows(path, text.count("\n") - 1)
    # An open quote would swallow the rest of the file in silence; then it swallows this last row too.
    reader = csv.reader(
        io.StringIO(text.removesuffix("\n") + f"\n{_LAST_ROW}"), delimiter=delimiter, skipinitialspace=True
    )
    grid: Grid = []
    with contextlib.suppress(csv.Error):  # a cell past the size limit, which is an open quote too
        for row in reader:
            if row == [_LAST_ROW]:
                return grid
            if not row or not row[-1].endswith(_LAST_ROW):
                grid.append([_unwrap(tidy(cell)) for cell in row])
    if whole:
        raise InputError(f"{path}, row {len(grid) + 1}: a quote is left open.")
    return grid


def _unwrap(cell: str) -> str:
    """Undo the two ways of keeping a cell as text in a spreadsheet: ="007" and '=1+1."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def _check_rows(path: Path, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{path} has more than {MAX_ROWS:,} rows, which is the limit.")


def _read_workbook(path: Path, data: bytes, wanted: str | None) -> dict[str, Grid]:
    import openpyxl

    unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked > 4 * MAX_BYTES:
        raise InputError(
            f"{path} unpacks to {unpacked / 1e6:,.0f} MB; the limit is {4 * MAX_BYTES / 1e6:.0f} MB."
        )
    workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = [sheet for sheet in workbook.worksheets if sheet.title == wanted] or workbook.worksheets
    grids = {}
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers record a wrong size, which would cut rows off
        grids[sheet.title] = _sheet_cells(path, sheet.iter_rows())
    return grids


def _sheet_cells(path: Path, rows: Iterable[Any]) -> Grid:
    grid: Grid = []
    for row in rows:
        _check_rows(path, len(grid))
        grid.append([_workbook_cell(cell) for cell in row])
    return grid


def _workbook_cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else tidy(str(value))
    if re.fullmatch("00+", cell.number_format or "") and value == int(value):
        return f"{int(value):0{len(cell.number_format)}d}"
    return float(value)


def _read_stata(path: Path, data: bytes) -> Grid:
    import pandas

    # Value labels are left as their codes, which carry the order.
    frame = pandas.read_stata(io.BytesIO(data), convert_categoricals=False, convert_dates=False)
    _check_rows(path, len(frame))
    rows = frame.to_numpy(dtype=object).tolist()
    return [
        list(frame.columns),
        *([tidy(x) if isinstance(x, str) else float(x) for x in row] for row in rows),
    ]
