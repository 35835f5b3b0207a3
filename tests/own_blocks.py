"""Economics of a user's own, with every block replaced."""

import torch

import torchedu
from torchedu import Blocks


def log_production(p, schools):
    return 0.6 + 0.1 * schools.per_pupil.log() * torch.arange(1, 5)


def variance_averse(p, schools):
    mean = (schools.quality * schools.pupils).sum(-1) / schools.pupils.sum(-1)
    return mean - schools.quality.var(-1)


def rich_love_the_first(p, quality):
    usual = torchedu.default_tastes(p, quality)
    bonus = (torch.arange(12) == 0)[None, :, None] * p.income.log()
    return usual._replace(in_migrant=usual.in_migrant + bonus, entrant=usual.entrant + bonus[:, :, None])


OWN = Blocks(
    rich_love_the_first,
    log_production,
    variance_averse,
    penalty=lambda p, outcome: 0.01 * outcome.sorting.prices[:, 0],
    metrics={"dearest": lambda p, outcome: outcome.sorting.prices.amax(1)},
)
