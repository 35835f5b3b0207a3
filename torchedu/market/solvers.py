"""Projected-gradient solvers for the prices that minimise the paper's potential."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchedu.market.demand import Choosers
from torchedu.support.batching import choose_rows, repeat_until_done


class Market(NamedTuple):
    choosers: Choosers
    vacancies: Tensor  # [B, M] V; zero closes a community
    floor: Tensor  # [B, M] P_min


class Solution(NamedTuple):
    prices: Tensor  # [B, M]
    demand: Tensor  # [B, M]
    residual: Tensor  # [B] in households
    iterations: Tensor  # [B]


class _Problem(NamedTuple):
    market: Market
    lipschitz: Tensor  # [B]


class _NewtonState(NamedTuple):
    prices: Tensor
    demand: Tensor
    residual: Tensor
    iterations: Tensor
    radius: Tensor  # [B] how far a price may move in one step
    free: Tensor  # [B, M] see `free_prices`
    hessian: Tensor
    potential: Tensor  # [B]
    magnitude: Tensor  # [B] of the potential's two terms, which says how much of it is rounding


def optimality_residual(market: Market, lipschitz: Tensor, prices: Tensor, demand: Tensor) -> Tensor:
    """The paper's projected-gradient residual at step 1/L, [B, M]. It is zero just when markets clear."""
    gap = torch.minimum(market.vacancies - demand, (prices - market.floor) * lipschitz[:, None])
    return gap * (market.vacancies > 0)


def free_prices(market: Market, lipschitz: Tensor, prices: Tensor, demand: Tensor) -> Tensor:
    """[B, M] where the residual is excess supply, and not the distance to the floor."""
    return (market.vacancies - demand < (prices - market.floor) * lipschitz[:, None]) & (market.vacancies > 0)


def solve_on_free_prices(hessian: Tensor, free: Tensor, damping: Tensor, target: Tensor) -> Tensor:
    """Solve (hessian + diag(damping)) x = target on the `free` prices [B, M]; x is zero elsewhere."""
    matrix = torch.where(free[:, :, None] & free[:, None], hessian, 0)
    matrix = matrix + torch.where(free, damping, 1).diag_embed()
    # A column, because solve's own rule for telling a vector from a matrix goes wrong under vmap.
    return torch.linalg.solve_ex(matrix, (target * free)[:, :, None]).result[:, :, 0]


def solve_factored(
    factors: tuple[Tensor, Tensor, Tensor], free: Tensor, lipschitz: Tensor, target: Tensor
) -> Tensor:
    """`solve_on_free_prices` for a Hessian diag(d) - U V' - V U', with the least damping.

    By the Woodbury identity it factorises a matrix of the size of the groups, and not of the communities.
    """
    own, left, right = factors
    inverse = (free / (own + _ridge(own, lipschitz)))[:, :, None]
    outer, inner = torch.cat([left, right], 2) * inverse, torch.cat([right, left], 2).mT
    identity = torch.eye(outer.shape[2], dtype=own.dtype, device=own.device)
    first = target[:, :, None] * inverse
    return (first + outer @ torch.linalg.solve_ex(identity - inner @ outer, inner @ first).result)[:, :, 0]


def ridge(hessian: Tensor, lipschitz: Tensor) -> Tensor:
    """The least damping [B, M] that keeps a singular Hessian invertible despite rounding."""
    return _ridge(hessian.diagonal(dim1=1, dim2=2), lipschitz)


def _ridge(diagonal: Tensor, lipschitz: Tensor) -> Tensor:
    size, eps = diagonal.shape[1], torch.finfo(diagonal.dtype).eps
    return lipschitz[:, None].add(diagonal.abs(), alpha=4 * size).mul_(eps / size)


def lipschitz_bound(choosers: Choosers) -> Tensor:
    """L [B]. With no choosers any positive number is a bound."""
    lipschitz = choosers.lipschitz()
    return torch.where(lipschitz > 0, lipschitz, 1)


def fixed_step(market: Market, start: Tensor, tolerance: float, max_iterations: int = 200_000) -> Solution:
    """The paper's Algorithm 1, with step 1/L."""

    def evaluate(problem: _Problem, prices: Tensor, iterations: Tensor) -> Solution:
        demand = problem.market.choosers.demand(prices)
        return Solution(prices, demand, _largest_residual(problem, prices, demand), iterations)

    def advance(problem: _Problem, state: Solution) -> Solution:
        market, active = problem.market, state.residual > tolerance
        step = (state.demand - market.vacancies) * (market.vacancies > 0) / problem.lipschitz[:, None]
        prices = torch.maximum(state.prices + step * active[:, None], market.floor)
        return evaluate(problem, prices, state.iterations + active)

    problem = _Problem(market, lipschitz_bound(market.choosers))
    state = evaluate(problem, start, torch.zeros_like(problem.lipschitz, dtype=torch.long))
    return repeat_until_done(advance, lambda _, s: ~(s.residual > tolerance), problem, state, max_iterations)


def newton(market: Market, start: Tensor, tolerance: float, max_iterations: int = 500) -> Solution:
    """The projected step scaled by the Hessian, damped to a radius that shrinks when a step fails."""

    def evaluate(problem: _Problem, prices: Tensor, iterations: Tensor, radius: Tensor) -> _NewtonState:
        (choosers, vacancies, floor), lipschitz = problem
        demand, surplus, hessian = choosers.respond(prices)
        # `optimality_residual` and `free_prices` in one, as this loop is half of a step's operations.
        spare, premium, is_open = vacancies - demand, (prices - floor).mul_(lipschitz[:, None]), vacancies > 0
        residual = torch.minimum(spare, premium).mul_(is_open).abs_().amax(1)
        free, rents = (spare < premium).logical_and_(is_open), (vacancies * prices).sum(1)
        magnitude = torch.hypot(surplus, rents)
        return _NewtonState(
            prices, demand, residual, iterations, radius, free, hessian, surplus + rents, magnitude
        )

    def advance(problem: _Problem, state: _NewtonState) -> _NewtonState:
        active = state.residual > tolerance
        iterations = state.iterations + active
        trial = evaluate(problem, _newton_step(problem, state), iterations, state.radius * 2)
        step = trial.prices - state.prices
        moved = torch.linalg.vector_norm(step, torch.inf, dim=1)
        shorter = torch.where(moved > 0, moved.minimum(state.radius), state.radius) / 4
        accepted = active & (_descends(problem.market, state, trial, step) | (trial.residual <= tolerance))
        return choose_rows(accepted, trial, state._replace(iterations=iterations, radius=shorter))

    problem = _Problem(market, lipschitz_bound(market.choosers))
    # The price change that shifts the mean chooser's logit by one, which makes steps free of money units.
    unit = market.choosers.headcount() / problem.lipschitz
    state = evaluate(problem, start, torch.zeros_like(unit, dtype=torch.long), 16 * unit)
    state = repeat_until_done(advance, lambda _, s: ~(s.residual > tolerance), problem, state, max_iterations)
    return Solution(state.prices, state.demand, state.residual, state.iterations)


SOLVERS = {"newton": newton, "fixed-step": fixed_step}


def _largest_residual(problem: _Problem, prices: Tensor, demand: Tensor) -> Tensor:
    return optimality_residual(*problem, prices, demand).abs().amax(1)


def _newton_step(problem: _Problem, state: _NewtonState) -> Tensor:
    market = problem.market
    excess = state.demand - market.vacancies
    damping = ridge(state.hessian, problem.lipschitz).addcdiv_(excess.abs(), state.radius[:, None])
    # Logit demand is nearly log-linear, so aiming at D log(D / V), here approximated, saves an iteration.
    mean = state.demand.lerp(market.vacancies, 0.5).clamp_min_(1e-30)
    excess = excess.mul_((state.demand / mean).clamp_min_(0.1))
    step = solve_on_free_prices(state.hessian, state.free, damping, excess)
    return torch.where(state.free, torch.maximum(state.prices + step, market.floor), market.floor)


def _descends(market: Market, state: _NewtonState, trial: _NewtonState, step: Tensor) -> Tensor:
    """Whether the potential fell, [B]. A change lost in rounding is judged by the mean gradient instead."""
    change, rounding = trial.potential - state.potential, 96 * torch.finfo(step.dtype).eps * state.magnitude
    estimate = (market.vacancies - state.demand.lerp(trial.demand, 0.5)).mul_(step).sum(1)
    return torch.where(change.abs() > rounding, change, estimate) < 0
