"""The policies of a report, and the table that sets them beside the yardsticks."""

from typing import Any, NamedTuple

from torchedu.formulas.payroll import Payroll
from torchedu.formulas.transitions import PHASE_IN
from torchedu.policies.formula import FormulaPolicy
from torchedu.reports import phrases as words
from torchedu.reports.page import Section
from torchedu.reports.tables import Money, TextTable
from torchedu.scenario.schema import Scenario
from torchedu.scenario.school_choice import without_changes
from torchedu.studies.impact.effects import ROUNDING, Effects
from torchedu.studies.impact.surrogate import Surrogate
from torchedu.studies.impact.yardsticks import FREE_PLAN

_SAME_CHANGES = " with the same changes to zones and seats, which every row's scores include"


class Option(NamedTuple):
    name: str
    effects: Effects
    formula: FormulaPolicy | None
    payroll: Payroll | None  # the formula's first year
    surrogate: Surrogate | None
    manifest: dict[str, Any]  # of the run that planned this very formula, or empty


def side_by_side(
    scenario: Scenario, options: list[Option], yardsticks: dict[str, Effects], against: str
) -> Section:
    named = [*((option.name, option.effects) for option in options), *yardsticks.items()]
    money, plan, places = Money.of(scenario), options[0].effects, words.places(scenario)
    ceiling, all_effects = yardsticks[FREE_PLAN].gain, [effects for _, effects in named]
    extra = [each.first_year["funding"].sum() - each.today["funding"].sum() for each in all_effects]
    shares = [words.share_of_changes(scenario, effects) for effects in all_effects]
    counts = [[f"{who.sum():,}" for who in words.gainers_and_losers(effects)] for effects in all_effects]
    columns = {"": [name for name, _ in named]}
    if max(extra) - min(extra) > ROUNDING * plan.today["funding"].sum():
        columns["Change in cost"] = money.alike(extra)
    if abs(ceiling) > 1e-7:
        columns[_gain_title(ceiling)] = [_gain(effects, ceiling) for effects in all_effects]
    columns[f"{places.capitalize()} that get more"], columns["That get less"] = map(
        list, zip(*counts, strict=True)
    )
    if scenario.region.tells_poor_from_rich and plan.new_money < 0:
        cuts = [words.share_of_changes(scenario, effects, -1) for effects in all_effects]
        columns["Share of the cuts on the neediest quarter"] = ["" if x is None else f"{x:.0%}" for x in cuts]
    elif scenario.region.tells_poor_from_rich:
        columns["Share to the neediest quarter"] = ["" if x is None else f"{x:.0%}" for x in shares]
    for rows in zip(*(words.score_effects(scenario, effects) for effects in all_effects), strict=True):
        columns[rows[0].label] = [
            row.change + (f" ({row.span})" if row.span and len(options) > 1 else "") for row in rows
        ]
    limit = " but gives none more than today" if plan.new_money < 0 else " but cuts none below the plan"
    free = limit * scenario.is_aid_region
    same = "" if without_changes(scenario) is scenario else _SAME_CHANGES
    split = "new money" if plan.new_money > 0 else "cut" if plan.new_money else "whole budget"
    text = (
        f"Each row is against {against}, which pays {money.rough(plan.today['funding'].sum())} a year. The "
        f"simple rules split the same {split} as the first row. The free plan gives each of the {places} "
        f"whatever does most good{free}; it is no law, only a limit on what a formula could gain. The gain "
        f"is over today's funding{same}. It counts scores, with more weight on weak schools and early years. "
        "Gains and scores are assumed effects, at the model's central values."
    )
    table = TextTable(list(columns), list(zip(*columns.values(), strict=True)))
    return Section("The options side by side", table=table, note=text)


def _gain_title(ceiling: float) -> str:
    return "Share of the best possible gain" if ceiling > 0 else "Loss, against the least possible"


def _gain(effects: Effects, ceiling: float) -> str:
    return f"{effects.gain / ceiling:z.0%}" if ceiling > 0 else f"{effects.gain / ceiling:.2f} times"


def prices_of_conditions(
    scenario: Scenario, plan: Option, without: dict[str, Effects], ceiling: float
) -> Section | None:
    if plan.formula is None or not without or abs(ceiling) <= 1e-7:
        return None
    parsed, side, rows = plan.formula.parsed, int(plan.effects.new_money < 0), []
    for name, other in without.items():
        title = f"Phased in over {len(set(scenario.budgets))} years"
        if name != PHASE_IN:
            value = Money.of(scenario).in_unit(parsed.values()[name], parsed.unit(name))
            title = f"{parsed.label(name)}: {value}"
        counts = (f"{words.gainers_and_losers(each)[side].sum():,}" for each in (plan.effects, other))
        rows.append([title, _gain(plan.effects, ceiling), _gain(other, ceiling), *counts])
    who = f"{words.places(scenario).capitalize()} that get {'less' if side else 'more'}"
    header = ["Condition", f"{_gain_title(ceiling)}, with it", "Without it", f"{who}, with it", "Without it"]
    text = (
        "Breadth and pace are value judgements, and each has a price by the model's measure of gain. "
        "Each row takes one condition away, and keeps the formula's weights."
    )
    if PHASE_IN in without:
        text += " The best possible gain is phased in too, so a plan that pays at once can pass it."
    return Section("What each condition costs", text, TextTable(header, rows))
