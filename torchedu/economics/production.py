"""How money and classmates make a school's quality."""

import math
from typing import NamedTuple

from torch import Tensor

from torchedu.economics.parameters import Parameters


class SchoolYear(NamedTuple):
    """The schools in one year, as production and the objective see them.

    Every tensor is [..., B, K]. `lookahead` adds leading dimensions, so reduce over dimension -1.

    Attributes:
        quality: r. Production sees the inherited quality, and the objective the new one.
        pupils: N. For production an empty school keeps its last number; for the objective it has none.
        per_pupil: h, its spending over N. In an aid region that includes its own levy.
        peers: S, its pupils' mean ability.
        need: its share of pupils in poverty, or None in a region that gives none.
    """

    quality: Tensor
    pupils: Tensor
    per_pupil: Tensor
    peers: Tensor
    need: Tensor | None


def default_production(p: Parameters, schools: SchoolYear) -> Tensor:
    """The quality that each school would reach if this year lasted.

    In an anchored region it is r0 + m ln(h / h0) / ln 1.1 + w (S - S0), where h0 is the cost of today's
    standard. Otherwise it is (1 - w) min(1, sqrt(h / saturation)) + w S.

    Args:
        p: the regions' `Parameters`.
        schools: this year's schools, with the quality that they inherited.

    Returns:
        The target quality [..., B, K].
    """
    # Both slopes are infinite at zero money; the clamps take the gradient there as zero.
    if p.scenario.anchored:
        usual = p.usual_spending * standard_cost(p, schools.pupils)
        money = p.money_effect * (schools.per_pupil / usual).clamp_min(1e-30).log() / math.log(1.1)
        return p.initial_quality + money + p.peer_weight * (schools.peers - p.usual_peers)
    investment = (schools.per_pupil / p.saturation_spending).clamp(1e-30, 1).sqrt()
    return investment.lerp(schools.peers, p.peer_weight)


def standard_cost(p: Parameters, pupils: Tensor) -> Tensor:
    """(N / N0)^(a - 1): a pupil's cost against today's. When pupils leave, most of a school's costs stay."""
    return (pupils / p.usual_enrollment) ** (p.marginal_cost - 1)


def adjust(p: Parameters, quality: Tensor, target: Tensor) -> Tensor:
    """r' = (1 - delta) r + delta target."""
    return within_scale(p, quality.lerp(target, p.adjustment_rate))


def within_scale(p: Parameters, quality: Tensor) -> Tensor:
    """A floor would make a cut to the weakest school free, so only the released tasks keep theirs."""
    if p.quality_range is None:
        return quality
    return quality.clamp(None if p.straight_below else p.quality_range[0], p.quality_range[1])
