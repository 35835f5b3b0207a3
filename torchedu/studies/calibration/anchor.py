"""Makes a real region's today the model's steady state, and checks that it holds."""

import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchedu.economics.capitalisation import capitalisation
from torchedu.economics.demography import steady_ages
from torchedu.errors import DataWarning, InputError, listed
from torchedu.scenario import trends
from torchedu.scenario.aid import doubts_about_money
from torchedu.scenario.household_types import joint_shares, require_reachable, type_table
from torchedu.scenario.loading import ScenarioSource, as_scenario, load_scenario
from torchedu.scenario.readers.diagnostics import looks_like_sale_values, misfits
from torchedu.scenario.schema import Scenario
from torchedu.scenario.school_choice import fitted_flows
from torchedu.scenario.today import describe_today
from torchedu.simulation.inversion import UnreachableTarget, todays_steady_state
from torchedu.simulation.model import Model
from torchedu.simulation.placement import device_for_small_job
from torchedu.studies.calibration import fit
from torchedu.studies.calibration.unanchored import Calibration
from torchedu.studies.history.accounts import levy_answer

# What the evidence in docs/anchoring.md leaves open.
RANGES = {
    "schools.money_effect": (0.0, 0.04),
    "schools.peer_weight": (0.0, 0.4),
    "households.capitalisation": (0.001, 0.006),
    "households.moving_share": (0.08, 0.25),
}
_AID_RANGES = {"government.pass_through": (0.1, 1.0), "households.spending_value": (0.0, 2.0)}
_COST, _COST_RANGE = "schools.marginal_cost", (0.1, 0.8)
_SOLVED_FOR = {"quality_preference": "households.capitalisation", "moving_cost": "households.moving_share"}
_MOST_NARROWINGS = 12
_FAR_BELOW = 0.2  # of the median score
# Past these, the region does not hold still: scores as a share of their scale.
_TOLERANCES = {"score": 0.005, "enrollment": 0.02, "income": 0.02, "price": 0.05, "tax_rate": 0.02}


def anchor(
    scenario: ScenarioSource,
    *,
    seed: int = 0,
    device: str | torch.device = "auto",
    on_progress: Callable[[float], None] | None = None,
    episodes: int | None = None,
) -> Calibration:
    """Anchor a region that gives its enrollment, so that the model says only what changes when funding does.

    Args:
        scenario: a `Scenario` or a path.
        seed: of the episodes that check it.
        device: "cpu", "cuda", "cuda:N" or "auto".
        on_progress: called with the share of the work that is done.
        episodes: how many to sample for the check. By default a region of over 100,000 homes is checked on
            the relaxed simulator instead, and a smaller one on enough episodes to average out chance.

    Returns:
        A result whose `scenario` holds the solution, its assumptions and warnings, and ranges under
        `[uncertainty]` for the keys that were not set. Its `fits` say how still the model held today.

    Raises:
        InputError: if the region has no enrollment, or its figures cannot be a steady state.

    Warns:
        DataWarning: if a column does not hold still, or an assumption needs a look.
    """
    given = as_scenario(scenario)
    device = device_for_small_job(device)
    anchored, cautions = with_ranges(given, solve_anchor(given, device), device)
    (on_progress or (lambda done: None))(0.4)
    fits = fit.stillness(anchored, seed, device, episodes)
    records = {column: fit.record(anchored, column, result) for column, result in fits.items()}
    for column, record in records.items():
        scale = abs(anchored.region.score_scale[1]) if column == "score" else 1
        if record.error > _TOLERANCES[column] * scale or record.worst_error > 5 * _TOLERANCES[column] * scale:
            cautions.append(
                f"Under today's funding the {column} column does not hold still: {record.measure} "
                f"{fit.format_error(column, record.error)}, and "
                f"{fit.format_error(column, record.worst_error)} "
                f"for '{record.worst_name}'. {_likely_cause(anchored, column)}"
            )
    cautions += _cautions(given)
    answer = levy_answer(anchored)
    findings = _far_below_the_rest(anchored)
    if answer is not None and (advice := answer.advice(anchored)):
        cautions.append(advice)
    elif answer is not None:
        findings += (answer.in_words(),)
    for caution in cautions:
        warnings.warn(caution, DataWarning, stacklevel=2)
    stored = {
        "anchor.warnings": cautions,
        "anchor.fit": {column: dict(record) for column, record in records.items()},
    }
    anchored = load_scenario(anchored, stored | _trend_from_history(anchored))
    solved = {name: getattr(anchored.households, name) for name in _SOLVED_FOR if anchored.solves(name)}
    return Calibration(anchored, solved, fits, cautions, findings)


def _trend_from_history(scenario: Scenario) -> dict[str, Any]:
    """The keys of the enrollment trend that the table's years suggest, unless one has been set."""
    history = scenario.region.history
    if scenario.region.enrollment_trend is not None or history is None or history.enrollment is None:
        return {}
    rates = trends.recent_rates(np.array(history.years), np.array(history.enrollment, dtype=float))
    if rates is None or not rates[1].any():
        return {}
    said = (
        f"Enrollment changes by {rates[0]:+.1%} a year, as the region's lately has. A third of each place's "
        "own difference is added, and fades. Set region.enrollment_trend = 0 to hold it steady."
    )
    return {
        "region.enrollment_trend": trends.proposed_trend(*rates),
        "region.trend_half_life": scenario.region.trend_half_life or trends.HALF_LIFE,
        "anchor.assumptions": [*(scenario.anchor.assumptions if scenario.anchor else ()), said],
    }


def solve_anchor(scenario: Scenario, device: str | torch.device) -> Scenario:
    """The anchored scenario, without new ranges or the check."""
    given, scenario = scenario, _with_flows(scenario)
    _require_anchorable(scenario)
    current = _first_guess(scenario)
    # The types' mean income is the residents', and where they live depends a little on that mean.
    for _ in range(4):
        model = Model.build(current, device, torch.float64)
        residents = todays_steady_state(model.parameters, model.economics).residents()[0].sum(1).cpu().numpy()
        mean_income = float(np.average(describe_today(current).income, weights=residents))
        current = load_scenario(current, _stored(model) | {"households.mean_income": mean_income})
    model = Model.build(current, device, torch.float64)
    return load_scenario(current, _stored(model) | {"anchor.assumptions": _assumptions(given, model)})


def _with_flows(scenario: Scenario) -> Scenario:
    """Under choice, a region without a table of flows gets those that fit its enrollment."""
    region = scenario.region
    if region.flows or scenario.choice.transfer_cost is None or region.enrollment is None:
        return scenario
    flows = tuple(fitted_flows(scenario.model_copy(update={"anchor": None})))
    return scenario.model_copy(update={"region": region.model_copy(update={"flows": flows})})


def _require_anchorable(scenario: Scenario) -> None:
    region, population = scenario.region, scenario.population
    if region.enrollment is None:
        raise InputError("Anchoring needs an `enrollment` column in the schools table.")
    if gaps := [
        name for name, pupils in zip(region.school_names, region.enrollment, strict=True) if pupils is None
    ]:
        raise InputError(
            f"Anchoring needs every school's enrollment, and {listed(gaps)} "
            "has none. Give it, or use region.exclude."
        )
    if len(set(region.district)) < 2:
        raise InputError("Anchoring needs two schools with a zone, for families to choose between.")
    if looks_like_sale_values(region):
        raise InputError(misfits(region)[0])
    if population.inflow_ratio != 1 or population.departure_rate == 0 or not steady_ages(population)[-2]:
        raise InputError(
            "This population has no steady state: anchoring needs population.inflow_ratio = 1 and a "
            "departure_rate between 0 and 1. You can change them afterwards."
        )
    if scenario.has_choice and (scenario.choice.voucher or scenario.choice.tuition) and not region.spending:
        raise InputError("Vouchers and tuition are in money, so the schools table needs a `spending` column.")
    if scenario.households.amenity_weight == 0:
        raise InputError("Amenities have no effect while households.amenity_weight is 0.")
    today = describe_today(scenario)
    faults = {
        "has no pupil: its school has too few for its communities": today.pupils < 1,
        "has a price at or below market.price_floor. Anchoring needs whole yearly costs": (
            today.price <= scenario.market.price_floor
        ),
    }
    for cause, faulty in faults.items():
        if faulty.any():
            community = faulty.argmax()
            school = region.school_names[region.district[community]]
            raise InputError(f"'{region.community_names[community]}' (school '{school}') {cause}.")


def _first_guess(scenario: Scenario) -> Scenario:
    today, households, was_anchored = describe_today(scenario), scenario.households, scenario.anchor
    mean_income = float(np.average(today.income, weights=today.pupils))
    logit = (
        np.log(today.pupils)
        + households.price_sensitivity * today.price / mean_income / households.temperature
    )
    solved = [
        name
        for name in _SOLVED_FOR
        if (scenario.solves(name) if was_anchored else not scenario.is_set(f"households.{name}"))
    ]
    start = {name: {"quality_preference": 0.3, "moving_cost": 1.0}[name] for name in solved}
    changes: dict[str, Any] = {
        "region.amenity": (logit - logit.mean()) * households.temperature / households.amenity_weight,
        "households.mean_income": mean_income,
        "anchor.amenity_gradient": np.zeros(len(logit)),
        "anchor.split": was_anchored.split if was_anchored else scenario.region.capacity,
        "anchor.solved": start,
        "anchor.zones": scenario.region.district,
        "anchor.choice": scenario.choice.model_dump(exclude_none=True) or None,
        **{f"households.{name}": value for name, value in start.items()},
    }
    if not scenario.is_set("government.budget"):
        if scenario.region.has_aid and not any(scenario.region.aid or ()):
            raise InputError(
                "Every place's aid is zero, so there is no state aid to allocate. Check which column is read "
                "as `aid`, or set region.pooled = true to allocate all the spending."
            )
        given = scenario.region.spending is not None
        changes["government.budget"] = (
            sum(scenario.current_funding)
            if given
            else 100 * float(np.sum(np.array(scenario.region.enrollment)))
        )
    # Setting a key would drop its range, so the ranges are given again.
    guess = load_scenario(scenario, changes | {"uncertainty": scenario.uncertainty})
    table = type_table(guess)
    require_reachable(guess, np.array(table.income)[joint_shares(table).sum((1, 2)) > 0], today.income)
    return guess


def _stored(model: Model) -> dict[str, Any]:
    solved = {name: float(getattr(model, name)) for name in _SOLVED_FOR if model.scenario.solves(name)}
    return {
        "region.amenity": model.amenity,
        "region.capacity": model.capacity.long(),
        "anchor.amenity_gradient": model.amenity_gradient,
        "anchor.solved": solved,
        **{f"households.{name}": value for name, value in solved.items()},
    }


def with_ranges(
    given: Scenario, anchored: Scenario, device: str | torch.device
) -> tuple[Scenario, list[str]]:
    """Adds the default range of each key that the user left open, and tries the corners."""
    kept = [key for name, key in _SOLVED_FOR.items() if not anchored.solves(name)]
    usual = RANGES | (_AID_RANGES if anchored.is_aid_region else {})
    if not anchored.has_tax_rates:
        usual.pop("households.spending_value", None)
    ranges = {
        key: ends for key, ends in usual.items() if not (given.is_set(key) or key in kept or given.anchored)
    }
    # Its default of 1 is the paper's model and no estimate, so it is uncertain only once it has been set.
    if _COST_RANGE[0] <= given.value(_COST) <= _COST_RANGE[1] and not given.anchored:
        ranges[_COST] = _COST_RANGE
    usual[_COST] = _COST_RANGE
    if idle := sorted(set(kept) & given.uncertainty.keys()):
        raise InputError(
            f"uncertainty: '{idle[0]}' has no effect, as the key that it would be solved for is set."
        )
    model, (rise, share) = Model.build(anchored, device, torch.float64).coarsened(), _SOLVED_FOR.values()
    for attempts_left in range(_MOST_NARROWINGS, -1, -1):
        both = ranges | given.uncertainty
        corners = torch.cartesian_prod(
            *(model.amenity.new_tensor(both.get(key, [anchored.value(key)])) for key in (rise, share))
        )
        try:
            model.anchored_at({"capitalisation": corners[:, :1], "moving_share": corners[:, 1:]})
            break
        except UnreachableTarget as error:
            # Much capitalisation is out of reach where few move, as only movers bid for schools.
            ends = [(share, 1)] if error.key == share else [(rise, 1), (share, 0)]
            ends = [(key, end) for key, end in ends if key in ranges and key not in given.uncertainty]
            if not ends or not attempts_left:
                raise
            for key, end in ends:
                nearer = float(f"{0.7 * ranges[key][end] + 0.3 * anchored.value(key):.3g}")
                ranges[key] = (ranges[key][0], nearer) if end else (nearer, ranges[key][1])
    cautions = [
        f"This region cannot reach all of the usual range of {key}, so it is drawn from {low:g} to {high:g}."
        for key, (low, high) in ranges.items()
        if (low, high) != usual[key]
    ]
    return load_scenario(anchored, {"uncertainty": both}), cautions


def _assumptions(given: Scenario, model: Model) -> list[str]:
    region, steady = given.region, todays_steady_state(model.parameters, model.economics)
    assumptions = describe_today(model.scenario).assumptions
    if region.spending is None and not given.is_set("government.budget"):
        assumptions.append(
            "No budget is given either, so money is an index: 100 is today's amount for a pupil."
        )
    if model.scenario.region.flows and not region.flows:
        assumptions.append(
            "No table of flows is given, so pupils are taken to live where the homes are, and to choose by "
            "the costs of choice and a constant for each school that gives it its enrollment."
        )
    if region.home_value is not None:
        assumptions.append(f"A home costs {region.user_cost:.1%} of its value a year.")
    if region.income is not None:
        assumptions.append(
            "A community's income is taken as its mean, and the household types are scaled to match."
        )
    if not model.scenario.solves("quality_preference"):
        rise = float(capitalisation(model.parameters, model.economics.tastes, steady))
        assumptions.append(
            f"households.quality_preference is kept at {float(model.quality_preference):g}, so a 5% better "
            f"score raises house prices by {rise:.2%}. The evidence is 0.1% to 0.6%."
        )
    if not model.scenario.solves("moving_cost"):
        assumptions.append(
            f"households.moving_cost is kept at {float(model.moving_cost):g}, so "
            f"{float(steady.moving_share()):.0%} of families move when a child starts school. The evidence "
            "is 8% to 25%."
        )
    return assumptions


def _cautions(given: Scenario) -> list[str]:
    region, cautions = given.region, doubts_about_money(given.region)
    if region.quality_scale not in (None, (0, 100), (0, 1)) and not given.is_set("schools.money_effect"):
        span = abs(region.score_scale[1])
        cautions.append(
            "The scores do not look like a pass rate, which the default schools.money_effect is for. It "
            f"makes 10% more money worth {given.schools.money_effect * span:.3g} points. Set it to the "
            f"points that you expect, over {span:g}."
        )
    if not region.tells_poor_from_rich:
        cautions.append("With no need, income or price column, every school is taken to be equally poor.")
    for name in _SOLVED_FOR:
        if given.is_set(f"households.{name}") and not given.anchored:
            cautions.append(
                f"households.{name} is kept as set. Leave it out, and it is solved for {_SOLVED_FOR[name]}."
            )
    # The anchor sets the homes itself. If the table gives fewer homes than pupils, some live elsewhere.
    homes = np.bincount(region.district, region.capacity, len(region.quality))
    crowded = (homes > 0) & (np.array(region.enrollment) > homes)
    if crowded.any() and not (region.flows or given.choice.transfer_cost is not None):
        cautions.append(
            f"{listed([region.school_names[k] for k in np.flatnonzero(crowded)])} has more pupils than "
            "homes in its zone. The model gives the zone homes for them all; if they come from outside, "
            "give the school no community."
        )
    return cautions


def _far_below_the_rest(scenario: Scenario) -> tuple[str, ...]:
    region, quality = scenario.region, np.array(scenario.region.quality)
    far = np.setdiff1d(np.flatnonzero(quality < _FAR_BELOW * np.median(quality)), scenario.exempt_schools)
    if not len(far):
        return ()
    pupils, (lowest, span) = np.array(region.enrollment), region.score_scale
    names = [region.school_names[k] for k in (*scenario.exempt_schools, *far)]
    best, median = (lowest + span * x for x in (quality[far].max(), np.median(quality)))
    return (
        f"Scores are far below the rest at {len(far):,} of the schools, with "
        f"{pupils[far].sum() / pupils.sum():.1%} of the pupils: {best:.3g} at best, where the median is "
        f"{median:.3g}. A plan will pour money into them. If they are special or alternative schools, whose "
        "scores say who attends, this line under [government] keeps their money for a pupil as it is, and "
        f"leaves them out of the objective:\nexempt = {json.dumps(names, ensure_ascii=False)}",
    )


def _likely_cause(scenario: Scenario, column: str) -> str:
    if column == "score" and scenario.region.history is not None:
        return "A score moves on as far as today's spending differs from the usual."
    return "Chance and rationing matter more in small communities."
