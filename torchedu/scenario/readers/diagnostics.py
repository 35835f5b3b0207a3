"""Says what was understood of a region's tables, and where its columns do not fit together."""

import logging

import numpy as np

from torchedu.scenario.gaps import fill_gaps, with_gaps
from torchedu.scenario.places import Region

logger = logging.getLogger(__name__)


def log_summary(region: Region) -> None:
    columns, lowest, span = fill_gaps(region), *region.score_scale
    facts = [f"{len(region.quality):,} schools", f"{len(region.district):,} communities"]
    if region.enrollment:
        facts.append(f"{np.nansum(with_gaps(region.enrollment, 0)):,.0f} pupils")
    if region.enrollment and region.spending:
        facts.append(f"total spending {columns.spending @ columns.enrollment:,.0f}")
    for name in ("aid", "tax_base", "levy"):
        if getattr(region, name):
            facts.append(f"{name.replace('_', ' ')} {np.nansum(with_gaps(getattr(region, name), 0)):,.0f}")
    if region.history:
        facts.append(f"years {region.history.years[0]} to {region.history.years[-1]}")
    logger.info("Read %s.", ", ".join(facts))
    given = {
        name: getattr(region, name)
        for name in ("enrollment", "spending", "need", "income", "price", "home_value")
    }
    ranges = []
    scores = lowest + span * np.array(region.quality) if region.has_scores else None
    for name, values in {"score": scores, **given}.items():
        column = with_gaps(values, 0)
        if not np.isnan(column).all():
            style = ".1%" if name == "need" else ",.0f" if np.nanmax(column) > 999 else ".4g"
            gaps = f" ({np.isnan(column).sum():,} missing)" if np.isnan(column).any() else ""
            ranges.append(f"{name} {np.nanmin(column):{style}} to {np.nanmax(column):{style}}{gaps}")
    logger.info("Ranges: %s.", "; ".join(ranges))


def looks_like_sale_values(region: Region) -> bool:
    """Whether `price` is too high for a yearly cost, against incomes or else spending on a pupil."""
    if region.price is None or region.home_value is not None:
        return False
    price = _median(region.price)
    return price > 1.2 * _median(region.income) if region.income else price > 8 * _median(region.spending)


def misfits(region: Region) -> list[str]:
    spending, income = _median(region.spending), _median(region.income)
    if spending < 0.002 * income:
        return [
            f"Spending is about {spending:.3g} for a pupil, against incomes of {income:,.0f}. If its column "
            "is in thousands, say so in region.units."
        ]
    if looks_like_sale_values(region):
        return [
            f"The price column, at about {_median(region.price):,.0f}, is too high for a yearly cost and "
            "looks like a house value. If it is one, set region.columns.home_value to its header (or rename "
            "it home_value)."
        ]
    if (
        region.price
        and min(filter(None, region.price), default=0)
        and _median(region.price) < 0.03 * _median(region.income)
    ):
        kind = (
            "home_value column is too low for a sale value"
            if region.home_value
            else "price column looks monthly"
        )
        return [f"The {kind}: housing would cost under 3% of income. Give both for a year, in one unit."]
    return []


def _median(values: tuple[float | None, ...] | None) -> float:
    known = [value for value in values or () if value is not None]
    return float(np.median(known)) if known else np.nan
