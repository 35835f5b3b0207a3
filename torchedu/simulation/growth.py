"""Warns when a gradient grows without bound on its way back through the years."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchedu.errors import GradientWarning
from torchedu.support.deferred import checker
from torchedu.support.derivatives import is_transformed

_MOST_GROWTH = 1e6


class GrowthWatch:
    """For one rollout. A backward pass meets its years from the last to the first.

    The gradient in each action is held against those in the later rewards and in the last action, so the
    scale of the user's loss does not matter.
    """

    def __init__(self) -> None:
        self._of_rewards: Tensor | None = None  # the largest so far
        self._of_last_action: Tensor | None = None  # the first that is met and is not zero
        self._has_warned = False

    def add_year(self, action: Tensor, reward: Tensor) -> None:
        if torch.compiler.is_compiling() or not (action.requires_grad and reward.requires_grad):
            return
        # A hook on a leaf would outlive this rollout.
        if not action.is_leaf and not action.is_meta and not is_transformed([action, reward]):
            reward.register_hook(self._meet_reward)
            action.register_hook(functools.partial(self._meet_action, checker()))

    def _meet_reward(self, gradient: Tensor | None) -> None:
        if (size := _size(gradient)) is not None:
            self._of_rewards = size if self._of_rewards is None else size.maximum(self._of_rewards)

    def _meet_action(self, check: Callable[..., None], gradient: Tensor | None) -> None:
        if (size := _size(gradient)) is not None:
            last = self._of_last_action
            last = self._of_last_action = size if last is None else torch.where(last > 0, last, size)
            usual = last if self._of_rewards is None else last.maximum(self._of_rewards)
            check(size > _MOST_GROWTH * usual, self._warn)

    def _warn(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The gradient has grown a millionfold on its way back through the years, so it says nothing "
                "about a step of any useful size. The policy and the region feed back on each other "
                "chaotically. Use a gentler policy, or short windows with env.detach() between them.",
                GradientWarning,
                stacklevel=2,
            )


def _size(gradient: Tensor | None) -> Tensor | None:
    if gradient is None or is_transformed([gradient]):
        return None
    return torch.linalg.vector_norm(gradient.detach(), torch.inf)
