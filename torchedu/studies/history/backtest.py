"""Tests the anchored model against a region's own history."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch

from torchedu.errors import DataWarning, InputError, listed
from torchedu.scenario.loading import ScenarioSource, as_scenario, load_scenario
from torchedu.scenario.places import LOWEST_QUALITY, History
from torchedu.scenario.schema import Scenario
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation
from torchedu.simulation.placement import device_for_small_job
from torchedu.simulation.simulators import RelaxedSimulator, simulate
from torchedu.studies.calibration.anchor import solve_anchor
from torchedu.studies.calibration.fit import as_things_stand
from torchedu.studies.history.accounts import PastAccounts
from torchedu.studies.history.aid_backtest import MoneyForecasts, forecast_money


class Backtest(NamedTuple):
    """What `backtest` found. Errors of scores are in the scores' units.

    Attributes:
        start: the last year that the model saw.
        end: the year that it forecast.
        rmse: for each forecast, its error against that year's mean, weighted by that year's pupils. "model"
            is the anchored model; "no_change" the scores of `start`; "without_money" the model with a money
            effect of zero; and "paper_rule" the paper's quality rule on money alone.
        forecasts: each one's score for every school. This and `rmse` are empty in a table without scores.
    """

    start: int
    end: int
    rmse: dict[str, float]
    forecasts: dict[str, np.ndarray]


class AidBacktest(Backtest):
    """A `Backtest` of a region with several years of aid.

    Attributes:
        money: "spending", "levy" and, if the table has one, "tax_base", to its `MoneyForecasts`.
    """

    money: dict[str, MoneyForecasts]


def backtest(scenario: ScenarioSource, start: int, *, device: str | torch.device = "auto") -> Backtest:
    """Anchor on the years up to `start`, replay the real money after it, and score the last year.

    Nothing after `start` but spending reaches the forecast of scores. The model runs on the relaxed simulator
    at its central parameters.

    Args:
        scenario: one whose schools table has `year`, `enrollment` and `spending`.
        start: the last year that the model may see.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.

    Returns:
        The forecasts of scores and their errors. With several years of aid it also has `money`: forecasts of
        spending, levies and the tax base, from the real aid and pupils alone.

    Raises:
        InputError: if the table has no history, or `start` is not one of its years before the last.
    """
    device = device_for_small_job(device)
    scenario = as_scenario(scenario)
    history, accounts = _checked_history(scenario, start), PastAccounts.of(scenario)
    if accounts is None:
        return _of_scores(scenario, history, start, device)
    has_scores = any(history.quality[history.years.index(start)]) and any(history.quality[-1])
    scores = (
        _of_scores(scenario, history, start, device) if has_scores else (start, history.years[-1], {}, {})
    )
    result = AidBacktest(*scores)
    past = _as_of(scenario, history, history.years.index(start) + 1, with_aid=True)
    result.money = forecast_money(past, accounts, start, device)
    return result


def _of_scores(scenario: Scenario, history: History, start: int, device: str | torch.device) -> Backtest:
    _require_replayable(scenario, history, start)
    assert history.enrollment is not None
    region = scenario.region
    seen = history.years.index(start) + 1
    spending, (lowest, span) = _later_spending(history, start), region.score_scale
    past = _as_of(scenario, history, seen)
    pupils = np.array(past.region.enrollment)
    past = as_things_stand(past, len(spending), tuple(spending @ pupils))
    model = Model.build(solve_anchor(past, device), device, torch.float64).central()

    forecasts = {
        "model": _replay(model, spending),
        "no_change": np.array(past.region.quality),
        "without_money": _replay(model.with_parameters(money_effect=torch.zeros(())), spending),
        "paper_rule": _paper_rule(past, spending),
    }
    actual = np.array(history.quality[-1], dtype=float)
    weights = np.array(history.enrollment[-1], dtype=float)
    scored = ~np.isnan(actual + weights)
    rmse = {}
    for name, forecast in forecasts.items():
        error = (forecast - actual)[scored]
        error -= np.average(error, weights=weights[scored])
        rmse[name] = abs(span) * float(np.sqrt(np.average(error**2, weights=weights[scored])))
    return Backtest(
        start, history.years[-1], rmse, {name: lowest + span * f for name, f in forecasts.items()}
    )


def _later_spending(history: History, start: int) -> np.ndarray:
    """[years, K] for each year after `start`. One that the table skips is interpolated."""
    given, later = np.array(history.years), np.arange(start + 1, history.years[-1] + 1)
    if skipped := sorted(set(later.tolist()) - set(history.years)):
        message = (
            f"The table has no rows for {', '.join(map(str, skipped))}, so spending is interpolated there."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    places = np.array(history.spending, dtype=float).T
    return np.array([np.interp(later, given[~np.isnan(x)], x[~np.isnan(x)]) for x in places]).T


def _checked_history(scenario: Scenario, start: int) -> History:
    history = scenario.region.history
    if scenario.has_choice:
        raise InputError("A back-test has no flows for earlier years, so it cannot replay school choice.")
    if history is None or history.spending is None or history.enrollment is None:
        raise InputError(
            "A back-test needs a schools table with several years: `year`, `enrollment` and `spending`."
        )
    years = history.years
    if start not in years[:-1]:
        raise InputError(
            f"The year to start from should be one of {', '.join(map(str, years[:-1]))} (got {start})."
        )
    return history


def _require_replayable(scenario: Scenario, history: History, start: int) -> None:
    years = history.years
    first = years.index(start)
    needed = [
        ("score", first, history.quality),
        *(("spending", i, history.spending or ()) for i in range(first + 1, len(years))),
    ]
    for column, index, rows in needed:
        if gaps := [
            name
            for name, value in zip(scenario.region.school_names, rows[index], strict=True)
            if value is None
        ]:
            raise InputError(
                f"There is no {column} for {listed(gaps)} in {years[index]}. Give it, or use region.exclude."
            )


def _as_of(scenario: Scenario, history: History, seen: int, with_aid: bool = False) -> Scenario:
    """The scenario as its first `seen` years would give it, with nothing of a later anchor."""
    columns = {name: rows[:seen] for name, rows in history.columns().items()}
    sections: dict[str, Any] = scenario.model_dump(exclude_none=True)
    sections["region"] |= {name: rows[-1] for name, rows in columns.items()}
    sections["region"] |= {"history": {"years": history.years[:seen], **columns}, "shares": {}, "table": {}}
    # Real figures are replayed, so a trend has no part to play, and aid has none in a replay of spending.
    kept = columns.keys() if with_aid else ()
    sections["region"] |= {
        name: None for name in ("aid", "tax_base", "levy", "enrollment_trend") if name not in kept
    }
    if with_aid:  # later scores are not to reach the model, and a gap in the first year has to be filled
        sections["region"]["quality"] = [
            0.5 if score is None else score for score in history.quality[seen - 1]
        ]
    if scenario.anchor:
        sections["region"]["capacity"] = [max(round(weight), 1) for weight in scenario.anchor.split]
        del sections["anchor"], sections["households"]["mean_income"]
    for name in ("quality_preference", "moving_cost"):
        if scenario.solves(name) or not scenario.is_set(f"households.{name}"):
            del sections["households"][name]
    kept_keys = {"inequality_aversion", "pass_through", "base_elasticity", "tax_relief"}
    sections["government"] = scenario.government.model_dump(include=kept_keys)
    return load_scenario(Scenario.model_validate(sections | {"uncertainty": {}}))


@torch.no_grad()
def _replay(model: Model, spending: np.ndarray) -> np.ndarray:
    per_pupil = model.amenity.new_tensor(spending)

    def as_it_was(observation: Observation) -> torch.Tensor:
        funding = observation["enrollment"] * per_pupil[observation["year"][:, 0].long()]
        return funding / funding.sum(1, keepdim=True)

    *_, last = simulate(RelaxedSimulator(model), as_it_was)
    return model.parameters.on_scale(last.schools.quality)[0].cpu().numpy()


def _paper_rule(past: Scenario, spending: np.ndarray) -> np.ndarray:
    """r tends to sqrt(h / saturation), at the saturation that keeps the first year's mean score."""
    quality, pupils = np.array(past.region.quality), np.array(past.region.enrollment)
    root = np.sqrt(np.array(past.current_funding) / pupils)
    scale = np.average(quality, weights=pupils) / np.average(root, weights=pupils)
    rate = past.schools.adjustment_rate
    for per_pupil in spending:
        quality = (1 - rate) * quality + rate * np.clip(scale * np.sqrt(per_pupil), LOWEST_QUALITY, 1)
    return quality
