"""Building blocks of the assignment. A choice is a community, or M for one that takes no vacancy."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchedu.support.batching import reads_are_free

LOTTERY_NUMBERS = 2**24


def ration(choice: Tensor, lottery: Tensor, vacancies: Tensor) -> tuple[Tensor, Tensor]:
    """Who is turned away [B, N] if communities admit the lowest `lottery` numbers, and the claims [B, M]."""
    (batch, everyone), communities = choice.shape, vacancies.shape[1]
    claims = choice.new_zeros(batch, communities + 1).scatter_add_(
        1, choice, choice.new_ones(()).expand_as(choice)
    )
    admitted_until = claims.cumsum(1) - claims + pad(vacancies, (0, 1), value=everyone)
    order = sorted_order(lottery.add(choice, alpha=LOTTERY_NUMBERS))
    place = torch.empty_like(order).scatter_(
        1, order, torch.arange(everyone, device=order.device).expand_as(order)
    )
    return place >= admitted_until.gather(1, choice), claims[:, :-1]


def sorted_order(values: Tensor) -> Tensor:
    """The stable argsort of each row of `values` [B, N], which lie in [0, 2**37)."""
    if not reads_are_free(values):
        return values.argsort(dim=1, stable=True)
    # NumPy's vectorised sort is several times faster on a CPU. Each index is packed into the low bits.
    packed = torch.arange(values.shape[1], device=values.device).add(values, alpha=2**25)
    packed.numpy().sort(axis=1)
    return packed.bitwise_and_(2**25 - 1)


def search_columns(running: Tensor, column: Tensor, target: Tensor) -> Tensor:
    """The first row of `running` [B, M, G] above `target` [B, N] in each one's `column`, by bisection."""
    flat, (_, remaining, columns) = running.flatten(1), running.shape
    cell, row = column.clone(), torch.zeros_like(column)
    while remaining > 1:
        half = remaining // 2
        beyond = flat[:, (half - 1) * columns :].gather(1, cell).le_(target).int().long()
        row.add_(beyond, alpha=half)
        cell.add_(beyond, alpha=half * columns)
        remaining -= half
    return row
