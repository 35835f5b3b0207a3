"""What the money buys, and what the government makes of that."""

from torchedu.economics.blocks import Economics
from torchedu.economics.census import pupils_by_trait
from torchedu.economics.instruments import plus
from torchedu.economics.outcome import Outcome
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear, adjust
from torchedu.economics.welfare import access_by_quartile, counted_pupils
from torchedu.simulation.state import State, Year


def teach(now: Year) -> Year:
    pupils, quality, enrollment = now.state.pupils, now.schools.quality, now.schools.enrollment
    inputs = SchoolYear(quality, enrollment, now.spending / enrollment, pupils.peers, pupils.need)
    taught = adjust(now.p, quality, plus(now.economics.production(now.p, inputs), now.effects.quality))
    schools = now.schools._replace(
        quality=taught, last_quality=quality, peers=pupils.peers, need=pupils.need, rolls=pupils.trend
    )
    return now._replace(inputs=inputs, schools=schools)


def start_scores(p: Parameters, economics: Economics, state: State) -> State:
    _, counted = counted_pupils(p, state.pupils, state.schools.enrollment)
    return state._replace(schools=state.schools._replace(counted=counted))


def score(now: Year) -> Year:
    """The year's outcome, whose reward is the welfare less any penalties."""
    p, state, government = now.p, now.state, now.p.scenario.government
    everyone, counted = counted_pupils(p, state.pupils, now.schools.enrollment)
    schools = now.schools._replace(counted=counted)
    welfare = now.economics.objective(p, now.inputs._replace(quality=schools.quality, pupils=counted))
    figures = welfare, welfare, now.churn, now.rules_conflict
    outcome = Outcome(*figures, schools, state.sorting(), state.drawn, state.pupils, state.attendance)
    if state.instruments is not None:
        outcome = outcome._replace(instruments=state.instruments, instrument_cost=now.effects.cost)
    reward = welfare
    if government.stability_penalty:
        moved = schools.allocation - state.schools.allocation
        reward = reward - government.stability_penalty * moved.square().sum(1)
    if government.access_gap_penalty:
        by_income = pupils_by_trait(p, state.census, state.pupils)[..., : len(p.income)]
        access = access_by_quartile(p, schools.quality, by_income)
        reward = reward - government.access_gap_penalty * (access[:, -1] - access[:, 0]).abs()
    if now.economics.penalty is not None:
        reward = reward - now.economics.penalty(p, outcome)
    state, outcome = state._replace(schools=schools), outcome._replace(reward=reward)
    return now._replace(state=state, outcome=outcome, everyone=everyone)
