"""Reads the options that several commands share."""

import re
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchedu.errors import DataWarning, InputError, suggestion
from torchedu.formulas.formula import NAMED, Formula
from torchedu.scenario.loading import load_scenario, parse_value, phased_in
from torchedu.scenario.readers.region import COLUMNS
from torchedu.scenario.schema import Scenario
from torchedu.tables.flows import ROLES
from torchedu.tasks.definitions import get_task


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not value.strip():
        raise InputError(f"{flag} needs section.key=value (got '{text}').")
    return key.strip(), value


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """The `overrides` of `load_scenario`, from texts as `--set` takes them.

    Args:
        assignments: texts of the form "section.key=value".

    Returns:
        Each key with its parsed value.

    Raises:
        InputError: if a text has no "=".

    Examples:
        >>> torchedu.parse_overrides(["households.temperature=0.5"])
        {'households.temperature': 0.5}
    """
    return {
        key: parse_value(value) for key, value in (split_assignment(text, "--set") for text in assignments)
    }


def overrides(arguments: Namespace) -> dict[str, Any]:
    return parse_overrides(arguments.set)


def task_or_scenario(arguments: Namespace) -> str | Scenario:
    if arguments.task is None:
        return scenario(arguments)
    if arguments.scenario != "paper" or arguments.set or arguments.budget:
        raise InputError("A task is a fixed problem, so --task goes without --scenario, --set and --budget.")
    return get_task(arguments.task).name


def scenario(arguments: Namespace) -> Scenario:
    loaded = load_scenario(arguments.scenario, overrides(arguments))
    years = None if getattr(arguments, "poor_gain", None) else getattr(arguments, "phase_in", None)
    return with_budget(loaded, getattr(arguments, "budget", None), years)


def with_budget(scenario: Scenario, budget: str | None, phase_in: int | None = None) -> Scenario:
    """A scenario with another budget, written as `--budget` takes it.

    Args:
        scenario: a loaded `Scenario`.
        budget: a total such as "2.5B", or a change from today's such as "+300M" or "+5%". None changes
            nothing.
        phase_in: the change arrives in so many equal yearly steps. Give `PlanSettings` the same.

    Returns:
        The scenario with that budget.

    Raises:
        InputError: if the text is no sum of money, or the funding limits do not fit the new total.

    Examples:
        >>> torchedu.with_budget(torchedu.load_scenario("paper"), "+20").budgets[0]
        120.0
    """
    total = parse_budget(budget, sum(scenario.current_funding) or scenario.budgets[0])
    return phased_in(scenario, phase_in, total)


def warn_if_budget_is_idle(arguments: Namespace) -> None:
    """Today's payments are a yardstick, which nobody expects to follow the budget."""
    for source in arguments.policy if arguments.budget else ():
        if source not in NAMED and Path(source).is_file() and not Formula.load(source).parsed.solves:
            message = f"The formula {source} sets its own cost, so --budget does not change what it pays."
            warnings.warn(
                f'{message} To meet a budget, give it solves = "PARAMETER".', DataWarning, stacklevel=2
            )


def parse_budget(text: str | None, today: float | None) -> float | None:
    """--budget as a total. With a sign it is a change from `today`, and it may end in k, M, B or %."""
    if text is None:
        return None
    match = re.fullmatch(
        r"([+-]?)[$€£]?(\d{1,3}(?:,\d{3})+|[\d_]*\.?\d+(?:e\+?\d\d?)?) ?([kmb%]?)", text.strip().lower()
    )
    if match is None or (match[3] == "%" and not match[1]):
        raise InputError(f"--budget needs an amount, such as 2500000000, 2.5B, +300M or +5% (got '{text}').")
    unit = {"": 1, "k": 1e3, "m": 1e6, "b": 1e9, "%": (today or 0) / 100}[match[3]]
    amount = float(re.sub("[,_]", "", match[2])) * unit
    if not match[1]:
        return amount
    if today is None:
        raise InputError(
            f"--budget {text} is a change from today, and the table has no whole column of today's payments."
        )
    return today + amount if match[1] == "+" else today - amount


def columns(arguments: Namespace) -> dict[str, str]:
    """--column, as a role to its header. An empty header says that the table has no such column."""
    given, synonyms = {}, {"pupils": "enrollment", "score": "quality"}
    known = [*COLUMNS, "today", "last", "last_pupils"] if arguments.command == "pay" else list(COLUMNS)
    known += [f"flows.{role}" for role in ROLES] * (arguments.command == "init")
    for text in arguments.column:
        role, equals, header = (part.strip() for part in text.partition("="))
        if not equals or (role := synonyms.get(role, role)) not in known:
            raise InputError(
                f"--column needs ROLE=HEADER, where the role is one of {', '.join(known)} (got '{text}')."
                + suggestion(role, known) * bool(equals)
            )
        given[role] = header
    return given


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options `names` that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
