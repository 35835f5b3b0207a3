"""The government's objective."""

import math

import torch
from torch import Tensor

from torchedu.economics.census import NOBODY
from torchedu.economics.outcome import Pupils
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear
from torchedu.support.devices import exact_product

_LOWEST_QUALITY = 1e-12  # stands in for zero, whose logarithm is needed


def default_objective(p: Parameters, schools: SchoolYear) -> Tensor:
    """The paper's welfare: the Atkinson mean of quality over pupils.

    Args:
        p: the regions' `Parameters`.
        schools: this year's schools, with their new quality.

    Returns:
        The year's welfare [..., B].
    """
    return atkinson(schools.quality, schools.pupils, p.inequality_aversion, p.straight_below)


def atkinson(quality: Tensor, pupils: Tensor, aversion: float, straight_below: float | None = None) -> Tensor:
    """Welfare W_epsilon [...] of `pupils` [..., K] at schools of `quality` [..., K].

    Under the quality `straight_below`, a pupil's utility follows its tangent, so it is always finite.
    """
    enrolled = pupils > NOBODY
    weight = pupils * enrolled
    weight = weight / weight.sum(-1, keepdim=True)
    if aversion == 0:
        return (weight * quality).sum(-1)
    if aversion > 1e12:
        return torch.where(enrolled, quality, math.inf).amin(-1)
    if not straight_below:
        return _power_mean(quality, weight, enrolled, aversion)
    raised = quality.clamp_min(straight_below)
    welfare = _power_mean(raised, weight, enrolled, aversion)
    shortfall, power = (weight * (quality - raised)).sum(-1) / straight_below, 1 - aversion
    # The mean utility, scaled to be 0 with a slope of 1 at the bend, and then the quality that gives it.
    above = (welfare / straight_below).log()
    utility = ((power * above).expm1() / power if power else above) + shortfall
    curved = utility.clamp_min(0) * (shortfall < 0)
    equivalent = ((power * curved).log1p() / power if power else curved).exp() + utility.clamp_max(0)
    return torch.where(shortfall < 0, straight_below * equivalent, welfare)


def _power_mean(quality: Tensor, weight: Tensor, enrolled: Tensor, aversion: float) -> Tensor:
    if 0.25 <= abs(1 - aversion) <= 2:  # the plain formula, where it neither overflows nor loses digits
        return (weight * quality.clamp_min(_LOWEST_QUALITY) ** (1 - aversion)).sum(-1) ** (1 / (1 - aversion))
    log_quality = quality.clamp_min(_LOWEST_QUALITY).log()
    if aversion == 1:
        return (weight * log_quality).sum(-1).exp()
    # Taking out the largest term stops overflow; log1p keeps the digits near an aversion of one.
    power = torch.where(enrolled, (1 - aversion) * log_quality, -math.inf)
    largest = power.amax(-1, keepdim=True).detach()
    shortfall = (weight * (power - largest).expm1()).sum(-1)
    far = (weight * (power - largest).exp()).sum(-1).log()
    log_mean = torch.where(shortfall > -0.5, shortfall.clamp_min(-0.5).log1p(), far)
    return ((log_mean + largest.squeeze(-1)) / (1 - aversion)).exp()


def _present(pupils: Tensor, otherwise: Tensor) -> Tensor:
    """`pupils` [B, K], unless every school is empty."""
    return torch.where(pupils.amax(1, keepdim=True) > NOBODY, pupils, otherwise)


def counted_pupils(p: Parameters, pupils: Pupils, enrollment: Tensor) -> tuple[Tensor, Tensor]:
    """All the pupils [B, K], and those whom the objective counts."""
    everyone = _present(pupils.number, enrollment)
    scored = p.scored(everyone)
    return everyone, scored if pupils.poorest is None else _present(p.scored(pupils.poorest), scored)


def split_by_income(pupils: Tensor, groups: int) -> Tensor:
    """Regroup `pupils` [B, K, Y] into equal income groups [B, K, groups], splitting ties by weight."""
    edges = torch.arange(groups + 1, device=pupils.device, dtype=pupils.dtype) / groups
    return exact_product(pupils, _below(pupils, edges[:, None]).diff(dim=1).mT)


def poorest_pupils(p: Parameters, by_trait: Tensor) -> Tensor:
    """[B, K] each school's part of the region's `government.poorest_share` of pupils, by family income."""
    pupils = by_trait[..., : len(p.income)]
    return (pupils * _below(pupils, p.scenario.government.poorest_share or 1)).sum(2)


def _below(pupils: Tensor, quantiles: Tensor | float) -> Tensor:
    """The share [B, n, Y] of each level of income that lies below each of the `quantiles` [n, 1]."""
    by_level = pupils.sum(1, keepdim=True)
    edges, poorer = by_level.sum(2, keepdim=True) * quantiles, by_level.cumsum(2) - by_level
    return ((edges - poorer) / by_level.clamp_min(NOBODY)).clamp(0, 1)


def access_by_quartile(p: Parameters, quality: Tensor, pupils: Tensor) -> Tensor:
    """The mean quality [B, 4] that each income quartile of `pupils` [B, K, Y] receives, poorest first."""
    quartiles = p.scored(split_by_income(pupils, 4).mT).mT
    return (quartiles * quality[:, :, None]).sum(1) / quartiles.sum(1).clamp_min(NOBODY)
