"""What a report says of state aid: who gains from house values, and what moving does to taxes."""

import numpy as np

from torchedu.reports import phrases as words
from torchedu.reports.page import Section
from torchedu.reports.tables import Money, TextTable
from torchedu.scenario.schema import Scenario
from torchedu.studies.impact.effects import Effects

WHO_PAYS = (
    "Who pays for more aid is outside the model: no state tax rises here, and no other programme is cut."
)


def house_values(scenario: Scenario, effects: Effects) -> Section:
    money, gain, loss = Money.of(scenario), effects.changes["quartile_gain"], effects.changes["quartile_loss"]
    ends = [x[i] for i in range(4) for effect in (gain, loss) for x in effect[:3]]
    rows = [
        [label, up, f"{up_low} to {up_high}", down, f"{down_low} to {down_high}"]
        for label, (up, up_low, up_high, down, down_low, down_high) in zip(
            words.QUARTILES, np.reshape(money.alike(ends), (4, 6)).tolist(), strict=True
        )
    ]
    base = effects.changes["tax_base"].central
    leaders = [
        f"{scenario.region.school_names[k]} ({money.rough(base[k])})"
        for k in np.argsort(-base)[:3]
        if base[k] >= 1
    ]
    most = f", most of all in {', '.join(leaders)}" if leaders else ""
    text = (
        "The model assumes that better schools and lower taxes are bid into house prices. States' histories "
        "have not confirmed that. It would be a one-off gain to whoever owns a "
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
    return Section("Who gets the gain in house values", text, TextTable(header, rows))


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
        [label, *money.alike([x[i] for x in (change.held, change.central, change.central - change.held)])]
        for i, label in ((1, "Spending by schools"), (2, "Local taxes"))
    ]
    weights = weights * words.neediest_quarter(effects)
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
