"""Tells which of the tables given to `init` is one of flows."""

import contextlib
import re
import statistics
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from torchedu.errors import InputError
from torchedu.tables.extraction import read_table
from torchedu.tables.flows import CODE, GRADE, OF_GRADES, ROLES, Layout, find_layout, texts_at, words_of
from torchedu.tables.named_columns import holds_numbers
from torchedu.tables.names import is_summary
from torchedu.tables.table import Table
from torchedu.tables.text import FileOptions


class GivenFlows(NamedTuple):
    path: Path
    columns: dict[str, str]  # those that were given
    conditions: list[str]  # of --where, on columns that no other table has
    grades: int  # 0 if it does not tell


def flows_among(paths: list[Path], reading: FileOptions, given: dict[str, str]) -> GivenFlows | None:
    """The table that crosses the others' places. The headers that are its own are taken out of `given`."""
    tables = {}
    for path in paths if len(paths) > 1 else ():
        with contextlib.suppress(InputError):  # which is reported when it is read as a table of places
            tables[path] = read_table(path, {}, reading.model_copy(update={"sheet": None, "where": None}))
    roles = {f"flows.{role}": role for role in ROLES}
    roles |= {"community": "community", "school": "school", "enrollment": "pupils"}
    for path, table in sorted(
        tables.items(), key=lambda entry: -len(entry[1].rows) * len(entry[1].header.titles)
    ):
        others = [other for other in tables.values() if other is not table]

        def is_its_own(title: str, table: Table = table, others: list[Table] = others) -> bool:
            return bool(table.header.find(title)) and not any(other.header.find(title) for other in others)

        named = {x: given[x] for x in given.keys() & roles if table.header.find(given[x]) and "." in x}
        keys = [texts_at(other, at) for other in others for at in _naming_columns(other)]
        if (layout := find_layout(table, keys, keys, {roles[x]: named[x] for x in named})) and layout.fit:
            named |= {x: given[x] for x in given.keys() & roles if is_its_own(given[x])}
            conditions = [x for x in reading.where or () if is_its_own(x.partition("=")[0].strip())]
            return GivenFlows(path, {roles[x]: given.pop(x) for x in named}, conditions, _grades_in(layout))
    return None


def _naming_columns(table: Table) -> list[int]:
    """Those that can hold the names or codes of its places: no amounts, and none with only a few values."""
    varied = [
        at
        for at in range(len(table.header.titles))
        if len(set(texts_at(table, at))) > min(len(table.rows) / 30, 8)
    ]
    return [
        at
        for at in varied
        if re.search(CODE, words_of(table, at)) or not holds_numbers([x[at] for x in table.records])
    ]


def _grades_in(layout: Layout) -> int:
    """How many grades most of its schools have, by its columns or its rows."""
    table = layout.table
    for at in (at for at in range(len(table.header.titles)) if re.search(OF_GRADES, words_of(table, at))):
        pairs = set(zip(texts_at(table, layout.school), texts_at(table, at), strict=True))
        grades = Counter(
            school for school, grade in pairs if not (is_summary(grade) or "all" in grade.casefold())
        )
        return min(statistics.mode(grades.values() or [0]), 20)
    return min(sum(bool(re.search(GRADE, words_of(table, at))) for at in layout.counts), 20)
