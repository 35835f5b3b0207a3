"""The keys of school choice as arrays: who attends where today, and the terms on offer in each year."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from torchedu.errors import DataWarning, InputError
from torchedu.scenario.gaps import fill_gaps, todays_flows, with_gaps
from torchedu.scenario.places import Region, position
from torchedu.scenario.schema import ChoiceSection, Scenario

FLOWS_TOLERANCE = 0.02  # of a school's enrollment, as two tables are seldom counted on the same day
_KILOMETRES_IN_A_DEGREE = 111.2


class Timetable(NamedTuple):
    """The P periods between one of `region.changes` and the next."""

    period: np.ndarray  # [T + 1] of each year
    zone: np.ndarray  # [P, M]
    seats: np.ndarray  # [P, K]


def check_choice(scenario: Scenario) -> None:
    region, choice, schools = scenario.region, scenario.choice, scenario.region.school_names
    for key, value in choice:
        if isinstance(value, tuple) and len(value) != len(schools):
            raise InputError(f"choice.{key} has {len(value)} values, but there are {len(schools)} schools.")
        if value is not None and not scenario.has_choice:
            message = f"choice.{key} has no effect without choice.transfer_cost or region.flows."
            warnings.warn(message, DataWarning, stacklevel=3)
    if not scenario.has_choice:
        return
    if region.has_aid:
        raise InputError(
            "School choice between the districts of an aid region is not modelled, as money would cross "
            "borders. Remove choice.transfer_cost, region.flows and region.changes, or set region.pooled."
        )
    if choice.distance_cost and not (region.community_coordinates and region.school_coordinates):
        raise InputError("choice.distance_cost needs a `latitude` and a `longitude` for every school.")
    if choice.voucher and None not in choice.voucher:
        raise InputError("choice.voucher leaves no public school. Mark each of those with nan.")
    if region.flows and region.enrollment:
        _, to, counts = zip(*region.flows, strict=True)
        pupils = np.bincount(to, counts, len(schools))
        for k in set(range(len(schools))) - set(scenario.fixed_schools):
            if cause := disagreement(region, k, pupils[k]):
                raise InputError(f"region.flows: {cause}")
    timetable(scenario)
    for number, change in enumerate(region.changes or ()):
        if change.year >= (horizon := scenario.simulation.horizon):
            message = (
                f"region.changes[{number}] is dated {change.year}, so it never acts. Years count from 0, "
                f"which is today, to {horizon - 1}."
            )
            warnings.warn(message, DataWarning, stacklevel=3)


def without_changes(scenario: Scenario) -> Scenario:
    """With today's zones, seats and terms of choice. It is the same object if it has no others."""
    if not (scenario.region.changes or (scenario.has_choice and scenario.choice != scenario.todays_choice)):
        return scenario
    region = scenario.region.model_copy(update={"changes": None})
    return scenario.model_copy(update={"region": region, "choice": scenario.todays_choice})


def disagreement(region: Region, school: int, pupils: float) -> str:
    """What is wrong, if the flows to a `school` come to so many `pupils`."""
    enrollment = region.enrollment[school] if region.enrollment else None
    if enrollment is None or abs(pupils - enrollment) <= max(FLOWS_TOLERANCE * enrollment, 0.5):
        return ""
    name = region.school_names[school]
    return f"the flows to '{name}' come to {pupils:,.6g} pupils, but its enrollment is {enrollment:,.6g}."


def timetable(scenario: Scenario) -> Timetable:
    region, changes = scenario.region, scenario.region.changes or ()
    starts, fixed = np.unique([0, *(change.year for change in changes)]), scenario.fixed_schools
    zone = np.tile(region.district, (len(starts), 1))
    seats = np.tile(for_each_school(scenario, scenario.choice.seats, np.inf), (len(starts), 1))
    allows_transfers = bool(region.flows) or scenario.choice.transfer_cost is not None
    for number, change in sorted(enumerate(changes), key=lambda entry: entry[1].year):
        key, later = f"region.changes[{number}]", starts >= change.year
        school = position(change.school, region.school_names, key)
        if school in fixed or not (allows_transfers or change.seats is None):
            raise InputError(
                f"{key}: nobody chooses '{region.school_names[school]}' from outside its zone. Give "
                "region.flows or choice.transfer_cost in the scenario that is calibrated."
            )
        if change.community is None:
            seats[later, school] = change.seats
        else:
            zone[later, position(change.community, region.community_names, key)] = school
    seats[:, fixed if allows_transfers else slice(None)] = 0
    years = np.arange(scenario.simulation.horizon + 1)
    return Timetable(starts.searchsorted(years, "right") - 1, zone, seats)


def for_each_school(scenario: Scenario, given: Any, usual: Any) -> np.ndarray:
    values = with_gaps(given if isinstance(given, tuple) else [given] * scenario.num_schools, 0)
    return np.where(np.isnan(values), usual, values)


def travel_costs(region: Region, terms: ChoiceSection, zone: np.ndarray) -> np.ndarray:
    """[..., M, K] for the zoned schools `zone` [..., M], which cost nothing."""
    cost = np.array(terms.transfer_cost or 0.0)
    if terms.distance_cost:
        homes, schools = np.array(region.community_coordinates), np.array(region.school_coordinates)
        north, east = np.moveaxis(homes[:, None] - schools, 2, 0)
        degrees = np.hypot(north, east * np.cos(np.radians(homes[:, :1])))
        cost = cost + terms.distance_cost * _KILOMETRES_IN_A_DEGREE * degrees
    return cost * (zone[..., None] != np.arange(len(region.quality)))


def todays_shares(scenario: Scenario) -> np.ndarray:
    """[M, K] of each community's pupils. The zone's school always has room, so its share is never zero."""
    zoned = np.eye(scenario.num_schools)[list(scenario.region.district)]
    flows = todays_flows(scenario.region) + 1e-9 * zoned if scenario.region.flows else zoned
    return flows / flows.sum(1, keepdims=True)


def fitted_flows(scenario: Scenario) -> list[tuple[int, int, float]]:
    """By a constant for each school, found by proportional fitting. Pupils live where the homes are."""
    region, choice = scenario.region, scenario.choice
    zone, pupils = np.array(region.district), fill_gaps(region).enrollment.round()
    pupils[scenario.fixed_schools] = 0
    residents = np.array(region.capacity) * pupils.sum() / sum(region.capacity)
    temperature = choice.temperature or scenario.households.temperature
    flows = np.exp(-travel_costs(region, choice, zone) / temperature)
    flows *= (for_each_school(scenario, choice.seats, np.inf) > 0) | (zone[:, None] == np.arange(len(pupils)))
    for _ in range(10_000):
        flows *= pupils / flows.sum(0).clip(1e-300)
        flows *= (residents / flows.sum(1))[:, None]
        if (misses := np.abs(flows.sum(0) - pupils)).max() < 1e-3:
            return [(int(m), int(k), float(f"{flows[m, k]:.4g}")) for m, k in np.argwhere(flows > 1e-4)]
    raise InputError(
        f"No flows give '{region.school_names[misses.argmax()]}' its enrollment, as too few pupils can reach "
        "it or leave it. Check choice.seats and the costs of choice, or give region.flows."
    )
