"""The sampled housing market: entrants and in-migrants set prices, then each gets a home."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchedu.batching import map_tensors, true_positions
from torchedu.market.assignment import Applicants, assign
from torchedu.market.demand import UNAVAILABLE, ChooserList, ChooserTable
from torchedu.market.implicit import solve
from torchedu.market.listed_draws import ListedApplicants
from torchedu.market.solvers import Market, Solution
from torchedu.market.tabled_draws import TabledApplicants
from torchedu.simulation.households import Households, draw_in_migrants, is_entrant
from torchedu.simulation.model import Model
from torchedu.simulation.utility import Tastes, chooser_table, tastes


class Padding(NamedTuple):
    """How many columns to give each cohort: at least its size in every row."""

    entrants: int
    in_migrants: int


class Cohort(NamedTuple):
    """The year's choosers, [B, N]: the entrants, then the in-migrants."""

    slot: Tensor
    members: Households


def gather_cohort(
    model: Model, households: Households, arrivals: Tensor, padding: Padding, key: Tensor
) -> Cohort:
    slot = true_positions(is_entrant(model, households)[:, :-1], padding.entrants)
    entrants = Cohort(slot, map_tensors(lambda field: field.gather(1, slot), households))
    in_migrants = Cohort(*draw_in_migrants(model, households, arrivals, padding.in_migrants, key))
    return map_tensors(lambda *parts: torch.cat(parts, 1), entrants, in_migrants)


def find_prices(model: Model, market: Market, start: Tensor, tolerance: float) -> Solution:
    """Clear `market`, or leave it at the floor if the scenario switches prices off."""
    settings = model.scenario.market
    if not settings.endogenous_prices:
        zeros = torch.zeros_like(start[:, 0])
        return Solution(market.floor, market.choosers.demand(market.floor), zeros, zeros.long())
    if model.float32_resolution < tolerance:
        return solve(market, start, settings.solver, tolerance)
    solution = solve(map_tensors(Tensor.double, market), start.double(), settings.solver, tolerance)
    return map_tensors(lambda x: x.to(model.dtype) if x.is_floating_point() else x, solution)


def sort_cohort(
    model: Model,
    cohort: Cohort,
    entrants: int,
    quality: Tensor,
    vacancies: Tensor,
    start: Tensor,
    key: Tensor,
) -> tuple[Tensor, Solution]:
    """Each member's new home [B, N], and the equilibrium behind it."""
    members = cohort.members
    present, home = members.present(), members.home.long()
    taste = tastes(model, quality, vacancies)
    income, education = members.income.long(), members.education[:, :entrants].long()
    in_migrants = taste.slope.new_zeros(len(home), model.num_incomes)
    in_migrants.scatter_add_(1, income[:, entrants:], present[:, entrants:].to(model.dtype))
    stay_cell = education.add(home[:, :entrants], alpha=taste.stay.shape[2])
    stay = pad(taste.stay, (0, 0, 0, 1), value=UNAVAILABLE).flatten(1).gather(1, stay_cell)

    listed = entrants <= len(model.education) * model.num_incomes
    choosers: ChooserList | ChooserTable
    if listed:
        group = torch.arange(entrants, device=home.device).expand(len(home), -1)
        choosers = _list(taste, income[:, :entrants], education, home[:, :entrants], stay, in_migrants)
    else:
        group = income[:, :entrants].add(education, alpha=model.num_incomes)
        choosers = chooser_table(taste, _count_entrants(model, group, home[:, :entrants]), in_migrants)
    group = torch.cat([group, income[:, entrants:] + (choosers.slope.shape[1] - model.num_incomes)], 1)

    market = Market(choosers, vacancies, model.price_floor.expand_as(vacancies))
    solution = find_prices(model, market, start, model.scenario.market.tolerance)
    logit = choosers.priced(solution.prices)
    applicants: Applicants = (
        ListedApplicants(logit, group)
        if listed
        else TabledApplicants(logit, group, home, pad(stay, (0, home.shape[1] - entrants), value=UNAVAILABLE))
    )
    return assign(applicants, home, present.bool(), vacancies.long(), cohort.slot, key), solution


def _list(
    taste: Tastes, income: Tensor, education: Tensor, home: Tensor, stay: Tensor, in_migrants: Tensor
) -> ChooserList:
    """A column for each entrant, then one for the in-migrants of each income."""
    (batch, incomes), (_, communities, levels) = in_migrants.shape, taste.move.shape
    column = pad(education, (0, incomes), value=levels - 1)
    logit = pad(taste.move, (0, 0, 0, 1), value=UNAVAILABLE).gather(
        2, column[:, None].expand(-1, communities + 1, -1)
    )
    entrants = logit[:, :, : home.shape[1]]
    entrants.scatter_(1, home[:, None], UNAVAILABLE)
    entrants[:, -1] = stay
    slope = torch.cat([taste.slope.take(income), taste.slope.expand(batch, -1)], 1)
    return ChooserList(logit, slope, torch.cat([(home < communities).to(slope.dtype), in_migrants], 1))


def _count_entrants(model: Model, group: Tensor, home: Tensor) -> Tensor:
    counts = model.amenity.new_zeros(
        len(home), model.num_communities + 1, len(model.education), model.num_incomes
    )
    cell = group.add(home, alpha=counts.shape[2] * counts.shape[3])
    counts.view(len(home), -1).scatter_add_(1, cell, counts.new_ones(()).expand(cell.shape))
    return counts[:, :-1]
