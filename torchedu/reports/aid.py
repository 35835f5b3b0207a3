"""What a report says of state aid: its cost, where the money goes, and who gains from house values."""

from collections.abc import Callable

import numpy as np

from torchedu.reports import plain_words as words
from torchedu.reports.page import Section
from torchedu.reports.tables import Money, Table
from torchedu.scenario.schema import Scenario
from torchedu.studies.effects import Effect, Effects

WHO_PAYS = (
    "Who pays for more aid is outside the model: no state tax rises here, and no other programme is cut."
)


def neediest_quarter(effects: Effects) -> np.ndarray:
    """[K] the share of each district that is among the quarter of pupils in the neediest districts."""
    pupils, order = effects.today["pupils"], np.argsort(-effects.today["need"], kind="stable")
    inside = np.empty(len(pupils))
    inside[order] = np.diff(pupils[order].cumsum().clip(max=pupils.sum() / 4), prepend=0)
    return inside / pupils


def share_of_new_money(effects: Effects) -> float | None:
    """What the neediest quarter gets of the first year's increases; None if nobody gains."""
    gains = (effects.first_year["funding"] - effects.today["funding"]).clip(0)
    return (
        float(neediest_quarter(effects) @ gains / gains.sum())
        if words.gainers_and_losers(effects)[0].any()
        else None
    )


def opening(scenario: Scenario, effects: Effects, against: str, least_levy: np.ndarray | None) -> list[str]:
    """`least_levy` [K] is what the formula requires in the first year, if anything."""
    money, scores = Money.of(scenario), words.scores(scenario, effects)
    (aid, spending, levy), poor = effects.changes["money"].central, effects.changes["groups"].central[0]
    costs_more = aid > words.ROUNDING * effects.long_run["funding"].sum()
    knows_need = scenario.region.tells_poor_from_rich
    if costs_more and poor > 0 and knows_need:
        scores += f" Each point that poor pupils gain costs the state {money.rough(aid / poor)} a year."
    flows = (
        f"In the long run, schools' spending changes by {money.rough(spending, True)} a year, and local "
        f"taxes by {money.rough(levy, True)}."
    )
    if required := _required_levies(money, effects, least_levy):
        flows += required
    elif costs_more and levy < 0 < spending:
        flows += (
            f" So {spending / aid:.0%} of the extra aid reaches schools, and {-levy / aid:.0%} becomes "
            "local tax cuts."
        )
    first = f"{words.cost(scenario, effects, against)} {words.who_gains(scenario, effects)}"
    if knows_need and (share := share_of_new_money(effects)) is not None:
        first += f" The quarter of pupils in the neediest districts gets {share:.0%} of the increases."
    return [first, scores, flows, *([_homes_and_rates(scenario, effects)] if scenario.has_tax_rates else [])]


def _required_levies(money: Money, effects: Effects, least_levy: np.ndarray | None) -> str:
    """Where a levy is forced up, the rise in spending is not all the aid's doing."""
    if least_levy is None:
        return ""
    rises = least_levy - effects.today["levy"]
    return (
        " That includes the least levy which the formula requires. It is above the present levy in "
        f"{(rises > 0.5).sum():,} of the districts, by {money.rough(rises.clip(0).sum())} a year in all."
    ) * bool((rises > 0.5).any())


def _homes_and_rates(scenario: Scenario, effects: Effects) -> str:
    sign, names = Money.of(scenario).sign, scenario.region.school_names
    prices, rates = effects.changes["school_prices"].central, effects.changes["tax_rate"].central

    def span(values: np.ndarray, show: Callable[[float], str]) -> str:
        """A place is named only at an end that does not round to zero."""
        ends = values.argmin(), values.argmax()
        return " to ".join(show(values[k]) + f" ({names[k]})" * (show(values[k]) != show(0)) for k in ends)

    return (
        f"Against the state's mean, house prices move by {span(prices, words.price)}. In mills, school tax "
        f"rates move by {span(rates, words.mills)}; a mill is {sign}1 a year on {sign}1,000 of value."
        + words.beyond_the_evidence(scenario, prices)
    )


def where_the_money_goes(scenario: Scenario, effects: Effects) -> Section:
    money, change = Money.of(scenario), effects.changes["money"]
    rows = [
        [
            label,
            money.rough(change.central[i], True),
            _span(money, change, i),
            words.assumption(change.drivers[i]) if _span(money, change, i) else "",
        ]
        for i, label in enumerate(("State aid", "Spending by schools", "Local taxes"))
    ]
    text = (
        "A district that gets more aid spends a part of it, and cuts its own taxes with the rest. These "
        f"are yearly changes in the long run. {WHO_PAYS}"
    )
    width = 4 if scenario.uncertainty else 2
    return Section(
        "Where the money goes",
        text,
        Table(["", "Change", "Range", "Depends most on"][:width], [row[:width] for row in rows]),
    )


def house_values(scenario: Scenario, effects: Effects) -> Section:
    money, gain, loss = Money.of(scenario), effects.changes["quartile_gain"], effects.changes["quartile_loss"]
    rows = [
        [
            label,
            money.rough(gain.central[i], True),
            _span(money, gain, i),
            money.rough(loss.central[i], True),
            _span(money, loss, i),
        ]
        for i, label in enumerate(words.QUARTILES)
    ]
    base = effects.changes["tax_base"].central
    leaders = [
        f"{scenario.region.school_names[k]} ({money.rough(base[k])})"
        for k in np.argsort(-base)[:3]
        if base[k] >= 1
    ]
    most = f", most of all in {', '.join(leaders)}" if leaders else ""
    text = (
        "Better schools and lower taxes are bid into house prices. That is a one-off gain to whoever owns a "
        "home today, landlords included, and a cost to those who rent or are yet to buy; the model does not "
        f"know who owns. Homes gain {money.rough(gain.central.sum())} where prices rise{most}. They lose "
        f"{money.rough(-loss.central.sum())} elsewhere. The model explains only differences in prices, so a "
        "fall means that a place's prices lag the state's, and not that they drop, and the two sums need "
        "not cancel. Where the tax base lags, the rate rises a little though the tax bill does not."
    )
    if (slope := base_for_a_unit_of_aid(effects)) is not None:
        text += (
            f" Across districts, {money.sign}1 more yearly aid adds {money.sign}{slope:.1f} to the tax base."
        )
    if not scenario.region.tells_poor_from_rich:
        return Section("Who gets the gain in house values", text)
    header = ["Homes lived in by", "Where prices rise", "Range", "Where they lag", "Range"]
    return Section("Who gets the gain in house values", text, Table(header, rows))


def base_for_a_unit_of_aid(effects: Effects) -> float | None:
    """The slope across districts of the long-run change in tax base on that in aid, both for each pupil."""
    late = effects.long_run
    aid = (late["funding"] - effects.baseline[-1]["funding"]) / late["pupils"]
    return (
        float(np.polyfit(aid, effects.changes["tax_base"].central / late["pupils"], 1)[0])
        if aid.std() > 10
        else None
    )


def from_moving(scenario: Scenario, effects: Effects) -> list[list[str]]:
    """More rows for the table of effects with families held in place and free to move."""
    money, change, weights = Money.of(scenario), effects.changes["money"], effects.today["pupils"]
    rows = [
        [
            label,
            *(money.rough(x[i], True) for x in (change.held, change.central, change.central - change.held)),
        ]
        for i, label in ((1, "Spending by schools"), (2, "Local taxes"))
    ]
    weights = weights * neediest_quarter(effects)
    for label, name, show in (
        ("Tax rate, in mills,", "tax_rate", words.mills),
        ("House prices", "school_prices", words.price),
    ):
        held, free = (
            np.average(x, weights=weights)
            for x in (effects.changes[name].held, effects.changes[name].central)
        )
        rows.append([f"{label} of the neediest quarter", show(held), show(free), show(free - held)])
    return rows


def _span(money: Money, effect: Effect, index: int) -> str:
    low, high = (money.rough(end[index], True) for end in (effect.low, effect.high))
    return "" if low == high else f"{low} to {high}"
