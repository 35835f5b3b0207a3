"""What a column has to look like, in its header and in its values, to hold pupils, a score or money."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from torchedu.tables.numbers import Cell
from torchedu.tables.table import Table

PERCENT = r"%|percent|pct|\brate\b|\bshare\b|proportion|^pt"
EACH = r"(per ?|\bper \w+ )(pupil|student|child|ad[am]|fte|head)|\b(ppe?|epp)\b|\br?exp+p\b"
CHANGE = r"change|growth|\bdiff|increase|decrease|\bgain|\bchg\b|margin of error|\bmoe\b|annotation|\brank"
# A header with one of these words describes only some of the pupils or of the money.
PART = (
    r"male|\bboys|girls|black|white|hispanic|asian|native|learner|limited|\b(ell?s?|lep|iep|sen|sped|swd)\b"
    r"|special|disab|gifted|homeless|migrant|kinder|\bpre ?k|grade \d|\bgr? ?\d\b|instruction|admin|salar"
    r"|transport|capital|federal|tested|absent|under \d"
)
_NEED = (
    r"lunch|\bfr[pl]*[lm]\b|fsm\d?(cla1a|ever)?$|free school meal|free (and|or) reduced|disadvantag"
    r"|low income|poverty|\bpoor\b"
)
_TESTED = r"\b(maths?|reading|read|english|ela|sat|act|test|scale)\d*\b|achievement|result|performance"
_UNITS = {1000: r"thousand|[$£€(' ]000|\b1,?000s|[$£€] ?k\b", 1_000_000: r"million|[$£€] ?m\b"}
# What the scenario calls a role when it is a total, or a count, and when it is for each pupil.
FORMS = {"need": ("need_count", "need"), "spending": ("total_spending", "spending")}
FORMS |= {role: (role, f"{role}_per_pupil") for role in ("aid", "tax_base", "levy")}


def stated_unit(title: str) -> int:
    """1000 for a header such as `Aid ($000)`. Neither `per thousand` nor `over $1 million` is a unit."""
    words = re.sub(
        r"per.(thousand|million)|(?<!\d)\d{1,3}.?(thousand|million)\b|\d 000", "", title.casefold()
    )
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, words)), 1)


class Candidate(NamedTuple):
    """A column of one of the user's tables."""

    table: Table
    title: str  # one that names no other column
    titles: list[str]  # all that it has
    words: str  # its titles, in lower case and with spaces for punctuation
    cells: list[Cell]
    values: np.ndarray  # for each row of the schools table; NaN for a gap, for text and for a summary row
    has_percent_signs: bool

    @property
    def numbers(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]

    def says(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.words))


# Of a column and those chosen before it: None if it cannot be right, and otherwise any doubt about it.
Judge = Callable[[Candidate, Mapping[str, Candidate]], str | None]


class Role(NamedTuple):
    meaning: str
    sure: str  # a pattern of headers that name it
    possible: str  # and of those that may
    unless: str
    judge: Judge
    adds_up: bool = False  # so that one column can be a part of another


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of ranks, which one odd row cannot sway. It is NaN where there are too few rows to tell."""
    both = ~np.isnan(first + second)
    if both.sum() < 6 or not np.ptp(first[both]) or not np.ptp(second[both]):
        return np.nan
    return float(np.corrcoef([np.searchsorted(np.sort(x[both]), x[both]) for x in (first, second)])[0, 1])


def ratios(part: Candidate, whole: Candidate) -> np.ndarray:
    both = (part.values >= 0) & (whole.values > 0)
    return part.values[both] / whole.values[both] if both.any() else np.array([np.nan])


def is_total(
    column: Candidate, pupils: Candidate | None, spending: Candidate | None = None
) -> tuple[bool, str]:
    """Whether money is a total and not an amount for each pupil, and any doubt. Totals grow with pupils."""
    says_each, slope = column.says(EACH), np.nan
    if pupils is not None and (both := (column.values > 0) & (pupils.values > 0)).sum() >= 4:
        size = np.log(pupils.values[both])
        slope = np.polyfit(size, np.log(column.values[both]), 1)[0] if size.std() > 0.3 else np.nan
    if says_each:
        return False, (
            "its header says for each pupil, but it grows with the pupils like a total" if slope > 0.8 else ""
        )
    is_large = bool(np.median(column.numbers) > 2e5)
    if np.isnan(slope) or (slope > 0.5) == is_large:
        return is_large, ""
    if is_large and pupils is not None and spending is not None:
        # A levy follows wealth more than pupils, and no amount for a pupil is this many times the spending.
        each = ratios(spending, pupils) if is_total(spending, pupils)[0] else spending.numbers
        if np.median(column.numbers) > 300 * np.median(each):
            return True, ""
    return bool(slope > 0.5), (
        "it is as large as a total, though it does not grow with the pupils" if is_large else ""
    )


def is_share(column: Candidate, pupils: Candidate | None) -> bool:
    top, is_whole = np.quantile(column.numbers, 0.98, method="higher"), (column.numbers % 1 == 0).all()
    if top > 100 or top <= 1 or column.has_percent_signs or column.says(PERCENT):
        return bool(top <= 100)
    follows_size = pupils is not None and correlation(column.values, pupils.values) > 0.8
    return not (
        is_whole and (follows_size or column.says(r"students|pupils|count|number|\bno\b|#|^t[a-z]*fsm"))
    )


def _is_amount(column: Candidate, least: float) -> bool:
    if column.has_percent_signs or not len(column.numbers) or (column.numbers < 0).mean() > 0.2:
        return False
    return np.median(column.numbers) > least and not (column.says(PERCENT) and column.numbers.max() <= 100)


def _price(column: Candidate, chosen: Mapping[str, Candidate]) -> str | None:
    pupils = chosen.get("enrollment")
    follows_size = pupils and correlation(column.values, pupils.values) > 0.8
    if not _is_amount(column, 1) or (
        follows_size and not column.says(r"median|mean|average|typical|zhvi|medinc")
    ):
        return None  # a sum over the place, such as its tax base
    if np.median(column.numbers) > 5e6:
        return "its values are so large that they may be totals"
    return "its values are so small that they may be thousands" if np.median(column.numbers) < 1000 else ""


def _pupils(column: Candidate, chosen: Mapping[str, Candidate]) -> str | None:
    if not _is_amount(column, 1):
        return None
    if np.median(column.numbers) > 2e5:
        return "its values are so large that they may be money"
    if column.numbers.max() <= 100:
        return "no value is above 100, so it may be a percentage"
    low, high = np.quantile(column.numbers, [0.1, 0.9])
    return (
        "its values vary too little for counts of pupils"
        if len(column.numbers) >= 8 and high < 1.3 * low
        else ""
    )


def _need(column: Candidate, chosen: Mapping[str, Candidate]) -> str | None:
    is_money = re.search("[$£€]", f"{column.title}{column.cells[:20]}") and not column.says("income")
    if is_money or not len(column.numbers) or (column.numbers < 0).mean() > 0.2:
        return None
    pupils = chosen.get("enrollment")
    return "" if is_share(column, pupils) or (pupils and np.median(ratios(column, pupils)) < 1) else None


def _score(column: Candidate, chosen: Mapping[str, Candidate]) -> str | None:
    if not len(column.numbers):
        return None
    pupils, need = chosen.get("enrollment"), chosen.get("need")
    if pupils and column.numbers.max() > 100 and correlation(column.values, pupils.values) > 0.8:
        return None  # a count
    if need is not None:
        share = need.values if is_share(need, pupils) or not pupils else need.values / pupils.values.clip(1)
        if (link := correlation(column.values, share)) > 0:
            return None if link > 0.7 else "it rises with need, and a score nearly always falls"
    return ""


def _money(least: float, most: float) -> Judge:
    """Money whose usual size, as a multiple of spending, is from `least` to `most`."""

    def judge(column: Candidate, chosen: Mapping[str, Candidate]) -> str | None:
        if not _is_amount(column, 100):
            return None
        pupils, spending = chosen.get("enrollment"), chosen.get("spending")
        total, doubt = is_total(column, pupils, spending)
        if total and pupils is not None and (each := np.median(ratios(column, pupils))) < 100:
            return f"it comes to only {each:.3g} for a pupil, so it may be in thousands"
        if spending is not None and pupils is not None:
            scale = pupils.values.clip(1) ** (int(total) - int(is_total(spending, pupils)[0]))
            multiple = np.median(ratios(column._replace(values=column.values / scale), spending))
            if not least <= multiple <= most:
                return f"it is {multiple:.3g} times the spending, so it may be in another unit"
        return doubt

    return judge


# In the order in which they are chosen, as later ones are judged against earlier ones.
ROLES = {
    "enrollment": Role(
        "the number of pupils",
        r"\benrol|totpups|(total|resident|all) (students|pupils)|\bnor\b|on roll|\bmembers|headcount"
        r"|^(students|pupils)$|(number|no|#|count)( of)? (students|pupils)|(student|pupil) count",
        r"\b(size|ad[am]|fte|students?|pupils?|enr)\b",
        rf"{EACH}|ratio|{_NEED}|not enrolled|teacher|staff|class",
        _pupils,
        adds_up=True,
    ),
    "need": Role(
        "the pupils in poverty",
        _NEED,
        r"\becon|\bed\b|\bfree\b|meals|\b(st)?pov",
        r"\bnot\b|not ?fsm|\bnon? |score|exp |proficien|participat|tested|graduat|disab|\b(sped|iep|swd)\b"
        r"|\b(spec\w*|sp|gen\w*|reg\w*|voc\w*|career|tech\w*|adult|higher|phys\w*|bilingual|alt\w*|of) ed"
        r"|dollar|\b(aid|grants?|revenues?|fund(s|ing)?|allo(cation|tment)s?|amount|expend\w*|spending|costs?"
        r"|reimburs\w*|entitlement|payments?)\b",
        _need,
        True,
    ),
    "quality": Role(
        "a score",
        r"ptrwm exp$|^att8scr$|proficien|pctprof|\bpass|meeting|attainment 8|expected standard"
        rf"|^(mean |average )?scores? ?\d*$|(?=.*\bscore).*({_TESTED})",
        rf"{_TESTED}|\bscore|\brating|graduat",
        rf"fsm|number|\bcount\b|#|tested|takers|limited|learner|\b(ell|lep|not|non|below)\b|{EACH}|{_NEED}",
        _score,
    ),
    "spending": Role(
        "spending",
        r"spend|expend|outlay|\br?exp+p?\b|\b(ppe|epp|ppcstot)\b",
        r"budget|funding|revenue|expense|\bcost|per ?pupil$",
        r"^l(og)? ?r?exp|(state|local) (rev|fund|aid)|\bgap\b|shortfall|\btax",
        _money(0, np.inf),
        adds_up=True,
    ),
    "aid": Role(
        "state aid",
        r"\baid\b|state (rev|fund|share|grant|support)|(prior|previous|last|current).* (entitlement|grant)",
        r"entitlement|\bgrant|apportionment",
        r"federal|local|\baides?\b|\bgap\b|shortfall",
        _money(0.01, 1),
        adds_up=True,
    ),
    "tax_base": Role(
        "the tax base",
        r"tax ?base|grand list|(assessed|equali[sz]ed|taxable).* val|valuation|\be[aq]v\b",
        r"property (val|wealth)",
        "median",
        _money(5, 2000),
        adds_up=True,
    ),
    "levy": Role(
        "the local levy",
        r"\blevy\b|local (tax|rev|contrib)",
        r"property tax",
        r"\bmill|\bstate",
        _money(0.01, 1.001),
        True,
    ),
    "home_value": Role(
        "home values", r"(home|house|property|median) (sale )?(value|price)|\bzhvi\b", "^$", EACH, _price
    ),
    "income": Role("incomes", r"(household|family) income|medinc", "income", f"{EACH}|low income", _price),
}
