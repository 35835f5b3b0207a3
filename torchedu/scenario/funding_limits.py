"""Refuses funding rules that the budget cannot meet, before anything is simulated."""

import numpy as np

from torchedu.errors import FundingRuleError
from torchedu.scenario.schema import Scenario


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
    return np.array(pupils)


def check_funding_rules(scenario: Scenario) -> None:
    government, budgets = scenario.government, np.array(scenario.budgets)
    floor, cap, cut = government.min_per_pupil, government.max_per_pupil, government.max_yearly_cut
    if floor is not None and cap is not None and floor > cap:
        raise FundingRuleError(f"government.min_per_pupil ({floor:g}) is above max_per_pupil ({cap:g}).")
    if floor is not None or cap is not None:
        per_pupil = budgets / np.maximum(expected_pupils(scenario), 1)
        if floor is not None and floor > per_pupil.min():
            raise FundingRuleError(
                f"government.min_per_pupil ({floor:g}) cannot be paid: in year {per_pupil.argmin()} "
                f"the budget comes to {per_pupil.min():,.6g} for each expected pupil."
            )
        if cap is not None and cap < per_pupil.max():
            raise FundingRuleError(
                f"government.max_per_pupil ({cap:g}) leaves money unspent: in year {per_pupil.argmax()} "
                f"the budget comes to {per_pupil.max():,.6g} for each expected pupil."
            )
    if cut is not None:
        earlier = np.r_[sum(scenario.current_funding), budgets[:-1]]
        for year in np.flatnonzero(budgets < (1 - cut) * earlier * (1 - 1e-9)):
            raise FundingRuleError(
                f"government.max_yearly_cut ({cut:g}) cannot hold: the whole budget falls from "
                f"{earlier[year]:,.6g} to {budgets[year]:,.6g} in year {year}."
            )
