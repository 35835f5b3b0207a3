"""Draws for a large cohort, whose members share their group's logits, so that none is stored for each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchedu.market.demand import UNAVAILABLE, exp_
from torchedu.market.rationing import ration, search_columns
from torchedu.support.batching import reads_are_free, repeat_until_done
from torchedu.support.randomness import split_key, uniforms


class TabledApplicants(NamedTuple):
    move: Tensor  # [B, M, G] the logit of moving to each community, at equilibrium prices
    group: Tensor  # [B, N]
    home: Tensor  # [B, N] M for an in-migrant
    stay: Tensor  # [B, N] the logit of staying

    def first_choice(self, ids: Tensor, key: Tensor) -> Tensor:
        uniform = uniforms(key, ids, 2, self.move.dtype)
        best = self.move.amax(1)
        running = exp_(self.move - best[:, None]).cumsum_(1)
        total = running[:, -1].gather(1, self.group)
        destination = search_columns(running, self.group, total * uniform[0])
        log_total = best.gather(1, self.group) + total.log()
        return self.move_or_stay(destination, log_total, self.home_logit(), uniform[1])

    def choose_in_turn(self, queue: Tensor, waiting: Tensor, vacancies: Tensor, key: Tensor) -> Tensor:
        (_, communities), width = vacancies.shape, queue.shape[1]
        applicants = TabledApplicants(self.move, *(field.gather(1, queue) for field in self[1:]))
        start = _Round(torch.full_like(queue, communities), waiting, (vacancies > 0) * (width + 1) - 1, key)
        given = _Queue(applicants, vacancies)
        return repeat_until_done(
            _claim, lambda _, state: ~state.displaced.any(1), given, start, width + 1
        ).choice

    def home_logit(self) -> Tensor:
        return _lookup(self.move, self.home.clamp_max(self.move.shape[1] - 1), self.group)

    def move_or_stay(
        self, destination: Tensor, log_total: Tensor, at_home: Tensor, uniform: Tensor
    ) -> Tensor:
        """Drawing one's own home counts as staying, so only the rest of the odds of staying are added."""
        stay_odds = exp_((self.stay - log_total).clamp_max_(40)) - exp_(at_home - log_total)
        communities = self.move.shape[1]
        stays = (self.home < communities) & (uniform * (1 + stay_odds) >= 1)
        stays |= (destination == self.home) | (log_total < UNAVAILABLE / 2)
        return destination.masked_fill(stays, communities)


class _Queue(NamedTuple):
    applicants: TabledApplicants  # R of them, in the order of their turns
    vacancies: Tensor  # [B, M]


class _Round(NamedTuple):
    choice: Tensor  # [B, R]
    displaced: Tensor  # [B, R] who has to draw again
    cutoff: Tensor  # [B, M] the turn that takes a community's last unit
    key: Tensor  # [B]


def _claim(queue: _Queue, state: _Round) -> _Round:
    (batch, width), communities = state.choice.shape, state.cutoff.shape[1]
    turn = torch.arange(width, device=state.choice.device).repeat(batch, 1)
    choice = torch.where(state.displaced, _draw_available(queue.applicants, turn, state), state.choice)
    displaced, claims = ration(choice, turn, queue.vacancies)
    admitted = choice.masked_fill(displaced, communities)
    last_admitted = choice.new_full((batch, communities + 1), -1).scatter_reduce_(1, admitted, turn, "amax")
    cutoff = torch.where(claims >= queue.vacancies, last_admitted[:, :-1], width)
    return _Round(choice, displaced, cutoff, split_key(state.key, 0))


def _draw_available(applicants: TabledApplicants, turn: Tensor, state: _Round) -> Tensor:
    """Each applicant's draw among the communities that still have a home at its turn.

    Communities are sorted by the turn at which they fill, latest first. Those open to any applicant are then
    the first few, so one running sum of odds serves a whole group.
    """
    move, group, cutoff = applicants.move, applicants.group, state.cutoff
    uniform = uniforms(split_key(state.key, 1), turn, 2, move.dtype)
    negated, order = (-cutoff).sort(dim=1, stable=True)
    available = torch.searchsorted(negated, -turn)
    last = (available - 1).clamp_min(0)
    if reads_are_free(order):
        order = order[:, : max(int(available.max()), 1)]
    running = _log_running_sum(move.gather(1, order[:, :, None].expand(-1, -1, move.shape[2])))
    log_total = torch.where(available > 0, _lookup(running, last, group), UNAVAILABLE)
    position = search_columns(running, group, log_total + uniform[0].log()).minimum(last)
    home_is_open = cutoff.gather(1, applicants.home.clamp_max(cutoff.shape[1] - 1)) > turn
    at_home = torch.where(home_is_open, applicants.home_logit(), UNAVAILABLE)
    return applicants.move_or_stay(order.gather(1, position), log_total, at_home, uniform[1])


def _log_running_sum(logit: Tensor) -> Tensor:
    """logcumsumexp over dimension 1. Plain sums are much faster, where the first term does not underflow."""
    best = logit.amax(1, keepdim=True)
    if reads_are_free(logit) and (logit[:, :1] - best).min() > -60:
        return exp_(logit - best).cumsum_(1).log2_().mul_(math.log(2)).add_(best)
    return logit.logcumsumexp(1)


def _lookup(table: Tensor, row: Tensor, group: Tensor) -> Tensor:
    return table.flatten(1).gather(1, group.add(row, alpha=table.shape[2]))
