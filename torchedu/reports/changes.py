"""The part of a report that sets new boundaries or seats beside the region without them."""

import math

import numpy as np

from torchedu.economics.census import FEWEST_PUPILS
from torchedu.economics.outcome import Outcome
from torchedu.reports import phrases as words
from torchedu.reports.page import Section
from torchedu.reports.tables import Money, TextTable, format_amount
from torchedu.scenario.places import Change, position
from torchedu.scenario.schema import Scenario
from torchedu.simulation.model import Model
from torchedu.studies.impact.changes import Settled

TITLE = "What the changes to zones and seats would do"
SAME_FUNDING = "today's funding in both"
_ASSUMED = (
    "These responses are assumptions, and none has been tested on history. Pupils who lose a place are taken "
    "to choose as their neighbours do. How far families follow scores, and what they pay for a better "
    "school, are set by the scenario."
)


def changes_in_words(
    model: Model, changed: Outcome, unchanged: Outcome, funding: str = SAME_FUNDING
) -> tuple[list[str], list[Section]]:
    """The opening paragraphs and the sections, from the two last years and a phrase for their `funding`."""
    scenario, region = model.scenario, model.scenario.region
    after, before = Settled.of(model, changed), Settled.of(model, unchanged)
    change = after.series["enrollment"] - before.series["enrollment"]
    moves = (after.flows - before.flows) - (after.flows - before.flows).sum(1, keepdims=True) * _shares(after)
    moved = moves.clip(0).sum()
    told = [_told(scenario, each) for each in region.changes or ()]
    told += [
        f"choice.{key} is {value!s:.40}, where today it is {getattr(scenario.todays_choice, key)!s:.40}."
        for key, value in scenario.choice
        if value != getattr(scenario.todays_choice, key)
    ]
    order = np.argsort(-change)
    most = [
        [f"{region.school_names[k]} ({change[k]:+,.0f})" for k in side[:3] if sign * change[k] >= 0.5]
        for side, sign in ((order[::-1], -1), (order, 1))
    ]
    answer = (
        f"By year {model.horizon - 1}, about {moved:,.0f} pupils ({moved / after.flows.sum():.1%}) "
        "attend another school than they otherwise would."
    )
    if moved >= 0.5 and region.has_scores:
        lowest, span = region.score_scale
        left, joined = (
            words.Points(scenario).level(lowest + span * np.average(year.series["quality"], weights=x.sum(0)))
            for year, x in ((before, -moves.clip(max=0)), (after, moves.clip(0)))
        )
        answer += f" Their schools would have scored {left} on average, and their new ones score {joined}."
    if all(most):
        answer += (
            f" The largest falls are at {', '.join(most[0])}, and the largest rises at {', '.join(most[1])}."
        )
    text = (
        f"Each figure is for year {model.horizon - 1}, against the same region without the changes, and with "
        f"{funding}. Pupils who are already at a school stay there."
    )
    opening = " ".join(told) if len(told) <= 3 else f"The scenario makes {len(told)} changes."
    return [opening, f"{answer} {_ASSUMED.partition('. ')[0]}."], [
        Section(
            TITLE,
            text,
            _schools(scenario, after, before),
            points=told * (len(told) > 3),
            note=_note(scenario),
        ),
        Section("Who changes school, and house prices", table=_communities(model, after, before, moves)),
    ]


def _shares(year: Settled) -> np.ndarray:
    return year.flows / year.flows.sum(1, keepdims=True).clip(1e-9)


def _told(scenario: Scenario, change: Change) -> str:
    schools, communities = scenario.region.school_names, scenario.region.community_names
    school, start = schools[position(change.school, schools, "")], f"From year {change.year},"
    if change.community is not None:
        return f"{start} {communities[position(change.community, communities, '')]} is zoned for {school}."
    whom = "new pupils" + " from other zones" * (schools.index(school) in scenario.region.district)
    if not change.seats:
        return f"{start} {school} takes no {whom}."
    seats = "any number of" if change.seats == math.inf else f"up to {change.seats:,g}"
    return f"{start} {school} takes {seats} {whom} a year."


def _schools(scenario: Scenario, after: Settled, before: Settled) -> TextTable:
    money, points, span = Money.of(scenario), words.Points(scenario), scenario.region.score_scale[1]
    old, rows = before.series, []
    change = {name: after.series[name] - old[name] for name in old}
    change["funding"] = words.change_in_whole_money(after.series, old)
    for k in np.argsort(-np.abs(change["enrollment"])):
        is_open = after.series["enrollment"][k] >= FEWEST_PUPILS
        row = [f"{old['enrollment'][k]:,.0f}", words.signed(change["enrollment"][k], ",.0f")]
        row += [money.exact(change["funding"][k], True)]
        row += [points.change(span * change["quality"][k]) if is_open else words.NO_PUPILS]
        if "need" in old:
            row += [words.signed(100 * change["need"][k], ".1f") if is_open else ""]
        rows.append([scenario.region.school_names[k], *row])
    header = ["School", "Pupils otherwise", "Change in pupils", "Change in money a year", "Change in score"]
    return TextTable(header + ["Change in % poor"] * ("need" in old), rows, sortable=True)


def _note(scenario: Scenario) -> str:
    is_index = scenario.anchored and scenario.region.spending is None
    scale = scenario.anchored and scenario.schools.marginal_cost < 1
    said = [
        _ASSUMED,
        "A school's score moves only with its money and its mix of pupils.",
        "A school that grows gains, as its costs rise less than its pupils do." * scale,
        "Unless a change limits them, schools take all who apply." * (scenario.choice.seats is None),
        "The table gives no spending, so money is an index that follows pupils." * is_index,
    ]
    return " ".join(filter(None, said))


def _communities(model: Model, after: Settled, before: Settled, moves: np.ndarray) -> TextTable:
    region, usual = model.scenario.region, model.usual_prices.cpu().numpy()
    rise = after.series["prices"] - before.series["prices"]
    rise -= np.average(rise, weights=before.series["occupancy"] * region.capacity)
    rows = []
    for m in np.argsort(-moves.clip(0).sum(1)):
        to = [
            f"{region.school_names[k]} ({moves[m, k]:,.0f})"
            for k in np.argsort(-moves[m])[:2]
            if moves[m, k] >= 0.5
        ]
        price = words.signed(rise[m] / usual[m], ".2%") if usual[m] else format_amount(rise[m])
        counts = f"{after.flows[m].sum():,.0f}", f"{moves[m].clip(0).sum():,.0f}"
        rows.append([region.community_names[m], *counts, price, ", ".join(to)])
    header = ["Community", "Pupils", "At another school", "House prices, against the mean", "Most go to"]
    return TextTable(header, rows, sortable=True)
