"""The report for a board or a legislature: what a plan pays, who gains and loses, and how sure that is."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch

from torchedu.economics.blocks import Blocks
from torchedu.errors import InputError, listed
from torchedu.policies.formula import FormulaPolicy, todays_columns
from torchedu.policies.loading import PolicySource, load_policy
from torchedu.reports import aid, alternatives, report, rule
from torchedu.reports import phrases as words
from torchedu.reports.budget import budget_columns, write_workbook
from torchedu.reports.changes import SAME_FUNDING, TITLE, changes_in_words
from torchedu.reports.drawbacks import drawbacks
from torchedu.reports.explorer import explorer
from torchedu.reports.figures.board import who_gains
from torchedu.reports.groups import Groups
from torchedu.reports.instruments import cost_of_instruments, teachers_under_plans
from torchedu.reports.maps import change_map
from torchedu.reports.options import Option, prices_of_conditions, side_by_side
from torchedu.reports.page import Picture, Section, write_page
from torchedu.reports.summary import Summary, kinds_of_district, summarise, with_changes
from torchedu.reports.tables import Money, TextTable
from torchedu.scenario.loading import ScenarioSource
from torchedu.scenario.schema import Scenario
from torchedu.scenario.school_choice import without_changes
from torchedu.simulation.model import Model
from torchedu.simulation.placement import device_for_small_job
from torchedu.simulation.simulators import for_one_job
from torchedu.studies.evaluation import Evaluation
from torchedu.studies.impact.conditions import NARROW, without_each_condition
from torchedu.studies.impact.effects import GROUPS, Comparison, Effects
from torchedu.studies.impact.equity import equity_measures
from torchedu.studies.impact.surrogate import fit_surrogate
from torchedu.studies.impact.yardsticks import FREE_PLAN, yardsticks

_EQUITY = {
    "poor_ratio": (
        "Poor pupils' funding over the others'",
        "Above 1, the average poor pupil's school has more.",
    ),
    "federal_range_ratio": (
        "Federal range ratio",
        "How far the 95th percentile of pupils is above the 5th, as a share of the 5th.",
    ),
    "coefficient_of_variation": (
        "Coefficient of variation",
        "The standard deviation over the mean. 0 is the same for all.",
    ),
    "mcloone": (
        "McLoone index",
        "What the lower half of pupils gets, over what it would get at the median. 1 is even.",
    ),
}


def write_board_report(
    scenario: ScenarioSource,
    policy: PolicySource,
    path: str | os.PathLike[str],
    *,
    evaluation: Evaluation | None = None,
    workbook: str | os.PathLike[str] | None = None,
    device: str | torch.device = "auto",
    blocks: Blocks | None = None,
    name: str = "This plan",
    others: Mapping[str, PolicySource] | None = None,
    against: PolicySource | None = None,
    by: str | None = None,
) -> list[str]:
    """Write the HTML report on a policy in an anchored region.

    Args:
        scenario: a `Scenario`, the name of a preset, or the path of a scenario file.
        policy: a formula, a run folder, or anything else that `load_policy` takes.
        path: the HTML file to write.
        evaluation: one that kept its series, for the research metrics at the end.
        workbook: where to write the budget table, and the first formula with live cells, as xlsx.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        blocks: your own economics. None is the model's.
        name: what to call `policy`.
        others: other options by name, to set beside it.
        against: the policy to compare with, in place of today's funding.
        by: a column of the table, such as a county. The first year's payments are added up for each group.

    Returns:
        The report's opening paragraphs.

    Raises:
        InputError: if the region is not anchored, or a policy or the column `by` cannot be used.
    """
    with torch.inference_mode(False):  # the sliders need derivatives
        model = Model.build(scenario, device_for_small_job(device), torch.float64, blocks=blocks)
        policies = {name: policy, **(others or {})}
        written = write_report_on(model, policies, Path(path), evaluation, workbook, against, by)
    return written.summary.paragraphs()


class WrittenReport(NamedTuple):
    summary: Summary
    tables: list[TextTable]  # the options side by side, and any prices of conditions
    options: list[Option]


def write_report_on(
    model: Model,
    policies: Mapping[str, PolicySource],
    path: Path,
    evaluation: Evaluation | None,
    workbook: str | os.PathLike[str] | None,
    against: PolicySource | None,
    by: str | None,
) -> WrittenReport:
    """`write_board_report` for a model in float64."""
    scenario, model = model.scenario, for_one_job(model).coarsened()
    groups = kinds_of_district(scenario) if by is None else Groups.by(by, todays_columns(model))
    against = against or alternatives.planned_against(next(iter(policies.values())))
    comparison = Comparison(model, None if against is None else load_policy(against, model))
    options = [_option(comparison, *entry) for entry in policies.items()]
    first, effects, is_aid = options[0], options[0].effects, scenario.is_aid_region
    label = before = "today"
    if against is not None:
        before = "baseline"
        label = (
            f"“{Path(against).name.removesuffix('.toml')}”"
            if isinstance(against, str | os.PathLike)
            else "the baseline"
        )
    totals = {} if groups is None else groups.totals(effects.first_year["funding"], effects.today["funding"])
    without = {} if first.formula is None else without_each_condition(comparison, first.formula)
    simple = _own_law(comparison, first) | ({NARROW: without.pop(NARROW)} if NARROW in without else {})
    simple |= yardsticks(comparison, effects, [*simple.values(), *(option.effects for option in options)])
    prices = prices_of_conditions(scenario, first, without, simple[FREE_PLAN].gain)
    summary, compared = (
        summarise(scenario, first, simple, label),
        side_by_side(scenario, options, simple, label),
    )
    weighted = next((option.formula for option in options if option.formula), None)
    has_levels = scenario.region.has_scores and scenario.region.tells_poor_from_rich
    cautions = [x for x in [aid.WHO_PAYS] * is_aid + report.cautions(scenario) if x not in summary.warnings]
    is_idle, changed = False, list[Section]()
    if without_changes(scenario) is not scenario:
        is_idle = against is None and comparison.keeps_todays_rule(effects)
        funding = (
            SAME_FUNDING
            if is_idle
            else f"this plan's funding in place of that of {label}, so it is the effect of both"
        )
        told, changed = changes_in_words(model, effects.outcomes[-1], comparison.baseline[-1], funding)
        summary = with_changes(scenario, summary, effects, told, is_idle)
    summary = summary._replace(
        warnings=[
            *cost_of_instruments(scenario, effects),
            *drawbacks(comparison, effects, simple[FREE_PLAN]),
            *summary.warnings,
        ]
    )
    sections = [
        *changed,
        rule.in_words(scenario, first),
        _who_gains(scenario, effects),
        teachers_under_plans(scenario, {option.name: option.effects for option in options}, label),
        compared,
        prices,
        _evidence(model, effects, label),
        Section("What to keep in mind", points=cautions) if cautions else None,
        explorer(scenario, options, label),
        Section(
            f"“{first.name}” in detail" if len(options) > 1 else "The plan in detail",
            "These figures do not follow the sliders.",
            is_part=True,
        ),
        rule.in_full(scenario, first),
        groups
        and Section(f"The first year, by {groups.title}", table=groups.table(totals, Money.of(scenario))),
        alternatives.need_trade_off(model, weighted, effects),
        _maps(model, effects),
        aid.house_values(scenario, effects) if scenario.has_tax_rates else None,
        _moving(model, effects),
        _equity(scenario, effects, before),
        alternatives.todays_formula(first.formula),
        alternatives.near_equal(first.formula, first.manifest),
        *report.grounds(scenario),
        *(report.for_researchers(evaluation) if evaluation is not None and has_levels else []),
        report.provenance(scenario, None if evaluation is None else report.episodes_fact(evaluation)),
    ]
    kind = f"{'aid' if is_aid else 'funding'} {'formula' if first.formula else 'plan'}"
    subject = f"“{first.name}”" if len(options) > 1 else f"this {kind}"
    whose = f"{scenario.region.name}’s " if scenario.region.name else ""
    title = f"What {subject} would do for {whose}{model.num_schools:,} {words.places(scenario)}"
    title, answer = (
        TITLE + f" in {scenario.region.name}" * bool(whose) if is_idle else title,
        [*summary.changes, summary.sentence],
    )
    write_page(path, title, answer, list(filter(None, sections)), summary.warnings, summary.figures)
    if workbook is not None:
        budgets = {option.name: budget_columns(scenario, option.effects, before) for option in options}
        payroll = next((option.payroll for option in options if option.payroll), None)
        write_workbook(
            Path(workbook),
            scenario,
            budgets,
            payroll,
            groups and (groups, totals),
            {option.name: option.effects for option in options},
        )
    return WrittenReport(summary, [x.table for x in (compared, prices) if x and x.table], options)


def _own_law(comparison: Comparison, plan: Option) -> dict[str, Effects]:
    if (law := alternatives.starting_formula(plan.manifest, plan.formula)) is not None:
        with contextlib.suppress(InputError):  # as written, it may not meet this budget
            (effects,) = comparison.central_effects(FormulaPolicy(law, comparison.model))
            return {"Your formula, as written": effects}
    return {}


def _option(comparison: Comparison, name: str, source: PolicySource) -> Option:
    policy = load_policy(source, comparison.model)
    effects = comparison.effects(policy)
    if not isinstance(policy, FormulaPolicy):
        return Option(name, effects, None, None, None, {})
    return Option(
        name,
        effects,
        policy,
        policy.first_year(),
        fit_surrogate(comparison, policy, effects),
        alternatives.planning_record(source, policy.formula),
    )


def _who_gains(scenario: Scenario, effects: Effects) -> Section | None:
    if not any(who.any() for who in words.gainers_and_losers(effects)):
        return None
    today, is_need = effects.today, scenario.region.tells_poor_from_rich
    gains = (effects.first_year["funding"] - today["funding"]) / today["pupils"]
    against = today["need"] if is_need else today["spending"] / today["pupils"]
    figure = who_gains(
        scenario.region.school_names, today["pupils"], gains, against, is_need, Money.of(scenario).sign
    )
    caption = (
        f"The first year's payments. Each circle is one of the {words.places(scenario)}, sized by its pupils."
    )
    if gaps := scenario.region.need_gaps:
        caption += f" The share of poor pupils is filled in for {listed(gaps)}, as the table has a blank."
    return Section("Who gains", pictures=[Picture("who_gains", figure, caption)])


def _evidence(model: Model, effects: Effects, against: str) -> Section:
    scenario, points = model.scenario, words.Points(model.scenario)
    rows = words.money_effects(scenario, effects) if scenario.is_aid_region else []
    rows += words.score_effects(scenario, effects) + words.place_effects(scenario, effects)
    text = f"These are changes against {against} once they have settled, {model.horizon} years from now."
    if scenario.is_aid_region:
        text += (
            f" {words.how_exact(effects)} The rule for spending forecast districts' real spending better "
            "than no change did. The rest follows from assumptions: in some states more aid brought no tax "
            "cut, and in none that we tested did it move the tax base as the model has it."
        )
    else:
        text += f" {words.how_exact(effects)} These effects follow from its assumptions."
    notes = (
        ["A range takes the uncertain assumptions to their ends, together."] if scenario.uncertainty else []
    )
    notes.append("Each pupil counts with the score of their school.")
    if not scenario.region.has_scores:
        notes.append("The table gives no scores, so these are points of a typical pass rate.")
    elif scenario.region.tells_poor_from_rich:
        poor, others, _ = map(points.level, effects.today["groups"])
        notes.append(f"Poor pupils' schools now score {poor}, and the others' {others}.")
    if deviation := words.score_deviation(scenario, effects):
        source = "" if scenario.region.score_deviation else ", if the score is a pass rate"
        notes.append(
            f"One standard deviation between pupils is about {points.level(deviation)} points{source}."
        )
    if scenario.has_tax_rates:
        notes.append("A tax rate is the school levy over the tax base, and a mill is a thousandth.")
    if scenario.has_price_effects:
        beyond = words.beyond_the_evidence(scenario, effects.changes["school_prices"].central)
        notes.append(f"House prices are against the region's mean.{beyond}")
    table = TextTable(["", "Change", "Range", "Evidence", "Depends most on"], rows)
    return Section("The effects, and how sure they are", text, table, note=" ".join(notes))


def _maps(model: Model, effects: Effects) -> Section | None:
    region = model.scenario.region
    if region.outlines is None:
        return None
    zones, today, money = list(region.district), effects.today["per_pupil"], Money.of(model.scenario)
    if model.scenario.is_aid_region:
        change = (effects.first_year["per_pupil"] - today).round()
        caption = "Aid for each pupil, in the first year."
        maps = [change_map(region, change[zones], caption, lambda x: money.exact(x, True))]
        if not model.scenario.has_tax_rates:
            return Section("On the map", maps=maps)
        rates, caption = effects.changes["tax_rate"].central, "School tax rates in the long run, in mills."
        maps.append(change_map(region, 1000 * rates[zones], caption, lambda x: words.signed(x, ".1f")))
    else:
        change = (effects.long_run["per_pupil"] / today.clip(1e-9) - 1) * effects.in_use
        maps = [
            change_map(
                region, change[zones], "Funding for each pupil of the community's school, once phased in."
            )
        ]
    caption = "House prices in the long run, against the regional mean."
    maps.append(change_map(region, effects.changes["prices"].central, caption, words.price))
    return Section("On the map", maps=maps)


def _moving(model: Model, effects: Effects) -> Section | None:
    if not (model.scenario.has_price_effects and model.scenario.region.tells_poor_from_rich):
        return None
    points, groups = words.Points(model.scenario), effects.changes["groups"]
    held = [
        [
            f"Score of {label.lower()}",
            *(points.change(x[i]) for x in (groups.held, groups.central, groups.central - groups.held)),
        ]
        for i, label in enumerate(GROUPS.values())
    ]
    held += aid.from_moving(model.scenario, effects) if model.scenario.is_aid_region else []
    score, cost = effects.changes["quartile_score"], effects.changes["quartile_cost"]
    quartiles = [
        [
            label,
            points.change(score.central[i]),
            points.span(score.low[i], score.high[i]),
            words.price(cost.central[i]),
            " to ".join(words.price(end[i]) for end in (cost.low, cost.high)),
        ]
        for i, label in enumerate(words.QUARTILES)
    ]
    prices = effects.changes["prices"].central
    attractions = "better schools and lower taxes" if model.scenario.is_aid_region else "better schools"
    text = (
        f"Families follow {attractions}, which bids up homes there and changes who the classmates are. "
        "Against the regional mean, house prices move by "
        f"{words.price(prices.min())} to {words.price(prices.max())}. A rise is a gain to those who own, "
        "and a cost to those who rent or are yet to buy. Housing cost is for the places where each quarter "
        "lives today."
    )
    if model.scenario.uncertainty:
        text += (
            f" For the poorest quarter, the score depends most on {words.assumption(score.drivers[0])}, and "
            f"the housing cost on {words.assumption(cost.drivers[0])}."
        )
    return Section(
        "What changes because families move",
        text,
        TextTable(["Change in", "Families held in place", "Free to move", "From moving"], held),
        more_tables=[TextTable(["Families by income", "Score", "Range", "Housing cost", "Range"], quartiles)],
    )


def _equity(scenario: Scenario, effects: Effects, before: str) -> Section:
    times = (effects.today, effects.first_year, effects.long_run)
    values = [
        equity_measures(time["spending"] / time["pupils"], time["pupils"], time["need"]) for time in times
    ]
    shown = {
        name: x for name, x in _EQUITY.items() if name != "poor_ratio" or scenario.region.tells_poor_from_rich
    }
    rows = [[label, *(f"{measures[name]:.2f}" for measures in values)] for name, (label, _) in shown.items()]
    text = (
        "These are of all spending for a pupil. The last three measure sameness, so paying more for need "
        "on purpose makes them look less even."
    )
    return Section(
        "Measures of funding equity",
        text,
        TextTable(["Measure", before.capitalize(), "Year 0", "Phased in"], rows),
        facts=dict(shown.values()),
    )
