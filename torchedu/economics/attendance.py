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
    """[B, M, Z, Y or 1, K] alpha (1 + xi z) r - cost - beta tuition, over the temperature.

    Quality is against that of the community's first zoned school, which the tastes block has already valued.
    """
    terms, temperature = p.choice, choice_temperature(p)
    lead = quality[:, None] - quality.index_select(1, p.district)[..., None] + terms.shift[period]
    taste = p.quality_preference * (1 + p.education_gradient * p.education) / temperature
    fixed = terms.appeal[period] - terms.cost[period] / temperature[..., None]
    logits = torch.addcmul(fixed[:, :, None], taste[:, None, :, None], lead[:, :, None])[:, :, :, None]
    if terms.dearer is None:
        return logits
    return logits - (p.price_sensitivity / p.income / temperature)[:, None, None, :, None] * terms.dearer
