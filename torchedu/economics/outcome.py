"""What a year gives back, on any engine."""

from typing import NamedTuple

from torch import Tensor


class Sorting(NamedTuple):
    """The result of the year's housing market."""

    census: Tensor  # [B, 3, M, Y + E] once everyone has a home
    vacancies: Tensor  # [B, M] that were on offer
    prices: Tensor  # [B, M]
    residual: Tensor  # [B] of market clearing
    iterations: Tensor  # [B] of the solver
    totals: Tensor  # [B, 3, M, 4] of the census


class LocalTaxes(NamedTuple):
    """An aid region's own money. Amounts are totals."""

    spending: Tensor  # [B, K] E
    levy: Tensor  # [B, K] L
    tax_base: Tensor  # [B, K] V
    next_base: Tensor  # [B, K] next year's V
    price_rise: Tensor  # [B, M] g, since today and against the region's
    home_gain: Tensor  # [B, M] b, a year


class Payments(NamedTuple):
    """An action in money, from a formula that sets its own cost or requires a levy."""

    amounts: Tensor  # [B, K]
    least_levy: Tensor  # [B, K]


class Pupils(NamedTuple):
    """Who is at each school, [B, K]. They are counted once each time that families have moved."""

    number: Tensor
    peers: Tensor  # their mean ability, or the last value if there are none or peer feedback is off
    need: Tensor | None
    trend: Tensor | None  # the enrollment trend's factor, which `number` includes
    poorest: Tensor | None  # those among the region's `government.poorest_share`
    # Under school choice the census does not say who is at which school, so these two do.
    by_trait: Tensor | None = None  # [B, K, Y + E]
    entrants: Tensor | None = None


class Attendance(NamedTuple):
    """Under school choice, each of the W cohorts at school, youngest first, and the latest admissions."""

    cohorts: Tensor  # [B, W, K, Y + E] census rows
    flows: Tensor  # [B, W, M, K] by the community that they live in
    zone: Tensor  # [B, M] long
    cutoffs: Tensor  # [B, K]
    residual: Tensor  # [B] of the seats' clearing


class Schools(NamedTuple):
    """Enrollment and peers are the paper's reference values: an empty school keeps its last ones."""

    quality: Tensor  # [B, K] r
    enrollment: Tensor  # [B, K] N
    peers: Tensor  # [B, K] S
    allocation: Tensor  # [B, K] the shares b of the budget last paid out, within the funding limits
    funding: Tensor  # [B, K] the same in money
    first_enrollment: Tensor  # [B, K] before year 0, which no action has touched
    need: Tensor | None  # [B, K]
    rolls: Tensor | None  # [B, K] the enrollment trend's factor, if there is a trend
    taxes: LocalTaxes | None  # in an aid region, where `funding` is the aid
    counted: Tensor  # [B, K] the pupils whom the objective counts
    last_quality: Tensor  # [B, K] a year earlier
    pooled_quality: Tensor | None = None  # [B] of one imaginary school with every pupil; in an outcome alone


class Outcome(NamedTuple):
    """One year of B regions."""

    reward: Tensor  # [B] welfare less the penalties
    welfare: Tensor  # [B]
    churn: Tensor  # [B] the share of the budget that changed schools
    rules_conflict: Tensor  # [B] the funding limits collided, and one had to give way
    schools: Schools  # at the end of the year
    sorting: Sorting
    drawn: dict[str, Tensor]  # the parameters that this episode drew for itself
    pupils: Pupils
    attendance: Attendance | None
    instruments: dict[str, dict[str, Tensor]] | None = None  # each one's state at the end of the year
    instrument_cost: Tensor | None = None  # [B] of all together
