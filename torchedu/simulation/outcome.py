"""What a year gives back, in either simulator."""

from typing import NamedTuple

from torch import Tensor


class Sorting(NamedTuple):
    """The result of the year's housing market."""

    census: Tensor  # [B, 3, M, Y + E] once everyone has a home
    vacancies: Tensor  # [B, M] that were on offer
    prices: Tensor  # [B, M]
    residual: Tensor  # [B] of market clearing
    iterations: Tensor  # [B] of the solver


class Schools(NamedTuple):
    """Enrollment and peers are the paper's reference values: an empty school keeps its last ones."""

    quality: Tensor  # [B, K] r
    enrollment: Tensor  # [B, K] N
    peers: Tensor  # [B, K] S
    allocation: Tensor  # [B, K] the shares b last paid out, after the funding rules
    funding: Tensor  # [B, K] the same in money
    pooled_quality: Tensor  # [B] of one imaginary school with every pupil and the whole budget


class Outcome(NamedTuple):
    reward: Tensor  # [B] welfare less the penalties
    welfare: Tensor  # [B]
    churn: Tensor  # [B] the share of the budget that changed schools
    rules_conflict: Tensor  # [B] no allocation could obey the funding rules
    schools: Schools  # at the end of the year
    sorting: Sorting
