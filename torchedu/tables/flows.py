"""Finds the layout of a table of pupils by home and school, whatever its headers are.

The other tables have named the places, so a column is known by the names or codes that it holds.
"""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from torchedu.errors import InputError, suggestion
from torchedu.tables.header import Header, as_text
from torchedu.tables.names import is_summary, match_codes, match_names
from torchedu.tables.numbers import is_missing, is_number
from torchedu.tables.table import Table

HOME, SCHOOL, PUPILS = ROLES = "community", "school", "pupils"
CODE = r"\b(id|code|number|no|urn|irn|cds|aun|dbn|nces\w*)\b|id$|code$"
YEAR, GRADE = (
    r"year$|^(sy|fy|time ?(period|frame))$",
    r"^(grade|gr?|year) ?(\d\d?|p?kg?)\b|^(\d\d?(th)?|p?kg?)( grade)?$",
)
OF_GRADES = r"^(?!\d|kg? ).*\bgrade( level)?$"  # the header of a column that names each row's grade
_HEADERS = {
    HOME: r"resid|home|zone|communit|neighbo|attendance area|catchment"
    r"|origin|sending|liv(e|ing)|\bfrom\b|boundary",
    SCHOOL: r"attend(ed|ing)|enrolled|destination|receiving|serving|\bto\b|^school( name| id| code)?$",
    PUPILS: r"pupils|students|count|enrol|total|number|^n$",
}

# The ways in which places go: by name, and by any codes. Each has one for every place.
Keys = Sequence[Sequence[str]]


class Layout(NamedTuple):
    table: Table  # with a row for each pair, even if the file is a matrix
    home: int
    school: int
    counts: list[int]  # the columns that may hold the pupils
    fit: float  # from 0 to 2, for how many of the two columns' values are known places


def words_of(table: Table, at: int) -> str:
    title = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(table.header.titles[at][:1]))
    return " ".join(re.split(r"[\W_]+", title.casefold())).strip()


def texts_at(table: Table, at: int) -> list[str]:
    return [as_text(record[at]) for record in table.records]


def located(texts: Iterable[str], keys: Keys) -> dict[str, int | None]:
    """The place of each distinct text, by the way of naming them that fits most."""
    distinct = list(dict.fromkeys(texts))
    ways = [match(distinct, own) for own in keys for match in (match_names, match_codes)]
    best = min(ways, key=lambda found: found.count(None), default=[None] * len(distinct))
    return {text: at if text else None for text, at in zip(distinct, best, strict=True)}


def find_layout(table: Table, homes: Keys, schools: Keys, given: Mapping[str, str]) -> Layout | None:
    """None if no two columns look like homes and schools. `given` has the headers that are settled."""
    table = _from_matrix(table, [*homes, *schools]) or table
    settled = {role: _column(table, role, title) for role, title in given.items()}
    columns = [at for at, titles in enumerate(table.header.titles) if titles and any(texts_at(table, at))]
    places = [at for at in columns if not re.search(YEAR, words_of(table, at))]
    known = {
        (role, at): _share_known(texts_at(table, at), keys)
        for role, keys in ((HOME, homes), (SCHOOL, schools))
        for at in places
    }

    def points(role: str, at: int) -> float:
        is_headed = bool(re.search(_HEADERS[role], words_of(table, at)))
        is_headed &= not (role == SCHOOL and re.search(_HEADERS[HOME], words_of(table, at)))
        return (
            9 * (settled[role] == at)
            if role in settled
            else known[role, at] * (known[role, at] >= 0.3) + 0.2 * is_headed
        )

    pairs = [
        (points(HOME, home) + points(SCHOOL, school), home, school)
        for home, school in itertools.permutations(places, 2)
        if points(HOME, home) and points(SCHOOL, school) and (settled or _is_crossed(table, home, school))
    ]
    if not pairs:
        return None
    _, home, school = max(pairs, key=lambda pair: pair[0])
    counts = [at for at in columns if at not in (home, school) and _may_be_pupils(table, at)]
    counts.sort(key=lambda at: not re.search(_HEADERS[PUPILS], words_of(table, at)))
    counts = [settled[PUPILS]] if PUPILS in settled else counts
    return Layout(table, home, school, counts, known[HOME, home] + known[SCHOOL, school])


def _column(table: Table, role: str, title: str) -> int:
    if role not in ROLES:
        raise InputError(f"A table of flows has the roles {', '.join(ROLES)}, and not '{role}'.")
    if not (found := table.header.find(title)):
        raise InputError(
            f"{table.path}: there is no column '{title}'.{suggestion(title, table.header.listed())}"
        )
    return found[0]


def _share_known(texts: Sequence[str], keys: Keys) -> float:
    """Of the rows, as a city may list many small places that are not its own."""
    texts = [text for text in texts if text and not is_summary(text)]
    found = located(texts, keys)
    return sum(found[text] is not None for text in texts) / max(len(texts), 1)


def _is_crossed(table: Table, first: int, second: int) -> bool:
    """Some value of each column comes with several of the other's, as a name and its code never do."""
    pairs = set(zip(texts_at(table, first), texts_at(table, second), strict=True))
    return all(len({pair[side] for pair in pairs}) < len(pairs) for side in (0, 1))


def _holds_numbers(table: Table, at: int) -> bool:
    cells = [record[at] for record in table.records if not is_missing(record[at])]
    return sum(map(is_number, cells)) >= 0.6 * len(cells)


def _may_be_pupils(table: Table, at: int) -> bool:
    words = words_of(table, at)
    is_other = re.search(rf"{YEAR}|{OF_GRADES}|percent|pct|share|\b(id|code)\b", words)
    return _holds_numbers(table, at) and not (is_other or "%" in table.header.titles[at][0])


def _from_matrix(table: Table, keys: Keys) -> Table | None:
    """With a row for each cell, if its headers are places."""
    # The shortest leaves out any title that stands over several columns.
    titles = [min(names, key=len, default="") for names in table.header.titles]
    numeric = [at for at, title in enumerate(titles) if at and title and _holds_numbers(table, at)]
    found = located((titles[at] for at in numeric), keys)
    if sum(at is not None for at in found.values()) < max(2, len(numeric) / 3):
        return None
    cells = [
        at
        for at in numeric
        if found[titles[at]] is not None or not re.search(f"{YEAR}|{CODE}|{OF_GRADES}", words_of(table, at))
    ]
    kept = [at for at in range(len(titles)) if at not in cells]
    header = [[titles[at] or "the first column"] for at in kept] + [["the headers"], ["pupils"]]
    rows = list(itertools.product(zip(table.rows, table.records, strict=True), cells))
    return dataclasses.replace(
        table,
        header=Header(table.header.row, table.header.rows, header),
        rows=[row for (row, _), _ in rows],
        records=[[*(record[i] for i in kept), titles[at], record[at] or "0"] for (_, record), at in rows],
    )
