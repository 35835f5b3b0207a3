"""Finds a region's prices by the steps of `market.solvers.newton`."""

import triton
import triton.language as tl
from triton.language import tensor

from torchedu.simulation.engines.kernels.demand import diagonal, read_list, read_table, respond, table_of
from torchedu.simulation.engines.kernels.households import fields_of

_MOST_ITERATIONS = tl.constexpr(500)


@triton.jit
def clear_tables(
    move: tensor,  # [B, M, G] this and the next four are a `ChooserTable`
    stay: tensor,
    slope: tensor,
    residents: tensor,
    newcomers: tensor,
    vacancies: tensor,  # [B, M], as are the next four
    floor: tensor,
    start: tensor,
    prices: tensor,  # out: this and the next three are the `Solution`
    demand: tensor,
    residual: tensor,
    iterations: tensor,
    tolerance: tensor,
    G: tl.constexpr,
    M: tl.constexpr,
    PLACES: tl.constexpr,
    GROUPS_AT_ONCE: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    table = table_of(move, stay, slope, residents, newcomers, tl.program_id(0).to(tl.int64), M, G)
    given, solution = (vacancies, floor, start, tolerance), (prices, demand, residual, iterations)
    _clear(read_table, table, given, solution, M, PLACES, GROUPS_AT_ONCE, PRECISION)


@triton.jit(do_not_specialize=["distinct"])
def clear_lists(
    move: tensor,  # [B, M, Z + 1, distinct] this and the next two are the `Logits`
    stay: tensor,
    slope: tensor,
    distinct: tensor,
    applicants: tensor,  # this and the next two are from `gather_cohort`
    sizes: tensor,
    newcomers: tensor,
    vacancies: tensor,  # from here on as in `clear_tables`
    floor: tensor,
    start: tensor,
    prices: tensor,
    demand: tensor,
    residual: tensor,
    iterations: tensor,
    tolerance: tensor,
    Z: tl.constexpr,
    Y: tl.constexpr,
    COHORT: tl.constexpr,
    M: tl.constexpr,
    PLACES: tl.constexpr,
    GROUPS_AT_ONCE: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """For entrants who are fewer than the kinds of taste, so that most of a table would be empty."""
    b = tl.program_id(0).to(tl.int64)
    _, incomes, levels, homes = fields_of(applicants, b, COHORT)
    first, entrants = b * M * (Z + 1) * distinct, tl.load(sizes + 3 * b)
    move, stay, slope, newcomers = move + first, stay + first, slope + b * Y, newcomers + b * Y
    cohort = move, stay, slope, incomes, levels, homes, newcomers, entrants, Z, distinct, entrants + Y
    given, solution = (vacancies, floor, start, tolerance), (prices, demand, residual, iterations)
    _clear(read_list, cohort, given, solution, M, PLACES, GROUPS_AT_ONCE, PRECISION)


@triton.jit
def _clear(
    read: tl.constexpr,
    choosers: tl.tuple,
    given: tl.tuple,
    solution: tl.tuple,
    M: tl.constexpr,
    PLACES: tl.constexpr,
    GROUPS_AT_ONCE: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """Round 0 only evaluates the start."""
    b, m = tl.program_id(0).to(tl.int64), tl.arange(0, PLACES)
    all_vacancies, all_floors, all_starts, tolerance = given
    vacancies = tl.load(all_vacancies + b * M + m, m < M, 0).to(PRECISION)
    floor = tl.load(all_floors + b * M + m, m < M, 0).to(PRECISION)
    is_open = vacancies > 0
    trial = tl.where(is_open, tl.maximum(tl.load(all_starts + b * M + m, m < M, 0), floor), floor)

    # Never start `prices` as `trial`, which the loop assigns to it: Triton 3.6 then takes it for a constant.
    prices, demand = tl.zeros_like(trial), tl.zeros_like(trial)
    hessian = tl.zeros((PLACES, PLACES), all_starts.dtype.element_ty)
    potential, radius, housed = tl.zeros((), PRECISION), tl.zeros((), PRECISION), tl.zeros((), PRECISION)
    residual, rounds = tl.full((), 1e30, PRECISION), 0
    while (residual > tolerance) & (rounds <= _MOST_ITERATIONS):
        wanted, surplus, curvature, housed, heads, bound = respond(
            read, choosers, trial, M, PLACES, GROUPS_AT_ONCE
        )
        gap = tl.max(tl.where(is_open, tl.abs(tl.minimum(vacancies - wanted, (trial - floor) * bound)), 0.0))
        gap = tl.where(surplus == surplus, gap, surplus)  # a GPU's maximum passes over a NaN
        rents = tl.sum(vacancies * trial)
        # A change that is lost in rounding is judged by the mean gradient instead.
        change, estimate = (
            surplus + rents - potential,
            tl.sum((vacancies - (demand + wanted) / 2) * (trial - prices)),
        )
        rounding = 96 * epsilon(trial) * tl.sqrt(surplus * surplus + rents * rents)
        if (rounds == 0) | (tl.where(tl.abs(change) > rounding, change, estimate) < 0) | (gap <= tolerance):
            radius = tl.where(rounds == 0, 16 * heads / bound, 2 * radius)
            prices, demand, hessian, potential, residual = trial, wanted, curvature, surplus + rents, gap
        else:
            moved = tl.max(tl.abs(trial - prices))
            radius = tl.where(moved > 0, tl.minimum(moved, radius), radius) / 4
        if residual > tolerance:
            excess = demand - vacancies
            # With no chooser at all, every price goes to its floor.
            is_free = (-excess < (prices - floor) * bound) & (vacancies * heads > 0)
            damping = tl.abs(excess) / radius + epsilon(hessian) * bound
            target = excess * tl.maximum(demand / tl.maximum((demand + vacancies) / 2, 1e-30), 0.1)
            step = solve_on_free_prices(hessian, is_free, damping, target, M, PLACES)
            trial = tl.where(is_free, tl.maximum(prices + step, floor), floor)
        rounds += 1

    # Where nobody can stay, adding a constant to all prices changes no choice: take the lowest prices.
    premium = tl.where(housed > 0, 0.0, tl.min(tl.where(is_open, prices - floor, 1e30)))
    tl.store(solution[0] + b * M + m, tl.maximum(prices - premium, floor), m < M)
    tl.store(solution[1] + b * M + m, demand, m < M)
    tl.store(solution[2] + b, residual)
    tl.store(solution[3] + b, rounds - 1)


@triton.jit
def solve_on_free_prices(
    hessian: tensor, is_free: tensor, damping: tensor, target: tensor, M: tl.constexpr, PLACES: tl.constexpr
) -> tensor:
    """By Gauss-Jordan elimination, which needs no pivots, as the matrix is positive definite."""
    m = tl.arange(0, PLACES)
    matrix = tl.where(is_free[:, None] & is_free[None, :], hessian, 0.0)
    matrix += diagonal(tl.where(is_free, damping, 1.0).to(hessian.dtype), PLACES)
    x = tl.where(is_free, target, 0.0).to(hessian.dtype)
    for k in range(M):
        row = tl.sum(tl.where(m[:, None] == k, matrix, 0.0), 0)
        column = tl.sum(tl.where(m[None, :] == k, matrix, 0.0), 1)
        factor = (column - tl.where(m == k, 1.0, 0.0)) / tl.sum(tl.where(m == k, row, 0.0))
        matrix -= factor[:, None] * row[None, :]
        x -= factor * tl.sum(tl.where(m == k, x, 0.0))
    return x


@triton.jit
def epsilon(like: tensor) -> tensor:
    return tl.full((), 2.0**-52 if like.dtype == tl.float64 else 2.0**-23, like.dtype)
