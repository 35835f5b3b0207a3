"""The policies of a report: each one's effects, the answer in words, and the table that compares them."""

from typing import Any, NamedTuple

import numpy as np

from torchedu.formulas.parsed import REQUIRES
from torchedu.formulas.payroll import column_titles
from torchedu.policies.formula import FormulaPolicy
from torchedu.reports import aid
from torchedu.reports import plain_words as words
from torchedu.reports.page import Section
from torchedu.reports.tables import Money, Table
from torchedu.scenario.schema import Scenario
from torchedu.simulation.model import Model
from torchedu.studies.effects import Effects
from torchedu.studies.response import Response


class Option(NamedTuple):
    name: str
    effects: Effects
    formula: FormulaPolicy | None
    response: Response | None
    manifest: dict[str, Any]  # of the run that planned this very formula, or empty


def opening(model: Model, options: list[Option], against: str) -> list[str]:
    """The report's first paragraphs: on the first option in full, and on each other in a sentence."""
    scenario, (first, *others) = model.scenario, options
    money, points = Money.of(scenario), words.Points(scenario)

    def cost(option: Option) -> str:
        return money.rough(option.effects.first_year["funding"].sum())

    def losers(option: Option) -> str:
        return f"{count:,}" if (count := words.gainers_and_losers(option.effects)[1].sum()) else "none"

    if _changes_nothing(first.effects):
        paragraphs = [
            f"This plan costs {cost(first)} a year, and pays all the {words.places(scenario)} the same as "
            f"{against}. So it changes no score{', tax rate' * scenario.is_aid_region} or house price."
        ]
    elif scenario.is_aid_region:
        paragraphs = aid.opening(scenario, first.effects, against, _least_levy(first.formula))
    else:
        paragraphs = words.opening(scenario, first.formula, first.effects, against)
    if not others:
        return paragraphs
    comparisons = (
        f"“{option.name}” costs {cost(option)} a year, gives less to {losers(option)} "
        f"of the {words.places(scenario)}, and changes poor pupils' scores by "
        f"{points.change(option.effects.changes['groups'].central[0])} points."
        for option in others
    )
    lead = f"The first of the {len(options)} options is “{first.name}”."
    return [f"{lead} {paragraphs[0]}", *paragraphs[1:], " ".join(comparisons)]


def _changes_nothing(effects: Effects) -> bool:
    return all(
        np.allclose(own[name], before[name], 1e-7, 0)
        for own, before in zip(effects.years, effects.baseline, strict=True)
        for name in ("funding", "spending")
    )


def _least_levy(policy: FormulaPolicy | None) -> np.ndarray | None:
    if policy is None or not policy.requires_levy:
        return None
    return policy.first_year().columns[column_titles(policy.parsed)[REQUIRES]]


def side_by_side(scenario: Scenario, options: list[Option], against: str) -> Section:
    columns = [_figures(scenario, option.effects) for option in options]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    money, today = Money.of(scenario), options[0].effects.today
    text = (
        f"Each is against {against}, which pays {money.rough(today['funding'].sum())} a year. Effects are "
        "those of the long run" + ", with their ranges in brackets" * bool(scenario.uncertainty) + "."
    )
    return Section("The options side by side", text, Table(["", *(option.name for option in options)], rows))


def _figures(scenario: Scenario, effects: Effects) -> dict[str, str]:
    money, points, today = Money.of(scenario), words.Points(scenario), effects.today
    change, groups = effects.first_year["funding"] - today["funding"], effects.changes["groups"]
    each, places = change / today["pupils"], words.places(scenario).capitalize()
    gains, losses = words.gainers_and_losers(effects)
    figures = {
        "Cost in the first year": money.rough(effects.first_year["funding"].sum()),
        "Change in cost": money.rough(
            change.sum() * (abs(change.sum()) > 1e-6 * today["funding"].sum()), True
        ),
        f"{places} that get more in that year": f"{gains.sum():,}",
        f"{places} that get less": f"{losses.sum():,}",
        "Changes for a pupil": " to ".join(money.exact(round(end), True) for end in (each.min(), each.max())),
    }
    for index, label in words.groups(scenario).items():
        spread = f" ({points.span(groups.low[index], groups.high[index])})" * bool(scenario.uncertainty)
        figures[f"Scores of {label.lower()}"] = points.change(groups.central[index], finer=True) + spread
    if scenario.is_aid_region:
        share, (_, spending, levy) = aid.share_of_new_money(effects), effects.changes["money"].central
        if scenario.region.tells_poor_from_rich:
            figures["The neediest quarter's share of the increases"] = (
                "n/a" if share is None else f"{share:.0%}"
            )
        figures |= {
            "Spending by schools": money.rough(spending, True),
            "Local taxes": money.rough(levy, True),
        }
    if not scenario.has_price_effects:
        return figures
    prices = effects.changes["prices"].central
    return figures | {"House prices": f"{words.price(prices.min())} to {words.price(prices.max())}"}
