"""The two passes of `market/adjoint.py`. The second works the choices out again, so none is kept."""

import triton
import triton.language as tl
from triton.language import tensor

from torchedu.simulation.engines.kernels.demand import choices, read_table, respond, table_of
from torchedu.simulation.engines.kernels.market import epsilon, solve_on_free_prices


@triton.jit
def settle(
    move: tensor,  # [B, M, G] this and the next four are a `ChooserTable`
    stay: tensor,
    slope: tensor,
    residents: tensor,
    newcomers: tensor,
    all_prices: tensor,  # [B, M]
    destinations: tensor,  # out [B, M, G]
    G: tl.constexpr,
    M: tl.constexpr,
    PLACES: tl.constexpr,
    GROUPS_AT_ONCE: tl.constexpr,
) -> None:
    b, m = tl.program_id(0).to(tl.int64), tl.arange(0, PLACES)
    table = table_of(move, stay, slope, residents, newcomers, b, M, G)
    prices = tl.load(all_prices + b * M + m, m < M, 0)
    for start in range(0, G, GROUPS_AT_ONCE):
        g = start + tl.arange(0, GROUPS_AT_ONCE)
        _, living, share, _, scale, drawing = _choices_of(table, m, g, prices, M)
        cell, is_real = (b * M + m[:, None]) * G + g[None, :], (m < M)[:, None] & (g < G)[None, :]
        tl.store(destinations + cell, living - living * scale + share * drawing[None, :], is_real)


@triton.jit
def settle_backward(
    move: tensor,  # [B, M, G] this and the next six are a `Market`
    stay: tensor,
    slope: tensor,
    residents: tensor,
    newcomers: tensor,
    all_vacancies: tensor,
    all_floors: tensor,
    all_prices: tensor,  # [B, M] this and the next are of its `Solution`
    all_demand: tensor,
    of_prices: tensor,  # [B, M] this and the next are the gradients in the two results
    of_destinations: tensor,
    of_move: tensor,  # out: from here on, the gradients in the market's tensors
    of_stay: tensor,
    of_slope: tensor,
    of_residents: tensor,
    of_newcomers: tensor,
    of_vacancies: tensor,
    of_floor: tensor,
    G: tl.constexpr,
    M: tl.constexpr,
    PLACES: tl.constexpr,
    GROUPS_AT_ONCE: tl.constexpr,
) -> None:
    """Goes through the choices twice: to find the gradient in demand, and then to hand it on."""
    b, m = tl.program_id(0).to(tl.int64), tl.arange(0, PLACES)
    table, place = table_of(move, stay, slope, residents, newcomers, b, M, G), b * M + m
    prices, floor = tl.load(all_prices + place, m < M, 0), tl.load(all_floors + place, m < M, 0)
    vacancies, demand = tl.load(all_vacancies + place, m < M, 0), tl.load(all_demand + place, m < M, 0)
    response = respond(read_table, table, prices, M, PLACES, GROUPS_AT_ONCE)
    hessian, bound = response[2], response[5]
    is_free = (vacancies - demand < (prices - floor) * bound) & (vacancies > 0) & (prices > floor)

    of_demand = tl.zeros_like(prices)
    for hands_on in tl.static_range(2):
        in_prices = tl.load(of_prices + place, m < M, 0)
        for start in range(0, G, GROUPS_AT_ONCE):
            g = start + tl.arange(0, GROUPS_AT_ONCE)
            cell, is_real = place[:, None] * G + g[None, :], (m < M)[:, None] & (g < G)[None, :]
            slopes, living, share, stay_odds, scale, drawing = _choices_of(table, m, g, prices, M)
            given, seekers = tl.load(of_destinations + cell, is_real, 0), living * scale
            of_arriving = given + of_demand[:, None]
            of_drawing = tl.sum(of_arriving * share, 0)
            of_seekers = of_drawing[None, :] - given - of_demand[:, None] * share
            through_scale = of_seekers * seekers * scale
            of_share = of_arriving * drawing[None, :] - of_demand[:, None] * seekers + through_scale
            of_staying = -through_scale * stay_odds
            of_logit = (of_share - tl.sum(of_staying + of_share * share, 0)[None, :]) * share
            in_prices -= tl.sum(of_logit * slopes[None, :], 1)
            if hands_on:
                tl.store(of_move + cell, of_logit, is_real)
                tl.store(of_stay + cell, of_staying, is_real)
                tl.store(of_residents + cell, given + of_seekers * scale, is_real)
                tl.store(of_slope + b * G + g, -tl.sum(of_logit * prices[:, None], 0), g < G)
                tl.store(of_newcomers + b * G + g, of_drawing, g < G)
        if hands_on:
            tl.store(of_vacancies + place, -of_demand, m < M)
            tl.store(of_floor + place, tl.where(is_free, 0.0, in_prices), m < M)
        else:  # free prices move so as to keep demand at the vacancies, which passes their gradient on to it
            own = tl.sum(tl.where(m[:, None] == m[None, :], hessian, 0.0), 1)
            ridge = epsilon(hessian) * (bound / M + 4 * tl.abs(own))
            of_demand = solve_on_free_prices(hessian, is_free, ridge, in_prices, M, PLACES)


@triton.jit
def _choices_of(table: tl.tuple, m: tensor, g: tensor, prices: tensor, M: tl.constexpr) -> tl.tuple:
    """The slopes and residents of the groups `g`, and then the share, stay odds, scale and `drawing`."""
    move, stay, slope, residents, newcomers = read_table(table, m, g, M)
    share, stay_odds, scale, _ = choices(move, stay, slope, prices)
    return slope, residents, share, stay_odds, scale, tl.sum(residents * scale, 0) + newcomers
