"""Draws for a small cohort, in which every entrant has its own column of logits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchedu.market.demand import UNAVAILABLE, exp_
from torchedu.market.rationing import search_columns
from torchedu.support.batching import repeat_until_done
from torchedu.support.randomness import uniforms


class ListedApplicants(NamedTuple):
    logit: Tensor  # [B, M + 1, A] at equilibrium prices; the last row is staying
    column: Tensor  # [B, N] each applicant's column; in-migrants of one income share theirs

    def first_choice(self, ids: Tensor, key: Tensor) -> Tensor:
        running = exp_(self.logit - self.logit.amax(1, keepdim=True)).cumsum_(1)
        target = uniforms(key, ids, 1, running.dtype)[0].mul_(running[:, -1].gather(1, self.column))
        return search_columns(running, self.column, target)

    def choose_in_turn(self, queue: Tensor, waiting: Tensor, vacancies: Tensor, key: Tensor) -> Tensor:
        # The best available option after Gumbel shocks is a logit draw among those available.
        batch, options, width = len(queue), self.logit.shape[1], queue.shape[1]
        option = torch.arange(options, device=queue.device)[:, None]
        ids = torch.arange(width, device=queue.device) * options + option
        uniform = uniforms(key, ids.view(1, -1), 1, self.logit.dtype).view(batch, options, width)
        shock = uniform.add_(2.0**-26).log2_().neg_().log2_().mul_(-math.log(2))
        value = self.logit.gather(2, self.column.gather(1, queue)[:, None].expand(-1, options, -1)).add_(
            shock
        )
        # The last option takes no vacancy. In-migrants pick it only if all are gone, and padding always.
        value[:, -1] = torch.where(waiting, value[:, -1].clamp_min(UNAVAILABLE / 2), -UNAVAILABLE)

        supply = pad(vacancies, (0, 1), value=width).to(value.dtype)[:, :, None]
        value = value.add_((supply == 0).to(value.dtype), alpha=UNAVAILABLE)
        start = _Round(value, value[:, 0], torch.ones_like(value[:, 0, 0]))
        final = repeat_until_done(_claim, lambda _, state: state.conflicts == 0, supply, start, width + 1)
        return final.choice.long()


class _Round(NamedTuple):
    value: Tensor  # [B, M + 1, R] utilities, with an option ruled out once earlier turns have filled it
    choice: Tensor  # [B, R]
    conflicts: Tensor  # [B] how many applicants lost their choice in the last round


def _claim(supply: Tensor, state: _Round) -> _Round:
    value = state.value
    option = torch.arange(value.shape[1], device=value.device, dtype=value.dtype)[:, None]
    # In-place comparisons keep the float type, which a CPU vectorises; boolean ones it does not.
    choice = (value - value.amax(1, keepdim=True)).eq_(0).mul_(option).amax(1)
    claim = (option - choice[:, None]).eq_(0)
    used_up = claim.cumsum(2).sub_(claim).ge_(supply)
    return _Round(value.add(used_up, alpha=UNAVAILABLE), choice, claim.mul_(used_up).sum((1, 2)))
