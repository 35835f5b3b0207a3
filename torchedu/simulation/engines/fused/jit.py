"""How Numba turns the loop's functions into machine code, and an exponential that it can vectorise."""

import hashlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")


def _source_digest() -> str:
    """A digest of the loop's files, and of every file of the package from which they take a name."""
    here = Path(__file__)
    files = {
        path for path in here.parent.glob("*.py") if re.search(b"@(jitted|entry_point)", path.read_bytes())
    }
    for path in list(files):
        for module in re.findall(r"(?m)^from torchedu\.([\w.]+) import", path.read_text(encoding="utf-8")):
            files.add(here.parents[3].joinpath(*module.split(".")).with_suffix(".py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()[:12]


_DIGEST = _source_digest()
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def entry_point(function: Callable[..., Any]) -> Any:
    """A loop that Python calls. Its machine code, with that of all it calls, is kept on disk."""
    # Numba names a cache file after the function, and notices a change only in that function's own file.
    # With the digest in the name, it also notices one in a function or a constant that has been inlined.
    function.__qualname__ += f"_{_DIGEST}"
    return numba.njit(cache=True, **_OPTIONS)(function)


def is_built(loop: Any) -> bool:
    """Whether an entry point can run without being compiled first."""
    return bool(loop.overloads) or any(Path(loop.stats.cache_path).glob(f"*{loop.py_func.__qualname__}*.nbi"))


def jitted(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only the loops call. Without a wrapper for Python, it compiles far sooner."""
    options = _OPTIONS | {"no_cpython_wrapper": True} | options
    return numba.njit(**options)(function)


def vectorised(function: Callable[..., Any]) -> Any:
    """Reordering sums lets them be vectorised. Unlike full fast-math, this keeps NaN and infinity."""
    return jitted(function, fastmath={"reassoc", "contract", "nsz"})


_LOG_2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@vectorised
def exp_in_place(values: np.ndarray) -> None:
    """exp(x) = 2**k exp(x - k log 2), with the power written straight into the exponent's bits."""
    for i in range(len(values)):
        x = -709.0 if values[i] < -709.0 else min(values[i], 710.0)  # the ends give zero and infinity
        k = np.rint(x * (1 / _LOG_2))
        rest, series = x - k * _LOG_2, _TAYLOR[0]
        for coefficient in _TAYLOR[1:]:
            series = series * rest + coefficient
        values[i] = series * np.int64(np.float64(k + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)
