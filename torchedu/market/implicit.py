"""The one way to clear a market, which `clear_market` and the simulators on tensors share.

`solve` finds the prices. Their gradient comes from the KKT conditions, and not from the solver's iterations:
by Newton steps here, which suit every mode, or by the adjoint method in `adjoint.py`, a faster backward pass.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchedu.market.demand import Choices, ChooserTable
from torchedu.market.solvers import (
    SOLVERS,
    Market,
    Solution,
    free_prices,
    lipschitz_bound,
    ridge,
    solve_factored,
    solve_on_free_prices,
)
from torchedu.support.batching import map_tensors, put_rows, reads_are_free, take_rows
from torchedu.support.derivatives import is_tracked, on_values, refused_beyond


def solve(market: Market, start: Tensor, solver: str, tolerance: float, **limits: int) -> Solution:
    """Clear the market from the prices `start` [B, M]. Nothing in the result has a gradient."""
    return on_values(lambda plain, first: _solve(plain, first, solver, tolerance, **limits), market, start)


def solve_in_float64(market: Market, start: Tensor, solver: str, tolerance: float) -> Solution:
    solution = solve(map_tensors(Tensor.double, market), start.double(), solver, tolerance)
    return map_tensors(lambda x: x.to(start.dtype) if x.is_floating_point() else x, solution)


def solve_quickly(
    quick: Callable[..., Solution] | None,
    on_tensors: Callable[[Market, Tensor], Solution],
    market: Market,
    start: Tensor,
    tolerance: float,
) -> Solution:
    """By a `quick` solver if there is one, and `on_tensors` in the rows where its residual is infinite.

    Only a CPU's quick solver leaves any rows, so a GPU is not read.
    """
    if quick is None:
        return on_tensors(market, start)

    def in_turn(market: Market, start: Tensor) -> Solution:
        solution = quick(market, start, tolerance)
        if not reads_are_free(start) or math.isfinite(solution.residual.max()):
            return solution
        failed = (~solution.residual.isfinite()).nonzero()[:, 0]
        return put_rows(solution, failed, on_tensors(*take_rows((market, start), failed)))

    return on_values(in_turn, market, start)


def _solve(market: Market, start: Tensor, solver: str, tolerance: float, **limits: int) -> Solution:
    is_open = market.vacancies > 0
    in_demand = is_open & (market.choosers.headcount() > 0)[:, None]
    start = torch.where(in_demand, torch.maximum(start, market.floor), market.floor)
    solution = SOLVERS[solver](market, start, tolerance, **limits)

    # Where nobody can stay, adding a constant to all prices changes no choice: take the lowest prices.
    premium = torch.where(is_open, solution.prices - market.floor, torch.inf).amin(1, keepdim=True)
    lowered = torch.maximum(solution.prices - premium, market.floor)
    return solution._replace(
        prices=torch.where(market.choosers.anyone_can_stay()[:, None], solution.prices, lowered)
    )


def differentiable_prices(market: Market, solution: Solution, order: int = 2) -> Tensor:
    """The solution's prices [B, M] as a function of the market's tensors, with `order` right derivatives.

    Free prices keep demand equal to vacancies, and the others follow the floor. A Newton step from the
    solution with the Hessian held fixed, P + H^-1 (D - V), changes no value and makes one more derivative
    exact. The steps are ordinary tensor code, so every mode of differentiation sees the same thing.
    """
    if not is_tracked(market):
        return solution.prices
    fixed = map_tensors(Tensor.detach, market)
    free, solve_for = price_solver(fixed, solution)
    prices = solution.prices + (market.floor - fixed.floor) * ~free
    for _ in range(order):
        excess = market.choosers.demand(prices) - market.vacancies
        prices = prices + solve_for(excess - excess.detach())
    return prices + refused_beyond(
        order, excess, f"Equilibrium prices have {order} derivative(s) here, no more."
    )


def price_solver(
    market: Market, solution: Solution, choices: Choices | None = None
) -> tuple[Tensor, Callable[..., Tensor]]:
    """Which prices [B, M] are free, and a function that multiplies by the inverse of their Hessian.

    A table's `choices` at the solution save working them out again.
    """
    choosers, lipschitz = market.choosers, lipschitz_bound(market.choosers)
    free = free_prices(market, lipschitz, solution.prices, solution.demand) & (solution.prices > market.floor)
    if isinstance(choosers, ChooserTable):
        choices = choices or choosers.choices(solution.prices)
        # The identity loses digits where the Hessian is nearly singular, so float32 does without it.
        if free.shape[1] > 2 * choosers.slope.shape[1] and lipschitz.dtype == torch.float64:
            return free, functools.partial(solve_factored, choosers.hessian_factors(choices), free, lipschitz)
        hessian = choosers.hessian(choices)
    else:
        hessian = choosers.respond(solution.prices).hessian
    return free, functools.partial(solve_on_free_prices, hessian, free, ridge(hessian, lipschitz))
