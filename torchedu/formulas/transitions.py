"""Eases any formula in: by a limit on each place's loss, or in equal yearly steps.

Both are written into its text, so that everything that pays the formula agrees.
"""

from typing import Any

import tomli_w
import tomlkit

from torchedu.errors import InputError
from torchedu.formulas import format_1
from torchedu.formulas.formula import FORMAT_VERSION, Formula
from torchedu.formulas.parsed import PAYS

MOST_CUT, PHASE_IN = "most_cut", "phase_in"


def eased(formula: Formula, most_cut: float | None, years: int | None) -> Formula:
    """A formula that reads the year has a phase-in of its own, and keeps it."""
    if most_cut is not None and MOST_CUT in formula.terms():
        formula = formula.with_terms({MOST_CUT: most_cut})
    elif most_cut is not None:
        label = "Largest cut in a place's payment"
        limit = {"value": most_cut, "range": [0, min(2 * most_cut, 1) or 1], "fixed": True, "unit": "share"}
        steps = {"least_payment": _money("(1 - most_cut) * today", "The least payment allowed")}
        before = "unlimited_payment", "Its payment before the limit on cuts"
        pays = "max(unlimited_payment, least_payment)"
        formula = _wrapped(formula, {MOST_CUT: limit | {"label": label}}, before, steps, pays)
    if years is not None and is_phased(formula):
        return formula.with_terms({PHASE_IN: years})
    if years is None or "year" in formula.parsed.inputs():
        return formula
    parameter = {PHASE_IN: {"value": years, "label": "Years over which the change arrives in equal steps"}}
    steps = {
        "full_change": _money("full_payment - today", "Its change once phased in"),
        "phase": {"value": "min((year + 1) / phase_in, 1)", "unit": "share", "label": "The part phased in"},
    }
    before = "full_payment", "Its payment once phased in"
    change = "phase * full_change"
    if "least_rise" in formula.terms():  # which holds from the first year
        steps["first_rise"] = _money("min(least_rise * pupils, full_change)", "The rise that it gets at once")
        steps["rise_so_far"], change = _money(f"max({change}, first_rise)", "Its rise so far"), "rise_so_far"
    return _wrapped(formula, parameter, before, steps, f"today + {change}")


def is_phased(formula: Formula) -> bool:
    return PHASE_IN in formula.terms() and "year" in formula.parsed.inputs()


def at_once(formula: Formula) -> Formula:
    return formula.with_terms({PHASE_IN: 1}) if is_phased(formula) else formula


def as_text(formula: Formula) -> Formula:
    """Format 1 has no place for more steps, so it is written out in the language."""
    if formula.text is not None:
        return formula
    document = {"format_version": FORMAT_VERSION, **format_1.translation(formula)}
    return Formula(text=f"# Each school gets an amount for each weighted pupil.\n{tomli_w.dumps(document)}")


def _money(source: str, label: str) -> dict[str, Any]:
    return {"value": source, "unit": "money", "label": label}


def _wrapped(
    formula: Formula, parameters: dict[str, Any], before: tuple[str, str], steps: dict[str, Any], pays: str
) -> Formula:
    """What it pays now becomes the step with the name and the label `before`, ahead of the new `steps`."""
    formula = as_text(formula)
    parsed, steps = formula.parsed, {before[0]: _money(formula.parsed.sources[PAYS], before[1])} | steps
    if taken := sorted({*parameters, *steps} & {*parsed.parameters, *parsed.steps, *parsed.inputs()}):
        flag = next(iter(parameters)).replace("_", "-")
        raise InputError(f"--{flag} needs the name '{taken[0]}', which this formula uses. Rename that.")
    document: Any = tomlkit.parse(formula.text or "")
    if "format_version" in document:
        document["format_version"] = FORMAT_VERSION
    for section, entries in {"parameters": parameters, "steps": steps}.items():
        table = document.setdefault(section, tomlkit.table())
        # A plain key would go above any tables, and steps count in the order in which they are written.
        has_tables = any(isinstance(entry, tomlkit.items.Table) for entry in table.values())
        for name, keys in entries.items():
            entry = tomlkit.table() if has_tables else tomlkit.inline_table()
            entry.update(keys)
            table[name] = entry
    document["formula"]["pays"] = pays
    return Formula(text=document.as_string())
