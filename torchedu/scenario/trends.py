"""Trends in enrollment: the path that one gives, and the one that a region's history suggests."""

import numpy as np

from torchedu.scenario.places import Region

YEARS_BACK, OWN_SHARE, HALF_LIFE = 5, 1 / 3, 5.0


def trend_factors(region: Region, years: int) -> np.ndarray | None:
    """[years + 1, K] each school's pupils over what its homes alone would give. None without a trend."""
    rates = np.broadcast_to(region.enrollment_trend or 0.0, len(region.quality))
    if not rates.any():
        return None
    yearly = np.broadcast_to(rates, (years, len(rates)))
    if region.trend_half_life is not None:
        regional = np.average(
            rates, weights=np.nan_to_num(np.array(region.enrollment or 1 + 0 * rates, float))
        )
        yearly = regional + (rates - regional) * 0.5 ** (np.arange(years)[:, None] / region.trend_half_life)
    return np.vstack([np.ones(len(rates)), (1 + yearly).cumprod(0)])


def recent_rates(years: np.ndarray, enrollment: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The yearly rates of the region and of each place over the last five years of `enrollment` [years, K].

    A place that lacks either end takes the region's rate. None if under three years can be compared.
    """
    has_pupils = ~np.isnan(enrollment).all(1)
    recent = has_pupils & (years >= years[has_pupils].max(initial=0) - YEARS_BACK)
    if not recent.any() or (span := np.ptp(years[recent])) < 2:
        return None
    first, last = enrollment[recent][[0, -1]]
    both = ~np.isnan(first + last)
    if not both.any():
        return None
    # Pupils who moved to a new school, or from a closed one, are still the region's.
    regional = float((np.nansum(last) / np.nansum(first)) ** (1 / span) - 1)
    return regional, np.where(both, (last / first) ** (1 / span) - 1, regional)


def proposed_trend(regional: float, own: np.ndarray) -> np.ndarray:
    """Most of a place's own difference is chance, so only a third of it is carried forward."""
    return (regional + OWN_SHARE * (own - regional)).clip(-0.1, 0.1).round(5)
