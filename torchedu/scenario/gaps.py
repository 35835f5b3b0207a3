"""Fills what a region's columns leave out, and says how.

Every column has a guide, made from the others. A gap takes its guide, shifted by the mean distance between
the given values and theirs.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from torchedu.errors import listed
from torchedu.scenario.places import Region

HOUSING_SHARE = 0.2  # of income, where no price is given
USUAL_NEED = 1 / 3  # of a school with the region's mean income, where no need is given
INCOME_PER_PROBIT = 0.45  # how far log income falls as need rises by one normal score

_probit, _normal = np.vectorize(NormalDist().inv_cdf), np.vectorize(NormalDist().cdf)


class Columns(NamedTuple):
    """A region's columns without gaps. Where a whole column is missing, its level is arbitrary."""

    price: np.ndarray  # [M]
    income: np.ndarray  # [M]
    enrollment: np.ndarray  # [K]
    spending: np.ndarray  # [K]
    need: np.ndarray  # [K]
    assumptions: list[str]


def with_gaps(values: Sequence[float | None] | None, size: int) -> np.ndarray:
    """A column as an array in which a gap is NaN."""
    return np.full(size, np.nan) if values is None else np.array(values, dtype=float)


def todays_flows(region: Region) -> np.ndarray:
    """[M, K] `region.flows`, scaled to each school's whole enrollment."""
    flows = np.zeros((len(region.district), len(region.quality)))
    communities, schools, pupils = zip(*region.flows or (), strict=True)
    np.add.at(flows, (communities, schools), pupils)
    scale = with_gaps(region.enrollment, len(region.quality)).round() / flows.sum(0).clip(1e-9)
    return flows * np.nan_to_num(scale, nan=1)


def fill_gaps(region: Region, usual_income: float = 1.0) -> Columns:
    """`usual_income` sets the unit of money in a region with neither incomes nor prices."""
    district, homes, schools = np.array(region.district), np.array(region.capacity), len(region.quality)
    zone_homes, assumptions = np.bincount(district, homes, schools), []

    def filled(name: str, names: Sequence[str], given: np.ndarray, guide: np.ndarray, how: str) -> np.ndarray:
        gaps = np.isnan(given)
        if gaps.any():
            where = "" if gaps.all() else f" for {listed(np.array(names)[gaps].tolist())}"
            assumptions.append(f"No {name} is given{where}, so it is taken to {how}.")
        return np.where(gaps, guide + (0 if gaps.all() else (given - guide)[~gaps].mean()), given)

    def logged(values: Sequence[float | None] | None, size: int) -> np.ndarray:
        column = with_gaps(values, size)
        return np.log(np.where(column > 0, column, np.nan))

    price, need = with_gaps(region.price, len(homes)), with_gaps(region.need, schools)
    need_score = np.full(schools, np.nan)
    if region.need is not None:
        need_score = np.where(np.isnan(need), np.nan, _probit(np.nan_to_num(need).clip(0.02, 0.98)))

    if region.need_gaps and (predicted := _predicted_need(region, need_score)) is not None:
        need_score = filled("need", region.school_names, need_score, *predicted)
        need = np.where(np.isnan(need), _normal(need_score), need)

    guide, how = np.full(len(homes), np.log(usual_income)), "be the same everywhere"
    if region.price is not None and (price > 0).any():
        guide, how = _or_mean(logged(region.price, len(homes))) - np.log(HOUSING_SHARE), "follow house prices"
    if not np.isnan(need_score[district]).all():
        poverty = _or_mean(need_score[district])
        if region.flows:  # its pupils' schools say more of a community than its zone's school does
            flows = todays_flows(region)
            poverty = _probit((flows @ _normal(_or_mean(need_score)) / flows.sum(1).clip(1)).clip(0.02, 0.98))
        guide, how = guide.mean() - INCOME_PER_PROBIT * (poverty - poverty.mean()), "fall as need rises"
    log_income = filled("income", region.community_names, logged(region.income, len(homes)), guide, how)

    how = "be a fifth of income" if region.price is None else "follow income"
    guide = HOUSING_SHARE * np.exp(log_income)
    price = filled("house price", region.community_names, price, guide, how).clip(0)

    richness = np.bincount(district, homes * (log_income - np.average(log_income, weights=homes)), schools)
    guide = _probit(USUAL_NEED) - richness / np.maximum(zone_homes, 1) / INCOME_PER_PROBIT
    how = "rise as income falls" + (", and to be a third at the mean income" if region.need is None else "")
    need = np.where(
        np.isnan(need), _normal(filled("need", region.school_names, need_score, guide, how)), need
    )

    amounts = []
    for name, guide, how in (
        ("enrollment", np.log(np.maximum(zone_homes, 1)), "be in proportion to homes"),
        ("spending", np.zeros(schools), "be the region's average for each pupil"),
    ):
        given = with_gaps(getattr(region, name), schools)
        guess = np.exp(filled(name, region.school_names, np.log(given), guide, how))
        amounts.append(np.where(np.isnan(given), guess, given))
    income = with_gaps(region.income, len(homes))
    income = np.where(np.isnan(income), np.exp(log_income), income)
    return Columns(price, income, amounts[0], amounts[1], need, assumptions)


def _predicted_need(region: Region, need_score: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Its normal score by least squares on the columns that the table has, and those in words."""
    schools, known = len(need_score), ~np.isnan(need_score)
    columns = {"score": np.where(np.isin(region.school_names, region.unscored), np.nan, region.quality)}
    amounts = {"tax base": with_gaps(region.tax_base, schools) / with_gaps(region.enrollment, schools)}
    if region.district == tuple(range(schools)):
        amounts |= {
            "income": with_gaps(region.income, schools),
            "house price": with_gaps(region.price, schools),
        }
    columns |= {name: np.log(np.where(x > 0, x, np.nan)) for name, x in amounts.items()}
    columns = {name: x for name, x in columns.items() if np.isfinite(x[known]).sum() > known.sum() / 2}
    if not columns or known.sum() < 3 * (len(columns) + 1):
        return None
    design = np.c_[np.ones(schools), np.array([_or_mean(x) for x in columns.values()]).T]
    weights = np.linalg.lstsq(design[known], need_score[known], rcond=None)[0]
    fitted = (design @ weights).clip(need_score[known].min(), need_score[known].max())
    return fitted, f"be as predicted from the {' and the '.join(columns)}"


def _or_mean(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.nanmean(values), values)
