"""Reads numbers as spreadsheets print them: with currency signs, grouping and either decimal mark."""

import math
import re
import unicodedata
from typing import NamedTuple

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014", "."})
_CURRENCY = re.compile(r"(?:us|[rcan]|hk)?\$|[€£¥₹₩₽元円]|usd|eur|gbp|cny|rmb|chf|jpy|cad|aud|kr\.?|zł")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    return re.compile(rf"([+-]?)({grouped}|\d*)(?:[{decimal}](\d*))?(e[+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Reading(NamedTuple):
    """What a cell means under each decimal mark that fits it, and the currency sign that it carries."""

    values: dict[str, float]
    currency: str = ""


def is_missing(cell: str | float) -> bool:
    return cell.casefold() in _MISSING if isinstance(cell, str) else math.isnan(cell)


def read_number(cell: str | float) -> Reading:
    if not isinstance(cell, str):
        return Reading(dict.fromkeys(_PATTERNS, cell) if math.isfinite(cell) else {})
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")).casefold()
    currency = _CURRENCY.search(text)
    text = _CURRENCY.sub("", text, count=1).strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    scale = 100 if text.endswith("%") else 1
    text = re.sub(r"^([+-]) +", r"\1", text.removesuffix("%").strip())
    values = {}
    for mark, pattern in _PATTERNS.items():
        match = pattern.fullmatch(text)
        if match and (match[2] or match[3]):
            whole = re.sub(r"\D", "", match[2])
            value = float(f"{match[1]}{whole or 0}.{match[3] or 0}{match[4] or ''}") / scale
            if math.isfinite(value):
                values[mark] = value
    return Reading(values, currency[0] if currency else "")
