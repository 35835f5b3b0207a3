"""One region's housing market: prices, then homes."""

from typing import NamedTuple

import numpy as np

from torchedu.simulation.fused.compiling import compiled, exp_in_place, vectorised
from torchedu.simulation.fused.draws import random_integer, split_key, uniform

MAX_ITERATIONS = 30
TICKET_SPAN = 2**25  # a ticket is a lottery number times this, plus its applicant
SMALLEST_ODDS = 1e-200  # below this, products of odds have lost their digits


class Choosers(NamedTuple):
    """A column for each entrant, then one for the in-migrants of each income."""

    appeal: np.ndarray  # [M + 1, A] the odds of each move before prices; the last row is staying
    income: np.ndarray  # [A]
    weight: np.ndarray  # [A]
    slope: np.ndarray  # [Y]


@vectorised
def price_choices(choosers: Choosers, prices: np.ndarray, share: np.ndarray, demand: np.ndarray) -> bool:
    """Fill in `share` [M + 1, A] and `demand` [M]. False if the odds underflow."""
    appeal, income, weight, slope = choosers
    communities, columns = len(prices), len(income)
    total = appeal[communities].copy()
    discount = np.empty((communities, len(slope)))
    for m in range(communities):
        for y in range(len(slope)):
            discount[m, y] = -slope[y] * prices[m]
    exp_in_place(discount.reshape(-1))
    for m in range(communities):
        row, appeals, discounts = share[m], appeal[m], discount[m]
        for a in range(columns):
            row[a] = appeals[a] * discounts[income[a]]
        for a in range(columns):
            total[a] += row[a]
    for a in range(columns):
        if not total[a] > SMALLEST_ODDS:
            return False
        total[a] = 1 / total[a]
        share[communities, a] = appeal[communities, a] * total[a]
    for m in range(communities):
        wanted = 0.0
        for a in range(columns):
            share[m, a] *= total[a]
            wanted += share[m, a] * weight[a]
        demand[m] = wanted
    return True


@vectorised
def _fill_hessian(share: np.ndarray, sloped: np.ndarray, free: np.ndarray, hessian: np.ndarray) -> None:
    """The lower triangle, on the `free` communities."""
    weighted = np.empty(len(sloped))
    for i in range(len(free)):
        own, row = 0.0, share[free[i]]
        for a in range(len(sloped)):
            weighted[a] = row[a] * sloped[a]
            own += weighted[a]
        for j in range(i + 1):
            cross, row = 0.0, share[free[j]]
            for a in range(len(sloped)):
                cross += weighted[a] * row[a]
            hessian[i, j] = -cross
        hessian[i, i] += own


@compiled
def _solve_in_place(matrix: np.ndarray, x: np.ndarray, size: int) -> None:
    """Cholesky on the lower triangle."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(rest) if i == j else rest / matrix[j, j]
        for k in range(i):
            x[i] -= matrix[i, k] * x[k]
        x[i] /= matrix[i, i]
    for i in range(size - 1, -1, -1):
        x[i] /= matrix[i, i]
        for k in range(i):
            x[k] -= matrix[i, k] * x[i]


@compiled
def clear(
    choosers: Choosers,
    vacancies: np.ndarray,
    floor: float,
    tolerance: float,
    prices: np.ndarray,
    share: np.ndarray,
) -> tuple[float, int]:
    """Damped Newton steps on `prices`. Returns the residual, infinite on failure, and the steps taken."""
    communities = len(prices)
    sloped = choosers.weight * choosers.slope[choosers.income]
    lipschitz = sloped.sum()
    radius = 16 * choosers.weight.sum() / lipschitz
    demand, step, free = np.empty(communities), np.empty(communities), np.empty(communities, np.int64)
    hessian = np.empty((communities, communities))
    last_residual = np.inf
    for iteration in range(MAX_ITERATIONS):
        if not price_choices(choosers, prices, share, demand):
            break
        residual, count = 0.0, 0
        for m in range(communities):
            spare, premium = vacancies[m] - demand[m], (prices[m] - floor) * lipschitz
            residual = max(residual, abs(min(spare, premium)))
            if spare < premium:
                free[count] = m
                count += 1
        if residual <= tolerance:
            return residual, iteration
        radius *= 1.0 if residual < last_residual else 0.25
        last_residual = residual
        _fill_hessian(share, sloped, free[:count], hessian)
        for i in range(count):
            wanted, offered = demand[free[i]], vacancies[free[i]]
            hessian[i, i] += abs(wanted - offered) / radius + 1e-14 * lipschitz
            step[i] = (wanted - offered) * max(2 * wanted / (wanted + offered), 0.1)
        _solve_in_place(hessian, step, count)
        for i in range(count):
            step[i] += prices[free[i]]
        prices[:] = floor
        for i in range(count):
            prices[free[i]] = max(step[i], floor)
    return np.inf, MAX_ITERATIONS


@compiled
def assign(
    share: np.ndarray,
    column: np.ndarray,
    slots: np.ndarray,
    home: np.ndarray,
    vacancies: np.ndarray,
    key: int,
) -> np.ndarray:
    """Draw, ration, and re-house in turn. Returns each applicant's community; empty if the odds underflow."""
    communities, everyone = len(vacancies), len(slots)
    choice_key, lottery_key, order_key = split_key(key, 0), split_key(key, 1), split_key(key, 2)
    choice, left = np.zeros(everyone, np.int64), np.zeros(communities + 1, np.int64)
    left[:communities], left[communities] = vacancies, 2 * everyone
    for i in range(everyone):
        target, running, chosen, own = uniform(choice_key, slots[i]), 0.0, 0, np.uint32(column[i])
        for m in range(communities):
            running += share[m, own]
            chosen += running <= target
        # Rounding can leave an in-migrant's shares just short of its draw.
        while share[chosen, column[i]] == 0:
            chosen -= 1
        choice[i] = chosen
        left[chosen] -= 1

    # Each overfull community turns away its highest lottery numbers.
    queue, waiting = np.empty(everyone, np.int64), 0
    tickets, held = np.empty((communities + 1, everyone), np.int64), np.zeros(communities + 1, np.int64)
    for i in range(everyone):
        tickets[choice[i], held[choice[i]]] = random_integer(lottery_key, slots[i]) * TICKET_SPAN + i
        held[choice[i]] += 1
    for m in range(communities):
        while left[m] < 0:
            worst = 0
            for place in range(held[m]):
                worst = place if tickets[m, place] > tickets[m, worst] else worst
            i = tickets[m, worst] % TICKET_SPAN
            queue[waiting] = random_integer(order_key, slots[i]) * TICKET_SPAN + i
            tickets[m, worst] = -1
            waiting, left[m] = waiting + 1, left[m] + 1

    redraw_key = split_key(key, 3)
    for turn, i in enumerate(np.sort(queue[:waiting]) % TICKET_SPAN):
        best, choice[i] = -1.0, communities
        for m in range(communities + (home[i] < communities)):
            if left[m] > 0 and m != home[i]:
                wait = -np.log(uniform(redraw_key, turn * (communities + 1) + m) + 2.0**-26)
                if share[m, column[i]] / wait > best:
                    best, choice[i] = share[m, column[i]] / wait, m
        if 0 <= best < 1e-100:
            return choice[:0]
        left[choice[i]] -= 1
    return _house_the_stranded(choice, slots, home, communities, split_key(key, 4))


@compiled
def _house_the_stranded(
    choice: np.ndarray, slots: np.ndarray, home: np.ndarray, communities: int, key: int
) -> np.ndarray:
    vacated, movers = np.empty(len(home), np.int64), 0
    for i in range(len(home)):
        if home[i] < communities:
            if choice[i] < communities:
                vacated[movers] = random_integer(key, slots[i]) * TICKET_SPAN + i
                movers += 1
            else:
                choice[i] = home[i]
    for i in range(len(home)):
        if choice[i] == communities:
            first = vacated[:movers].argmin()
            choice[i], vacated[first] = home[vacated[first] % TICKET_SPAN], 2**62
    return choice
