"""The policies of a report, and the table that sets them beside the yardsticks."""

from typing import Any, NamedTuple

from torchedu.formulas.payroll import Payroll
from torchedu.policies.formula import FormulaPolicy
from torchedu.reports import phrases as words
from torchedu.reports.page import Section
from torchedu.reports.tables import Money, TextTable
from torchedu.scenario.schema import Scenario
from torchedu.studies.impact.effects import ROUNDING, Effects
from torchedu.studies.impact.surrogate import Surrogate
from torchedu.studies.impact.yardsticks import FREE_PLAN, has_new_money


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
    shares = [words.share_of_increases(scenario, effects) for effects in all_effects]
    counts = [[f"{who.sum():,}" for who in words.gainers_and_losers(effects)] for effects in all_effects]
    columns = {"": [name for name, _ in named]}
    if max(extra) - min(extra) > ROUNDING * plan.today["funding"].sum():
        columns["Change in cost"] = money.alike(extra)
    if ceiling > 1e-7:
        columns["Gain, of the ceiling's"] = [f"{effects.gain / ceiling:z.0%}" for effects in all_effects]
    columns[f"{places.capitalize()} that get more"], columns["That get less"] = map(
        list, zip(*counts, strict=True)
    )
    if scenario.region.tells_poor_from_rich:
        columns["Share to the neediest quarter"] = ["" if x is None else f"{x:.0%}" for x in shares]
    for rows in zip(*(words.score_effects(scenario, effects) for effects in all_effects), strict=True):
        columns[rows[0].label] = [
            row.change + (f" ({row.span})" if row.span and len(options) > 1 else "") for row in rows
        ]
    free = " but cuts none further than the plan does" if scenario.is_aid_region else ""
    split = "new money" if has_new_money(plan) else "whole budget"
    text = (
        f"Each row is against {against}, which pays {money.rough(plan.today['funding'].sum())} a year. The "
        f"simple rules split the same {split} as the first row. The free plan gives each of the {places} "
        f"whatever does most good{free}; it is no law, only a limit on what a formula could gain. The gain "
        "counts scores, with more weight on weak schools and early years. Gains and scores are assumed "
        "effects, at the model's central values."
    )
    table = TextTable(list(columns), list(zip(*columns.values(), strict=True)))
    return Section("The options side by side", table=table, note=text)
