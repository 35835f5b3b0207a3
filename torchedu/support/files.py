"""Atomic writes, and CSV that a spreadsheet opens safely."""

import csv
import io
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchedu.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds


def patiently(operation: Callable[..., object], *paths: Path) -> None:
    """Retry an operation on files. On Windows, a virus scanner or a sync program often holds one briefly."""
    for pause in _PAUSES:
        try:
            operation(*paths)
            return
        except PermissionError:
            time.sleep(pause)
    operation(*paths)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write so that a reader, or a crash, sees the old file or the new one and never a part."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            patiently(os.replace, scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        advice = (
            " If another program has it open, close it there." if isinstance(error, PermissionError) else ""
        )
        raise InputError(f"Cannot write {path}: {error.strerror}.{advice}") from error


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Write `rows`. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows([_as_text(cell) for cell in row] for row in rows)
    text = buffer.getvalue()
    # Excel takes a file without a byte-order mark to be in the local code page.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Write one CSV row for each record, under the union of their keys."""
    header = list(dict.fromkeys(key for record in records for key in record))
    write_csv(path, [header, *([record.get(key, "") for key in header] for record in records)])


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
