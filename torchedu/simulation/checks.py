"""The checks around a pure step, gathered so that they cost one read of the device."""

import torch
from torch import Tensor

from torchedu.errors import InputError, NumericalError
from torchedu.market.clearing import warn_if_unconverged
from torchedu.simulation import funding_rules
from torchedu.simulation.model import Model
from torchedu.simulation.observation import State
from torchedu.simulation.outcome import Outcome

SIMPLEX_TOLERANCE = 1e-4


def as_shares(model: Model, action: Tensor, batch: int) -> tuple[Tensor, Tensor]:
    """`action` rescaled to spend the budget exactly, and [B] whether it was on the simplex to begin with."""
    if not isinstance(action, Tensor) or action.shape != (batch, model.num_schools):
        got = [*action.shape] if isinstance(action, Tensor) else type(action).__name__
        raise InputError(
            f"An action should be a tensor [{batch}, {model.num_schools}] of budget shares (got {got})."
        )
    action = action.to(model.device, model.dtype)
    total = action.sum(1, keepdim=True)
    return action / total, (action >= 0).all(1) & ((total[:, 0] - 1).abs() <= SIMPLEX_TOLERANCE)


def fault_counts(model: Model, valid_action: Tensor, outcome: Outcome) -> Tensor:
    """How many rows have each fault that `report_faults` explains, [4]."""
    unconverged = ~(outcome.sorting.residual <= model.scenario.market.tolerance)
    return torch.stack([~valid_action, outcome.rules_conflict, _not_finite(outcome), unconverged]).sum(1)


def report_faults(model: Model, counts: list[int], state: State, action: Tensor, outcome: Outcome) -> None:
    bad_actions, conflicts, not_finite, unconverged = counts
    if bad_actions:
        row = _first(~as_shares(model, action, len(action))[1])
        shares = action[row].detach()
        if not shares.isfinite().all():
            cause = "holds NaN or infinity"
        elif shares.min() < 0:
            cause = f"gives school {int(shares.argmin())} a negative share, {float(shares.min()):.4g}"
        else:
            cause = f"sums to {float(shares.sum()):.6g}"
        raise InputError(f"The action in row {row} {cause}. Budget shares must be non-negative and sum to 1.")
    if conflicts:
        row, budget = _first(outcome.rules_conflict), model.budget_in(state.year)
        least, most = funding_rules.share_limits(
            model, outcome.schools.enrollment, state.schools.funding, budget
        )
        funding_rules.explain_conflict(model, least[row].detach(), most[row].detach(), int(state.year[row]))
    if not_finite:
        year = int(state.year[_first(_not_finite(outcome))])
        raise NumericalError(
            f"The simulation gave NaN or infinity in year {year}. Try float64 or milder parameters."
        )
    warn_if_unconverged(unconverged, outcome.sorting.residual, model.scenario.market.tolerance)


def _not_finite(outcome: Outcome) -> Tensor:
    return ~(outcome.reward + outcome.sorting.residual).isfinite()


def _first(mask: Tensor) -> int:
    return int(mask.nonzero()[0])
