"""Finds the value of a parameter at which a total meets its target, for a batch of targets at once.

The total may rise or fall with the parameter, lie flat under a guarantee, or climb in steps where it is
rounded. So the search walks out from the start on both sides until the total crosses the target, and then
closes in by Newton steps that fall back on bisection. `templates/formula.js` does the same in the report.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

TOLERANCE = 1e-12  # of the target
_NUDGE = 1e-7  # of the value, to measure a slope
_GROWTH = [0.004 * 4**power for power in range(22)]

# From values [n, ..., 1] to the total less the target, as a share of the target. It is NaN at a faulty value.
Excess = Callable[[Tensor], Tensor]


class Solved(NamedTuple):
    """All are [..., 1]. Where the target is out of reach, `value` is the one that comes closest."""

    value: Tensor
    least: Tensor  # the smallest excess that was seen
    most: Tensor
    is_in_reach: Tensor


def nearest_value(excess: Excess, start: Tensor, low: float, high: float) -> Solved:
    """The value from `low` to `high` that meets the target and is nearest to `start` [..., 1]."""
    least = most = first = excess(start[None])[0]
    side, closest, found = first.sign(), first.abs(), ~(first.abs() > TOLERANCE)
    short = past = start  # a value that does not reach the target, and one that does
    near = start.expand(2, *start.shape)
    for far in _further_out(start):
        if found.all():
            break
        far = far.clamp(low, high)
        totals = excess(far)
        for inner, outer, total in zip(near, far, totals, strict=True):
            gap = side * total
            crossed = ~found & (gap <= TOLERANCE)
            is_closer = crossed | (~found & (gap < closest - TOLERANCE))
            short = torch.where(crossed, inner, torch.where(is_closer, outer, short))
            past, closest = torch.where(is_closer, outer, past), torch.where(is_closer, gap, closest)
            found, least, most = found | crossed, least.fmin(total), most.fmax(total)
        near = torch.where(totals.isnan(), near, far)
    return Solved(_closed_in(lambda x: side * excess(x), short, past, closest, side), least, most, found)


def _further_out(start: Tensor) -> Iterator[Tensor]:
    """Pairs of values. They keep the start's sign at first, as a formula may divide by the parameter."""
    for growth in _GROWTH:
        yield torch.stack([start * (1 + growth), start / (1 + growth)])
    scale = torch.where(start == 0, 1e-3, start)
    for growth in (1.0, *(1 + growth for growth in _GROWTH[4:])):
        yield torch.stack([start + scale * growth, start - scale * growth])


def _closed_in(gap_at: Excess, short: Tensor, past: Tensor, past_gap: Tensor, side: Tensor) -> Tensor:
    """The gap is positive at `short` and not at `past`."""
    size = torch.maximum(short.abs(), past.abs())
    nudge, done, value = _NUDGE * size * (short - past).sign(), short == past, (short + past) / 2
    for iteration in range(120):
        if done.all():
            break
        gap, nearer_gap = gap_at(torch.stack([value, value + nudge]))
        reaches = (gap <= TOLERANCE) & ~done
        short = torch.where(reaches | done, short, value)
        past, past_gap = torch.where(reaches, value, past), torch.where(reaches, gap, past_gap)
        # On a flat stretch many values meet the target, and only its end is the nearest.
        is_nearest = (gap.abs() <= TOLERANCE) & (nearer_gap > TOLERANCE)
        done = done | is_nearest | ((short - past).abs() <= 1e-14 * size)
        newton = value - gap * nudge / (nearer_gap - gap)
        is_trusted = ((newton - short) * (newton - past) < 0) & (iteration < 8 or iteration % 2 == 0)
        value = torch.where(is_trusted, newton, (short + past) / 2)
    # Where the total steps over the target, take the side that stays within it.
    return torch.where((past_gap < -TOLERANCE) & (side < 0), short, past)
