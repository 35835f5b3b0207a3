"""The government's objective."""

import math

import torch
from torch import Tensor

from torchedu.economics.census import NOBODY, pupils_by_school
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
    return atkinson(schools.quality, schools.pupils, p.inequality_aversion)


def atkinson(quality: Tensor, pupils: Tensor, aversion: float) -> Tensor:
    """Welfare W_epsilon [...] of `pupils` [..., K] at schools of `quality` [..., K]."""
    enrolled = pupils > NOBODY
    weight = pupils * enrolled
    weight = weight / weight.sum(-1, keepdim=True)
    if aversion == 0:
        return (weight * quality).sum(-1)
    if aversion > 1e12:
        return torch.where(enrolled, quality, math.inf).amin(-1)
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


def split_by_income(pupils: Tensor, groups: int) -> Tensor:
    """Regroup `pupils` [B, K, Y] into equal income groups [B, K, groups], splitting ties by weight."""
    return _between(pupils, torch.arange(groups + 1, device=pupils.device, dtype=pupils.dtype) / groups)


def poorest_pupils(p: Parameters, census: Tensor, trend: Tensor | None) -> Tensor:
    """[B, K] each school's part of the region's `government.poorest_share` of pupils, by family income."""
    pupils = pupils_by_school(p, census, trend)[..., : len(p.income)]
    edges = torch.arange(2, device=pupils.device, dtype=pupils.dtype) * (
        p.scenario.government.poorest_share or 1
    )
    return _between(pupils, edges)[..., 0]


def _between(pupils: Tensor, shares: Tensor) -> Tensor:
    """The pupils [B, K, n] between each pair of the n + 1 quantiles `shares` of income."""
    by_level = pupils.sum(1)
    edges, poorer = by_level.sum(1, keepdim=True) * shares, by_level.cumsum(1) - by_level
    below_edge = ((edges[:, None] - poorer[:, :, None]) / by_level.clamp_min(NOBODY)[:, :, None]).clamp(0, 1)
    return exact_product(pupils, below_edge.diff(dim=2))


def access_by_quartile(quality: Tensor, pupils: Tensor) -> Tensor:
    """The mean quality [B, 4] that each income quartile of `pupils` [B, K, Y] receives, poorest first."""
    quartiles = split_by_income(pupils, 4)
    return (quartiles * quality[:, :, None]).sum(1) / quartiles.sum(1).clamp_min(NOBODY)
