"""Tables of results: their cells as text, and their export as CSV and LaTeX."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from torchedu.economics.census import FEWEST_PUPILS
from torchedu.scenario.schema import Scenario
from torchedu.studies.evaluation import Evaluation, describe
from torchedu.studies.intervals import half_width
from torchedu.support.files import write_atomically, write_records

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",  # \textquotedbl is an error in LaTeX's default font encoding
    "[": "{[}",  # after a row's \\, a bracket or a star would be read as its argument
    "*": "{*}",
    "±": r"$\pm$",
}


class TextTable(NamedTuple):
    """Cells as text. The first column names each row."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    sortable: bool = False

    def latex(self) -> str:
        """A tabular for the booktabs package."""
        head, *body = (
            " & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in row) + r" \\"
            for row in (self.header, *self.rows)
        )
        columns = "l" + "r" * (len(self.header) - 1)
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            head,
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def markdown(self) -> str:
        head, *body = (
            "| " + " | ".join(re.sub(r"([\\|<>&*`\[])", r"\\\1", cell) for cell in row) + " |"
            for row in (self.header, *self.rows)
        )
        return "\n".join([head, "|---" * len(self.header) + "|", *body]) + "\n"


def format_metric(name: str, value: float | None) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    if style := describe(name).style:
        return format(value, style)
    # Metrics are sums in float32, so digits past the sixth are rounding.
    return f"{float(f'{value:.6g}'):,.0f}" if abs(value) >= 999.95 else f"{value:#.4g}"


def format_amount(value: float) -> str:
    """Four significant digits, or whole units for a large amount."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


class Money(NamedTuple):
    """Formats amounts with their currency sign, which may be empty."""

    sign: str

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        currency = scenario.region.currency
        return cls(("$" if scenario.is_aid_region else "") if currency is None else currency)

    def exact(self, value: float, signed: bool = False) -> str:
        """To the whole unit."""
        return self._signed(value, f"{abs(value):,.0f}", signed)

    def rough(self, value: float, signed: bool = False) -> str:
        """A large amount in words, such as $2.34 billion."""
        for size, word in ((1e9, "billion"), (1e6, "million")):
            if abs(value) >= 0.9995 * size:
                return self._signed(value, f"{float(f'{abs(value) / size:.3g}'):,g} {word}", signed)
        return self.exact(value, signed)

    def in_unit(self, value: float, unit: str | None) -> str:
        """A formula's figure for a reader. Its file keeps every digit."""
        if unit == "share":
            return f"{100 * value:.4g}%"
        plain = f"{abs(value):,.0f}" if abs(value) >= (99.5 if unit else 9999.5) else f"{abs(value):,.4g}"
        return self._signed(value, plain, False) if unit else "-" * (value < 0) + plain

    def alike(self, values: Sequence[float]) -> list[str]:
        """Changes in one unit and to one precision, which is three digits of the largest."""
        largest = max(map(abs, values))
        size, word = (1e9, "billion") if largest >= 0.9995e10 else (1e6, "million")
        if largest < 0.9995e6:
            return [self.exact(round(value), True) for value in values]
        decimals = max(2 - math.floor(math.log10(largest / size)), 0)
        texts = [f"{abs(value) / size:,.{decimals}f}" for value in values]
        return [
            self._signed(value, f"{text} {word}" if text.strip("0.") else "0", True)
            for value, text in zip(values, texts, strict=True)
        ]

    def _signed(self, value: float, digits: str, signed: bool) -> str:
        return ("" if digits == "0" else "-" if value < 0 else ("+" if signed else "")) + self.sign + digits


def results_table(evaluation: Evaluation) -> TextTable:
    """A row for each metric and a column for each policy, with 95% intervals."""
    summary = evaluation.summary()

    def cell(name: str, figures: Mapping[str, float | None]) -> str:
        margin = half_width(figures["stderr"], evaluation.episodes)
        mean = format_metric(name, figures["mean"])
        if not margin or margin < 1e-6 * abs(figures["mean"] or 0):
            return mean
        decimals = len(mean.partition(".")[2])
        return f"{mean} ± {margin:.1%}" if mean.endswith("%") else f"{mean} ± {margin:,.{decimals}f}"

    rows = [
        [
            describe(name, evaluation.scenario).label,
            *(cell(name, values[name]) for values in summary.values()),
        ]
        for name in next(iter(summary.values()))
    ]
    return TextTable(["Metric", *summary], rows)


def tidy_records(evaluation: Evaluation) -> list[dict[str, object]]:
    return [
        {"policy": policy, "metric": name, **figures}
        for policy, values in evaluation.summary().items()
        for name, figures in values.items()
    ]


def budget_records(scenario: Scenario, series: Mapping[str, np.ndarray]) -> list[dict[str, object]]:
    """What each school is paid in each year, as a mean over the episodes of `series` [episodes, years, K]."""
    columns = {"funding": "funding", "share": "allocation", "pupils": "enrollment", "per_pupil": "per_pupil"}
    if scenario.is_aid_region:
        columns |= {name: name for name in ("spending", "levy", "other_money", "tax_rate") if name in series}
    columns |= {name: name for name in series if "." in name}  # the instruments' states
    digits = 13 if series["funding"].dtype == float else 7  # the rest would be rounding
    means = {column: series[name].mean(0, dtype=float) for column, name in columns.items()}
    means["per_pupil"][_is_empty(scenario, means["pupils"])] = np.nan
    if scenario.anchored:  # real money, and pupils who are expected values
        means |= {
            name: x.round(2)
            for name, x in means.items()
            if name not in ("share", "tax_rate") and "." not in name
        }
    return [
        {
            "school": school,
            "year": year,
            **{column: _plain(values[year, index], digits) for column, values in means.items()},
        }
        for year in range(scenario.simulation.horizon)
        for index, school in enumerate(scenario.region.school_names)
    ]


def _is_empty(scenario: Scenario, pupils: np.ndarray) -> np.ndarray:
    """Without choice, the paper's rule pays an empty school for its last pupils."""
    return (pupils < FEWEST_PUPILS) & scenario.has_choice


def _plain(value: float, digits: int) -> float | None:
    if np.isnan(value):
        return None
    short = float(f"{value:.{digits}g}")
    return int(short) if short.is_integer() else short


def budget_table(evaluation: Evaluation, policy: str) -> TextTable:
    """Each school's funding in the first year, and per pupil then and in the long run."""
    scenario, series = evaluation.scenario, evaluation.series[policy]
    columns = {
        "Pupils, year 0": series["enrollment"][:, 0].mean(0).round(),
        **({"Funding today": scenario.current_funding} if scenario.region.spending else {}),
        "Funding, year 0": series["funding"][:, 0].mean(0),
        "Per pupil, year 0": series["per_pupil"][:, 0].mean(0),
        "Per pupil, long run": series["per_pupil"][:, scenario.simulation.burn_in :].mean((0, 1)),
    }
    is_empty = _is_empty(scenario, series["enrollment"].mean(0))
    columns["Per pupil, year 0"][is_empty[0]] = columns["Per pupil, long run"][is_empty[-1]] = np.nan
    names = scenario.region.school_names
    return TextTable(
        ["School", *columns],
        [
            [name, *("" if np.isnan(c[i]) else format_amount(c[i]) for c in columns.values())]
            for i, name in enumerate(names)
        ],
    )


def export_table(folder: Path, name: str, table: TextTable, records: Sequence[Mapping[str, object]]) -> None:
    """`table` as LaTeX, and the numbers behind it as CSV."""
    write_atomically(folder / f"{name}.tex", table.latex())
    write_records(folder / f"{name}.csv", records)
