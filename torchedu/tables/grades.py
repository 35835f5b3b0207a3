"""How many years pupils stay at a school, by the grades that a table gives."""

import re
from collections import Counter
from typing import NamedTuple

from torchedu.tables.choosing import candidates_in, texts_of
from torchedu.tables.roles import Candidate
from torchedu.tables.table import Table

_LOWEST = r"^gslo$|\b(low(est)?|first|start|min\w*|from)\b.*\b(grade|age)|grade (low|from)|^statutory low age"
_HIGHEST = r"^gshi$|\b(high(est)?|last|end|max\w*|to)\b.*\b(grade|age)|grade (high|to)|^statutory high age"
_SPAN = r"\bgrades\b|grade (span|range|levels?)|^gs ?(offered|served)$"
_ONE_GRADE = r"^(students |enrollment )?(grade|gr?) ?(\d\d?|kg?)\b( students| enrollment)?$|^kindergarten$"


class Stay(NamedTuple):
    years: int
    source: str  # the headers that it is from


def usual_stay(table: Table) -> Stay | None:
    """That of most schools, if the table has a span of grades, its two ends, or the pupils of each grade."""
    columns = candidates_in(table)
    lowest, highest, spans, grades = (
        [column for column in columns if column.says(pattern)]
        for pattern in (_LOWEST, _HIGHEST, _SPAN, _ONE_GRADE)
    )
    if lowest and highest:
        used = [lowest[0], highest[0]]
        is_age = lowest[0].says(r"\bage\b")  # ages 11 to 16 are five years, where grades 9 to 12 are four
        stays = [_years_in(" ".join(ends)) - is_age for ends in zip(*map(texts_of, used), strict=True)]
    elif used := [column for column in spans if not len(column.numbers)][:1]:
        stays = [_years_in(text) for text in texts_of(used[0])]
    else:
        used = grades if len(grades) > 2 else []
        stays = [int(sum(row)) for row in zip(*(column.values > 0 for column in used), strict=True)]
    found = Counter(years for years in stays if 0 < years <= 20).most_common(1)
    return Stay(found[0][0], _headers(used)) if found else None


def _years_in(text: str) -> int:
    """From the first grade that it names to the last. Kindergarten counts, but no year before it."""
    names = re.findall(r"\d+|\b(?:pre|p|t)?-?k(?:g|inder\w*)?\b", text.casefold())
    grades = [int(name) if name.isdigit() else 0 for name in names]
    return max(grades) - min(grades) + 1 if grades else 0


def _headers(columns: list[Candidate]) -> str:
    return " to ".join(dict.fromkeys([columns[0].title, columns[-1].title]))
