"""Equilibrium prices whose gradients come from the KKT conditions, not from the solver's iterations."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchedu.batching import map_tensors
from torchedu.market.solvers import (
    SOLVERS,
    Market,
    Solution,
    free_prices,
    lipschitz_bound,
    ridge,
    solve_on_free_prices,
)


def solve(market: Market, start: Tensor, solver: str, tolerance: float, **limits: int) -> Solution:
    """Clear the market from the prices `start` [B, M]. Nothing in the result has a gradient."""
    market = map_tensors(Tensor.detach, market)
    is_open = market.vacancies > 0
    in_demand = is_open & (market.choosers.headcount() > 0)[:, None]
    start = torch.where(in_demand, torch.maximum(start.detach(), market.floor), market.floor)
    solution = SOLVERS[solver](market, start, tolerance, **limits)

    # Where nobody can stay, adding a constant to all prices changes no choice: take the lowest prices.
    premium = torch.where(is_open, solution.prices - market.floor, torch.inf).amin(1, keepdim=True)
    lowered = torch.maximum(solution.prices - premium, market.floor)
    return solution._replace(
        prices=torch.where(market.choosers.anyone_can_stay()[:, None], solution.prices, lowered)
    )


def differentiable_prices(market: Market, solution: Solution) -> Tensor:
    """The solution's prices [B, M] as a function of the market's tensors.

    Free prices keep demand equal to vacancies, so dP = H^-1 d(D - V); the others follow the floor.
    """
    if not torch.is_grad_enabled():
        return solution.prices
    fixed = map_tensors(Tensor.detach, market)
    lipschitz = lipschitz_bound(fixed.choosers)
    free = free_prices(fixed, lipschitz, solution.prices, solution.demand) & (solution.prices > fixed.floor)
    prices = solution.prices + (market.floor - fixed.floor) * ~free
    excess = market.choosers.demand(prices) - market.vacancies
    return prices + _PriceResponse.apply(excess, fixed.choosers, solution.prices, free, lipschitz)


class _PriceResponse(torch.autograd.Function):
    """Zero in value, with the inverse Hessian on the free prices as its Jacobian."""

    @staticmethod
    def forward(context: Any, excess: Tensor, choosers: Any, *at_solution: Tensor) -> Tensor:
        context.layout = type(choosers)
        context.save_for_backward(*at_solution, *choosers)
        context.save_for_forward(*at_solution, *choosers)
        return torch.zeros_like(excess)

    @staticmethod
    def jvp(context: Any, *tangents: Tensor) -> Tensor:
        return _inverse_hessian_times(context, tangents[0])

    @staticmethod
    @once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return _inverse_hessian_times(context, gradients[0]), None, None, None, None


def _inverse_hessian_times(context: Any, vector: Tensor) -> Tensor:
    prices, free, lipschitz, *fields = context.saved_tensors
    hessian = context.layout(*fields).respond(prices).hessian
    return solve_on_free_prices(hessian, free, ridge(hessian, lipschitz), vector)
