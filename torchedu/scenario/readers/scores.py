"""Reads the schools' scores, and fills in those that a table does not give."""

import numpy as np

from torchedu.errors import InputError, listed
from torchedu.scenario.places import LOWEST_QUALITY
from torchedu.scenario.readers.columns import Scale, quality
from torchedu.scenario.readers.years import Panel
from torchedu.tables.table import Table

PASS_RATE = (0.0, 100.0)  # the scale of the effects in a region without scores
_USUAL_QUALITY, _FALL_WITH_NEED = 0.5, 0.15  # the second is for one standard deviation of need


def read_scores(
    table: Table, given_scale: Scale | None, panel: Panel, pupils: np.ndarray | None
) -> tuple[np.ndarray, Scale | None]:
    """Each record's quality, NaN where it has none, and the scale of the scores."""
    if "quality" not in table:
        return np.full(len(table.rows), np.nan), None
    scores, scale = quality(table, given_scale)
    cells = table.cells("quality")
    for index, name in zip(panel.latest, panel.places, strict=True):
        if cells[index] == "" and (pupils is None or np.isnan(pupils[index])):
            table.fail(
                index,
                "quality",
                f"the value is missing for '{name}', and so are its pupils. Give one, or list it in "
                "region.exclude.",
            )
    if panel.years and scale not in (None, given_scale, PASS_RATE):
        raise InputError(
            f"{table.path} has several years, so set region.quality_scale to the scores' two ends."
        )
    return scores, scale


def filled_scores(table: Table, names: list[str], scores: np.ndarray, need: np.ndarray | None) -> np.ndarray:
    """`scores` with each gap replaced by what need predicts, or else by the mean."""
    gaps = np.isnan(scores)
    if gaps.all():
        return _stand_ins(table, np.zeros(len(scores)) if need is None else need)
    if not gaps.any():
        return scores
    guess, how = np.full(len(scores), scores[~gaps].mean()), "the mean of the others"
    if need is not None and (both := ~gaps & ~np.isnan(need)).sum() > 3 and np.ptp(need[both]) > 0:
        line = np.polyval(np.polyfit(need[both], scores[both], 1), need)
        guess, how = np.where(np.isnan(line), guess, line), "what its need predicts"
    table.note(
        f"there is no score for {listed([names[i] for i in np.flatnonzero(gaps)])}. Each is given {how}."
    )
    return np.where(gaps, guess.clip(LOWEST_QUALITY, 1), scores)


def _stand_ins(table: Table, need: np.ndarray) -> np.ndarray:
    spread = np.nanstd(need)
    table.note(
        f"there is no column of scores, so they are taken to {'fall with need' if spread else 'be equal'}. "
        "Effects are given only as changes, in points of a pass rate."
    )
    standard = np.nan_to_num((need - np.nanmean(need)) / (spread or 1))
    return (_USUAL_QUALITY - _FALL_WITH_NEED * standard).clip(0.1, 0.9)
