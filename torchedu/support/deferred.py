"""Checks that can be put off, so that code which has them can run without waiting for a GPU."""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchedu.errors import InputError
from torchedu.support.batching import map_tensors
from torchedu.support.derivatives import holds_anywhere, on_values


class Check(NamedTuple):
    failed: Tensor  # []
    report: Callable[..., None]
    evidence: tuple[Any, ...]


class _PutOff(NamedTuple):
    checks: list[Check]
    constants: list[int]  # that any call so far has read
    turns: Iterator[int]  # counts those that this call has asked for


_put_off = contextvars.ContextVar[_PutOff | None]("put_off", default=None)


def check(faulty: Tensor, report: Callable[..., None], *evidence: Any) -> None:
    """If any of `faulty` [B, ...] holds, `report(*evidence)` raises or warns: now, or once it is settled.

    The evidence is tensors [B, ...], or None.
    """
    _check(_current(), faulty, report, *evidence)


def checker() -> Callable[..., None]:
    """`check` as it is here and now, for a hook of a backward pass, which a GPU runs on another thread."""
    return functools.partial(_check, _current())


def _check(put_off: _PutOff | None, faulty: Tensor, report: Callable[..., None], *evidence: Any) -> None:
    if put_off:
        put_off.checks.append(Check(faulty.any(), report, map_tensors(Tensor.detach, evidence)))
    elif holds_anywhere(faulty):
        on_values(report, *evidence)


def constant(value: Tensor) -> int:
    """A whole number [] to branch on. A captured function reads it in its first call, and then checks it."""
    if not (put_off := _current()):
        return int(value)
    if (turn := next(put_off.turns)) == len(put_off.constants):
        put_off.constants.append(int(value))
    check(value != put_off.constants[turn], _refuse_change)
    return put_off.constants[turn]


@contextlib.contextmanager
def checks_put_off(constants: list[int] | None = None) -> Iterator[list[Check]]:
    """Gives the list in which checks gather, for `settle`. `constants` is kept from one call to the next."""
    put_off = _PutOff([], [] if constants is None else constants, itertools.count())
    token = _put_off.set(put_off)
    try:
        yield put_off.checks
    finally:
        _put_off.reset(token)


def are_checks_put_off() -> bool:
    return _current() is not None


def _current() -> _PutOff | None:
    return None if torch.compiler.is_compiling() else _put_off.get()


def _refuse_change() -> None:
    raise InputError("A captured function has to start its episodes in the same year at each call.")


def settle(checks: Sequence[Check]) -> None:
    """Make the reports that are due, in their order. If none is, that takes one read of the device."""
    if checks:
        for each, failed in zip(checks, torch.stack([each.failed for each in checks]).tolist(), strict=True):
            if failed:
                each.report(*each.evidence)
