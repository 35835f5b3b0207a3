"""The report for a board or a legislature: what a plan pays, who gains and loses, and how sure that is."""

import os
from collections.abc import Mapping
from pathlib import Path

import torch

from torchedu.economics.blocks import Blocks
from torchedu.policies.formula import FormulaPolicy, todays_columns
from torchedu.policies.loading import PolicySource, load_policy
from torchedu.reports import aid, alternatives, report
from torchedu.reports import plain_words as words
from torchedu.reports.budget import budget_columns, winners_table, write_workbook
from torchedu.reports.explorer import explorer
from torchedu.reports.groups import Groups
from torchedu.reports.maps import change_map
from torchedu.reports.options import Option, opening, side_by_side
from torchedu.reports.page import Section, write_page
from torchedu.reports.tables import Money, Table
from torchedu.scenario.loading import ScenarioSource
from torchedu.scenario.schema import Scenario
from torchedu.simulation.model import Model
from torchedu.studies.effects import GROUPS, Comparison, Effects
from torchedu.studies.equity import equity_measures
from torchedu.studies.evaluation import Evaluation
from torchedu.studies.response import measure_response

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


@torch.inference_mode(False)  # the sliders need derivatives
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
    """Write the HTML report on a policy in an anchored region to `path`, and return its opening paragraphs.

    Args:
        policy: a formula, a run folder, or anything else that `load_policy` takes.
        evaluation: one that kept its series, for the research metrics at the end.
        workbook: where to write the budget table, and the first formula with live cells, as xlsx.
        name, others: what to call `policy`, and other options by name to set beside it.
        against: the policy to compare with, in place of today's funding.
        by: a column of the table, such as a county. The first year's payments are added up for each group.
        scenario, device, blocks: as for `Model.build`.
    """
    model = Model.build(scenario, device, torch.float64, blocks=blocks)
    scenario = model.scenario
    groups = None if by is None else Groups.by(by, todays_columns(model))
    comparison = Comparison(model, None if against is None else load_policy(against, model))
    options = [_option(comparison, *entry) for entry in {name: policy, **(others or {})}.items()]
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
    paragraphs = opening(model, options, label)
    weighted = next((option.formula for option in options if option.formula), None)
    has_levels = scenario.region.has_scores and scenario.region.tells_poor_from_rich
    sections = [
        side_by_side(scenario, options, label),
        explorer(scenario, options, label),
        Section(
            f"“{name}” in detail" if others else "The plan in detail",
            "These figures do not follow the sliders.",
            is_part=True,
        ),
        _formula(first),
        _headline(model, effects, label),
        aid.where_the_money_goes(scenario, effects) if is_aid else None,
        alternatives.need_trade_off(model, weighted, effects),
        _winners(model, effects, before),
        groups and Section(f"The first year, by {by}", table=groups.table(totals, Money.of(scenario))),
        _maps(model, effects),
        aid.house_values(scenario, effects) if scenario.has_tax_rates else None,
        _moving(model, effects),
        _equity(scenario, effects, before),
        alternatives.other_plans(first.formula, first.manifest),
        alternatives.near_equal(first.manifest),
        *report.grounds(scenario),
        *(report.for_researchers(evaluation) if evaluation is not None and has_levels else []),
    ]
    kind = f"{'aid' if is_aid else 'funding'} {'formula' if first.formula else 'plan'}"
    title = f"What this {kind} would do for {model.num_schools:,} {words.places(scenario)}"
    cautions = [aid.WHO_PAYS] * is_aid + report.cautions(scenario)
    write_page(Path(path), title, paragraphs, [section for section in sections if section], cautions)
    if workbook is not None:
        budgets = {option.name: budget_columns(scenario, option.effects, before) for option in options}
        payroll = next((option.formula.first_year() for option in options if option.formula), None)
        write_workbook(Path(workbook), scenario, budgets, payroll, groups and (groups, totals))
    return paragraphs


def _option(comparison: Comparison, name: str, source: PolicySource) -> Option:
    policy = load_policy(source, comparison.model)
    effects = comparison.effects(policy)
    if not isinstance(policy, FormulaPolicy):
        return Option(name, effects, None, None, {})
    return Option(
        name,
        effects,
        policy,
        measure_response(comparison, policy, effects),
        alternatives.planning_record(source, policy.formula),
    )


def _formula(option: Option) -> Section | None:
    if option.formula is None:
        return None
    payroll = option.formula.first_year()
    parsed, rows = payroll.formula, []
    how = dict.fromkeys(parsed.conditions, "set each year to meet its condition")
    how |= {
        str(parsed.solves): "set each year to meet the budget",
        str(parsed.prorates): "set if nothing else can",
    }
    for name, parameter in parsed.parameters.items():
        ends = "{:g} to {:g}".format(*parameter.range) if parameter.range else ""
        title = f"{parameter.label} ({name})" if parameter.label else name
        rows.append([title, f"{payroll.parameters[name]:,}".removesuffix(".0"), how.get(name, ends)])
    steps = [f"{step.removeprefix('formula.')} = {source}" for step, source in parsed.sources.items()]
    steps += [f"{name} is such that {source}" for name, source in parsed.conditions.items()]
    return Section(
        "The formula", points=steps, table=Table(["Parameter", "Value", "Range"], rows) if rows else None
    )


def _headline(model: Model, effects: Effects, against: str) -> Section:
    scenario, points, change = model.scenario, words.Points(model.scenario), effects.changes["groups"]
    deviation = words.score_deviation(scenario, effects)
    columns = {
        "Score of the school of": list(GROUPS.values()),
        "Today": [points.level(score) for score in effects.today["groups"]],
        "Change": [points.change(value, finer=True) for value in change.central],
    }
    if not scenario.region.has_scores:
        del columns["Today"]
    text = (
        f"Each pupil counts with the score of their school, {model.horizon} years from now, against funding "
        f"as {against}."
    )
    if deviation:
        columns["In standard deviations"] = [
            words.signed(value / deviation, ".3f") for value in change.central
        ]
        text += f" One standard deviation between pupils is about {points.level(deviation)} points"
        text += "." if scenario.region.score_deviation else ", if the score is a pass rate."
    elif not scenario.region.has_scores:
        text += " The table gives no scores, so these are points of a typical pass rate."
    else:
        text += " For effects in standard deviations, set region.score_deviation."
    if scenario.uncertainty:
        columns["Range"] = [points.span(*ends) for ends in zip(change.low, change.high, strict=True)]
        columns["Depends most on"] = list(map(words.assumption, change.drivers))
        text += " The range takes the uncertain assumptions to their ends, together."
    rows = [[column[index] for column in columns.values()] for index in words.groups(scenario)]
    return Section("The effect on scores", text, Table(list(columns), rows))


def _winners(model: Model, effects: Effects, before: str) -> Section:
    text = (
        "Money is for a year, at today's prices. Year 0 is the first budget. Phased in is year "
        f"{model.horizon - 1}, by when some families have moved, so a total can change by more or less than "
        "the amount for each pupil."
    )
    if model.scenario.is_aid_region:
        text = (
            "Money is for a year, at today's prices. Aid and its totals are for year 0, the first budget. "
            f"The other changes are for year {model.horizon - 1}."
        )
    if model.scenario.has_tax_rates:
        text += " A tax rate is the school levy over the tax base, and a mill is a thousandth."
    if model.scenario.is_aid_region or model.scenario.region.unscored:
        text += f" {words.marks(model.scenario)}"
    if effects.collisions:
        text += (
            f" The floor, the cap and the largest yearly cut cannot all hold in {effects.collisions} of "
            f"{model.horizon} years; the cap gives way first, then the cut."
        )
    return Section(
        "Winners and losers",
        text,
        winners_table(model.scenario, budget_columns(model.scenario, effects, before)),
    )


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
        change = effects.long_run["per_pupil"] / today.clip(1e-9) - 1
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
            *(
                points.change(x[i], finer=True)
                for x in (groups.held, groups.central, groups.central - groups.held)
            ),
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
    text = (
        f"Families follow better schools{' and lower taxes' * model.scenario.is_aid_region}, which bids up "
        "homes there and changes who the classmates are. Against the regional mean, house prices move by "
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
        Table(["Change in", "Families held in place", "Free to move", "From moving"], held),
        more_tables=[Table(["Families by income", "Score", "Range", "Housing cost", "Range"], quartiles)],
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
        Table(["Measure", before.capitalize(), "Year 0", "Phased in"], rows),
        facts=dict(shown.values()),
    )
