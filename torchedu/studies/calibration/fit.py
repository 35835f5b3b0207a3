"""How closely the model keeps to what was observed, under today's funding."""

from typing import NamedTuple

import numpy as np
import torch

from torchedu.policies.baseline import Baseline
from torchedu.policies.rules import todays_policy
from torchedu.scenario.gaps import with_gaps
from torchedu.scenario.loading import load_scenario
from torchedu.scenario.schema import LIMITS, FitRecord, Scenario
from torchedu.scenario.today import describe_today
from torchedu.simulation import memory
from torchedu.simulation.model import Model, year_series
from torchedu.simulation.simulators import RelaxedSimulator, for_one_job, simulate
from torchedu.studies.evaluation import affordable_episodes, evaluate

# The region's column, and the series that is matched to it.
SERIES = {"price": "prices", "enrollment": "enrollment", "income": "community_income"}
STILL_YEARS = 20
_FITTED_YEARS = 10
_MOST_SAMPLED_HOMES = 100_000


class Fit(NamedTuple):
    """One column of observations against the sampled simulator's means over episodes."""

    observed: np.ndarray
    simulated: np.ndarray
    error: float
    measure: str


def as_things_stand(scenario: Scenario, years: int, budget: float | tuple[float, ...]) -> Scenario:
    """The scenario for so many `years`, without the funding limits or the new zones of a future plan."""
    limits = {f"government.{key}": None for key in LIMITS} | {"region.changes": None}
    burn_in = min(scenario.simulation.burn_in, years - 1)
    return load_scenario(
        scenario,
        {"simulation.horizon": years, "simulation.burn_in": burn_in, "government.budget": budget, **limits},
    )


def fitted_years(scenario: Scenario) -> Scenario:
    """An unanchored region up to the last year that is fitted."""
    years = min(scenario.simulation.burn_in + _FITTED_YEARS, scenario.simulation.horizon)
    return as_things_stand(scenario, years, scenario.budgets[:years])


def observations(scenario: Scenario) -> dict[str, np.ndarray]:
    """The columns that were given, with NaN for a gap."""
    columns = {column: getattr(scenario.region, column) for column in SERIES}
    return {column: with_gaps(values, 0) for column, values in columns.items() if values is not None}


def price_spread(prices: np.ndarray) -> float:
    known = prices[~np.isnan(prices)]
    return float(known.std() if np.ptp(known) else known.mean() or 1)


def long_run_fit(scenario: Scenario, seed: int, device: str | torch.device) -> dict[str, Fit]:
    """An unanchored region's means over the fitted years."""
    series = _series(fitted_years(scenario), affordable_episodes(scenario), seed, device)
    means = {
        name: series[name][scenario.simulation.burn_in :].mean(0, keepdims=True) for name in SERIES.values()
    }
    return {
        column: _fit(column, values, means[SERIES[column]])
        for column, values in observations(scenario).items()
    }


def checks_by_sampling(scenario: Scenario, episodes: int | None) -> bool:
    """In a large region that takes long, and shows little but the chance in its smallest places."""
    return episodes is not None or sum(scenario.region.capacity) <= _MOST_SAMPLED_HOMES


def stillness(
    scenario: Scenario, seed: int, device: str | torch.device, episodes: int | None = None
) -> dict[str, Fit]:
    """An anchored region in the worst of its first twenty years."""
    today, (lowest, span) = describe_today(scenario), scenario.region.score_scale
    budget = sum(scenario.current_funding) or float(today.spending @ np.array(scenario.region.enrollment))
    steady = load_scenario(scenario, {"region.enrollment_trend": None})
    scenario = as_things_stand(steady, STILL_YEARS, budget)
    if checks_by_sampling(scenario, episodes):
        # Enough episodes for chance to move the communities' means by a few tenths of a percent.
        enough = max(round(3e5 * np.mean(1 / np.array(scenario.region.capacity))), 4)
        enough = min(enough, memory.rows_within(3e7, sum(scenario.region.capacity), 2000))
        series = _series(scenario, episodes or enough, seed, device)
    else:
        series = _expected_series(scenario, device)
    fits = {"score": _fit("score", lowest + span * today.quality, lowest + span * series["quality"])}
    if not scenario.region.has_scores:
        del fits["score"]
    if scenario.has_tax_rates:  # today's rate, which every episode has in year 0
        rates = series["tax_rate"]
        fits["tax_rate"] = _fit("tax_rate", np.where(rates[0] > 1e-6, rates[0], np.nan), rates)
    return fits | {
        column: _fit(column, values, series[SERIES[column]])
        for column, values in observations(scenario).items()
    }


def gaps(column: str, observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Each place's error: in points for scores, over their spread for prices, and otherwise relative."""
    if column in ("score", "price"):
        return np.abs(simulated - observed) / (1 if column == "score" else price_spread(observed))
    return np.abs(simulated / observed - 1)


def place_names(scenario: Scenario, column: str) -> tuple[str, ...]:
    return (
        scenario.region.school_names
        if column in ("score", "enrollment", "tax_rate")
        else scenario.region.community_names
    )


def record(scenario: Scenario, column: str, fit: Fit) -> FitRecord:
    errors = gaps(column, fit.observed, fit.simulated)
    worst = int(np.nanargmax(errors))
    name = place_names(scenario, column)[worst]
    return FitRecord(measure=fit.measure, error=fit.error, worst_name=name, worst_error=float(errors[worst]))


def format_error(column: str, error: float) -> str:
    return f"{error:.2g}" if column == "score" else f"{error:.1%}"


def _series(
    scenario: Scenario, episodes: int, seed: int, device: str | torch.device
) -> dict[str, np.ndarray]:
    rule = todays_policy(scenario)
    series = evaluate(scenario, [rule], episodes, seed, device=device, keep_series=True, gain=False).series[
        rule
    ]
    return {name: values.mean(0, dtype=float) for name, values in series.items()}


@torch.no_grad()
def _expected_series(scenario: Scenario, device: str | torch.device) -> dict[str, np.ndarray]:
    model, policy = Baseline.of(for_one_job(Model.build(scenario, device, torch.float64)).central())
    years = [year_series(model, year) for year in simulate(RelaxedSimulator(model), policy)]
    return {name: torch.cat([year[name] for year in years]).cpu().numpy() for name in years[0]}


def _fit(column: str, observed: np.ndarray, simulated: np.ndarray) -> Fit:
    """The worst of the years of `simulated` [years, n]."""
    if column == "price":  # the model explains differences, and not the level
        simulated = simulated + np.nanmean(observed - simulated, 1, keepdims=True)
    errors = gaps(column, observed, simulated)
    if column in ("score", "price"):
        measure = "RMS error in points" if column == "score" else "RMS error over their standard deviation"
        yearly = np.sqrt(np.nanmean(errors**2, 1))
    else:
        measure, yearly = "median error", np.nanmedian(errors, 1)
    return Fit(observed, simulated[yearly.argmax()], float(yearly.max()), measure)
