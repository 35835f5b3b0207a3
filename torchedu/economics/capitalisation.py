"""How much of a better school ends up in house prices, in the long run of an anchored region."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchedu.economics.census import by_school
from torchedu.economics.parameters import Parameters
from torchedu.economics.steady_state import SteadyState
from torchedu.economics.tastes import Tastes

SCORE_RISE = 0.05
_STEP = 1e-3


def capitalisation(
    p: Parameters, tastes: Callable[[Parameters, Tensor], Tastes], steady: SteadyState
) -> Tensor:
    """[B, 1] the rise in a community's price, against the others, when its school's score rises by 5%.

    It is the mean over communities, to first order, with the homes of each as they are in `steady`. The
    others' rise is taken off in money, as the model explains differences in prices and not their level.
    """
    quality, temperature = p.initial_quality.expand(len(steady.arrived), -1), p.temperature[..., None, None]
    higher, lower = tastes(p, quality * (1 + _STEP)), tastes(p, quality * (1 - _STEP))
    # What doubling its school's score, or adding one to its price, does to a community's logits.
    entrant = (higher.entrant - lower.entrant) / (2 * _STEP * temperature)
    in_migrant = (higher.in_migrant - lower.in_migrant)[:, :, None] / (2 * _STEP * temperature)
    price = -higher.price_sensitivity[:, None, None] / temperature
    to_price = _homes_response(steady, price, price, torch.zeros_like(price))
    to_score = by_school(p, _homes_response(steady, in_migrant, entrant, entrant).mT).mT

    rise = torch.linalg.solve_ex(to_price, -SCORE_RISE * to_score).result[:, :, p.district]
    same_school = p.district[:, None] == p.district
    others = (rise * ~same_school).sum(1) / (~same_school).sum(0)
    return ((rise.diagonal(dim1=1, dim2=2) - others) / p.usual_prices).mean(1, keepdim=True)


def _homes_response(steady: SteadyState, arrive: Tensor, move: Tensor, stay: Tensor) -> Tensor:
    """[B, M, M] how each community's homes respond as another's logits rise by these [B, M, Z, Y]."""
    sizes, (share, scale), came = steady.sizes, steady.choice, steady.came
    entrants = steady.settled + steady.left - came
    seekers, stays = entrants * scale, 1 - (1 - share) * scale
    # The homes that a settled cohort occupies over its life, and the part of those after school entry.
    settled, kept = sizes.pupils + sizes.past_school, sizes.pupils + sizes.past_school - sizes.entrants
    of_arrivals = entrants * (sizes.preschool + sizes.entrants + kept * stays)
    arrival_share, squared = entrants / entrants.sum(1, keepdim=True).clamp_min(1e-300), seekers * scale

    sent = seekers * (arrive - stay * stays)
    products = [
        (-of_arrivals - settled * came, arrive * arrival_share),
        (settled * share, sent - move * share * (squared.sum(1, keepdim=True) - squared)),
        (settled * share * squared - kept * seekers * stays, move * share),
    ]
    own = arrive * of_arrivals + settled * (move * (came - share * share * squared) - share * sent)
    own = own + kept * stays * (move * share * seekers + stay * steady.left)
    return sum((a.flatten(2) @ b.flatten(2).mT for a, b in products), own.sum((2, 3)).diag_embed())
