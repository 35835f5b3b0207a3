"""What a committee asks of new aid: that some is spread, and that each rise has a floor and a cap.

They are written into the formula as parameters, so that everything that pays it agrees.
"""

import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomlkit
import torch

from torchedu.errors import FundingRuleError, InputError
from torchedu.formulas.formula import Formula
from torchedu.formulas.transitions import MOST_CUT
from torchedu.scenario.schema import Scenario
from torchedu.scenario.trends import trend_factors
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, RelaxedSimulator, simulate

USUAL_SPREAD = 0.5
# The value at which each asks nothing.
WITHOUT = {"spread": 0.0, "least_rise": 0.0, "most_rise": 1e9, MOST_CUT: 1.0}
_ROOM_TO_GROW = 1.02  # families move, so a place's pupils can pass their trend by a little

# For each formula, with new money and then under a cut: its last step and that step's label, a place's
# claim, and the rule in words.
_GAP = "what its pupils should cost, less all that it spends today"
_SHORTFALL = "what its pupils should cost, less what it can raise at a common tax rate and its aid today"
_NARROW = {
    ("adequacy-gap", 1): ("gap", None, "gap_share * gap", f"each place's gap: {_GAP}"),
    ("foundation", 1): (
        "shortfall",
        "max(target - local_share - today, 0)",
        "shortfall",
        f"each place's shortfall: {_SHORTFALL}",
    ),
    ("adequacy-gap", -1): (
        "surplus",
        "max(today_spending - adequate, 0)",
        "min(gap_share * surplus, today)",
        "each place's surplus: all that it spends today, less what its pupils should cost",
    ),
    ("foundation", -1): (
        "surplus",
        "max(today + local_share - target, 0)",
        "min(surplus, today)",
        "each place's surplus: its aid today and what it can raise at a common tax rate, less what its "
        "pupils should cost",
    ),
}
_TO_WRITE = {
    "spread": 'rise = "(1 - spread) * claim + spread * sum(claim) * pupils * need / sum(pupils * need)"',
    "least_rise": 'rise = "max(claim, least_rise * pupils)"',
    "most_rise": 'rise = "min(claim, most_rise * today)"',
}


def new_money(scenario: Scenario) -> np.ndarray:
    """[T] each year's budget less today's, without rounding error."""
    today = sum(scenario.current_funding)
    change = np.array(scenario.budgets) - today
    return change * (np.abs(change) > 1e-9 * today)


def with_conditions(name: str, formula: Formula, scenario: Scenario, asked: Mapping[str, float]) -> Formula:
    """The shipped formula `name`, to share out the scenario's new money or its cut as `asked`."""
    sign, asked = -1 if new_money(scenario)[-1] < 0 else 1, {"spread": USUAL_SPREAD, **asked}
    if sign > 0 and asked == {"spread": 0}:
        return formula
    measure, source, claim, narrow = _NARROW[name, sign]
    document: Any = tomlkit.parse(re.sub(r"\A(#.*\n)+", "", formula.text or ""))
    parameters, steps, knows_need = (
        document["parameters"],
        document["steps"],
        scenario.region.tells_poor_from_rich,
    )

    def add(section: Any, key: str, value: Any, label: str, unit: str = "money", **more: Any) -> None:
        section[key] = tomlkit.inline_table()
        section[key].update({"value": value, **more, "unit": unit, "label": label})

    def state(key: str, label: str, unit: str, most: float) -> None:
        add(parameters, key, asked[key], label, unit, range=[0, most], fixed=True)

    money, kind = ("new money", "poor pupils") if sign > 0 else ("cut", "pupils who are not poor")
    who = ("pupils * need" if sign > 0 else "pupils * (1 - need)") if knows_need else "pupils"
    kind, part = kind if knows_need else "pupils", "Its money" if sign > 0 else "Its cut"
    state("spread", f"Share of the {money} that follows {kind}", "share", 1)
    if source is not None:
        steps.pop("gap", None)
        add(steps, measure, source, f"Its {measure}")
    if "gap_share" in parameters:
        parameters["gap_share"]["label"] = f"Share of each {measure} that counts"
    add(steps, "claim", claim, f"What it would {'get' if sign > 0 else 'lose'} if nothing were spread")
    add(steps, "targeted", "(1 - spread) * claim", f"{part} for its {measure}")
    add(steps, "shared", f"spread * sum(claim) * {who} / sum({who})", f"{part} for its {kind}")
    change, words = (
        "targeted + shared",
        [f"A stated share of the {money} follows {kind}. The rest follows {narrow}."],
    )
    if "least_rise" in asked:
        state("least_rise", "Least rise for each pupil", "money", 2 * asked["least_rise"])
        add(steps, "least", "least_rise * pupils", "The least rise allowed")
        change, words = (
            f"max({change}, least)",
            [*words, "Every place gets at least a stated rise for each pupil."],
        )
    if "most_rise" in asked:
        state("most_rise", "Largest rise in a place's aid", "share", 2 * asked["most_rise"])
        add(steps, "most", "most_rise * today", "The largest rise allowed")
        change, words = f"min({change}, most)", [*words, "No place's aid rises by more than a stated share."]
    if sign > 0:
        add(steps, "rise", change, "Its rise")
    else:
        add(steps, "cut", f"min({change}, today)", "Its cut")
    document["formula"]["pays"] = "today + rise" if sign > 0 else "today - cut"
    words.append(f"No place gets {'less' if sign > 0 else 'more'} than it does today.")
    return Formula(
        text="".join(f"# {line}\n" for line in textwrap.wrap(" ".join(words), 108)) + document.as_string()
    )


def stated_in(formula: Formula) -> dict[str, float]:
    """The conditions that `formula` has as its parameters."""
    parameters = formula.parsed.parameters
    return {name: parameters[name].value for name in WITHOUT if name in parameters and parameters[name].fixed}


def in_own_formula(formula: Formula, asked: Mapping[str, float]) -> Formula:
    for name in asked.keys() - stated_in(formula).keys():
        raise InputError(
            f"--{name.replace('_', '-')} is for the default formulas of an aid region. For your own, write "
            f"{name} = {{ value = {asked[name]:g}, fixed = true }} under [parameters], and {_TO_WRITE[name]} "
            'under [steps], where `claim` is the rise that it gives now. Then write pays = "today + rise".'
        )
    return formula.with_terms(dict(asked)) if asked else formula


def require_possible(scenario: Scenario, asked: Mapping[str, float]) -> None:
    """Refuses a floor or a cap that some year's budget cannot meet, with the nearest that it can."""
    least, most, new = asked.get("least_rise"), asked.get("most_rise"), new_money(scenario)
    if (needed := -new.min() / (sum(scenario.current_funding) or np.inf)) > asked.get(MOST_CUT, 1) + 1e-12:
        raise FundingRuleError(
            f"A largest cut of {100 * asked[MOST_CUT]:g}% cannot save {-new.min():,.0f}. The least that "
            f"can be met is --most-cut {_up(needed)}."
        )
    if least is None and most is None:
        return
    if new.min() <= 0:
        raise FundingRuleError("--least-rise and --most-rise are for new money. Give --budget +AMOUNT.")
    affordable, enough = new / _pupils(scenario).sum(1), new.max() / sum(scenario.current_funding)
    if least is not None and least > affordable.min():
        raise FundingRuleError(
            f"A least rise of {least:,g} costs more than the {new[affordable.argmin()]:,.0f} of new money in "
            f"year {affordable.argmin()}. The most that can be met is --least-rise {_down(affordable.min())}."
        )
    if most is not None and most < enough:
        raise FundingRuleError(
            f"A largest rise of {100 * most:g}% cannot spend {new.max():,.0f} of new money. The least that "
            f"can be met is --most-rise {_up(enough)}."
        )
    require_compatible(scenario, asked)


def require_compatible(scenario: Scenario, asked: Mapping[str, float]) -> None:
    """Refuses a floor that is above some place's cap, whatever the budget."""
    least, most = asked.get("least_rise"), asked.get("most_rise")
    if not least or most is None:
        return
    each = np.array(scenario.current_funding) / _pupils(scenario).max(0) / _ROOM_TO_GROW
    if least > most * each.min():
        name = scenario.region.school_names[each.argmin()]
        other = f", or --most-rise {_up(least / each.min())}" if each.min() else ", or no --most-rise"
        raise FundingRuleError(
            f"'{name}' gets so little aid that {least:,g} more for a pupil is over {100 * most:g}% of it. "
            f"The nearest that can be met is --least-rise {_down(most * each.min())}{other}."
        )


@torch.no_grad()
def require_cuts_within(model: Model, policy: Policy, most_cut: float, subject: str) -> None:
    """Whatever a formula says, a closure or a funding limit can overrule it, so its years are played."""
    scenario, years = model.scenario, simulate(RelaxedSimulator(model.central()), policy)
    paid = torch.cat([year.schools.funding for year in years]).cpu().numpy()
    today = np.array(scenario.current_funding)
    cuts = (today - paid - 1) / today.clip(1e-9)
    if cuts.max() > most_cut:
        year, place = np.unravel_index(cuts.argmax(), cuts.shape)
        raise FundingRuleError(
            f"--most-cut {100 * most_cut:g}% does not hold under {subject}: in year {year}, "
            f"'{scenario.region.school_names[place]}' gets {cuts.max():.1%} less than today."
        )


def _pupils(scenario: Scenario) -> np.ndarray:
    """[T, K] on their trend."""
    trend = trend_factors(scenario.region, scenario.simulation.horizon)
    steady = np.ones((scenario.simulation.horizon, 1))
    return np.array(scenario.region.enrollment) * (steady if trend is None else trend[:-1])


def _down(amount: float) -> str:
    return f"{math.floor(0.9999 * amount)}"


def _up(share: float) -> str:
    return f"{math.ceil(1000.1 * share) / 10:g}%"
