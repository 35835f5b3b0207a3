"""Which school an entrant attends under school choice. See docs/choice.md."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchedu.economics.parameters import Parameters
from torchedu.market.adjoint import Passes, prices_and_destinations
from torchedu.market.clearing import warn_if_unconverged
from torchedu.market.demand import UNAVAILABLE, ChooserTable
from torchedu.market.implicit import solve_in_float64, solve_quickly
from torchedu.market.solvers import Market, Solution
from torchedu.support.deferred import check

_NO_LIMIT = 1e9  # seats, for a solver that needs a finite number
_DEAREST = 300.0  # in log odds against the cheapest school


class Applications(NamedTuple):
    """The year's entrants, and what they make of each school.

    Logits and cutoffs are utilities over the temperature of choice.

    Attributes:
        logits: [B, M, Z, Y, K] of each school, by community, education and income. One that is shut has -1e9.
        entrants: [B, M, Z, Y] how many there are.
        away: [B, M, K] one where the school is not the community's own, and otherwise zero.
        seats: [B, K] for entrants from other zones; infinite where there is no limit.
        cutoffs: [B, K] last year's.
    """

    logits: Tensor
    entrants: Tensor
    away: Tensor
    seats: Tensor
    cutoffs: Tensor


class Offer(NamedTuple):
    """The schools before the entrants are known. Their logits are a sum of two parts, which are kept apart.

    The odds are then a product, so no tensor needs a dimension for each of place, income and school.
    """

    by_place: Tensor  # [B, M, Z, K]
    by_income: Tensor | None  # [B, Y, K], or None if all incomes choose alike
    away: Tensor  # these three are as in `Applications`
    seats: Tensor
    cutoffs: Tensor

    def applications(self, entrants: Tensor) -> Applications:
        """Of `entrants` [B, M, Z, Y or 1], with the logits spelt out."""
        logits = self.by_place[:, :, :, None]
        logits = logits if self.by_income is None else logits + self.by_income[:, None, None]
        return Applications(logits, entrants, self.away, self.seats, self.cutoffs)

    def odds(self) -> "Odds":
        """At the cutoffs."""
        logits = self.by_place - (self.away * self.cutoffs[:, None])[:, :, None]
        by_income = torch.zeros_like(self.cutoffs[:1, None]) if self.by_income is None else self.by_income
        best, cheapest = logits.detach().amax(3, keepdim=True), by_income.detach().amax(2, keepdim=True)
        of_place = (logits - best).double().exp()
        # The floor keeps the sum above zero where the only school on offer is the dearest.
        of_income = (by_income - cheapest).double().clamp_min(-_DEAREST).exp()
        total = (of_place.flatten(1, 2) @ of_income.mT).unflatten(1, of_place.shape[1:3])
        return Odds(best + cheapest.mT[:, None], of_place, of_income, total)


class Odds(NamedTuple):
    """Of each school against a bound on the logits, as two factors in float64. Y is 1 without tuition."""

    bound: Tensor  # [B, M, Z, 1]
    of_place: Tensor  # [B, M, Z, K]
    of_income: Tensor  # [B, Y, K]
    total: Tensor  # [B, M, Z, Y] their product, summed over the schools

    def logsum(self) -> Tensor:
        """[B, M, Z, Y]."""
        return self.bound + self.total.log().to(self.bound)

    def flows(self, entrants: Tensor) -> Tensor:
        """[B, M, K] where `entrants` [B, M, Z, Y] go."""
        reach = (entrants.double() / self.total).flatten(1, 2) @ self.of_income
        return (self.of_place * reach.view_as(self.of_place)).sum(2).to(self.bound)

    def attending(self, entrants: Tensor) -> Tensor:
        """[B, K, Y, n] the same for `entrants` [B, M, Z, Y, n], from all homes together."""
        of_place, each = self.of_place.flatten(1, 2).mT, self.total.flatten(1, 2).reciprocal()
        if entrants.shape[3] == 1:
            at_school = (of_place @ (entrants.flatten(1, 3) * each))[:, :, None]
        else:  # one of the n at a time, as the whole in float64 is too large for the cache
            at_school = torch.stack([of_place @ (x.flatten(1, 2) * each) for x in entrants.unbind(4)], 3)
        return (at_school * self.of_income.mT[..., None]).to(self.bound)


def less_cutoffs(applications: Applications, cutoffs: Tensor) -> Tensor:
    """The logits, less `cutoffs` [B, K] for those who come from another zone."""
    return applications.logits - (applications.away * cutoffs[:, None])[:, :, None, None]


def default_attendance(p: Parameters, applications: Applications) -> tuple[Tensor, Tensor]:
    """Entrants choose by a logit, and a school with too few seats has a cutoff at which they just fill.

    Args:
        p: the regions' `Parameters`.
        applications: this year's.

    Returns:
        The share [B, M, Z, Y, K] of each group of entrants that attends each school, and the cutoffs [B, K].
        Next year's buyers of homes expect those cutoffs.
    """
    cutoffs, residual = clear_seats(p, applications)
    tolerance = p.scenario.market.tolerance
    check(~(residual <= tolerance), partial(warn_if_unconverged, tolerance=tolerance, seats=True), residual)
    return less_cutoffs(applications, cutoffs).softmax(4), cutoffs


def clear_seats(
    p: Parameters,
    applications: Applications,
    quick: Callable[..., Solution] | None = None,
    order: int = 2,
    passes: Passes | None = None,
) -> tuple[Tensor, Tensor]:
    """The cutoffs [B, K] and the residual [B]. Seats are vacancies, and the zone's school is a home."""
    logits, entrants, away, seats, start = applications
    own = (1 - away)[:, :, None, None]
    logits = logits - logits.detach().amax(4, keepdim=True)
    tables = logits + UNAVAILABLE * own, logits, entrants[..., None] * own
    move, stay, residents = (table.flatten(1, 3).mT for table in tables)
    slope = torch.ones_like(move[:, 0])
    choosers = ChooserTable(move, stay, slope, residents, torch.zeros_like(slope))
    market = Market(choosers, seats.clamp_max(_NO_LIMIT).expand_as(start), torch.zeros_like(start))
    tolerance = min(p.scenario.market.tolerance, 1e-9 if start.dtype == torch.float64 else 1e-4)
    on_tensors = partial(solve_in_float64, solver="newton", tolerance=tolerance)
    solution = solve_quickly(quick, on_tensors, market, start, tolerance)
    return prices_and_destinations(market, solution, order, passes)[0], solution.residual


def choice_temperature(p: Parameters) -> Tensor:
    own = p.scenario.choice.temperature
    return p.temperature if own is None else torch.full_like(p.temperature, own)


def school_logits(p: Parameters, quality: Tensor, period: Tensor | slice) -> Tensor:
    """[B, M, Z, K] alpha (1 + xi z) r - cost, over the temperature.

    Quality is against that of the community's first zoned school, which the tastes block has already valued.
    """
    terms, temperature = p.choice, choice_temperature(p)
    lead = quality[:, None] - quality.index_select(1, p.district)[..., None]
    taste = (p.quality_preference * (1 + p.education_gradient * p.education) / temperature)[:, None, :, None]
    cost = terms.cost[period] / temperature[..., None]
    logits = torch.addcmul(
        (terms.appeal[period] - cost)[:, :, None], taste, (lead + terms.shift[period])[:, :, None]
    )
    if terms.handed_on is None:
        return logits
    # That share chose the old school at its score, so for them the whole difference in scores is news.
    return logits.logaddexp(
        torch.addcmul((terms.handed_on[period] - cost)[:, :, None], taste, lead[:, :, None])
    )


def tuition_logits(p: Parameters) -> Tensor | None:
    """[B, Y, K] minus beta tuition, over the temperature; None if no school is dearer than today."""
    if p.choice.dearer is None:
        return None
    return -(p.price_sensitivity / p.income / choice_temperature(p))[..., None] * p.choice.dearer
