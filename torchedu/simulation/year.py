"""The year. Every engine runs this one, and it is a pure function of the state."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchedu.economics.census import summarise
from torchedu.economics.outcome import Outcome, Payments
from torchedu.simulation.control_variates import CONTROL_VARIATES, first_controls
from torchedu.simulation.inversion import todays_steady_state
from torchedu.simulation.model import Model
from torchedu.simulation.state import Engine, State, Year


def year(
    model: Model,
    engine: Engine,
    state: State,
    action: Tensor | Payments,
    instruments: Mapping[str, Tensor] | None = None,
) -> tuple[State, Outcome]:
    """The next state and the year's outcome, under budget shares [B, K] or `Payments`.

    The control variates follow the year and change nothing in it. Only those that `state` carries are run.
    """
    now = Year(model.parameters_with(state.drawn), model.economics, engine, action, state, instruments or {})
    for stage in model.stages:
        now = stage(now)
    controls = {name: CONTROL_VARIATES[name](now, last) for name, last in state.controls.items()}
    schools = now.outcome.schools
    if "pooled" in controls:
        schools = schools._replace(pooled_quality=controls["pooled"].quality[:, 0])
    return now.state._replace(controls=controls), now.outcome._replace(schools=schools)


def first_year(model: Model, engine: Engine, key: Tensor, drawn: dict[str, Tensor]) -> State:
    """The state at year 0 of the episodes `key` [B], which have `drawn` their parameters."""
    p, today, rows = model.parameters_with(drawn), model.today(drawn), len(key)
    steady = todays_steady_state(today, model.economics, rows) if p.scenario.anchored else None
    census, households, masses = engine.populate(today, steady, key)
    prices = (p.price_floor.detach() if steady is None else p.usual_prices).expand(rows, len(p.district))
    later: Any = None
    state = State(
        year=torch.zeros_like(key),
        schools=later,
        census=census,
        totals=summarise(p, census),
        prices=prices.clone(),
        vacancies=torch.zeros_like(prices) if steady is None else steady.vacancies().to(prices),
        residual=prices.new_zeros(rows),
        iterations=torch.zeros_like(key),
        arrivals=prices.new_zeros(rows) if households is None else torch.zeros_like(key),
        households=households,
        masses=masses,
        key=key,
        drawn=drawn,
        controls={},
    )
    # Year 0 is where an earlier year would have ended, so the last stage is the first to start its state.
    for start in dict.fromkeys(stage.start for stage in reversed(model.stages) if stage.start):
        state = start(p, model.economics, state)
    return state._replace(controls=first_controls(state, has_shadow=model.task is not None))
