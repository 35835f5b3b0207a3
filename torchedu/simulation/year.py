"""The year. Every engine runs this one, and it is a pure function of the state."""

import torch
from torch import Tensor

from torchedu.economics.census import summarise
from torchedu.economics.outcome import Outcome, Payments
from torchedu.economics.schools import initial_schools, update_schools
from torchedu.economics.shadow import shadow_year
from torchedu.simulation.inversion import todays_steady_state
from torchedu.simulation.model import Model
from torchedu.simulation.state import Engine, State, TaskMemory


def year(model: Model, engine: Engine, state: State, action: Tensor | Payments) -> tuple[State, Outcome]:
    """The next state and the year's outcome, under budget shares [B, K] or `Payments`.

    A year has three parts: families sort into homes, schools teach, and the population turns over. The
    paper's government allocates before families sort, so its year starts with the sorting. A real government
    counts its pupils first, so in an anchored region next year's sorting is done at the end of this one.
    """
    p, economics = model.parameters_with(state.drawn), model.economics
    if not p.scenario.anchored:
        state = engine.sort(p, state, economics.tastes_at(p, state.schools))
    outcome = update_schools(p, economics, state.schools, state.sorting(), action, state.year, state.drawn)
    if state.of_task is not None:
        shadow = shadow_year(p, economics, state.of_task.shadow_quality, outcome.schools, state.year)
        state = state._replace(of_task=TaskMemory(state.schools.quality, *shadow))
    state = engine.turn_over(p, state._replace(year=state.year + 1, schools=outcome.schools))
    if p.scenario.anchored:
        state = engine.sort(p, state, economics.tastes_at(p, state.schools))
    return state, outcome


def first_year(model: Model, engine: Engine, key: Tensor, drawn: dict[str, Tensor]) -> State:
    """The state at year 0 of the episodes `key` [B], which have `drawn` their parameters."""
    p = model.parameters_with(drawn)
    census, households, masses = engine.populate(p, key)
    prices = p.price_floor.detach().expand(len(key), model.num_communities).clone()
    vacancies = torch.zeros_like(prices)
    if p.scenario.anchored:
        prices = p.usual_prices.expand_as(prices).clone()
        vacancies += todays_steady_state(model.today(p), model.economics, len(key)).vacancies()
    totals = summarise(p, census)
    schools, memory = initial_schools(p, census, totals), None
    if model.task is not None:
        memory = TaskMemory(schools.quality.clone(), schools.quality.clone(), prices.new_zeros(len(key)))
    return State(
        year=torch.zeros_like(key),
        schools=schools,
        census=census,
        totals=totals,
        prices=prices,
        vacancies=vacancies,
        residual=prices.new_zeros(len(key)),
        iterations=torch.zeros_like(key),
        arrivals=prices.new_zeros(len(key)) if households is None else torch.zeros_like(key),
        households=households,
        masses=masses,
        key=key,
        drawn=drawn,
        of_task=memory,
    )
