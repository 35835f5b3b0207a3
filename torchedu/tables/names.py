"""The names of places: which rows are not places, and which spellings are the same place."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchedu.tables.table import Table

_SUMMARY = re.compile(
    r"(?i)\W*(?:(?:.*[\s\-:(])?(?:(?:sub-? ?)?totals?|averages?|avg|statewide|districtwide)(?: \(.*\))?"
    r"|(?:grand |sub-?)?(?:totals?|averages?)(?: "
    r"(?:for|of|all|(?:ex|in)cluding|without|less)\b|\s?[:(-]).*|sum|mean|median|overall|national"
    r"|(?:sub-? ?totals?|grand totals?|totals) .*|total .*(?::|schools|districts|towns|charters|state)"
    r"|all(?: \w+)? "
    r"(?:schools|districts|towns|communities|pupils|students)|.*[合总小]计|平均|gesamt|insgesamt|summe)\W*"
)
_KINDS_OF_PLACE = re.compile(
    r"\b(?:town|city|township|borough|village|cdp|public|schools?|district|unified|i?sd|of|the)\b"
)


def is_summary(name: str) -> bool:
    return len(name) < 200 and bool(_SUMMARY.fullmatch(name))


def place_names(table: Table, exclude: Sequence[str], qualifiers: Sequence[str] = ()) -> list[str]:
    """Drops the rows in `exclude`, and names the others. The columns `qualifiers` tell twins apart."""
    names = table.texts("name")
    if qualifiers:
        details = [", ".join(parts) for parts in zip(*map(table.texts, qualifiers), strict=True)]
        twins = Counter(name for name, _ in set(zip(map(str.casefold, names), details, strict=True)))
        names = [
            f"{n} ({d})" if n and twins[n.casefold()] > 1 else n for n, d in zip(names, details, strict=True)
        ]
    unwanted = {name.casefold() for name in exclude}
    kept = [name.casefold() not in unwanted for name in names]
    table.keep(kept)
    names = [name for name, keep in zip(names, kept, strict=True) if keep]
    for index, name in enumerate(names):
        if not name:
            table.fail(index, "name", "the value is missing.")
        elif is_summary(name):
            table.fail(
                index, "name", f"'{name}' looks like a summary row. Delete it, or list it in region.exclude."
            )
    return names


def require_unique(table: Table, names: Sequence[str], years: Sequence[int] | None = None) -> None:
    first_row: dict[tuple[str, int], int] = {}
    for index, name in enumerate(names):
        row = first_row.setdefault((name.casefold(), years[index] if years else 0), table.rows[index])
        if name and row != table.rows[index]:
            table.fail(
                index,
                "name",
                f"'{name}' is already the name in row {row}{', for the same year' if years else ''}.",
            )


def note_sums(table: Table, column: str, counts: np.ndarray) -> None:
    """For `counts` with one entry for each record."""
    cause = f"has the {column} of other rows together, so it may be a total"
    table.note_cells("name", _sums_of_other_rows(counts), cause)


def _sums_of_other_rows(counts: np.ndarray) -> np.ndarray:
    """Which `counts` equal all the others together, or the run of three or more just above or below."""
    counts = np.nan_to_num(counts)
    running = np.r_[0, counts.cumsum()]
    index = np.arange(len(counts))
    above = np.searchsorted(running, running[:-1] - counts)
    is_run = (running[above] == running[:-1] - counts) & (index - above >= 3)
    # Small or round numbers add up by chance.
    is_telling = (counts > 2.5 * np.median(counts)) & (counts % 50 != 0) & (len(counts) < 50)
    return (counts > 0) & (((2 * counts == running[-1]) & (len(counts) > 3)) | (is_run & is_telling))


def match_names(names: Sequence[str], others: Sequence[str]) -> list[int | None]:
    """Each name's place among `others`, ignoring case and, if only one then fits, words like 'town'."""
    exact = {other.casefold(): index for index, other in enumerate(others)}
    loose, ours = [_bare(other) for other in others], Counter(map(_bare, names))
    theirs, place = Counter(loose), {bare: index for index, bare in enumerate(loose)}
    return [
        exact.get(name.casefold(), place[bare] if bare and theirs[bare] == ours[bare] == 1 else None)
        for name, bare in zip(names, map(_bare, names), strict=True)
    ]


def match_codes(codes: Sequence[str], others: Sequence[str]) -> list[int | None]:
    """Each code's place among `others`. A spreadsheet often loses a code's leading zeros."""
    place = {other.casefold().lstrip("0"): index for index, other in enumerate(others) if other}
    return [place.get(code.casefold().lstrip("0")) if code else None for code in codes]


def _bare(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name.partition(",")[0].casefold())
    return re.sub(r"[\W_]+", "", _KINDS_OF_PLACE.sub("", plain)).lstrip("0")
