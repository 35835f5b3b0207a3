"""The government's instruments, which it plays as it allocates. Later stages apply their effects."""

from torchedu.economics import instruments
from torchedu.economics.blocks import Economics
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear
from torchedu.simulation.state import State, Year


def start_instruments(p: Parameters, economics: Economics, state: State) -> State:
    return state._replace(instruments={x.name: x.start(p, _seen(p, state)) for x in economics.instruments})


def intervene(now: Year) -> Year:
    p, state = now.p, now.state
    assert state.instruments is not None
    states, effects = instruments.play(
        now.economics.instruments,
        p,
        _seen(p, state),
        state.instruments,
        now.instrument_actions,
        p.budget_in(state.year),
    )
    return now._replace(state=state._replace(instruments=states), effects=effects)


def _seen(p: Parameters, state: State) -> SchoolYear:
    schools, pupils = state.schools, state.pupils
    spending = schools.funding if schools.taxes is None else schools.taxes.spending
    per_pupil = spending / schools.enrollment
    return SchoolYear(p.on_scale(schools.quality), pupils.number, per_pupil, pupils.peers, pupils.need)
