"""Refuses funding limits that the budget cannot meet, before anything is simulated."""

import numpy as np

from torchedu.errors import FundingRuleError
from torchedu.scenario.gaps import fill_gaps
from torchedu.scenario.schema import Scenario
from torchedu.scenario.trends import trend_factors


def expected_pupils(scenario: Scenario) -> np.ndarray:
    """The region's expected pupils in each year, which no policy affects."""
    population, units = scenario.population, sum(scenario.region.capacity)
    entry, leaving = population.entry_age, population.leaving_age
    by_age = np.full(leaving + 1, sum(scenario.initial_households) / population.initial_ages)
    by_age[-1] *= population.initial_ages - leaving
    rates = np.array(population.departure_rates)
    pupils = []
    for _ in range(scenario.simulation.horizon):
        pupils.append(by_age[entry:leaving].sum())
        by_age = np.r_[0, by_age[:-2], by_age[-2:].sum()]
        departures = by_age @ rates
        by_age *= 1 - rates
        by_age[:entry] += max(min(population.inflow_ratio * departures, units - by_age.sum() - 1), 0) / entry
    zoneless = sum((scenario.region.enrollment or ())[k] or 0 for k in scenario.fixed_schools)
    return np.array(pupils) + zoneless


def check_funding_limits(scenario: Scenario) -> None:
    """A region that gives its enrollment is judged as it will be once anchored: on its real pupils."""
    government, budgets, region = scenario.government, np.array(scenario.budgets), scenario.region
    if len(scenario.exempt_schools) == scenario.num_schools:
        raise FundingRuleError("government.exempt lists every school, which leaves no budget to split.")
    if region.enrollment and region.spending and not scenario.is_set("government.budget"):
        budgets = np.full(len(budgets), sum(scenario.current_funding))
    floor, cap, cut = government.min_per_pupil, government.max_per_pupil, government.max_yearly_cut
    if floor is not None and cap is not None and floor > cap:
        raise FundingRuleError(f"government.min_per_pupil ({floor:g}) is above max_per_pupil ({cap:g}).")
    if floor is not None or cap is not None:
        pupils = fill_gaps(region).enrollment.sum() if region.enrollment else expected_pupils(scenario)
        if (trend := trend_factors(region, len(budgets))) is not None:
            pupils = pupils * np.average(trend[:-1], 1, fill_gaps(region).enrollment)
        per_pupil = budgets / np.maximum(pupils, 1)
        if floor is not None and floor > per_pupil.min() * (1 + 1e-9):
            raise FundingRuleError(
                f"government.min_per_pupil ({floor:g}) cannot be paid: in year {per_pupil.argmin()} "
                f"the budget comes to {per_pupil.min():,.6g} for each expected pupil."
            )
        if cap is not None and cap < per_pupil.max() * (1 - 1e-9):
            raise FundingRuleError(
                f"government.max_per_pupil ({cap:g}) leaves money unspent: in year {per_pupil.argmax()} "
                f"the budget comes to {per_pupil.max():,.6g} for each expected pupil."
            )
    if cut is not None:
        earlier = np.r_[sum(scenario.current_funding), budgets[:-1]]
        if (too_low := budgets < (1 - cut) * earlier * (1 - 1e-9)).any():
            year = int(too_low.argmax())
            raise FundingRuleError(
                f"government.max_yearly_cut ({cut:g}) cannot hold: the whole budget falls from "
                f"{earlier[year]:,.6g} to {budgets[year]:,.6g} in year {year}."
                + (
                    " Today's total includes the schools without a zone."
                    if year == 0 and region.schools_without_zone
                    else ""
                )
            )
