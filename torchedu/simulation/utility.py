"""What households make of each community: the paper's utilities, as logits before prices."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchedu.market.demand import UNAVAILABLE, ChooserTable
from torchedu.simulation.model import Model


class Tastes(NamedTuple):
    """Logits by education. A last, extra level stands for in-migrants, who ignore schools."""

    move: Tensor  # [B, M, Z + 1] (alpha_i r + eta Q - D) / tau
    stay: Tensor  # [B, M, Z + 1] (alpha_i r + eta Q) / tau
    slope: Tensor  # [Y] beta_i / tau


def tastes(model: Model, quality: Tensor, vacancies: Tensor) -> Tastes:
    """Tastes at inherited `quality` [B, K]. A community without `vacancies` [B, M] is closed to movers."""
    preference = pad(model.quality_preference * (1 + model.education_gradient * model.education), (0, 1))
    moving_cost = pad(model.moving_cost.expand_as(model.education), (0, 1))
    # Only differences matter, and centring keeps them exact in float32.
    access = (quality - quality.mean(1, keepdim=True).detach())[:, model.district]
    amenity = model.amenity_weight * (model.amenity - model.amenity.mean().detach())
    stay = (access[:, :, None] * preference + amenity[:, None]) / model.temperature
    move = torch.where(vacancies[:, :, None] > 0, stay - moving_cost / model.temperature, UNAVAILABLE)
    return Tastes(move, stay, model.price_sensitivity / (model.income * model.temperature))


def chooser_table(taste: Tastes, entrants: Tensor, in_migrants: Tensor) -> ChooserTable:
    """The choosers `entrants` [B, M, Z, Y] and `in_migrants` [B, Y], in (Z + 1) x Y groups."""
    batch, _, levels, incomes = entrants.shape
    return ChooserTable(
        move=taste.move[..., None].expand(-1, -1, -1, incomes).flatten(2),
        stay=taste.stay[..., None].expand(-1, -1, -1, incomes).flatten(2),
        slope=taste.slope.repeat(levels + 1).expand(batch, -1),
        residents=pad(entrants.flatten(2), (0, incomes)),
        newcomers=pad(in_migrants, (levels * incomes, 0)),
    )
