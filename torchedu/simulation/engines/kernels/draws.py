"""The hashes and the alias draw of `support/randomness.py`, bit for bit."""

import triton
import triton.language as tl
from triton.language import tensor

HALF_A_STEP = tl.constexpr(2.0**-26)  # moves a uniform number off zero


@triton.jit
def split_key(key: tensor, label: tensor) -> tensor:
    x = (key + label).to(tl.uint64) * 0x9E3779B97F4A7C15
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB
    return (x ^ (x >> 31)).to(tl.int64)


@triton.jit
def lottery(key: tensor, ids: tensor) -> tensor:
    """A number below 2**24 for each of `ids`."""
    x = ids.to(tl.uint32) * 0x9E3779B9 + key.to(tl.uint32)
    x = (x ^ (x >> 16)) * 0x7FEB352D + (key >> 32).to(tl.uint32)
    x = (x ^ (x >> 15)) * 0x846CA68B
    return ((x >> 8) ^ 0x800000).to(tl.int32)


@triton.jit
def uniform(key: tensor, ids: tensor) -> tensor:
    return lottery(key, ids).to(tl.float32) * (1.0 / 16777216)


@triton.jit
def draw_alias(keep: tensor, alias: tensor, row: tensor, chance: tensor, COLUMNS: tl.constexpr) -> tensor:
    position = chance * COLUMNS
    column = position.to(tl.int32)
    cell = row * COLUMNS + column
    return tl.where(position - column >= tl.load(keep + cell), tl.load(alias + cell), column)
