"""Turns a table with a row for each place and indicator into one with a column for each indicator."""

import dataclasses
import re

from torchedu.tables.header import Header, as_text, key
from torchedu.tables.table import Table

_INDICATOR = re.compile(
    r".*(indicator|measure|metric|variable|series|item|element|attribute)(name|description)?"
)
_VALUE = re.compile(r"(data|obs|indicator|measure|metric)?value|data|amount|estimate|result")
_TIME = re.compile(r".*year|time(frame|period)?|period")


def widened(table: Table) -> Table:
    """`table` itself, unless its headers and its repeated rows both show it to be in the long form."""
    titles = [names[0] if names else "" for names in table.header.titles]
    indicator, value, time = (
        next((at for at, title in enumerate(titles) if pattern.fullmatch(key(title))), None)
        for pattern in (_INDICATOR, _VALUE, _TIME)
    )
    others = [at for at in range(len(titles)) if at not in (indicator, value, time)]
    if indicator is None or value is None or not others:
        return table

    def kinds(*columns: int | None) -> int:
        return len({tuple(record[at] for at in columns if at is not None) for record in table.records})

    # The place is the column with most values of those that recur under every indicator.
    recurring = [at for at in others if kinds(at, indicator) >= 1.5 * kinds(at)]
    if not recurring:
        return table
    place = max(recurring, key=kinds)
    kept = [at for at in others if kinds(at, place) == kinds(place)] + ([] if time is None else [time])
    # Columns such as the unit or the subgroup join the indicator's name where it would otherwise repeat.
    label = [indicator]
    for at in sorted(set(others) - set(kept), key=kinds):
        if kinds(*kept, *label, at) > kinds(*kept, *label):
            label.append(at)
    if kinds(*kept, *label) < len(table.records):
        return table
    rows: dict[tuple, tuple[int, dict]] = {}
    for row, record in zip(table.rows, table.records, strict=True):
        cells = rows.setdefault(tuple(record[at] for at in kept), (row, {}))[1]
        cells[" ".join(as_text(record[at]) for at in label)] = record[value]
    names = list(dict.fromkeys(name for _, cells in rows.values() for name in cells))
    header = Header(
        table.header.row, table.header.rows, [[title] for title in (*(titles[at] for at in kept), *names)]
    )
    records = [[*fixed, *(cells.get(name, "") for name in names)] for fixed, (_, cells) in rows.items()]
    return dataclasses.replace(table, header=header, rows=[row for row, _ in rows.values()], records=records)
