"""Says what a plan does, for readers who have never heard of a return."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from torchedu.errors import listed
from torchedu.formulas.formula import Formula
from torchedu.formulas.payroll import gains_and_losses
from torchedu.reports.tables import Money, format_amount
from torchedu.scenario.schema import Scenario
from torchedu.studies.impact.effects import GROUPS, Arrays, Effects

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
FILLED, BEYOND, NO_PUPILS = "*", "†", "no pupils"
# What an effect rests on. docs/aid.md gives the tests.
EXACT, TESTED, ASSUMED = "Exact", "Tested on history", "Assumed"
UNCONFIRMED = "Assumed, and unconfirmed by history"


class EffectRow(NamedTuple):
    """One long-run effect, as text."""

    label: str
    change: str
    span: str  # its range; empty if it has none
    evidence: str
    driver: str  # the assumption that it depends on most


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


def price(change: float, /) -> str:
    return signed(change, ".1%") + (BEYOND if abs(change) > LARGEST_PRICE_CHANGE else "")


def mills(change: float, /) -> str:
    return signed(1000 * change, ".2f")


def how_exact(effects: Effects) -> str:
    if effects.exact.payments:
        return "Payments are exact."
    return "The first year's payments are exact, and later ones rest on the model."


def marks(scenario: Scenario) -> str:
    said = []
    if scenario.has_price_effects:
        said.append(
            f"{BEYOND} marks a change in prices past {LARGEST_PRICE_CHANGE:.0%}, beyond the evidence."
        )
    if scenario.region.unscored and scenario.region.has_scores:
        said.append(f"{FILLED} marks a score that is filled from need, as the table gives none.")
    if scenario.region.need_gaps:
        said.append(f"{FILLED} marks a share of poor pupils that is filled in, as the table has a blank.")
    return " ".join(said)


def beyond_the_evidence(scenario: Scenario, prices: np.ndarray) -> str:
    names = np.array(scenario.region.school_names)[np.abs(prices) > LARGEST_PRICE_CHANGE].tolist()
    return (
        f" {BEYOND}The change in prices passes {LARGEST_PRICE_CHANGE:.0%} in {listed(names)}, which is "
        "beyond the evidence: in the model, no homes are built."
        if names
        else ""
    )


def gainers_and_losers(effects: Effects) -> tuple[np.ndarray, np.ndarray]:
    """[K] each, in the first year."""
    return gains_and_losses(effects.first_year["funding"], effects.today["funding"])


def whole_money(year: Arrays) -> np.ndarray:
    """[K] its payments, with halves rounded up as the page's script does."""
    return np.floor(year["funding"] + 0.5)


def change_in_whole_money(after: Arrays, before: Arrays) -> np.ndarray:
    """[K] of the rounded payments, so that a row of the page or of the fiscal note adds up."""
    return whole_money(after) - whole_money(before)


def neediest_quarter(effects: Effects) -> np.ndarray:
    """[K] the share of each place that is among the quarter of pupils in the neediest places."""
    pupils, order = effects.today["pupils"], np.argsort(-effects.today["need"], kind="stable")
    inside = np.empty(len(pupils))
    inside[order] = np.diff(pupils[order].cumsum().clip(max=pupils.sum() / 4), prepend=0)
    return inside / pupils


def share_of_changes(scenario: Scenario, effects: Effects, sign: int = 1) -> float | None:
    """The neediest quarter's part of the first year's increases, or of its cuts. None if that is unknown."""
    if not (scenario.region.tells_poor_from_rich and gainers_and_losers(effects)[sign < 0].any()):
        return None
    changes = (sign * (effects.first_year["funding"] - effects.today["funding"])).clip(0)
    return float(neediest_quarter(effects) @ changes / changes.sum())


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
    """Formats scores to a thousandth of their scale, and changes to a tenth of that."""

    def __init__(self, scenario: Scenario) -> None:
        self.decimals = max(3 - round(math.log10(abs(scenario.region.score_scale[1]))), 0)

    def level(self, value: float) -> str:
        return f"{value:,.{self.decimals}f}"

    def change(self, value: float) -> str:
        return signed(value, f",.{self.decimals + 1}f")

    def span(self, low: float, high: float) -> str:
        return f"{self.change(low)} to {self.change(high)}"


def _row(label: str, texts: list[str], evidence: str, driver: str | None) -> EffectRow:
    change, low, high = texts
    if low == high:
        return EffectRow(label, change, "", evidence, "")
    return EffectRow(label, change, f"{low} to {high}", evidence, assumption(driver))


def score_effects(scenario: Scenario, effects: Effects) -> list[EffectRow]:
    points, change = Points(scenario), effects.changes["groups"]
    return [
        _row(
            f"Scores of {label.lower()}",
            [points.change(x[i]) for x in change[:3]],
            ASSUMED,
            change.drivers[i],
        )
        for i, label in groups(scenario).items()
    ]


def money_effects(scenario: Scenario, effects: Effects) -> list[EffectRow]:
    """Of an aid region."""
    kinds = {
        "State aid": EXACT if effects.exact.cost else ASSUMED,
        "Spending by schools": TESTED,
        "Local taxes": ASSUMED,
    }
    if scenario.government.tax_relief is not None:
        kinds["Reserves, debt and other"] = ASSUMED
    change = effects.changes["money"]
    texts = Money.of(scenario).alike([x[i] for i in range(len(kinds)) for x in change[:3]])
    return [
        _row(label, texts[3 * i : 3 * i + 3], evidence, change.drivers[i])
        for i, (label, evidence) in enumerate(kinds.items())
    ]


def place_effects(scenario: Scenario, effects: Effects) -> list[EffectRow]:
    """Tax rates and house prices, as means over the places that get more and over the rest."""
    kinds: dict[str, Any] = (
        {"mean_rates": ("Tax rate in mills", mills, ASSUMED)} if scenario.has_tax_rates else {}
    )
    if scenario.has_price_effects:
        kinds["mean_prices"] = ("House prices", price, UNCONFIRMED)
    rows = []
    for name, (label, show, evidence) in kinds.items():
        change = effects.changes[name]
        for i, side in enumerate((f"in {places(scenario)} that get more", "elsewhere")):
            if change.central[i]:
                rows.append(
                    _row(f"{label}, {side}", [show(x[i]) for x in change[:3]], evidence, change.drivers[i])
                )
    return rows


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
