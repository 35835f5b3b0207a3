"""One region's assignment, with the random numbers of `market.assignment` and its two kinds of draw."""

import numpy as np

from torchedu.simulation.engines.fused.draws import (
    random_integer,
    search,
    search_each,
    sort_in_place,
    split_key,
    uniform,
)
from torchedu.simulation.engines.fused.jit import jitted
from torchedu.simulation.engines.fused.market import SMALLEST_ODDS, ChooserArrays, Priced

TICKET_SPAN = 2**25  # a ticket packs a lottery number and an applicant: number x this + applicant


@jitted
def assign(
    choosers: ChooserArrays,
    priced: Priced,
    cell: np.ndarray,
    slots: np.ndarray,
    vacancies: np.ndarray,
    key: int,
) -> np.ndarray:
    """Draw, ration, and re-house in turn. Returns each applicant's community; empty if the odds underflow."""
    communities = len(vacancies)
    choice = _first_choices(choosers, priced, cell, slots, split_key(key, 0))
    left = np.empty(communities + 1, np.int64)
    left[:communities], left[communities] = vacancies, 2 * len(slots)
    queue = _ration(choice, slots, left, split_key(key, 1), split_key(key, 2))
    if choosers.listed:
        sound = _redraw_listed(choosers, priced, cell, queue, left, split_key(key, 3), choice)
    else:
        sound = _redraw_tabled(choosers, priced, cell, queue, left, split_key(key, 3), choice)
    _house_the_stranded(choice, slots, choosers.home, cell, communities, split_key(key, 4))
    return choice if sound else choice[:0]


@jitted
def _first_choices(
    choosers: ChooserArrays, priced: Priced, cell: np.ndarray, slots: np.ndarray, key: int
) -> np.ndarray:
    """Each applicant's logit draw. A listed one takes one number, and a tabled one another to stay."""
    odds, total, listed = priced.odds, priced.total, choosers.listed
    communities, everyone, running = len(odds) - 1, len(slots), odds.copy()
    for m in range(1, communities):
        for g in range(len(total)):
            running[m, g] += running[m - 1, g]
    place_key, stay_key = key if listed else split_key(key, 0), split_key(key, 1)
    group, target = np.empty(everyone, np.uint32), np.empty(everyone)
    for i in range(everyone):
        target[i] = uniform(place_key, slots[i])
    for i in range(everyone):
        group[i] = choosers.group[cell[i]]
        target[i] *= total[group[i]] + priced.stay[cell[i]] * listed
    choice = search_each(running.reshape(-1), group, len(total), communities + listed, target)
    for i in range(0 if listed else everyone):
        home = choosers.home[cell[i]]
        staying = priced.stay[cell[i]] - odds[home, group[i]]
        if _stays(choice[i], home, total[group[i]], staying, uniform(stay_key, slots[i])):
            choice[i] = communities
    return choice


@jitted
def _stays(chosen: int, home: int, total: float, other_odds_of_staying: float, draw: np.float32) -> bool:
    return bool((chosen == home) | (draw * (total + other_odds_of_staying) >= total))


@jitted
def _ration(
    choice: np.ndarray, slots: np.ndarray, left: np.ndarray, lottery_key: int, order_key: int
) -> np.ndarray:
    """Each overfull community turns away its highest lottery numbers. Returns those, in random order."""
    claims = np.zeros(len(left), np.int64)
    for chosen in choice:
        claims[chosen] += 1
    ends, tickets = claims.cumsum() - claims, np.empty(len(choice), np.int64)
    for i in range(len(choice)):
        tickets[ends[choice[i]]] = random_integer(lottery_key, slots[i]) * TICKET_SPAN + i
        ends[choice[i]] += 1
    queue, waiting = np.empty(len(choice), np.int64), 0
    for m in range(len(left)):
        held, excess = tickets[ends[m] - claims[m] : ends[m]], claims[m] - left[m]
        left[m] = max(-excess, 0)
        if excess > 64:  # for a few, finding each highest ticket in turn is quicker than sorting
            held.sort()
        for taken in range(excess):
            last = worst = len(held) - 1 - taken
            if excess <= 64:
                highest = held[last]
                for place in range(last):
                    highest = max(highest, held[place])
                while held[worst] != highest:
                    worst -= 1
            i, held[worst] = held[worst] % TICKET_SPAN, held[last]
            queue[waiting] = random_integer(order_key, slots[i]) * TICKET_SPAN + i
            waiting += 1
    sort_in_place(queue[:waiting])
    return queue[:waiting] % TICKET_SPAN


@jitted
def _redraw_listed(
    choosers: ChooserArrays,
    priced: Priced,
    cell: np.ndarray,
    queue: np.ndarray,
    left: np.ndarray,
    key: int,
    choice: np.ndarray,
) -> bool:
    """Each displaced applicant in turn draws among the homes that are left. False if the odds underflow."""
    communities = len(left) - 1
    for turn, i in enumerate(queue):
        group, home = choosers.group[cell[i]], choosers.home[cell[i]]
        best, choice[i] = -1.0, communities
        for m in range(communities + (home < communities)):
            if left[m] > 0 and m != home:
                odds = priced.odds[m, group] if m < communities else priced.stay[cell[i]]
                draw = uniform(key, turn * (communities + 1) + m) + 2.0**-26
                # An exponential race, bounded by -log u >= 1 - u, so most options need no logarithm.
                if odds > best * (1 - draw):
                    wait = -np.log(draw)
                    if odds > best * wait:
                        best, choice[i] = odds / wait, m
        if 0 <= best < SMALLEST_ODDS:
            return False
        left[choice[i]] -= 1
    return True


@jitted
def _redraw_tabled(
    choosers: ChooserArrays,
    priced: Priced,
    cell: np.ndarray,
    queue: np.ndarray,
    left: np.ndarray,
    key: int,
    choice: np.ndarray,
) -> bool:
    """The rounds of `TabledApplicants.choose_in_turn`: whoever an earlier turn shuts out draws again."""
    odds, communities, width = priced.odds, len(left) - 1, len(queue)
    cutoff = np.where(left[:communities] > 0, width, -1)  # the turn that takes a community's last unit
    displaced, running = np.ones(width, np.bool_), np.empty((odds.shape[1], communities))
    while displaced.any():
        place_key, stay_key = split_key(split_key(key, 1), 0), split_key(split_key(key, 1), 1)
        order = (width - cutoff) * TICKET_SPAN + np.arange(communities)
        order.sort()
        order %= TICKET_SPAN
        available, is_summed, claims = (
            communities,
            np.zeros(len(running), np.bool_),
            np.zeros(len(left), np.int64),
        )
        lasts_until = cutoff.copy()
        for turn, i in enumerate(queue):
            if displaced[turn]:
                while available and lasts_until[order[available - 1]] <= turn:
                    available -= 1
                group, home, choice[i] = choosers.group[cell[i]], choosers.home[cell[i]], communities
                if available:
                    if not is_summed[group]:
                        total, is_summed[group] = 0.0, True
                        for place in range(available):
                            total += odds[order[place], group]
                            running[group, place] = total
                    total, staying = running[group, available - 1], priced.stay[cell[i]]
                    if not total + staying > SMALLEST_ODDS:
                        return False
                    chosen = order[search(running[group], available, total * uniform(place_key, turn))]
                    if home < communities and lasts_until[home] > turn:
                        staying -= odds[home, group]
                    if not _stays(chosen, home, total, staying, uniform(stay_key, turn)):
                        choice[i] = chosen
            claims[choice[i]] += 1
            displaced[turn] = claims[choice[i]] > left[choice[i]]
            if choice[i] < communities and claims[choice[i]] == left[choice[i]]:
                cutoff[choice[i]] = turn
        key = split_key(key, 0)
    return True


@jitted
def _house_the_stranded(
    choice: np.ndarray, slots: np.ndarray, homes: np.ndarray, cell: np.ndarray, communities: int, key: int
) -> None:
    """Turns each choice into a home. An in-migrant without one takes a unit that a mover has left."""
    vacated, movers, stranded = np.empty(len(cell) + 1, np.int64), 0, 0
    for i in range(len(cell)):
        home = homes[cell[i]]
        vacated[movers] = i
        movers += (home < communities) & (choice[i] < communities)
        choice[i] = choice[i] if choice[i] < communities else home
        stranded += choice[i] == communities
    if stranded == 0:
        return
    for place in range(movers):
        vacated[place] += random_integer(key, slots[vacated[place]]) * TICKET_SPAN
    sort_in_place(vacated[:movers])
    taken = 0
    for i in range(len(cell)):
        if choice[i] == communities and taken < movers:
            choice[i] = homes[cell[vacated[taken] % TICKET_SPAN]]
            taken += 1
