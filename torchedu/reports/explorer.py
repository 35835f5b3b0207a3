"""What the page's script needs to move a formula and to show each place: all as plain numbers and text."""

import json
import re
from typing import Any, NamedTuple

import numpy as np

from torchedu.formulas.parsed import PAYS, REQUIRES
from torchedu.reports import phrases as words
from torchedu.reports.options import Option
from torchedu.reports.page import Section
from torchedu.reports.tables import Money, TextTable
from torchedu.scenario.schema import LIMITS, Scenario
from torchedu.studies.impact.effects import Effects
from torchedu.studies.impact.surrogate import (
    LARGEST_ERROR,
    Surrogate,
    group_weights,
    phases,
    shown_effects,
    shown_years,
)
from torchedu.support.batching import map_tensors

_EFFECTS = {"quality": "scores", "tax_rate": "tax rates", "school_prices": "house prices"}


class Slider(NamedTuple):
    name: str
    label: str
    value: float
    low: float
    high: float
    origin: float = 0  # its box shows (value - origin) / unit
    unit: float = 1


class Controls(NamedTuple):
    option: str
    sliders: list[Slider]
    accuracy: str
    is_formula: bool


class Explorer(NamedTuple):
    controls: list[Controls]
    data: str
    effects: dict[str, str]
    has_map: bool
    has_scores: bool
    evidence: str
    marks: str
    table: TextTable


def explorer(scenario: Scenario, options: list[Option], against: str) -> Section:
    region, baseline = scenario.region, options[0].effects.baseline
    years = shown_years(len(baseline))
    today = options[0].effects.today
    data = {
        "places": region.school_names,
        "unscored": region.unscored if region.has_scores else (),
        "needGaps": region.need_gaps,
        "limits": {key: getattr(scenario.government, key) for key in LIMITS}
        | {"today": scenario.current_funding},
        "leftOut": [[place.name, place.reason or "by choice"] for place in region.excluded or ()],
        "district": region.district,
        "noun": words.places(scenario),
        "currency": Money.of(scenario).sign,
        "decimals": words.Points(scenario).decimals + 1,
        "against": against,
        "largestPrice": words.LARGEST_PRICE_CHANGE,
        "before": _exact(today["funding"], scenario.current_funding),
        "today": {name: _short(today[name]) for name in _known(scenario)},
        "groups": [[index, label.lower()] for index, label in words.groups(scenario).items()],
        "years": years,
        "baseline": _short([baseline[year]["funding"] for year in years], 12),
        "baselinePupils": None
        if scenario.is_aid_region
        else _short([baseline[year]["pupils"] for year in years], 8),
        "options": [_option(scenario, option, years) for option in options],
    }
    controls = [
        Controls(option.name, _sliders(option), _accuracy(option), option.surrogate is not None)
        for option in options
    ]
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    effects = {name: _EFFECTS[name] for name in shown_effects(scenario)}
    parts = Explorer(
        controls,
        text,
        effects,
        region.outlines is not None,
        region.has_scores,
        f"{words.how_exact(options[0].effects)} “Once phased in” is year {len(baseline) - 1}, and "
        "effects are assumed.",
        words.marks(scenario),
        _places(scenario, options[0].effects),
    )
    return Section("Every place, and other values to try", explorer=parts)


def _places(scenario: Scenario, effects: Effects) -> TextTable:
    """The script rewrites the columns that follow the sliders, which are those before "Pupils"."""
    region, money, today = scenario.region, Money.of(scenario), effects.today
    paid = effects.first_year["funding"]
    columns = {
        words.places(scenario)[:-1].capitalize(): list(region.school_names),
        "First year's payment": list(map(money.exact, paid)),
        "Change": [money.exact(x, True) for x in words.change_in_whole_money(effects.first_year, today)],
        "Change for a pupil": [money.exact(x, True) for x in (paid - today["funding"]) / today["pupils"]],
        "Change once phased in": [
            money.exact(x, True) for x in words.change_in_whole_money(effects.long_run, effects.baseline[-1])
        ],
    }
    shows = {"quality": words.Points(scenario).change, "tax_rate": words.mills, "school_prices": words.price}
    for name in shown_effects(scenario):
        cells = list(map(shows[name], effects.changes[name].central))
        if name == "quality":
            cells = [
                x if is_used else words.NO_PUPILS for x, is_used in zip(cells, effects.in_use, strict=True)
            ]
        if name == "quality" and region.has_scores:
            cells = [
                x + words.FILLED if place in region.unscored else x
                for x, place in zip(cells, region.school_names, strict=True)
            ]
        columns[f"Change in {_EFFECTS[name]}{', in mills' if name == 'tax_rate' else ''}"] = cells
    columns["Pupils"] = [f"{x:,.0f}" for x in today["pupils"]]
    if region.tells_poor_from_rich:
        columns["Poor"] = [
            f"{x:.0%}" + words.FILLED * (place in region.need_gaps)
            for x, place in zip(today["need"], region.school_names, strict=True)
        ]
    columns["Before, for a pupil"] = list(map(money.exact, today["per_pupil"]))
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)))


def _known(scenario: Scenario) -> list[str]:
    """The levels of a place that come from its table, and are no stand-ins."""
    region = scenario.region
    known = {
        "need": region.tells_poor_from_rich,
        "score": region.has_scores,
        "tax_rate": scenario.has_tax_rates,
    }
    return ["pupils", *(name for name, is_known in known.items() if is_known)]


def _exact(simulated: np.ndarray, written: list[float]) -> list[float]:
    return written if np.allclose(simulated, written, 1e-6) else simulated.tolist()


def _short(values: Any, digits: int = 6) -> Any:
    array = np.asarray(values, dtype=float)
    return (
        np.array([float(f"{value:.{digits}g}") for value in array.ravel().tolist()])
        .reshape(array.shape)
        .tolist()
    )


def _budget_name(surrogate: Surrogate) -> str:
    return "the budget" if "budget" in surrogate.policy.parsed.parameters else "budget"


def _sliders(option: Option) -> list[Slider]:
    if (surrogate := option.surrogate) is None:
        return []
    parsed = surrogate.policy.parsed
    sliders = [
        Slider(name, parsed.label(name), parsed.values()[name], *ends)
        for name, ends in parsed.ranges().items()
    ]
    sliders = [
        x._replace(label=f"{x.label} (%)", unit=0.01) if parsed.unit(x.name) == "share" else x
        for x in sliders
    ]
    if surrogate.budgets is not None:
        scenario = surrogate.policy.scenario
        today, sign = sum(scenario.current_funding), Money.of(scenario).sign
        unit = 1e6 if today > 1e7 else 1
        label = (
            f"Budget above today's ({sign} million)".replace("( ", "(")
            if unit > 1
            else "Budget above today's"
        )
        sliders.append(
            Slider(_budget_name(surrogate), label, scenario.budgets[-1], *surrogate.budgets, today, unit)
        )
    return sliders


def _accuracy(option: Option) -> str:
    if option.surrogate is None or not _sliders(option):
        return ""
    errors = option.surrogate.errors
    measured = ", ".join(f"{error:.0%} for {_EFFECTS[name]}" for name, error in errors.items())
    text = (
        "Once a slider has moved, the first payments stay exact, and effects are approximate. "
        "Against full runs at both ends of each slider and between them, their largest error "
        f"(root mean square over pupils) was {measured}. "
        f"For a group of pupils it was {_at_most(option.surrogate)} points."
    )
    if withheld := [_EFFECTS[name] for name, error in errors.items() if error > LARGEST_ERROR]:
        names = ", ".join([*withheld[:-2], " and ".join(withheld[-2:])])
        text += f" That is too much for {names}, which are withheld once a slider moves."
    if option.surrogate.policy.scenario.government.has_limits:
        text += (
            " Once a slider has moved, payments are the formula's own, before the scenario's funding limits."
        )
    return text


def _at_most(surrogate: Surrogate) -> str:
    decimals = words.Points(surrogate.policy.scenario).decimals + 1
    return f"{np.ceil(surrogate.group_error * 10**decimals) / 10**decimals:.{decimals}f}"


def _option(scenario: Scenario, option: Option, years: list[int]) -> dict[str, Any]:
    effects = option.effects
    shown = {name: effects.changes[name] for name in shown_effects(scenario)}
    return {
        "name": option.name,
        "paths": {
            name: _short([effects.years[year][name] for year in years], 12 if name == "funding" else 8)
            for name in ("funding", *_known(scenario))
            if name != "need"
        },
        "effects": {
            name: dict(zip(("value", "low", "high"), map(_short, effect[:3]), strict=True))
            for name, effect in shown.items()
        },
        "groups": effects.changes["groups"].central.tolist(),
        "groupWeights": _short(group_weights(effects)),
        **(
            {}
            if option.surrogate is None
            else {"formula": _formula(option.surrogate), "surrogate": _surrogate(option.surrogate)}
        ),
    }


def _formula(surrogate: Surrogate) -> dict[str, Any]:
    policy = surrogate.policy
    parsed, inputs, titles = policy.parsed, policy.table.inputs, {PAYS: "amount", REQUIRES: "least levy"}
    today = {name: list(policy.columns.get(name, [0.0] * len(inputs.places))) for name in policy.live}
    # The file is cut at each parameter that can change, so that the page can save it with its comments.
    terms = {
        term: name
        for term, name in policy.formula.parameter_names().items()
        if name in (*parsed.ranges(), *parsed.conditions, parsed.solves)
    }
    marked = policy.formula.written_with({term: f"\u241f{name}\u241f" for term, name in terms.items()})
    return {
        "parameters": list(parsed.values().items()),
        "steps": list(parsed.steps.items()),
        "sources": [[titles.get(step, step), source] for step, source in parsed.sources.items()],
        "captions": [
            [name, [parsed.label(name).replace("_", " "), parsed.unit(name)]]
            for name in (*parsed.parameters, *parsed.steps, *parsed.inputs())
        ],
        "reads": list(parsed.reads.items()),
        "solved": [
            [name, parsed.parameters[name]._asdict() | {"using": sorted(parsed.using(name))}]
            for name in parsed.solved()
        ],
        "forBudget": [name for name in (parsed.solves, parsed.prorates) if name],
        "shown": [
            [
                name,
                f"{parsed.label(name)}, to meet {'the budget' if name == parsed.solves else 'its condition'}",
            ]
            for name in parsed.solved()
            if name != parsed.prorates
        ],
        "numbers": list((inputs.numbers | today).items()),
        "texts": list(inputs.texts.items()),
        "groups": list(inputs.groups.items()),
        "live": policy.live,
        "budgets": policy.scenario.budgets,
        "phases": phases(policy.scenario).tolist(),
        "budgetName": _budget_name(surrogate),
        "file": re.split('"\u241f(\\w+)\u241f"', marked),
    }


def _surrogate(surrogate: Surrogate) -> dict[str, Any]:
    planned, forcing = surrogate.planned, surrogate.forcing
    assert planned is not None
    return {
        "live": [
            [name, _short(np.broadcast_to(path, surrogate.pupils.shape), 8)]
            for name, path in surrogate.live.items()
        ],
        "years": surrogate.years,
        "pupils": _short(surrogate.pupils, 8),
        "planned": {"paid": _short(planned.payments, 9), "leastLevy": _short(planned.least_levy, 9)},
        "origin": _short(surrogate.origin, 9),
        "fixed": map_tensors(_short, surrogate.fixed),
        "paying": map_tensors(_short, surrogate.paying._asdict()),
        "forcing": forcing
        and {
            "chosen": _short(forcing.chosen, 9),
            "taxCut": forcing.tax_cut,
            "slopes": map_tensors(_short, forcing.slopes._asdict()),
        },
        "withheld": [name for name, error in surrogate.errors.items() if error > LARGEST_ERROR],
    }
