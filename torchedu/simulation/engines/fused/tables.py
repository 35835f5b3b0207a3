"""Clears markets of fractional households for the relaxed engine, by the sampled engine's solver."""

import numpy as np

from torchedu.simulation.engines.fused.households import copied
from torchedu.simulation.engines.fused.jit import entry_point, exp_in_place
from torchedu.simulation.engines.fused.market import ChooserArrays, clear, unpriced


@entry_point
def clear_tables(
    first: int, last: int, market: tuple[np.ndarray, ...], tolerance: float, solution: tuple[np.ndarray, ...]
) -> None:
    """`market` has the arrays of a `Market` of tables. `solution` starts with last year's prices.

    The residual is left infinite where a market has to be done on tensors.
    """
    move, stay, slope, residents, newcomers, vacancies, floor = market
    prices, demand, residual, iterations = solution
    communities, groups = move.shape[1:]
    cells = np.arange((communities + 1) * groups)
    group, home = (cells % groups).astype(np.uint32), (cells // groups).astype(np.uint32)
    logit, slopes = np.empty((communities, groups)), np.empty(groups)
    number, staying = np.empty(len(cells)), np.zeros(len(cells))
    choosers = ChooserArrays(logit, slopes, group, home, number, staying, False, True)
    priced = unpriced(choosers)
    for b in range(first, last):
        copied(move[b].reshape(-1), logit.reshape(-1))
        copied(slope[b], slopes)
        copied(stay[b].reshape(-1), staying)
        exp_in_place(staying[: logit.size])
        copied(residents[b].reshape(-1), number)
        copied(newcomers[b], number[logit.size :])
        residual[b] = np.inf
        if not residents[b].any():  # if nobody can stay, only price differences are defined
            continue
        lowest = np.float64(floor[b, 0])
        for m in range(communities):
            prices[b, m] = max(prices[b, m], lowest) if vacancies[b, m] > 0 else lowest
        offered = vacancies[b].astype(np.float64)
        residual[b], iterations[b] = clear(choosers, offered, lowest, tolerance, prices[b], priced)
        demand[b] = priced.demand[:communities]
