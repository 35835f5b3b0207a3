"""The two stages in which an engine moves households."""

from torchedu.economics.outcome import Sorting
from torchedu.simulation.state import Year

_HOUSED = (*Sorting._fields, "households", "masses", "entrants")  # what an engine's sort gives


def sort(now: Year) -> Year:
    """Entrants and in-migrants choose homes, at the prices that clear the market."""
    state = now.state
    tastes = now.economics.tastes_at(now.p, state.schools, now.effects.tastes)
    tastes = tastes if now.access is None else tastes._replace(entrant=tastes.entrant + now.access)
    moved = now.engine.sort(now.p, state, tastes)
    # A sampled engine cuts every gradient, so only its own parts are taken from it.
    return now._replace(state=state._replace(**{name: getattr(moved, name) for name in _HOUSED}))


def turn_over(now: Year) -> Year:
    return now._replace(state=now.engine.turn_over(now.p, now.state._replace(year=now.state.year + 1)))
