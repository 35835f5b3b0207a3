"""An aid region's own past: its accounts in constant money, and how its levies answered its aid."""

from typing import NamedTuple, Self

import numpy as np

from torchedu.scenario.schema import Scenario

_SPAN, _FEWEST_PLACES = 5, 20  # years over which a change is taken, and places that a slope needs


class PastAccounts(NamedTuple):
    """Totals [years, K], with NaN for a gap."""

    years: list[int]
    pupils: np.ndarray
    spending: np.ndarray
    aid: np.ndarray
    levy: np.ndarray
    tax_base: np.ndarray | None
    is_levy_observed: bool  # and not just spending less aid

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        """None unless the table has several years of pupils, spending and aid."""
        history = scenario.region.history
        if (
            not scenario.region.has_aid
            or history is None
            or None in (history.enrollment, history.spending, history.aid)
        ):
            return None
        pupils, each, aid = (
            np.array(x, dtype=float) for x in (history.enrollment, history.spending, history.aid)
        )
        rest = (pupils * each - aid).clip(0)
        levy = rest if history.levy is None else np.array(history.levy, dtype=float)
        base = None if history.tax_base is None else np.array(history.tax_base, dtype=float)
        is_observed = bool(np.nanmedian(np.abs(levy - rest) / (pupils * each)) > 0.05)
        return cls(list(history.years), pupils, pupils * each, aid, levy, base, is_observed)

    def in_money_of(self, year: int) -> Self:
        """Deflated by the growth of the region's spending for a pupil, so that only differences count."""
        level = np.nansum(self.spending, 1) / np.where(np.isnan(self.spending), 0, self.pupils).sum(1).clip(1)
        growth = np.where(level > 0, level / level[self.years.index(year)], np.nan)[:, None]
        return self._replace(spending=self.spending / growth, aid=self.aid / growth, levy=self.levy / growth)


class LevyAnswer(NamedTuple):
    """The change in a district's levy that went with one more unit of aid. It is an association."""

    slope: float
    standard_error: float
    span: int  # years
    is_levy_observed: bool

    def in_words(self) -> str:
        return (
            f"Over {self.span} years of this table, districts' levies changed by {self.slope:+.2f} for each "
            f"unit of more aid (standard error {self.standard_error:.2f})."
            + (
                ""
                if self.is_levy_observed
                else " The levy is nearly spending less aid, so it adds no evidence."
            )
        )

    def advice(self, scenario: Scenario) -> str:
        """Empty unless levies plainly fell by less than the model has them fall."""
        government = scenario.government
        assumed = 1 - government.pass_through
        if government.tax_relief is not None or self.slope - 2 * self.standard_error <= -assumed:
            return ""
        return (
            f"{self.in_words()} The model assumes {-assumed:+.2f}, so its tax cuts are likely too large. To "
            f"follow this history, set government.tax_relief = {np.clip(-self.slope, 0, 1):.2f}."
        )


def levy_answer(scenario: Scenario) -> LevyAnswer | None:
    """By least squares over every span of five years, or over the longest that is shorter.

    Changes are shares of the district's first spending. Each span has its own mean, the change in pupils is
    held fixed, and the standard error is clustered by district. None if the table cannot tell.
    """
    past = PastAccounts.of(scenario)
    if past is None or past.aid.shape[1] < _FEWEST_PLACES:
        return None
    years = [
        year for year, aid in zip(past.years, past.aid + past.spending, strict=True) if np.isfinite(aid).any()
    ]
    span = max((last - first for first in years for last in years if last - first <= _SPAN), default=0)
    if not span:
        return None
    past, changes = past.in_money_of(years[0]), []
    for first, last in (
        (past.years.index(y), past.years.index(y + span)) for y in years if y + span in years
    ):
        money = [(x[last] - x[first]) / past.spending[first] for x in (past.levy, past.aid)]
        change = np.stack([*money, np.log(past.pupils[last] / past.pupils[first])], 1)
        is_whole = np.isfinite(change).all(1, keepdims=True)
        change = np.where(is_whole, change, 0)
        changes.append((change - change.sum(0) / max(is_whole.sum(), 1)) * is_whole)
    levy, causes = np.split(np.stack(changes, 1), [1], 2)  # [K, spans, 1] and [K, spans, 2]
    if causes[..., 0].std() < 1e-6:
        return None
    inverse = np.linalg.pinv(np.einsum("ksi,ksj->ij", causes, causes))
    slopes = inverse @ (causes * levy).sum((0, 1))
    scores = (causes * (levy - causes @ slopes[:, None])).sum(1)
    variance = (inverse @ scores.T @ scores @ inverse)[0, 0]
    return LevyAnswer(float(slopes[0]), float(np.sqrt(variance)), span, past.is_levy_observed)
