"""The census: households counted by stage, community and trait.

Every engine produces it, and schools, observations and metrics need nothing else. It is a tensor
[B, 3, M, Y + E]: the last dimension counts each household once by income and once more by ability. Its
`totals` [B, 3, M, 4] are the four sums of a `Group`, which is all that most of a year needs.
"""

from typing import NamedTuple

from torch import Tensor

from torchedu.economics.demography import CONTINUING, ENTRANTS
from torchedu.economics.outcome import Pupils
from torchedu.economics.parameters import Parameters
from torchedu.support.devices import exact_product

# Fewer households than this are none at all; the relaxed model's masses are never exactly zero.
NOBODY = 1e-6
FEWEST_PUPILS = 0.5  # of a school that is in use; those who choose a school come in fractions


class Group(NamedTuple):
    """Some households in each place: their number, and sums of relative income, ability and poverty."""

    number: Tensor
    income: Tensor
    ability: Tensor
    poor: Tensor

    def mean_income(self) -> Tensor:
        """Over the mean of the household types; zero where there is nobody."""
        return self.income / self.number.clamp_min(NOBODY)

    def mean_ability(self) -> Tensor:
        return self.ability / self.number.clamp_min(NOBODY)

    def poor_share(self) -> Tensor:
        return self.poor / self.number.clamp_min(NOBODY)


def summarise(p: Parameters, counts: Tensor) -> Tensor:
    """The totals [..., 4] of census rows [..., Y + E]."""
    return exact_product(counts, p.trait_values.T)


def group(totals: Tensor) -> Group:
    return Group(*totals.unbind(-1))


def all_stages(totals: Tensor) -> Tensor:
    """[B, M, 4]. Additions this small stay on one thread, and leave the other cores to the fused loops."""
    not_enrolled, continuing, entrants = totals.unbind(1)
    return not_enrolled + continuing + entrants


def by_school(p: Parameters, values: Tensor) -> Tensor:
    """The sums [B, K, n] of `values` [B, M, n] over each school's communities."""
    totals = values.new_zeros(values.shape[0], p.initial_quality.shape[1], values.shape[2])
    index = p.district.as_strided(values.shape, (0, 1, 0))  # [M], repeated over the other two dimensions
    return totals.scatter_add_(1, index, values)


def pupils_by_school(p: Parameters, census: Tensor, trend: Tensor | None = None) -> Tensor:
    """[B, K, Y + E] if everyone attends their zone's. `trend` [B, K] are the enrollment trend's factors."""
    return at_school(_in_zone(p, census), p.zoneless.fixed_pupils, trend)


def pupils_by_trait(p: Parameters, census: Tensor, pupils: Pupils) -> Tensor:
    """[B, K, Y + E] with or without school choice."""
    return pupils_by_school(p, census, pupils.trend) if pupils.by_trait is None else pupils.by_trait


def enrolled(p: Parameters, totals: Tensor, trend: Tensor | None = None) -> Group:
    """Each school's pupils, [B, K], if everyone attends their zone's."""
    return group(at_school(_in_zone(p, totals), p.zoneless.fixed_totals, trend))


def _in_zone(p: Parameters, counts: Tensor) -> Tensor:
    return by_school(p, counts[:, CONTINUING : ENTRANTS + 1].sum(1))


def at_school(pupils: Tensor, fixed: Tensor | None, trend: Tensor | None) -> Tensor:
    pupils = pupils if fixed is None else pupils + fixed
    return pupils if trend is None else pupils * trend[..., None]


def vacant_units(p: Parameters, totals: Tensor) -> Tensor:
    """[B, M]."""
    return p.capacity - totals[..., 0].sum(1)
