"""The scalar forms of `torchedu.randomness`."""

import numpy as np
from numba import njit

compiled = njit(cache=True, nogil=True, error_model="numpy")
threaded = njit(cache=True, nogil=True, parallel=True)
# Reordering sums lets them be vectorised; unlike full fast-math, it keeps NaN and infinity.
vectorised = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


@compiled
def split_key(key: int, label: int) -> int:
    x = np.uint64(key + label) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@compiled
def random_integer(key: int, identity: int) -> int:
    x = (identity * 0x9E3779B9 + key) & 0xFFFFFFFF
    x = ((x ^ (x >> 16)) * 0x7FEB352D + (key >> 32)) & 0xFFFFFFFF
    x = ((x ^ (x >> 15)) * 0x846CA68B) & 0xFFFFFFFF
    return (x >> 8) ^ 0x800000


@compiled
def uniform(key: int, identity: int) -> np.float32:
    return np.float32(random_integer(key, identity)) * np.float32(2.0**-24)


@compiled
def draw_aliases(
    keep: np.ndarray, alias: np.ndarray, rows: np.ndarray, key: int, ids: np.ndarray
) -> np.ndarray:
    drawn = np.empty(len(ids), np.uint32)
    for i in range(len(ids)):
        position = uniform(key, ids[i]) * np.float32(keep.shape[1])
        row, column = rows[i], np.uint32(position)
        drawn[i] = column + (position - np.float32(column) >= keep[row, column]) * (
            alias[row, column] - column
        )
    return drawn
