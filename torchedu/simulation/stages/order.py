"""Which stages a kind of region has, and in what order."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torchedu.economics.blocks import Economics
from torchedu.economics.parameters import Parameters
from torchedu.scenario.schema import Scenario
from torchedu.scenario.school_choice import timetable
from torchedu.simulation.stages import choose
from torchedu.simulation.stages.attend import attend, start_zones
from torchedu.simulation.stages.fund import fund, levy, start_levies
from torchedu.simulation.stages.intervene import intervene, start_instruments
from torchedu.simulation.stages.move import sort, turn_over
from torchedu.simulation.stages.teach import score, start_scores, teach
from torchedu.simulation.state import State, Year


class Stage(NamedTuple):
    play: Callable[[Year], Year]
    start: Callable[[Parameters, Economics, State], State] | None = None  # adds its own state at year 0

    def __call__(self, now: Year) -> Year:
        return self.play(now)


Stages = tuple[Stage, ...]


def stages_for(scenario: Scenario, economics: Economics) -> Stages:
    """A year runs from one budget to the next, and ends with the count of pupils that the government sees."""
    counting, scoring = Stage(attend, start_zones), Stage(score, start_scores)
    settling: Stages = Stage(sort), counting
    schooling = Stage(fund), *[Stage(levy, start_levies)] * scenario.is_aid_region, Stage(teach), scoring
    if scenario.has_choice:
        seats = timetable(scenario).seats
        admit = partial(choose.admit, rations=bool(((seats > 0) & (seats < math.inf)).any()))
        counting = Stage(choose.expect, choose.start_choice)
        settling = Stage(choose.weigh_schools), Stage(sort), Stage(admit, choose.start_choice)
        schooling = Stage(choose.fund_chosen), Stage(teach), Stage(choose.rest_if_empty), scoring
    acting = [Stage(intervene, start_instruments)] if economics.instruments else []
    if scenario.anchored:  # a real government waits for families to settle
        return *acting, *schooling, Stage(turn_over), *settling
    return *acting, *settling, *schooling, Stage(turn_over), counting
