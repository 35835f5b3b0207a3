"""`market/assignment.py` for one region: draw, ration, and re-house in turn, with the same random numbers.

A choice is a community, or M for taking no vacancy. A `market` is where the region has its logits of moving
and of staying, its slopes and its prices, and then the sizes of the logits' last two dimensions.
"""

import triton
import triton.language as tl
from triton.language import tensor

from torchedu.simulation.engines.kernels.demand import UNAVAILABLE, column_of
from torchedu.simulation.engines.kernels.draws import HALF_A_STEP, lottery, split_key, uniform
from torchedu.simulation.engines.kernels.households import ENTRANTS, NOT_ENROLLED, add_to_census, fields_of

_TURNS_AT_ONCE = tl.constexpr(32)
_DISPLACED = tl.constexpr(-1)  # the choice of one who has to draw again
_LARGEST_LOG_ODDS = tl.constexpr(80.0)  # which float32 can hold
# A ticket packs a lottery number of 24 bits above its holder's 12, so that sorting tickets sorts holders.
_HOLDER_BITS, _HOLDER, _TICKET_BITS = tl.constexpr(12), tl.constexpr(2**12 - 1), tl.constexpr(36)
_NO_TICKET = tl.constexpr(2**40)


@triton.jit(do_not_specialize=["distinct"])
def assign(
    move: tensor,  # [B, M, Z + 1, distinct] this and the next two are the `Logits`
    stay: tensor,
    slope: tensor,
    distinct: tensor,
    applicants: tensor,  # this and the next are from `gather_cohort`
    sizes: tensor,
    vacancies: tensor,  # [B, M]
    prices: tensor,  # [B, M]
    keys: tensor,  # [B]
    years: tensor,  # [B]
    ability: tensor,  # [B, H + 1]
    home: tensor,  # [B, H + 1] which gets the applicants' new homes
    census: tensor,  # [B, 3, M, Y + E] to which they are added
    scratch: tensor,  # [B, 3, COHORT]
    H: tl.constexpr,
    M: tl.constexpr,
    Z: tl.constexpr,
    Y: tl.constexpr,
    E: tl.constexpr,
    COHORT: tl.constexpr,
    PLACES: tl.constexpr,
    LISTED: tl.constexpr,
) -> None:
    b, i, m = tl.program_id(0).to(tl.int64), tl.arange(0, COHORT), tl.arange(0, PLACES)
    width, fields = (Z + 1) * distinct, fields_of(applicants, b, COHORT)
    market = move + b * M * width, stay + b * M * width, slope + b * Y, prices + b * M, width, distinct
    choices = scratch + b * 3 * COHORT
    turned_away, queue = choices + COHORT, choices + 2 * COHORT
    key = split_key(split_key(tl.load(keys + b), tl.load(years + b)), 1)
    is_real = i < tl.load(sizes + 3 * b + 1)
    slot, lives = tl.load(fields[0] + i, is_real, H), tl.load(fields[3] + i, is_real, M)

    choice = _first_choice(
        market, _tastes_of(i, is_real, fields, market, M), slot, split_key(key, 0), M, LISTED
    )
    choice = tl.where(is_real, choice, M)

    # Sort the tickets by community and lottery number. Those past a community's vacancies are turned away.
    claims = tl.histogram(choice, PLACES)
    supply = tl.load(vacancies + b * M + m, m < M, 2 * COHORT).to(tl.int32)
    tickets = tl.sort((choice.to(tl.int64) << _TICKET_BITS) | _ticket(split_key(key, 1), slot, i))
    holder, claimed = (tickets & _HOLDER).to(tl.int32), (tickets >> _TICKET_BITS).to(tl.int32)
    is_out = i >= tl.gather(tl.cumsum(claims, 0) - claims + supply, claimed, 0)
    waiting = tl.sum(is_out.to(tl.int32))
    tl.store(choices + holder, tl.where(is_out, _DISPLACED, claimed))
    tl.store(turned_away + tl.cumsum(is_out.to(tl.int32), 0) - 1, holder, is_out)
    tl.debug_barrier()
    _shuffle(turned_away, waiting, fields[0], split_key(key, 2), queue)
    left = tl.maximum(supply - claims, 0)
    _rehouse(queue, waiting, left, choices, fields, market, split_key(key, 3), M, PLACES, LISTED)

    choice = tl.load(choices + i)
    has_moved = (choice >= 0) & (choice < M)
    destination = tl.where(has_moved, choice, lives)
    is_stranded = is_real & (destination == M)
    if (
        tl.sum(is_stranded.to(tl.int32)) > 0
    ):  # each takes a random one of the units that movers have just left
        movers = tl.sort(tl.where(has_moved & (lives < M), _ticket(split_key(key, 4), slot, i), _NO_TICKET))
        vacated = tl.gather(lives, (movers & _HOLDER).to(tl.int32), 0)
        taken = tl.gather(vacated, tl.maximum(tl.cumsum(is_stranded.to(tl.int32), 0) - 1, 0), 0)
        destination = tl.where(is_stranded, taken, destination)
    tl.store(home + b * (H + 1) + slot, destination, is_real)
    stage = tl.where(i < tl.load(sizes + 3 * b), ENTRANTS, NOT_ENROLLED)
    traits = tl.load(fields[1] + i, is_real, 0), tl.load(ability + b * (H + 1) + slot, is_real, 0)
    add_to_census(census, b, stage, destination, traits[0], traits[1], M, Y, E)


@triton.jit
def _ticket(key: tensor, slot: tensor, holder: tensor) -> tensor:
    return (lottery(key, slot).to(tl.int64) << _HOLDER_BITS) | holder


@triton.jit
def _tastes_of(who: tensor, is_real: tensor, fields: tl.tuple, market: tl.tuple, M: tl.constexpr) -> tl.tuple:
    """Some applicants' columns of logits, slopes, homes and logits of staying."""
    _, incomes, levels, homes = fields
    _, stay, slope, _, width, distinct = market
    income, lives = tl.load(incomes + who, is_real, 0), tl.load(homes + who, is_real, M)
    column = column_of(tl.load(levels + who, is_real, 0), income, distinct)
    return (
        column,
        tl.load(slope + income),
        lives,
        tl.load(stay + lives * width + column, lives < M, UNAVAILABLE),
    )


@triton.jit
def _logit_of(community: tensor, market: tl.tuple, tastes: tl.tuple) -> tensor:
    move, _, _, prices, width, _ = market
    return tl.load(move + community * width + tastes[0]) - tastes[1] * tl.load(prices + community)


@triton.jit
def _first_choice(
    market: tl.tuple, tastes: tl.tuple, slot: tensor, key: tensor, M: tl.constexpr, LISTED: tl.constexpr
) -> tensor:
    """A listed applicant draws once, with staying last. A tabled one draws a place, then whether to go."""
    _, slope, lives, staying = tastes
    best = tl.zeros_like(slope) + UNAVAILABLE
    for k in range(M):
        best = tl.maximum(best, _logit_of(k, market, tastes))
    total, at_home = tl.zeros_like(slope), tl.zeros_like(slope)
    for k in range(M):
        odds = tl.exp(_logit_of(k, market, tastes) - best)
        total += tl.where(LISTED & (lives == k), 0.0, odds)
        at_home = tl.where(lives == k, odds, at_home)
    stay_odds = tl.exp(tl.minimum(staying - best, _LARGEST_LOG_ODDS))
    target = uniform(key, slot) * (total + stay_odds) if LISTED else uniform(split_key(key, 0), slot) * total
    choice, running = tl.zeros_like(lives), tl.zeros_like(slope)
    for k in range(M - 1 + LISTED):
        running += tl.where(LISTED & (lives == k), 0.0, tl.exp(_logit_of(k, market, tastes) - best))
        choice += (running <= target).to(tl.int32)
    if not LISTED:
        stays = (lives < M) & (uniform(split_key(key, 1), slot) * (total + stay_odds - at_home) >= total)
        choice = tl.where(stays | (choice == lives), M, choice)
    return choice


@triton.jit
def _shuffle(applicants: tensor, count: tensor, slots: tensor, key: tensor, queue: tensor) -> None:
    """Puts so many `applicants` in the `queue` by lottery. One's turn is the number of lower tickets."""
    lane, start = tl.arange(0, _TURNS_AT_ONCE), 0
    while start < count:
        own = _tickets_at(start + lane, applicants, count, slots, key)
        turn, other = tl.zeros_like(lane), 0
        while other < count:
            theirs = _tickets_at(other + lane, applicants, count, slots, key)
            turn += tl.sum((theirs[None, :] < own[:, None]).to(tl.int32), 1)
            other += _TURNS_AT_ONCE
        tl.store(queue + turn, (own & _HOLDER).to(tl.int32), start + lane < count)
        start += _TURNS_AT_ONCE
    tl.debug_barrier()


@triton.jit
def _tickets_at(place: tensor, applicants: tensor, count: tensor, slots: tensor, key: tensor) -> tensor:
    who = tl.load(applicants + place, place < count, 0)
    return tl.where(place < count, _ticket(key, tl.load(slots + who, place < count, 0), who), _NO_TICKET)


@triton.jit
def _rehouse(
    queue: tensor,
    waiting: tensor,
    left: tensor,
    choices: tensor,
    fields: tl.tuple,
    market: tl.tuple,
    key: tensor,
    M: tl.constexpr,
    PLACES: tl.constexpr,
    LISTED: tl.constexpr,
) -> None:
    """The displaced all draw at once. Where too many pick one community, the later ones draw again.

    A community's cutoff is the turn that takes the last of its units `left`.
    """
    m = tl.arange(0, PLACES)
    cutoff, displaced, rounds = tl.where((left > 0) & (m < M), waiting, -1), waiting, 0
    while (displaced > 0) & (rounds <= waiting):
        # Tabled draws take the communities by the turn at which they fill, latest first.
        place = m if LISTED else tl.sort(tl.where(m < M, waiting - cutoff, waiting + 2) * PLACES + m) % PLACES
        open_until = tl.gather(cutoff, place, 0)
        taken, displaced, start = tl.zeros_like(m), 0, 0
        while start < waiting:
            turn = start + tl.arange(0, _TURNS_AT_ONCE)
            waits = turn < waiting
            who = tl.load(queue + turn, waits, 0)
            tastes, is_open = _tastes_of(who, waits, fields, market, M), open_until[None, :] > turn[:, None]
            drawn = _draw_available(turn, place, is_open, market, tastes, key, M, LISTED)
            choice = tl.load(choices + who, waits, M)
            choice = tl.where(choice == _DISPLACED, drawn, choice)

            claim = (choice[:, None] == m[None, :]) & (m < M)[None, :]
            so_far = taken[None, :] + tl.cumsum(claim.to(tl.int32), 0)
            is_late = tl.sum((claim & (so_far > left[None, :])).to(tl.int32), 1)
            last = tl.where(claim & (so_far == left[None, :]), turn[:, None], waiting)
            cutoff, taken = tl.minimum(cutoff, tl.min(last, 0)), tl.max(so_far, 0)
            displaced += tl.sum(is_late)
            tl.debug_barrier()  # several threads may have loaded each choice
            tl.store(choices + who, tl.where(is_late > 0, _DISPLACED, choice), waits)
            start += _TURNS_AT_ONCE
        tl.debug_barrier()
        if not LISTED:  # listed applicants keep their shocks
            key = split_key(key, 0)
        rounds += 1


@triton.jit
def _draw_available(
    turn: tensor,
    place: tensor,
    is_open: tensor,
    market: tl.tuple,
    tastes: tl.tuple,
    key: tensor,
    M: tl.constexpr,
    LISTED: tl.constexpr,
) -> tensor:
    """Each turn's draw among the communities `place` that are open to it, by `is_open` [turns, places]."""
    move, _, _, prices, width, _ = market
    column, slope, lives, staying = tastes
    logit = tl.load(move + place[None, :] * width + column[:, None], is_open, UNAVAILABLE)
    logit -= slope[:, None] * tl.load(prices + place, place < M, 0)[None, :]
    is_home = place[None, :] == lives[:, None]
    if LISTED:  # the best option after Gumbel shocks; an in-migrant takes none only if all are gone
        logit = tl.where(is_home, UNAVAILABLE, logit)
        logit = tl.where(place[None, :] == M, tl.maximum(staying, UNAVAILABLE / 2)[:, None], logit)
        chance = uniform(key, turn[:, None] * (M + 1) + place[None, :]).to(logit.dtype) + HALF_A_STEP
        return tl.minimum(tl.argmax(logit - tl.log(-tl.log(chance)), 1), M)
    else:
        best, own_key = tl.max(logit, 1), split_key(key, 1)
        odds = tl.where(is_open, tl.exp(logit - best[:, None]), 0.0)
        total, available = tl.sum(odds, 1), tl.sum(is_open.to(tl.int32), 1)
        is_passed = tl.cumsum(odds, 1) <= (total * uniform(split_key(own_key, 0), turn))[:, None]
        drawn = tl.gather(
            place, tl.maximum(tl.minimum(tl.sum(is_passed.to(tl.int32), 1), available - 1), 0), 0
        )
        rest = tl.exp(tl.minimum(staying - best, _LARGEST_LOG_ODDS)) - tl.sum(tl.where(is_home, odds, 0.0), 1)
        stays = (lives < M) & (uniform(split_key(own_key, 1), turn) * (total + rest) >= total)
        return tl.where(stays | (drawn == lives) | (available == 0), M, drawn)
