"""The government posts some of the strong teachers. Every number here is an assumption."""

from typing import ClassVar

from torch import Tensor

from torchedu.economics.instruments import Effects, Instrument, Parts
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear
from torchedu.errors import InputError

_REACH = 2  # an action of 1 multiplies a school's odds of a posted teacher by e to this power


class Teachers(Instrument):
    """Its state has "strong", as shares of the region's teachers, and "strength", as shares of a school's."""

    name = "teachers"
    parameters: ClassVar = {
        "share": 0.25,
        "rotation": 0.1,
        "mobility": 0.08,
        "preference": 4.0,
        "effect": 0.2,
    }

    def start(self, p: Parameters, schools: SchoolYear) -> Parts:
        """Where the zero action would hold them. In an anchored region, that is what today's scores have."""
        self._check(p)
        own, posts = p.instruments[self.name], _posts(schools)
        moving = own["mobility"] / (own["rotation"] + own["mobility"]).clamp_min(1e-12)
        strong = own["share"] * posts.lerp(_drawn(posts, own["preference"] * schools.peers), moving)
        state = {"strong": strong, "strength": (strong / posts).clamp_max(1)}
        return state | {"today": state["strength"]} if p.scenario.anchored else state

    def step(self, p: Parameters, schools: SchoolYear, state: Parts, action: Tensor) -> tuple[Parts, Effects]:
        own, posts = p.instruments[self.name], _posts(schools)
        wanted = _drawn(posts, own["preference"] * schools.peers)
        open_posts = p.scored(posts)  # an exempt school gets its share, whatever the action
        sent = posts - open_posts + open_posts.sum(1, keepdim=True) * _drawn(open_posts, _REACH * action)
        arriving = own["share"] * (own["rotation"] * sent + own["mobility"] * wanted)
        strong = (1 - own["rotation"] - own["mobility"]) * state["strong"] + arriving
        strength = (strong / posts).clamp_max(1)
        quality = own["effect"] * (strength - state.get("today", own["share"]))
        return state | {"strong": strong, "strength": strength}, Effects(quality=quality)

    def _check(self, p: Parameters) -> None:
        if p.scenario.is_aid_region:
            raise InputError(
                "The instrument 'teachers' is for the schools of one employer. A state pays aid, and does "
                "not post its districts' teachers, so remove instruments.teachers from this aid region."
            )
        values, ranges = self.parameters | p.scenario.instruments.get(self.name, {}), p.scenario.uncertainty
        for end in (0, 1):
            at = {key: ranges.get(f"instruments.teachers.{key}", (x, x))[end] for key, x in values.items()}
            if not (0 <= at["share"] <= 1 and 0 <= at["rotation"] <= at["rotation"] + at["mobility"] <= 1):
                raise InputError(
                    "The instrument 'teachers': share, rotation, mobility and the sum of those last two "
                    f"should each lie from 0 to 1 (got {at})."
                )


def _posts(schools: SchoolYear) -> Tensor:
    pupils = schools.pupils.clamp_min(1e-6)
    return pupils / pupils.sum(1, keepdim=True)


def _drawn(posts: Tensor, appeal: Tensor) -> Tensor:
    return (posts.clamp_min(1e-30).log() + appeal).softmax(1)
