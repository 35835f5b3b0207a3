"""The paper's six metrics, and the series that reports draw, for one year."""

import math

import torch
from torch import Tensor

from torchedu.simulation.census import NOBODY, Group, pupils_by_school, summarise
from torchedu.simulation.model import Model
from torchedu.simulation.outcome import Outcome
from torchedu.simulation.welfare import access_by_quartile, split_by_income


def year_metrics(model: Model, outcome: Outcome) -> dict[str, Tensor]:
    """Metrics [B] on end-of-year quality. Those about pupils are NaN in a region that has none."""
    quality, sorting = outcome.schools.quality, outcome.sorting
    by_trait = pupils_by_school(model, sorting.census)
    by_income, by_ability = by_trait[..., : model.num_incomes], by_trait[..., model.num_incomes :]
    pupils = by_ability.sum(2)
    total = pupils.sum(1)
    weight = pupils / total.clamp_min(NOBODY)[:, None]
    quartiles, halves = access_by_quartile(quality, by_income), split_by_income(by_income, 2)
    halves = halves / halves.sum(1, keepdim=True).clamp_min(NOBODY)
    about_pupils = {
        "MA": (weight * quality).sum(1),
        "HC": (by_ability @ model.ability**model.scenario.schools.ability_exponent * quality).sum(1),
        "GA": _gini(quality, weight),
        "IA": quartiles[:, -1] - quartiles[:, 0],
        "ID": (halves[..., 0] - halves[..., 1]).abs().sum(1) / 2,
    }
    on_offer = sorting.vacancies > 0
    premium = ((sorting.prices - model.price_floor) * on_offer).sum(1) / on_offer.sum(1).clamp_min(1)
    return {
        **{name: torch.where(total > NOBODY, value, math.nan) for name, value in about_pupils.items()},
        "IQ": _income_quality_correlation(
            summarise(model, sorting.census.sum(1)), quality[:, model.district]
        ),
        "pupils": total,
        "price": model.price_floor + premium,
        "churn": outcome.churn,
    }


def year_series(model: Model, outcome: Outcome) -> dict[str, Tensor]:
    """Tensors [B, K], but [B, M] for the communities' series and [B, 4] for `quartile_access`."""
    by_trait, schools = pupils_by_school(model, outcome.sorting.census), outcome.schools
    pupils, residents = summarise(model, by_trait), summarise(model, outcome.sorting.census.sum(1))
    mean_income = model.income_shares @ model.income
    return {
        "quality": schools.quality,
        "allocation": schools.allocation,
        "funding": schools.funding,
        "per_pupil": schools.funding / schools.enrollment,
        "enrollment": pupils.number,
        "school_income": pupils.mean_income() * mean_income,
        "community_income": residents.mean_income() * mean_income,
        "occupancy": residents.number / model.capacity,
        "prices": outcome.sorting.prices,
        "quartile_access": access_by_quartile(schools.quality, by_trait[..., : model.num_incomes]),
    }


def _gini(quality: Tensor, weight: Tensor) -> Tensor:
    """The paper's double sum, as a sum over the gaps between schools in order of quality."""
    ordered, order = quality.sort(1)
    below = weight.gather(1, order).cumsum(1)[:, :-1]
    return (below * (1 - below) * ordered.diff(dim=1)).sum(1) / (weight * quality).sum(1).clamp_min(1e-30)


def _income_quality_correlation(residents: Group, quality: Tensor) -> Tensor:
    weight = residents.number / residents.number.sum(1, keepdim=True).clamp_min(NOBODY)
    values = torch.stack([residents.mean_income(), quality])
    mean = (weight * values).sum(2, keepdim=True)
    centred = values - mean
    variance = (weight * centred.square()).sum(2)
    varies = (variance > (16 * torch.finfo(quality.dtype).eps * mean[..., 0]).square()).all(0)
    covariance = (weight * centred[0] * centred[1]).sum(1)
    return torch.where(varies, covariance / torch.where(varies, variance[0] * variance[1], 1).sqrt(), 0)
