"""The scalar forms of `torchedu.support.randomness`."""

import numpy as np

from torchedu.simulation.engines.fused.jit import jitted


@jitted
def split_key(key: int, label: int) -> int:
    x = np.uint64(key + label) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@jitted
def random_integer(key: int, identity: int) -> int:
    x = (identity * 0x9E3779B9 + key) & 0xFFFFFFFF
    x = ((x ^ (x >> 16)) * 0x7FEB352D + (key >> 32)) & 0xFFFFFFFF
    x = ((x ^ (x >> 15)) * 0x846CA68B) & 0xFFFFFFFF
    return (x >> 8) ^ 0x800000


@jitted
def uniform(key: int, identity: int) -> np.float32:
    return np.float32(random_integer(key, identity)) * np.float32(2.0**-24)


@jitted
def draw_aliases(
    keep: np.ndarray, alias: np.ndarray, rows: np.ndarray, key: int, ids: np.ndarray
) -> np.ndarray:
    # Two loops, so that the hashing is vectorised and the look-up does not wait for it.
    drawn, fraction = np.empty(len(ids), np.uint32), np.empty(len(ids), np.float32)
    for i in range(len(ids)):
        position = uniform(key, ids[i]) * np.float32(keep.shape[1])
        drawn[i], fraction[i] = np.int32(position), position - np.floor(position)
    for i in range(len(ids)):
        row, column = rows[i], drawn[i]
        # The column's alias if the fraction passes `keep`, chosen by a mask and not by a branch.
        drawn[i] += (alias[row, column] - column) & -np.int64(fraction[i] >= keep[row, column])
    return drawn


@jitted
def search(running: np.ndarray, size: int, target: float) -> int:
    """The first of `size` entries above `target`, by bisection without branches. The last is never read."""
    row = 0
    while size > 1:
        half = size // 2
        row += half * (running[np.uint32(row + half - 1)] <= target)
        size -= half
    return row


@jitted
def search_each(
    flat: np.ndarray, starts: np.ndarray, stride: int, size: int, targets: np.ndarray
) -> np.ndarray:
    """`search` from each of `starts`, a step at a time for all, so that no look-up waits for the last."""
    found = np.zeros(len(starts), np.uint32)
    while size > 1:
        half = size // 2
        for i in range(len(starts)):
            found[i] += half * (flat[np.uint32(starts[i] + (found[i] + half - 1) * stride)] <= targets[i])
        size -= half
    return found


@jitted
def sort_in_place(values: np.ndarray) -> None:
    """The values are distinct. A few are sorted by counting each one's rank, which needs no branch."""
    if len(values) > 96:
        values.sort()
        return
    given = values.copy()
    for value in given:
        rank = 0
        for i in range(len(given)):
            rank += given[i] < value
        values[rank] = value
