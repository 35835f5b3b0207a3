"""The two forms of an action: budget shares, or a point of a box that tilts the enrollment rule.

Either may be followed by K numbers for each of the model's instruments.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchedu.economics.census import NOBODY
from torchedu.economics.parameters import Parameters
from torchedu.errors import DataWarning, InputError

# How far a corner of each box moves the logarithm of a school's funding.
REACH = {"box": 1.0, "wide-box": 2.0}
ACTIONS = ("shares", *REACH)


def require_known(action: str) -> str:
    if action not in ACTIONS:
        raise InputError(f"action should be {' or '.join(map(repr, ACTIONS))} (got {action!r}).")
    return action


def is_wide(action: Any, schools: int, instruments: Sequence[str]) -> bool:
    """Whether the instruments' actions follow the money's in `action` [B, n]."""
    return bool(instruments) and getattr(action, "shape", ())[1:] == (schools * (1 + len(instruments)),)


def by_instrument(action: Any, schools: int, instruments: Sequence[str]) -> tuple[Any, dict[str, Tensor]]:
    """The action for money, and those that follow it."""
    if not is_wide(action, schools, instruments):
        return action, {}
    money, *others = action.split(schools, 1)
    return money, dict(zip(instruments, others, strict=True))


def by_key(action: Tensor, schools: int, instruments: Sequence[str]) -> dict[Any, Tensor]:
    """The same under the keys of a TorchRL env, with zero for an instrument that has none."""
    money, others = by_instrument(action, schools, instruments)
    others = others or {name: money.new_zeros(len(money), schools) for name in instruments}
    return {"action": money} | {("instruments", name): each for name, each in others.items()}


def with_money(convert: Callable[[Any], Any], action: Any, schools: int, instruments: Sequence[str]) -> Any:
    """`action`, a tensor or an array, with its part for money converted."""
    if not is_wide(action, schools, instruments):
        return convert(action)
    parts = convert(action[:, :schools]), action[:, schools:]
    return torch.cat(parts, 1) if isinstance(action, Tensor) else np.concatenate(parts, 1)


def proportional(amounts: Tensor) -> Tensor:
    """Shares of `amounts` [..., K]; equal ones if all are zero."""
    amounts = amounts + (amounts.sum(-1, keepdim=True) <= NOBODY)
    return amounts / amounts.sum(-1, keepdim=True)


def summing_to_one(amounts: np.ndarray) -> np.ndarray:
    """Shares from a Gymnasium Box, which cannot say that they sum to one. A negative one stays negative."""
    return (amounts + 1e-30) / abs((amounts + 1e-30).sum(-1, keepdims=True))


def box_to_shares(action: Tensor, pupils: Tensor, p: Parameters | None = None, kind: str = "box") -> Tensor:
    """Funding goes as exp(reach x `action`), clipped to [-1, 1], times the observation's `pupils` [B, K].

    In an aid region it is times today's aid instead, so that zero keeps today's split.
    """
    if not isinstance(action, Tensor) or action.shape != pupils.shape:
        got = [*action.shape] if isinstance(action, Tensor) else type(action).__name__
        raise InputError(f"An action should be a tensor {[*pupils.shape]} within [-1, 1] (got {got}).")
    tilt = torch.clamp(action.to(pupils), -1, 1)
    return proportional(_at_zero(pupils, p) * (tilt if kind == "box" else REACH[kind] * tilt).exp())


def shares_to_box(shares: Tensor, pupils: Tensor, p: Parameters, kind: str) -> Tensor:
    """The inverse of `box_to_shares`. Shares that the box cannot reach are clipped, with a warning."""
    weights = _at_zero(pupils, p).expand_as(shares)
    counts = weights > NOBODY
    tilt = (shares.clamp_min(1e-12) / weights.clamp_min(NOBODY)).log() / REACH[kind]
    highest, lowest = (torch.where(counts, sign * tilt, -1e9).amax(1, keepdim=True) for sign in (1, -1))
    if (highest + lowest > 2 + 1e-4).any():
        message = (
            f"The policy gives budget shares that action='{kind}' cannot reach, so they are clipped. There, "
            f"two schools' funding for a pupil differs by at most {math.exp(2 * REACH[kind]):.1f} times."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return torch.where(counts, tilt - (highest - lowest) / 2, 0).clamp(-1, 1)


def payments_as_shares(payments: Tensor, budget: Tensor, kind: str) -> Tensor:
    """A formula's `payments` [B, 2, K] for a box, which can only split the `budget` [B, 1]."""
    amounts, least_levies = payments.unbind(1)
    if ((amounts.sum(1, keepdim=True) / budget - 1).abs() > 1e-4).any() or least_levies.any():
        message = (
            f"The formula sets its own cost or requires a levy, and action='{kind}' can do neither. Its "
            "payments are scaled to the budget, and no levy is required. torchedu.evaluate keeps both."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return proportional(amounts)


def _at_zero(pupils: Tensor, p: Parameters | None) -> Tensor:
    return p.initial_funding.to(pupils) if p is not None and p.scenario.is_aid_region else pupils
