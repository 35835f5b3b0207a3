"""The sampled housing market on tensors: entrants and in-migrants set prices, then each gets a home."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchedu.economics.choice import Logits, chooser_table, logits
from torchedu.economics.parameters import Parameters
from torchedu.economics.tastes import Tastes, largest_logit_gap
from torchedu.market.assignment import Applicants, assign
from torchedu.market.demand import UNAVAILABLE, ChooserList, ChooserTable
from torchedu.market.implicit import solve, solve_in_float64
from torchedu.market.sampling_by_household import ListedApplicants
from torchedu.market.sampling_by_type import TabledApplicants
from torchedu.market.solvers import Market, Solution
from torchedu.simulation.engines.households import Samplers, draw_in_migrants, is_entrant, slots_and_entrants
from torchedu.simulation.model import Model
from torchedu.simulation.state import Households
from torchedu.support.batching import map_tensors, true_positions


class Padding(NamedTuple):
    """How many columns to give each cohort: at least its size in every row."""

    entrants: int
    in_migrants: int


class Cohort(NamedTuple):
    """The year's choosers, [B, N]: the entrants, then the in-migrants."""

    slot: Tensor
    members: Households


def lists_entrants(p: Parameters) -> bool:
    """The kind of draw: a column for each entrant, or a table if they outnumber the kinds of taste."""
    return slots_and_entrants(p)[1] <= len(p.education) * len(p.income)


def float32_resolution(model: Model) -> float:
    """Roughly how far, in households, rounding the largest logit can move demand in the largest community."""
    scenario = model.scenario
    if scenario.anchored or scenario.uncertainty or model.blocks.tastes or model.blocks.instruments:
        return torch.inf  # their logits have no simple bound
    return (1 + largest_logit_gap(scenario)) * max(scenario.region.capacity) * 2.0**-23


def gather_cohort(
    p: Parameters, samplers: Samplers, households: Households, arrivals: Tensor, padding: Padding, key: Tensor
) -> Cohort:
    slot = true_positions(is_entrant(p, households)[:, :-1], padding.entrants)
    entrants = Cohort(slot, map_tensors(lambda field: field.gather(1, slot), households))
    in_migrants = Cohort(*draw_in_migrants(p, samplers, households, arrivals, padding.in_migrants, key))
    return map_tensors(lambda *parts: torch.cat(parts, 1), entrants, in_migrants)


def find_prices(
    p: Parameters, market: Market, start: Tensor, tolerance: float, resolution: float
) -> Solution:
    """Clear `market`, or leave it where it is if the scenario switches prices off."""
    settings = p.scenario.market
    if not settings.endogenous_prices:
        zeros, prices = torch.zeros_like(start[:, 0]), fixed_prices(p, market.floor)
        return Solution(prices, market.choosers.demand(prices), zeros, zeros.long())
    return (solve if resolution < tolerance else solve_in_float64)(market, start, settings.solver, tolerance)


def fixed_prices(p: Parameters, floor: Tensor) -> Tensor:
    """[B, M] without a market: the floor or, in an anchored region, today's."""
    return torch.maximum(floor, p.usual_prices)


def sort_cohort(
    p: Parameters,
    cohort: Cohort,
    entrants: int,
    tastes: Tastes,
    vacancies: Tensor,
    start: Tensor,
    key: Tensor,
    listed: bool,
    resolution: float,
) -> tuple[Tensor, Solution]:
    """Each member's new home [B, N], and the equilibrium behind it."""
    logit = logits(p, tastes, vacancies)
    members, incomes, communities = cohort.members, len(p.income), vacancies.shape[1]
    present, home, income = members.present(), members.home.long(), members.income.long()
    in_migrants = torch.zeros_like(logit.slope, memory_format=torch.contiguous_format)
    in_migrants.scatter_add_(1, income[:, entrants:], present[:, entrants:].to(in_migrants.dtype))
    own_home, education = home[:, :entrants], members.education[:, :entrants].long()
    rows = torch.arange(len(home), device=home.device)[:, None]
    stay = logit.stay[rows, own_home.clamp_max(communities - 1), education, income[:, :entrants]]

    choosers: ChooserList | ChooserTable
    if listed:
        group = torch.arange(entrants, device=home.device).expand(len(home), -1)
        choosers = _list(logit, income[:, :entrants], education, own_home, stay, in_migrants)
    else:
        group = income[:, :entrants].add(education, alpha=incomes)
        choosers = chooser_table(logit, _count_entrants(p, group, own_home), in_migrants)
    group = torch.cat([group, income[:, entrants:] + (choosers.slope.shape[1] - incomes)], 1)

    market = Market(choosers, vacancies, p.price_floor.expand_as(vacancies))
    solution = find_prices(p, market, start, p.scenario.market.tolerance, resolution)
    priced = choosers.priced(solution.prices)
    applicants: Applicants = (
        ListedApplicants(priced, group)
        if listed
        else TabledApplicants(
            priced, group, home, pad(stay, (0, home.shape[1] - entrants), value=UNAVAILABLE)
        )
    )
    return assign(applicants, home, present.bool(), vacancies.long(), cohort.slot, key), solution


def _list(
    logit: Logits, income: Tensor, education: Tensor, home: Tensor, stay: Tensor, in_migrants: Tensor
) -> ChooserList:
    """A column for each entrant, then one for the in-migrants of each income."""
    batch, communities, levels, incomes = logit.move.shape
    income = torch.cat([income, torch.arange(incomes, device=home.device).expand(batch, -1)], 1)
    column = pad(education, (0, incomes), value=levels - 1)
    move = logit.move[..., 0]
    if logit.move.stride(3):  # else tastes do not depend on income, and the table need not be spelt out
        move, column = logit.move.flatten(2), income.add(column, alpha=incomes)
    columns = pad(move, (0, 0, 0, 1), value=UNAVAILABLE).gather(
        2, column[:, None].expand(-1, communities + 1, -1)
    )
    entrants, is_real = columns[:, :, : home.shape[1]], home < communities
    entrants.scatter_(1, home[:, None], UNAVAILABLE)
    entrants[:, -1] = stay.masked_fill(~is_real, UNAVAILABLE)
    return ChooserList(
        columns, logit.slope.gather(1, income), torch.cat([is_real.to(stay.dtype), in_migrants], 1)
    )


def _count_entrants(p: Parameters, group: Tensor, home: Tensor) -> Tensor:
    counts = p.income.new_zeros(len(home), len(p.district) + 1, len(p.education), len(p.income))
    cell = group.add(home, alpha=counts.shape[2] * counts.shape[3])
    counts.view(len(home), -1).scatter_add_(1, cell, counts.new_ones(()).expand(cell.shape))
    return counts[:, :-1]
