"""What households make of each community."""

from typing import NamedTuple

from torch import Tensor

from torchedu.economics.parameters import Parameters
from torchedu.scenario.schema import Scenario


class Tastes(NamedTuple):
    """Utilities before prices and the cost of moving. A dimension that makes no difference may have size 1.

    Attributes:
        entrant: [B, M, Z, Y] of living in each community, by parental education and income, for a household
            whose child is starting school.
        in_migrant: [B, M, Y] the same for a household that is new to the region.
        price_sensitivity: [B, Y] the utility that a mover gives up for each unit of price. Positive.
    """

    entrant: Tensor
    in_migrant: Tensor
    price_sensitivity: Tensor

    @staticmethod
    def shapes(p: Parameters, rows: int) -> tuple[tuple[int, ...], ...]:
        m, z, y = len(p.district), len(p.education), len(p.income)
        return (rows, m, z, y), (rows, m, y), (rows, y)


def default_tastes(p: Parameters, quality: Tensor) -> Tastes:
    """The paper's tastes: u = alpha (1 + xi z) r + eta (Q + gamma x).

    Args:
        p: the regions' `Parameters`.
        quality: [B, K] r, each school's quality.

    Returns:
        The utilities of entrants and in-migrants, and their sensitivity to prices.
    """
    amenity = (p.amenity_weight * p.amenity)[..., None]
    if len(p.income_score) > 1:
        amenity = amenity + (p.amenity_weight * p.amenity_gradient)[..., None] * p.income_score
    preference = p.quality_preference * (1 + p.education_gradient * p.education)
    school = quality.index_select(1, p.district)[..., None] * preference[:, None]
    return Tastes(school[..., None] + amenity[:, :, None], amenity, p.price_sensitivity / p.income)


def largest_logit_gap(scenario: Scenario) -> float:
    """The most by which `default_tastes` can set two communities' logits apart, in an unanchored region."""
    tastes, amenity = scenario.households, (0, 1) if scenario.region.redraw else scenario.region.amenity
    spread = tastes.quality_preference * (1 + tastes.education_gradient)
    return (spread + tastes.amenity_weight * (max(amenity) - min(amenity))) / tastes.temperature
