"""The usual measures of how evenly schools are funded. All weight a school by its pupils."""

import numpy as np


def equity_measures(per_pupil: np.ndarray, pupils: np.ndarray, need: np.ndarray) -> dict[str, float]:
    order = np.argsort(per_pupil)
    amounts, shares = per_pupil[order], pupils[order] / pupils.sum()
    below = shares.cumsum()
    low, median, high = amounts[np.searchsorted(below, [0.05, 0.5, 0.95])]
    lower_half = np.diff(below.clip(max=0.5), prepend=0)
    mean = shares @ amounts
    poor, others = (
        per_pupil @ counted / (counted.sum() or np.nan) for counted in (pupils * need, pupils * (1 - need))
    )
    return {
        "poor_ratio": float(poor / others),
        "federal_range_ratio": float((high - low) / low),
        "coefficient_of_variation": float(np.sqrt(shares @ (amounts - mean) ** 2) / mean),
        "mcloone": float(lower_half @ amounts / (0.5 * median)),
    }
