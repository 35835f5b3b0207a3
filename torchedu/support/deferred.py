"""Checks that can be put off, so that code which has them can run without waiting for a GPU."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchedu.support.batching import map_tensors
from torchedu.support.derivatives import holds_anywhere, on_values


class Check(NamedTuple):
    failed: Tensor  # []
    report: Callable[..., None]
    evidence: tuple[Any, ...]


_pending = contextvars.ContextVar[list[Check] | None]("pending_checks", default=None)


def check(faulty: Tensor, report: Callable[..., None], *evidence: Any) -> None:
    """If any of `faulty` [B, ...] holds, `report(*evidence)` raises or warns: now, or once it is settled.

    The evidence is tensors [B, ...], or None.
    """
    if are_checks_put_off() and (pending := _pending.get()) is not None:
        pending.append(Check(faulty.any(), report, map_tensors(Tensor.detach, evidence)))
    elif holds_anywhere(faulty):
        on_values(report, *evidence)


@contextlib.contextmanager
def checks_put_off() -> Iterator[list[Check]]:
    """Gives the list in which checks gather, for `settle`."""
    pending: list[Check] = []
    token = _pending.set(pending)
    try:
        yield pending
    finally:
        _pending.reset(token)


def are_checks_put_off() -> bool:
    return not torch.compiler.is_compiling() and _pending.get() is not None


def settle(checks: Sequence[Check]) -> None:
    """Make the reports that are due, in their order. If none is, that takes one read of the device."""
    if checks:
        for each, failed in zip(checks, torch.stack([each.failed for each in checks]).tolist(), strict=True):
            if failed:
                each.report(*each.evidence)
