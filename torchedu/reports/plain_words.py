"""Says what a plan does, for readers who have never heard of a return."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from torchedu.errors import listed
from torchedu.formulas.formula import Formula
from torchedu.formulas.payroll import gains_and_losses
from torchedu.policies.formula import FormulaPolicy
from torchedu.reports.tables import Money, format_amount
from torchedu.scenario.schema import Scenario
from torchedu.studies.effects import GROUPS, Arrays, Effects

ASSUMPTIONS = {
    "schools.money_effect": "how much money raises scores",
    "schools.peer_weight": "how much classmates matter",
    "households.capitalisation": "how much schools move house prices",
    "households.moving_share": "how many families move",
    "schools.marginal_cost": "how far costs follow pupils",
    "government.pass_through": "how much of the aid is spent",
    "government.base_elasticity": "how far spending follows the tax base",
    "households.spending_value": "how much buyers value school spending",
}
QUARTILES = ("Poorest quarter", "Second", "Third", "Richest quarter")
LARGEST_PRICE_CHANGE = 0.1  # no homes are built in the model, and no study has seen aid move prices further
FILLED, BEYOND = "*", "†"
ROUNDING = 1e-4  # of the total; a smaller change in cost is none


def signed(value: float, style: str) -> str:
    """With its sign, unless it rounds to zero."""
    text = format(value, f"+{style}")
    return text if text.strip("+-0.%") else text[1:]


def assumption(key: str | None) -> str:
    return "nothing" if key is None else ASSUMPTIONS.get(key, key)


def places(scenario: Scenario) -> str:
    return "districts" if scenario.is_aid_region else "schools"


def groups(scenario: Scenario) -> dict[int, str]:
    """The index and label of each of `GROUPS` that the region has the data for."""
    labels = dict(enumerate(GROUPS.values()))
    return labels if scenario.region.tells_poor_from_rich else {2: labels[2]}


def price(change: float) -> str:
    return signed(change, ".1%") + BEYOND * bool(abs(change) > LARGEST_PRICE_CHANGE)


def mills(change: float) -> str:
    return signed(1000 * change, ".1f")


def marks(scenario: Scenario) -> str:
    said = []
    if scenario.has_price_effects:
        said.append(
            f"{BEYOND} marks a change in prices past {LARGEST_PRICE_CHANGE:.0%}, beyond the evidence."
        )
    if scenario.region.unscored and scenario.region.has_scores:
        said.append(f"{FILLED} marks a score that is filled from need, as the table gives none.")
    return " ".join(said)


def beyond_the_evidence(scenario: Scenario, prices: np.ndarray) -> str:
    names = np.array(scenario.region.school_names)[np.abs(prices) > LARGEST_PRICE_CHANGE].tolist()
    return (
        f" {BEYOND}The change in prices passes {LARGEST_PRICE_CHANGE:.0%} in {listed(names)}, which is "
        "beyond the evidence: in the model, no homes are built."
    ) * bool(names)


def gainers_and_losers(effects: Effects) -> tuple[np.ndarray, np.ndarray]:
    """[K] each, in the first year."""
    return gains_and_losses(effects.first_year["funding"], effects.today["funding"])


def cost(scenario: Scenario, effects: Effects, against: str) -> str:
    def compared(year: Arrays, before: Arrays, when: str) -> str:
        total, money = year["funding"].sum(), Money.of(scenario)
        extra = total - before["funding"].sum()
        more = f"{money.rough(abs(extra))} {'more' if extra > 0 else 'less'} than"
        relation = more if abs(extra) > ROUNDING * total else "the same as"
        return f"{money.rough(total)} {when}, {relation} {against}"

    first, last = (effects.first_year, effects.today), (effects.long_run, effects.baseline[-1])
    costs = "This plan costs the state" if scenario.is_aid_region else "This plan costs"
    if compared(*first, "a year") == compared(*last, "a year"):
        return f"{costs} {compared(*first, 'a year')}."
    later = f"In the long run it costs {compared(*last, 'a year')}."
    return f"{costs} {compared(*first, 'in its first year')}. {later}"


def who_gains(scenario: Scenario, effects: Effects) -> str:
    def get(who: np.ndarray) -> str:
        return "get" if who.sum() > 1 else "gets"

    names, pupils, (gains, losses) = (
        scenario.region.school_names,
        effects.today["pupils"],
        gainers_and_losers(effects),
    )
    of_all, more = (
        f"of the {len(names):,} {places(scenario)}",
        "more aid" if scenario.is_aid_region else "more",
    )
    winners = f"none {of_all} gets {more}"
    if gains.any():
        share = pupils @ gains / pupils.sum()
        winners = f"{gains.sum():,} {of_all}, with {share:.0%} of the pupils, {get(gains)} {more}"
    if not losses.any():
        return f"In the first year, {winners}, and none gets less."
    cuts = (effects.today["funding"] - effects.first_year["funding"]) / pupils
    return (
        f"In the first year, {winners}, and {losses.sum():,} {get(losses)} less. The largest cut is "
        f"{Money.of(scenario).exact(cuts.max())} a pupil, in {names[cuts.argmax()]}."
    )


def score_deviation(scenario: Scenario, effects: Effects) -> float | None:
    """The points that make one standard deviation between pupils; None if the scale does not tell.

    For a pass rate it is how fast the rate rises as a normal curve of pupils shifts past the pass mark.
    """
    region, normal = scenario.region, NormalDist()
    if region.score_deviation or not region.has_scores or region.quality_scale not in ((0, 100), (0, 1)):
        return region.score_deviation
    rates = (effects.today["score"] / region.score_scale[1]).clip(0.01, 0.99)
    densities = [normal.pdf(normal.inv_cdf(rate)) for rate in rates]
    return float(region.score_scale[1] * np.average(densities, weights=effects.today["pupils"]))


class Points:
    """Formats scores to a thousandth of their scale."""

    def __init__(self, scenario: Scenario) -> None:
        self.decimals = max(3 - round(math.log10(abs(scenario.region.score_scale[1]))), 0)

    def level(self, value: float) -> str:
        return f"{value:,.{self.decimals}f}"

    def change(self, value: float, finer: bool = False) -> str:
        return signed(value, f",.{self.decimals + finer}f")

    def span(self, low: float, high: float) -> str:
        return f"{self.change(low)} to {self.change(high)}"


def scores(scenario: Scenario, effects: Effects) -> str:
    points, change, before = Points(scenario), effects.changes["groups"], effects.baseline[-1]["groups"]

    def effect(index: int) -> str:
        spread = f" ({points.span(change.low[index], change.high[index])})" * bool(scenario.uncertainty)
        return points.change(change.central[index]) + " points" * (index == 0) + spread

    if not (scenario.region.has_scores and scenario.region.tells_poor_from_rich):
        changes = (f"{effect(index)} for {label.lower()}" for index, label in groups(scenario).items())
        return f"In the long run, scores change by {', '.join(changes)}."
    gap, narrowing = before[1] - before[0], change.central[0] - change.central[1]
    text = (
        f"In the long run, scores change by {effect(0)} for poor pupils, {effect(1)} for the others and "
        f"{effect(2)} for all. The gap between poor and other pupils' schools goes from {points.level(gap)} "
        f"points to {points.level(gap - narrowing)}."
    )
    if deviation := score_deviation(scenario, effects):
        text += (
            f" For poor pupils the change is {signed(change.central[0] / deviation, '.3f')} standard "
            "deviations."
        )
    return text + f" The ranges in brackets depend most on {assumption(change.drivers[0])}." * bool(
        scenario.uncertainty
    )


def opening(scenario: Scenario, policy: FormulaPolicy | None, effects: Effects, against: str) -> list[str]:
    """For a region whose schools share one pool."""
    money, names, government = Money.of(scenario), scenario.region.school_names, scenario.government
    rise = effects.long_run["per_pupil"] / effects.today["per_pupil"] - 1
    low, high = map(money.exact, np.sort(effects.long_run["per_pupil"])[[0, -1]])
    winners = (
        f"{who_gains(scenario, effects)} Once it is phased in, the plan pays from {low} to {high} for each "
        f"pupil, and the changes run from {rise.min():+z.0%} ({names[rise.argmin()]}) to {rise.max():+z.0%} "
        f"({names[rise.argmax()]}).{beyond_the_evidence(scenario, effects.changes['school_prices'].central)}"
    )
    rule = (
        "It follows no formula."
        if policy is None
        else policy.formula.in_words(policy.first_year(), money.exact)
    )
    limits = {
        "No school's budget falls by more than {:.1%} a year.": government.max_yearly_cut,
        "None gets under {:,.6g} a pupil.": government.min_per_pupil,
        "None gets over {:,.6g} a pupil.": government.max_per_pupil,
    }
    binding = [text.format(limit).replace(".0%", "%") for text, limit in limits.items() if limit is not None]
    return [
        " ".join(filter(None, [cost(scenario, effects, against), rule, *binding])),
        scores(scenario, effects),
        winners,
    ]


def nearest(formula: Formula, explained: float) -> str:
    terms = [f"a weight of {weight:g} on {name}" for name, weight in list(formula.terms().items())[1:]]
    terms.append(f"a lump sum of {format_amount(formula.lump_sum)}" if formula.lump_sum else "no lump sum")
    return (
        f"The nearest formula has {' and '.join(terms)}. It accounts for {explained:.0%} of today's "
        "differences in funding per pupil."
    )


def share_kept(manifest: dict[str, Any]) -> str:
    formula, free = manifest["formula_gain"], manifest["free_gain"]
    freedom = "a plan that is free to give each school its own amount for a pupil"
    if free < 1e-6:
        return f"Not even {freedom} improves on today's funding."
    if formula < 0:
        return f"By the plan's objective this formula is worse than today's funding; {freedom} is better."
    return f"The formula keeps {formula / free:.0%} of the gain over today's funding of {freedom}."
