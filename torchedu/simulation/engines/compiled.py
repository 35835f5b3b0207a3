"""The engine "compiled": each step is replayed from a CUDA graph, and its checks are read once an episode."""

from collections.abc import Callable
from typing import Any

from torchedu.support.batching import named_tensors
from torchedu.support.deferred import Check, checks_put_off, settle
from torchedu.support.graphs import Captured


class CompiledStep:
    def __init__(self, horizon: int) -> None:
        self._horizon, self._unchecked = horizon, 0
        self._pending: list[Check] = []
        self._replay = Captured(_with_its_checks, _judged)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy makes graphs of its own."""
        return type(self), (self._horizon,), {"_pending": self._pending, "_unchecked": self._unchecked}

    def __call__(self, step: Callable[..., Any], *arguments: Any) -> Any:
        result, checks = self._replay(step, *arguments)
        self._pending, self._unchecked = self._pending + checks, self._unchecked + 1
        if self._unchecked >= self._horizon:
            self.check()
        return result

    def check(self) -> None:
        """Report the faults of the steps since the last check. This is the one read of the device."""
        pending, self._pending, self._unchecked = self._pending, [], 0
        settle(pending)


def _with_its_checks(step: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Check]]:
    with checks_put_off() as checks:
        return step(*arguments), checks


def _judged(played: tuple[Any, list[Check]]) -> Any:
    """All but the residuals, which are rounding alone once a market has cleared."""
    return [x for name, x in named_tensors(dict(enumerate(played[0]))).items() if "residual" not in name]
