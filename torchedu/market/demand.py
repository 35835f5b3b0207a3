"""Logit demand for vacant units, with the potential and Hessian of the paper's convex program.

Choosers come in two layouts that give the same demand. A list costs choosers x communities and suits
a small cohort; a table costs types x communities whatever the population, and takes fractional masses.
A logit is a utility over the temperature, and a slope is a price sensitivity over the temperature.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

# The logit of an option that is not on offer. It is finite so that a softmax over no options is too.
UNAVAILABLE = -1e9
# Odds beyond e**40 change no sum, and their products would be slow subnormal numbers.
WIDEST_GAP = 40.0


class DemandAtPrices(NamedTuple):
    """The households' side of the market at given prices."""

    demand: Tensor  # [B, M] D
    surplus: Tensor  # [B] the log-sum-exp terms of the potential
    hessian: Tensor  # [B, M, M] minus the derivative of demand in prices


class Choosers(Protocol):
    def demand(self, prices: Tensor) -> Tensor:
        """Expected fresh demand [B, M] at `prices` [B, M]. Differentiable."""

    def respond(self, prices: Tensor) -> DemandAtPrices:
        """Demand with the potential and its curvature, for the solver. Not differentiable."""

    def headcount(self) -> Tensor:
        """The number of choosers, [B]."""

    def lipschitz(self) -> Tensor:
        """The paper's bound L on the Hessian, [B]."""

    def anyone_can_stay(self) -> Tensor:
        """[B]. Where nobody can, demand depends on price differences alone."""


class ChooserList(NamedTuple):
    """A choosers, one to a column."""

    logit: Tensor  # [B, M + 1, A] of moving to each community before prices; the last row is staying
    slope: Tensor  # [B, A]
    weight: Tensor  # [B, A] zero for padding

    def priced(self, prices: Tensor) -> Tensor:
        return torch.addcmul(self.logit, pad(prices, (0, 1))[:, :, None], self.slope[:, None], value=-1)

    def demand(self, prices: Tensor) -> Tensor:
        return (self.priced(prices).softmax(1)[:, :-1] * self.weight[:, None]).sum(2)

    def respond(self, prices: Tensor) -> DemandAtPrices:
        odds, total, log_total = _exponentiate(self.priced(prices))
        # Scaling by the root of the weights makes the Hessian's product symmetric, which is faster.
        root = (self.weight * self.slope).sqrt()
        scaled = odds.mul_((root / total)[:, None])
        cross = (scaled @ scaled.mT)[:, :-1]
        hessian = cross.sum(2).diag_embed().sub_(cross[:, :, :-1])  # a chooser's shares sum to one
        demand = scaled.mul_((root / self.slope)[:, None]).sum(2)[:, :-1]
        return DemandAtPrices(demand, (log_total * self.weight / self.slope).sum(1), hessian)

    def headcount(self) -> Tensor:
        return self.weight.sum(1)

    def lipschitz(self) -> Tensor:
        return (self.weight * self.slope).sum(1)

    def anyone_can_stay(self) -> Tensor:
        return ((self.logit[:, -1] > UNAVAILABLE / 2) & (self.weight > 0)).any(1)


class Choices(NamedTuple):
    """A table's choices at given prices, [B, M, G]. Odds are against the sum of a group's odds of moving."""

    share: Tensor  # of the group's moves that go to the community
    stay_odds: Tensor
    scale: Tensor  # turns a resident's odds into probabilities
    seekers: Tensor  # residents times that scale
    drawing: Tensor  # [B, 1, G] all seekers and newcomers, who draw a destination by the shares


class ChooserTable(NamedTuple):
    """Choosers counted by home and by G groups of equal tastes.

    A group shares one softmax over destinations. A resident swaps the entry for its home for the
    option of staying, which is never worse than moving to that same community.
    """

    move: Tensor  # [B, M, G] the logit of moving in, before prices
    stay: Tensor  # [B, M, G] the logit of staying
    slope: Tensor  # [B, G]
    residents: Tensor  # [B, M, G] choosers who have a home
    newcomers: Tensor  # [B, G] choosers who have none

    def priced(self, prices: Tensor) -> Tensor:
        return torch.addcmul(self.move, prices[:, :, None], self.slope[:, None], value=-1)

    def choices(self, prices: Tensor) -> Choices:
        return self._choices(prices)[0]

    def _choices(self, prices: Tensor) -> tuple[Choices, Tensor]:
        """With each group's log-sum-exp [B, G] of moving."""
        odds, total, log_total = _exponentiate(self.priced(prices))
        share = odds / total[:, None]
        stay_odds = exp_((self.stay - log_total[:, None]).clamp(-WIDEST_GAP, WIDEST_GAP))
        scale = (1 - share).add_(stay_odds).reciprocal_()
        seekers = self.residents * scale
        return Choices(
            share, stay_odds, scale, seekers, (seekers.sum(1) + self.newcomers)[:, None]
        ), log_total

    def demand(self, prices: Tensor) -> Tensor:
        return _arrivals(self.choices(prices)).sum(2)

    def destinations(self, choices: Choices) -> Tensor:
        """Where each group is expected to live once it has chosen, stayers included: [B, M, G]."""
        return torch.addcmul(self.residents - choices.seekers, choices.share, choices.drawing)

    def hessian_factors(self, choices: Choices) -> tuple[Tensor, Tensor, Tensor]:
        """d [B, M], and U and V [B, M, G], such that the Hessian is diag(d) - U V' - V U'.

        A resident's chances of moving are scale x (share less its home's entry); expand their square.
        """
        share, _, scale, seekers, drawing = choices
        sloped, squared = share * self.slope[:, None], seekers * scale
        half = ((squared.sum(1) + self.newcomers)[:, None] / 2 - squared).mul_(share)
        return torch.addcmul(drawing - seekers, squared, share, value=-1).mul_(sloped).sum(2), sloped, half

    def hessian(self, choices: Choices) -> Tensor:
        own, sloped, half = self.hessian_factors(choices)
        cross = sloped @ half.mT
        return own.diag_embed().sub_(cross).sub_(cross.mT)

    def respond(self, prices: Tensor) -> DemandAtPrices:
        choices, log_total = self._choices(prices)
        inclusive = torch.maximum(log_total[:, None] - choices.scale.log(), self.stay)
        surplus = ((self.residents * inclusive).sum(1) + self.newcomers * log_total) / self.slope
        return DemandAtPrices(_arrivals(choices).sum(2), surplus.sum(1), self.hessian(choices))

    def headcount(self) -> Tensor:
        return self.residents.sum((1, 2)) + self.newcomers.sum(1)

    def lipschitz(self) -> Tensor:
        return ((self.residents.sum(1) + self.newcomers) * self.slope).sum(1)

    def anyone_can_stay(self) -> Tensor:
        return self.residents.sum((1, 2)) > 0


def _arrivals(choices: Choices) -> Tensor:
    return choices.share * (choices.drawing - choices.seekers)


def exp_(x: Tensor) -> Tensor:
    """exp in place, through exp2, which PyTorch's CPU kernels run about three times as fast."""
    return x.mul_(1 / math.log(2)).exp2_()


def _exponentiate(logit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The odds of each option (dimension 1) against the best, their sum, and the log-sum-exp."""
    best = logit.detach().amax(1)
    odds = exp_(logit.sub_(best[:, None]).clamp_min_(-WIDEST_GAP))
    total = odds.sum(1)
    return odds, total, best + total.log()
