"""`torchedu pay`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from torchedu.cli import options
from torchedu.cli.console import say, show
from torchedu.errors import InputError
from torchedu.formulas.formula import Formula
from torchedu.formulas.inputs import YEAR_PAID
from torchedu.formulas.payroll import Payroll, gains_and_losses
from torchedu.formulas.transitions import PHASE_IN, is_phased
from torchedu.reports.groups import Groups
from torchedu.reports.tables import Money, TextTable
from torchedu.studies.payments import pay_on, payees_for, todays_amounts
from torchedu.support.files import write_csv

_LARGEST_CHANGES = 5  # of each sign


def run_pay(arguments: Namespace) -> None:
    out, settings = arguments.out, options.overrides(arguments)
    if out and out.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"--out needs a file name that ends in .csv or .xlsx (got '{out}').")
    if out and out.resolve() == arguments.table.resolve():
        raise InputError(f"--out would replace the table {out}. Give another name.")
    files = {
        key.removeprefix("files."): settings.pop(key) for key in list(settings) if key.startswith("files.")
    }
    for name, value in settings.items():
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"--set {name} needs a number (got {value!r}).")
    if (year := settings.pop("year", 0)) < 0 or year % 1:
        raise InputError(f"--set year needs a whole number from 0, which is the first year (got {year}).")
    formula = Formula.load(arguments.formula).with_terms(settings)
    other = Formula.load(arguments.against) if arguments.against else None
    files |= options.given(arguments, "where")
    formulas, columns = filter(None, (formula, other)), options.columns(arguments)
    payees = payees_for(formulas, arguments.table, columns, files, arguments.year, arguments.exclude)
    payees.columns[YEAR_PAID] = [float(year)] * len(payees.names)
    today, money = todays_amounts(payees), Money(payees.currency or "")
    budget = options.parse_budget(arguments.budget, None if today is None else sum(today))
    groups = None if arguments.by is None else Groups.by(arguments.by, payees.columns)
    payroll = pay_on(payees, formula, budget)
    against = (
        None if other is None else pay_on(payees, other, budget if other.parsed.solves else None).amounts
    )

    for name, title in payees.sources.items():
        if name in formula.parsed.inputs() and name != title:
            say(f"{name} is read from '{title}'.")
    if any(each and "year" in each.parsed.inputs() for each in (formula, other)):
        part = f", of a phase-in over {formula.terms()[PHASE_IN]:g} years" if is_phased(formula) else ""
        say(
            f"This pays year {year:g}{part}, on the table's figures. "
            "Years count from 0, and --set year=N pays another."
        )
    for name in formula.parsed.conditions:
        say(f"{name} = {_tidy(payroll.parameters[name], 17)} meets its condition.")
    if payroll.budget is not None:
        solves, gap = str(formula.parsed.solves), payroll.amounts.sum() - payroll.budget
        say(f"{solves} = {_tidy(payroll.parameters[solves], 17)} meets the budget.")
        if abs(gap) >= 0.5:
            say(
                f"The total moves in steps, so it comes to {money.exact(abs(gap))} "
                f"{'over' if gap > 0 else 'under'}."
            )
    say(f"Total: {money.exact(payroll.amounts.sum())} for {len(payroll.names):,} places.")
    if against is not None:
        _compare(payroll, against, str(arguments.against), money)
    elif today is not None:
        _compare(payroll, np.array(today), f"today ('{payees.sources['today']}')", money)
    else:
        say(
            "There is no whole column of today's payments to compare with. Give --column today=HEADER, or "
            "--against."
        )
    before = np.array(today) if against is None and today is not None else against
    totals = {} if groups is None else groups.totals(payroll.amounts, before)
    if groups is not None:
        say()
        show(groups.table(totals, money))
    _write(arguments.out, payroll, against, groups, totals)


def _compare(payroll: Payroll, before: np.ndarray, label: str, money: Money) -> None:
    change = payroll.amounts - before
    gains, losses = gains_and_losses(payroll.amounts, before)
    say(
        f"Against {label}, which is {money.exact(before.sum())}: {gains.sum():,} gain "
        f"{money.exact(change[gains].sum())}, {losses.sum():,} lose {money.exact(-change[losses].sum())}, "
        f"and {(~gains & ~losses).sum():,} are unchanged."
    )
    order = np.argsort(-change, kind="stable")
    largest = [*order[gains[order]][:_LARGEST_CHANGES], *order[losses[order]][-_LARGEST_CHANGES:]]
    rows = [
        [
            payroll.names[at],
            *map(money.exact, (before[at], payroll.amounts[at])),
            money.exact(change[at], signed=True),
            f"{change[at] / before[at]:+.1%}" if before[at] else "",
        ]
        for at in largest
    ]
    if rows:
        say()
        show(TextTable(["Largest changes", "Before", "Amount", "Change", ""], rows))


def _write(
    out: Path | None,
    payroll: Payroll,
    against: np.ndarray | None,
    groups: Groups | None,
    totals: dict[str, Any],
) -> None:
    columns = payroll.columns
    if against is not None:
        columns = columns | {"amount_against": against, "amount_change": payroll.amounts - against}
    rows = list(
        zip(payroll.names, *(map(_tidy, values.tolist()) for values in columns.values()), strict=True)
    )
    if out is None:
        say()
        show(TextTable(["name", *columns], [list(map(str, row)) for row in rows]))
        return
    if out.suffix.lower() == ".csv":
        write_csv(out, [["name", *columns], *rows])
    else:
        from torchedu.reports.workbook import add_formula, add_groups, new_workbook

        with new_workbook(out) as book:
            add_formula(book, payroll, against)
            if groups is not None:
                add_groups(book, groups, totals)
    say(f"\nEvery step for every place: {out}")


def _tidy(value: float, digits: int = 15) -> float:
    """Fifteen digits are all that a spreadsheet keeps, and they drop the noise of binary fractions."""
    return int(value) if value.is_integer() and abs(value) < 1e15 else float(f"{value:.{digits}g}")
