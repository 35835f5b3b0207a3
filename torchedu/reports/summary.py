"""The top of a report: one sentence, a few large figures with their evidence, and what to be wary of."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchedu.formulas.parsed import REQUIRES
from torchedu.formulas.payroll import column_titles
from torchedu.reports import phrases as words
from torchedu.reports.groups import Groups
from torchedu.reports.options import Option
from torchedu.reports.page import KeyFigure
from torchedu.reports.tables import Money
from torchedu.scenario.aid import unexplained_spending
from torchedu.scenario.schema import LIMITS, Scenario
from torchedu.scenario.school_choice import without_changes
from torchedu.studies.impact.effects import ROUNDING, Arrays, Effects
from torchedu.studies.impact.yardsticks import SAME_PERCENT, SAME_SUM

_LITTLE_BETTER = 1.1  # times the gain of a flat rise
_SLIGHT = 1e-3  # of a place's payment; a smaller loss is the drift of its pupils
_KIND_COLUMNS = ("type", "kind", "district_type", "lea_type", "level", "schlev")


class Summary(NamedTuple):
    sentence: str
    figures: list[KeyFigure]
    warnings: list[str]
    changes: Sequence[str] = ()  # what new zones or seats do

    def paragraphs(self) -> list[str]:
        return [*self.changes, self.sentence, *(each.in_words() for each in self.figures), *self.warnings]


def summarise(scenario: Scenario, plan: Option, yardsticks: dict[str, Effects], against: str) -> Summary:
    effects, money, places = plan.effects, Money.of(scenario), words.places(scenario)
    if effects.changes_nothing():
        cost = money.rough(effects.first_year["funding"].sum())
        return Summary(
            f"This plan costs {cost} a year and pays all the {places} the same as {against}, so it changes "
            "nothing.",
            [],
            [],
        )
    gains, losses = (f"{who.sum():,}" if who.any() else "none" for who in words.gainers_and_losers(effects))
    gains = "all" if words.gainers_and_losers(effects)[0].all() else gains
    cost = _cost(money, effects.first_year, effects.today, against)
    first = "" if without_changes(scenario) is scenario else " in the first year"
    sentence = (
        f"This plan costs {cost}, and{first} gives more to "
        f"{gains} of the {scenario.num_schools:,} {places} and less to {losses}."
    )
    warnings = [
        _against_a_flat_rise(effects, yardsticks),
        _overruled(scenario, plan),
        _undone_phase_in(scenario, plan),
        _doubtful_spending(scenario, plan),
        _bounds(plan),
        _neediest(scenario, effects),
        _largest_place(scenario, effects),
        _kinds(scenario, plan),
        _largest_cut(scenario, effects),
        _largest_losses(scenario, effects, against),
        _unsettled(scenario, effects),
        _required_levies(money, plan),
    ]
    later = _cost(money, effects.long_run, effects.baseline[-1], against)
    if later != cost:
        sentence += f" That cost is the first year's. In the long run it is {later}"
        sentence += "." if effects.exact.cost else ", by the model's assumptions."
    return Summary(sentence, _figures(scenario, effects), list(filter(None, warnings)))


def with_changes(
    scenario: Scenario, summary: Summary, effects: Effects, told: list[str], is_idle: bool
) -> Summary:
    """New zones and seats move money with pupils, even if the rule for it stays as today (`is_idle`)."""
    if is_idle:
        figures = _figures(scenario, effects)[-1:]
        summary = Summary("Money is shared out by the same rule as today.", figures, [])
    before = effects.baseline[-1]["funding"]
    change, names = effects.long_run["funding"] / before.clip(1e-9) - 1, scenario.region.school_names
    more, less = (f"{n:,}" if (n := (side * change >= 0.01).sum()) else "none" for side in (1, -1))
    later = (
        f" By year {len(effects.years) - 1}, as money follows pupils, {more} of the schools get at least 1% "
        f"more, and {less} at least 1% less."
    )
    if change.min() <= -0.01:
        later += f" The largest fall is {-change.min():.0%}, at {names[change.argmin()]}."
    return summary._replace(sentence=summary.sentence + later, changes=told)


def _cost(money: Money, year: Arrays, before: Arrays, against: str) -> str:
    total = year["funding"].sum()
    extra = total - before["funding"].sum()
    if abs(extra) <= ROUNDING * total:
        return f"the same as {against}"
    return f"{money.rough(abs(extra))} a year {'more' if extra > 0 else 'less'} than {against}"


def _figures(scenario: Scenario, effects: Effects) -> list[KeyFigure]:
    is_cut, places = effects.new_money < 0, words.places(scenario)
    pupils, changed = effects.today["pupils"], words.gainers_and_losers(effects)[is_cut]
    label = f"of pupils are in {places} that get {'less' if is_cut else 'more'}"
    figures = [KeyFigure(f"{pupils @ changed / pupils.sum():.0%}", label, words.EXACT)]
    if (share := words.share_of_changes(scenario, effects, -1 if is_cut else 1)) is not None:
        what = "cuts fall on" if is_cut else "increases go to"
        label = f"of the {what} the quarter of pupils in the neediest {places}"
        figures.append(KeyFigure(f"{share:.0%}", label, words.EXACT))
    if scenario.is_aid_region:
        figures += [
            KeyFigure(row.change, f"a year in {row.label.lower()}", row.evidence, row.span)
            for row in words.money_effects(scenario, effects)[1:3]
        ]
    row = words.score_effects(scenario, effects)[0]
    return [
        *figures,
        KeyFigure(f"{row.change} points", f"in the {row.label.lower()}", row.evidence, row.span),
    ]


def _against_a_flat_rise(effects: Effects, yardsticks: dict[str, Effects]) -> str:
    name = max((SAME_SUM, SAME_PERCENT), key=lambda name: yardsticks[name].gain)
    flat = yardsticks[name].gain
    if effects.gain > flat + (_LITTLE_BETTER - 1) * abs(flat):
        return ""
    how = "worse" if effects.gain < flat - 0.01 * abs(flat) else "little better"
    return f"By the model's measure of gain, this plan does {how} than {name.lower()}."


def _bounds(plan: Option) -> str:
    if plan.formula is None:
        return ""
    formula = plan.formula.formula
    return " ".join(
        f"The best value of “{formula.parsed.label(formula.parameter_names()[name])}” is at the end of its "
        "range, so a wider range might do better."
        for name in plan.manifest.get("at_bounds", ())
    )


def _neediest(scenario: Scenario, effects: Effects) -> str:
    share = words.share_of_changes(scenario, effects)
    if effects.new_money < 0 or share is None or round(share, 2) >= 0.25:
        return ""
    return f"The neediest quarter of pupils gets only {share:.0%} of the increases, less than its share."


def _largest_place(scenario: Scenario, effects: Effects) -> str:
    pupils, gains = effects.today["pupils"], words.gainers_and_losers(effects)[0]
    largest, share = pupils.argmax(), pupils.max() / pupils.sum()
    if gains[largest] or effects.new_money <= 0 or share < 0.1 or pupils.max() < 3 * np.median(pupils):
        return ""
    return f"{scenario.region.school_names[largest]}, with {share:.0%} of all pupils, gets no more."


def kinds_of_district(scenario: Scenario) -> Groups | None:
    """Such as elementary, high-school and unit districts, if a column of the table tells them apart."""
    table = scenario.region.table
    titles = (title for title in _KIND_COLUMNS if 1 < len(set(table.get(title, ()))) <= 6)
    return next((Groups.by(title, table) for title in titles), None) if scenario.is_aid_region else None


def _kinds(scenario: Scenario, plan: Option) -> str:
    if (kinds := kinds_of_district(scenario)) is None:
        return ""
    said, effects = [], plan.effects
    counts, gainers = (np.bincount(kinds.of_place, x) for x in (None, words.gainers_and_losers(effects)[0]))
    for name, count, gaining in zip(kinds.names, counts, gainers, strict=True):
        if effects.new_money > 0 and count >= 3 and not gaining:
            said.append(f"None of the {count:,} districts of the kind “{name}” gets more.")
    if plan.formula is not None and "tax_base" in plan.formula.parsed.inputs():
        base, pupils = (np.bincount(kinds.of_place, effects.today[x]) for x in ("tax_base", "pupils"))
        if (ratio := (base / pupils).max() / (base / pupils).min()) > 1.5:
            said.append(
                f"One kind of district has {ratio:.1f} times the tax base for a pupil of another. If kinds "
                "tax the same property, one common rate overstates what those can raise."
            )
    return " ".join(said)


def _largest_cut(scenario: Scenario, effects: Effects) -> str:
    money, names, last = Money.of(scenario), scenario.region.school_names, effects.long_run
    first = (effects.today["funding"] - effects.first_year["funding"]) / effects.today["pupils"]
    # In a pool money follows pupils, so a school that only shrinks has had no cut.
    pupils = last["pupils"] if scenario.is_aid_region else effects.baseline[-1]["pupils"]
    full = (effects.baseline[-1]["funding"] / pupils - last["per_pupil"]) * effects.in_use
    if not words.gainers_and_losers(effects)[1].any():
        return ""
    said = f"The largest cut in the first year is {money.exact(first.max())} a pupil"
    said += f", in {names[first.argmax()]}."
    if full.max() > 1.05 * first.max() + 1:
        said += f" In full it is {money.exact(full.max())} a pupil, in {names[full.argmax()]}."
    return said


def _largest_losses(scenario: Scenario, effects: Effects, against: str) -> str:
    """As in the fiscal note. Each is dated by the first year in which it is all but reached."""
    before, after = (
        np.array([year["funding"] for year in years]) for years in (effects.baseline, effects.years)
    )
    losses = (before - after) * (before - after >= np.maximum(_SLIGHT * before, 1))
    if not losses.any():
        return ""
    shares, money, said = losses / before.clip(1e-9), Money.of(scenario), []
    for values in (losses, shares):
        year, place = np.unravel_index(values.argmax(), values.shape)
        since = (values[:, place] >= 0.98 * values.max()).argmax()
        name = f"{scenario.region.school_names[place]}, from {f'year {since}' if since else 'the first year'}"
        said.append((money.rough(losses[year, place]), f"{shares[year, place]:.1%}", name))
    opening = "Against {}, the largest loss in any year is {} ({}), in {}.".format(against, *said[0])
    if said[0] == said[1]:
        return f"{opening} That is also the largest in percent."
    return f"{opening} In percent it is {said[1][1]} ({said[1][0]}), in {said[1][2]}."


def _overruled(scenario: Scenario, plan: Option) -> str:
    if plan.payroll is None:
        return ""
    keys = [f"government.{key}" for key in LIMITS if scenario.value(f"government.{key}") is not None]
    keys += ["choice.voucher"] if scenario.has_choice and scenario.choice.voucher else []
    amounts = plan.payroll.amounts
    less = (plan.effects.first_year["funding"] < (1 - 10 * ROUNDING) * amounts - 1).sum()
    if not (keys and less):
        return ""
    return (
        f"The scenario's {' and '.join(keys)} overrules the formula: in the first year, {less:,} of the "
        f"{words.places(scenario)} get less than the formula gives them, whatever it guarantees."
    )


def _undone_phase_in(scenario: Scenario, plan: Option) -> str:
    parsed = plan.formula and plan.formula.parsed
    if not (parsed and parsed.solves and "year" in parsed.inputs() and plan.effects.new_money):
        return ""
    said = (
        f"The formula reads the year, but '{parsed.solves}' is set to spend the whole budget every year. To "
        "phase the change in the budget in, give --phase-in YEARS."
    )
    return said * (len(set(scenario.budgets)) == 1)


def _doubtful_spending(scenario: Scenario, plan: Option) -> str:
    reads_it = plan.formula is not None and "today_spending" in plan.formula.parsed.inputs()
    return unexplained_spending(scenario.region) if reads_it else ""


def _unsettled(scenario: Scenario, effects: Effects) -> str:
    """Aid that reads the tax base can raise the base, and so cut itself, over and over."""
    steps = np.diff([year["per_pupil"] for year in effects.years[-10:]], axis=0)
    least = 0.05 * effects.long_run["spending"] / effects.long_run["pupils"]
    swinging = ((steps > least).any(0) & (steps < -least).any(0) & effects.in_use).sum()
    if not swinging:
        return ""
    return (
        f"In the model, payments to {swinging:,} of the {words.places(scenario)} never settle, but swing "
        "up and down. Do not rely on their long-run figures."
    )


def _required_levies(money: Money, plan: Option) -> str:
    """Where a levy is forced up, the rise in spending is not all the aid's doing."""
    if plan.formula is None or plan.payroll is None or not plan.formula.requires_levy:
        return ""
    rises = plan.payroll.columns[column_titles(plan.formula.parsed)[REQUIRES]] - plan.effects.today["levy"]
    if not (rises > 0.5).any():
        return ""
    return (
        f"The formula requires a least levy, which is above the present one in {(rises > 0.5).sum():,} of "
        f"the districts, by {money.rough(rises.clip(0).sum())} a year in all. The effects include that."
    )
