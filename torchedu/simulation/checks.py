"""The checks around the pure year, gathered so that they cost one read of the device."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchedu.economics.outcome import Payments
from torchedu.errors import InputError, NumericalError, suggestion
from torchedu.market.clearing import warn_if_unconverged
from torchedu.simulation.actions import by_instrument
from torchedu.simulation.model import Model
from torchedu.simulation.state import State
from torchedu.support.deferred import check

SIMPLEX_TOLERANCE = 1e-4


def as_tensor(model: Model, action: Tensor, batch: int) -> Tensor:
    schools = model.num_schools
    if not isinstance(action, Tensor) or action.shape not in ((batch, schools), (batch, 2, schools)):
        got = [*action.shape] if isinstance(action, Tensor) else type(action).__name__
        names = model.instrument_names
        more = f", and may have {schools} more columns for each of the instruments {list(names)}" * bool(
            names
        )
        raise InputError(
            f"An action should be a tensor [{batch}, {schools}] of budget shares{more} (got {got})."
        )
    return action.to(model.device, model.dtype)


def instrument_actions(
    model: Model, action: Any, given: Any, batch: int
) -> tuple[Any, dict[str, Tensor] | None]:
    """The action for money alone, and any that follow it or are `given` by name."""
    names, shape = model.instrument_names, (batch, model.num_schools)
    action, following = by_instrument(action, model.num_schools, names)
    if not isinstance(given, Mapping | None):
        raise InputError(f"instruments should be a dict of actions by name (got {type(given).__name__}).")
    actions = dict(given or {}) | following
    for name, each in actions.items():
        if name not in names:
            has = f"This model has {', '.join(names) or 'none'}."
            raise InputError(f"There is no instrument '{name}'.{suggestion(str(name), names)} {has}")
        if not isinstance(each, Tensor) or each.shape != shape:
            got = [*each.shape] if isinstance(each, Tensor) else type(each).__name__
            raise InputError(
                f"The action of the instrument '{name}' should be a tensor {[*shape]} (got {got})."
            )
    return action, {name: each.to(model.device, model.dtype) for name, each in actions.items()} or None


def clipped(name: str, action: Tensor) -> Tensor:
    check(action.isnan(), functools.partial(_refuse_nan, name))
    return action.clamp(-1, 1)


def _refuse_nan(name: str) -> None:
    raise InputError(f"The action of the instrument '{name}' holds NaN.")


def as_allocation(model: Model, action: Tensor, batch: int) -> tuple[Tensor | Payments, Tensor]:
    """`action` as payments, or as shares that spend the budget exactly; and [B] whether it was valid."""
    action = as_tensor(model, action, batch)
    if action.ndim == 3:
        return Payments(*action.unbind(1)), ((action >= 0) & action.isfinite()).flatten(1).all(1)
    total = action.sum(1, keepdim=True)
    return action / total, (action.amin(1) >= 0) & ((total[:, 0] - 1).abs() <= SIMPLEX_TOLERANCE)


def soundness(model: Model, valid_action: Tensor, following: State, reward: Tensor) -> Tensor:
    """[B, 3] whether the action was valid, the numbers are finite and the market cleared."""
    residual, seats = following.residual, following.attendance
    residual = residual if seats is None else residual.maximum(seats.residual)
    cleared = residual <= model.scenario.market.tolerance
    return torch.stack([valid_action, (reward + residual).abs() < torch.inf, cleared], 1)


def report_faults(model: Model, sound: Tensor, action: Tensor, following: State) -> None:
    """Raise, or warn of, whatever `soundness` found."""
    residuals = following.residual, following.attendance and following.attendance.residual
    check(~sound, functools.partial(_report, model), sound, action, following.year, *residuals)


def _report(model: Model, sound: Tensor, action: Tensor, years: Tensor, residual: Tensor, seats: Any) -> None:
    valid, finite, _ = sound.unbind(1)
    if not valid.all():
        row = int((~valid).nonzero()[0])
        if action.ndim == 3:
            raise InputError(f"The payments or least levies in row {row} are negative or not finite.")
        raise InputError(
            f"The action in row {row} {_fault_of(action[row])}. Budget shares must be non-negative and sum "
            f"to 1, within {SIMPLEX_TOLERANCE:g}."
        )
    if not finite.all():
        year = int(years[~finite][0]) - 1
        advice = "Check your own blocks" if model.blocks.names() else "Try float64 or milder parameters"
        raise NumericalError(f"The simulation gave NaN or infinity in year {year}. {advice}.")
    warn_if_unconverged(residual, model.scenario.market.tolerance)
    if seats is not None:
        warn_if_unconverged(seats, model.scenario.market.tolerance, seats=True)


def _fault_of(shares: Tensor) -> str:
    if not shares.isfinite().all():
        return "holds NaN or infinity"
    if shares.min() < 0:
        return f"gives school {int(shares.argmin())} a negative share, {float(shares.min()):.4g}"
    coarse = (
        f", as {shares.dtype} is too coarse: normalise it in float32" if shares.dtype.itemsize < 4 else ""
    )
    return f"sums to {float(shares.double().sum()):.6g}{coarse}"
