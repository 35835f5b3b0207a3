"""`market/demand.py` for one region, a tile of communities by groups at a time.

A reader gives the five parts of a `ChooserTable` for the groups `g`, with nobody in those past the last. It
is `read_table` for a table, or `read_list`, which makes each entrant a group.
"""

import triton
import triton.language as tl
from triton.language import tensor

from torchedu.market import demand

UNAVAILABLE = tl.constexpr(demand.UNAVAILABLE)
_WIDEST_GAP = tl.constexpr(demand.WIDEST_GAP)


@triton.jit
def table_of(
    move: tensor,
    stay: tensor,
    slope: tensor,
    residents: tensor,
    newcomers: tensor,
    b: tensor,
    M: tl.constexpr,
    G: tl.constexpr,
) -> tl.tuple:
    """Region b's part of a table, and then how many groups it has."""
    return move + b * M * G, stay + b * M * G, slope + b * G, residents + b * M * G, newcomers + b * G, G


@triton.jit
def read_table(table: tl.tuple, m: tensor, g: tensor, M: tl.constexpr) -> tl.tuple:
    move, stay, slope, residents, newcomers, groups = table
    cell, is_real = m[:, None] * groups + g[None, :], (m < M)[:, None] & (g < groups)[None, :]
    return (
        tl.load(move + cell, is_real, UNAVAILABLE),
        tl.load(stay + cell, is_real, 0),
        tl.load(slope + g, g < groups, 1),
        tl.load(residents + cell, is_real, 0),
        tl.load(newcomers + g, g < groups, 0),
    )


@triton.jit
def read_list(cohort: tl.tuple, m: tensor, g: tensor, M: tl.constexpr) -> tl.tuple:
    """A group for each entrant, and then one for the in-migrants of each income."""
    move, stay, slope, incomes, levels, homes, newcomers, entrants, last_level, distinct, groups = cohort
    is_entrant, is_real = g < entrants, g < groups
    income = tl.where(is_entrant, tl.load(incomes + g, is_entrant, 0), g - entrants)
    column = column_of(tl.load(levels + g, is_entrant, last_level), income, distinct)
    cell = m[:, None] * ((last_level + 1) * distinct) + column[None, :]
    is_home = (m[:, None] == tl.load(homes + g, is_entrant, -1)[None, :]) & (m < M)[:, None]
    return (
        tl.load(move + cell, (m < M)[:, None] & is_real[None, :], UNAVAILABLE),
        tl.load(stay + cell, is_home, 0),
        tl.load(slope + income, is_real, 1),
        tl.where(is_home, 1.0, 0.0),
        tl.load(newcomers + income, is_real & ~is_entrant, 0),
    )


@triton.jit
def column_of(level: tensor, income: tensor, distinct: tensor) -> tensor:
    """In logits [M, Z + 1, distinct], where `distinct` is Y, or 1 if tastes do not depend on income."""
    return level * distinct + tl.minimum(income, distinct - 1)


@triton.jit
def choices(move: tensor, stay: tensor, slope: tensor, prices: tensor) -> tl.tuple:
    """The share, the odds of staying and the scale of `Choices`, and each group's log-sum-exp of moving."""
    logit = move - prices[:, None] * slope[None, :]
    best = tl.max(logit, 0)
    odds = tl.exp(tl.maximum(logit - best[None, :], -_WIDEST_GAP, tl.PropagateNan.ALL))
    total = tl.sum(odds, 0)
    share, log_total = odds / total[None, :], best + tl.log(total)
    stay_odds = tl.exp(tl.minimum(tl.maximum(stay - log_total[None, :], -_WIDEST_GAP), _WIDEST_GAP))
    return share, stay_odds, 1 / (1 - share + stay_odds), log_total


@triton.jit
def respond(
    read: tl.constexpr,
    choosers: tl.tuple,
    prices: tensor,
    M: tl.constexpr,
    PLACES: tl.constexpr,
    GROUPS_AT_ONCE: tl.constexpr,
) -> tl.tuple:
    """Demand, the surplus, the Hessian, the residents, all the choosers, and the Lipschitz bound.

    The last of `choosers` is the number of groups. The Hessian is in the precision of their logits, and the
    rest in that of `prices`.
    """
    m = tl.arange(0, PLACES)
    coarse: tl.constexpr = choosers[0].dtype.element_ty
    wanted, own, cross = tl.zeros_like(prices), tl.zeros_like(prices), tl.zeros((PLACES, PLACES), coarse)
    surplus, bound = tl.zeros((GROUPS_AT_ONCE,), prices.dtype), tl.zeros((GROUPS_AT_ONCE,), prices.dtype)
    housed, heads, start = tl.zeros_like(surplus), tl.zeros_like(surplus), 0
    while start < choosers[len(choosers) - 1]:
        move, stay, slope, residents, newcomers = read(choosers, m, start + tl.arange(0, GROUPS_AT_ONCE), M)
        share, _, scale, log_total = choices(move, stay, slope, prices)
        seekers = residents * scale
        others = (tl.sum(seekers, 0) + newcomers)[None, :] - seekers
        wanted += tl.sum(share * others, 1)

        sloped, squared = share * slope[None, :], seekers * scale
        half = ((tl.sum(squared, 0) + newcomers)[None, :] / 2 - squared) * share
        own += tl.sum((others - squared * share) * sloped, 1)
        cross += _product(sloped.to(coarse), tl.trans(half.to(coarse)))

        inclusive = tl.maximum(log_total[None, :] - tl.log(scale), stay)
        surplus += (tl.sum(residents * inclusive, 0) + newcomers * log_total) / slope
        number = tl.sum(residents, 0)
        housed, heads, bound = (
            housed + number,
            heads + number + newcomers,
            bound + (number + newcomers) * slope,
        )
        start += GROUPS_AT_ONCE
    hessian = diagonal(own.to(coarse), PLACES) - cross - tl.trans(cross)
    lipschitz = tl.sum(bound)
    return (
        wanted,
        tl.sum(surplus),
        hessian,
        tl.sum(housed),
        tl.sum(heads),
        tl.where(lipschitz > 0, lipschitz, 1.0),
    )


@triton.jit
def diagonal(values: tensor, PLACES: tl.constexpr) -> tensor:
    m = tl.arange(0, PLACES)
    return tl.where(m[:, None] == m[None, :], values[:, None], 0.0)


@triton.jit
def _product(first: tensor, second: tensor) -> tensor:
    if first.dtype == tl.float64:
        return tl.dot(first, second, input_precision="ieee", out_dtype=tl.float64)
    else:  # three passes on the tensor cores keep all of float32's digits
        return tl.dot(first, second, input_precision="tf32x3")
