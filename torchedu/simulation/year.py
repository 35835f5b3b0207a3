"""The year. Every engine runs this one, and it is a pure function of the state."""

import torch
from torch import Tensor

from torchedu.economics.census import NOBODY, Group, at_school, enrolled, group, summarise
from torchedu.economics.local_taxes import todays_taxes
from torchedu.economics.outcome import Outcome, Payments, Schools
from torchedu.economics.parameters import Parameters
from torchedu.economics.welfare import counted_pupils
from torchedu.simulation.control_variates import CONTROL_VARIATES
from torchedu.simulation.engines.relaxed import as_masses
from torchedu.simulation.inversion import todays_steady_state
from torchedu.simulation.model import Model
from torchedu.simulation.stages.attend import counted
from torchedu.simulation.stages.choose import expected, todays_attendance
from torchedu.simulation.stages.fund import levy
from torchedu.simulation.state import Engine, Imaginary, State, Year


def year(model: Model, engine: Engine, state: State, action: Tensor | Payments) -> tuple[State, Outcome]:
    """The next state and the year's outcome, under budget shares [B, K] or `Payments`.

    The control variates follow the year and change nothing in it. Only those that `state` carries are run.
    """
    now = Year(model.parameters_with(state.drawn), model.economics, engine, action, state)
    for stage in model.stages:
        now = stage(now)
    controls = {name: CONTROL_VARIATES[name](now, last.quality) for name, last in state.controls.items()}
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
    totals = summarise(p, census)
    pupils, attendance = enrolled(p, totals), None
    if p.choice is not None:
        life = p.scenario.population
        cohorts = (as_masses(p, households) if masses is None else masses)[:, life.entry_age : -1]
        # Entrants who have yet to choose go last, in the place of the cohort that is about to be dropped.
        attendance = todays_attendance(p, cohorts.roll(-(steady is None), 1))
        pupils = group(summarise(p, at_school(attendance.cohorts.sum(1), p.zoneless.fixed_pupils, None)))
    schools = _first_schools(p, pupils)
    mean = (schools.quality * schools.enrollment).sum(1) / schools.enrollment.sum(1)
    controls = {"pooled": Imaginary(mean[:, None], mean[:, None].clone())}
    if model.task is not None:
        controls["shadow"] = Imaginary(schools.quality.clone(), torch.zeros_like(mean))
    state = State(
        year=torch.zeros_like(key),
        schools=schools,
        census=census,
        totals=totals,
        prices=prices.clone(),
        vacancies=torch.zeros_like(prices) if steady is None else steady.vacancies().to(prices),
        residual=prices.new_zeros(rows),
        iterations=torch.zeros_like(key),
        arrivals=prices.new_zeros(rows) if households is None else torch.zeros_like(key),
        households=households,
        masses=masses,
        key=key,
        drawn=drawn,
        controls=controls,
        attendance=attendance,
    )
    if attendance is not None and steady is None:
        state = expected(p, model.economics, state)
    else:
        state = counted(p, state, attendance and (attendance.cohorts[:, 0], attendance.cohorts[:, 1:].sum(1)))
    schools = schools._replace(counted=counted_pupils(p, state.pupils, schools.enrollment)[1])
    taxes = todays_taxes(p, rows) if levy in model.stages else None
    return state._replace(schools=schools._replace(taxes=taxes))


def _first_schools(p: Parameters, pupils: Group) -> Schools:
    enrollment = torch.where(pupils.number > NOBODY, pupils.number, 1)
    quality, funding = (x.expand_as(enrollment).clone() for x in (p.initial_quality, p.initial_funding))
    return Schools(
        quality=quality,
        enrollment=enrollment,
        peers=torch.where(pupils.number > NOBODY, pupils.mean_ability(), p.mean_ability),
        allocation=funding / funding.sum(1, keepdim=True).clamp_min(1e-30),
        funding=funding,
        first_enrollment=enrollment.clone(),
        need=None if p.need is None else p.need.expand_as(enrollment).clone(),
        rolls=None if p.rolls is None else torch.ones_like(enrollment),
        taxes=None,
        counted=enrollment,
        last_quality=quality.clone(),
    )
