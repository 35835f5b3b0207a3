"""A ceiling on what a formula could gain: the plan that may give each school any amount."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchedu.economics.census import FEWEST_PUPILS
from torchedu.economics.funding import fit_within
from torchedu.economics.local_taxes import spending_from
from torchedu.economics.outcome import Schools
from torchedu.economics.production import SchoolYear, within_scale
from torchedu.errors import NumericalError
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation
from torchedu.simulation.simulators import Policy, RelaxedSimulator, discounted_return
from torchedu.support.batching import map_tensors

_ITERATIONS, _CORRECTIONS = 60, 3


@torch.inference_mode(False)
def free_payments(
    model: Model, path: Sequence[Schools], least: Tensor | None = None, most: Tensor | None = None
) -> Tensor:
    """[T, K] each year's money on `path`, split so that a unit more is worth the same at every school.

    Pupils, classmates and tax bases stay as they are on the path, since families move house too little to
    change the answer in a real region. They do change school, so under choice the simulator's own gradient
    corrects the worth. No school gets less than `least` [T, K], or more than `most`.
    """
    years = map_tensors(lambda *each: torch.cat(each).detach().clone(), *path)
    cost, is_free = years.funding.sum(1, keepdim=True), free_schools(model, years.enrollment)
    shares = years.funding / cost
    floor = (1e-6 * shares if least is None else least / cost).where(is_free, shares)
    cap = (torch.ones_like(floor) if most is None else most / cost).where(is_free, shares)

    def mean(worth: Tensor) -> Tensor:
        return (worth * is_free).sum(1, keepdim=True) / is_free.sum(1, keepdim=True).clamp_min(1)

    for _ in range(_CORRECTIONS if model.scenario.has_choice else 1):
        missed = torch.zeros_like(shares)
        if model.scenario.has_choice:
            missed = _whole_worth(model, years, shares * cost) - _worth(model, years, shares * cost)[0]
            missed = missed - mean(missed)  # only differences between schools matter
        for iteration in range(_ITERATIONS):
            worth, spending = _worth(model, years, shares * cost)
            # Marginal welfare goes roughly as 1 / spending, which gives Newton's step. Kinks shrink it.
            step = (spending / cost).clamp_min(1e-9) / (2 + iteration / 5)  # a shut school has none
            lead = ((worth + missed) / mean(worth).clamp_min(1e-300)).clamp_min(0.1).log() * is_free
            shares = fit_within(shares + step * lead, floor, cap, step)
    return shares * cost


@torch.enable_grad()
def _worth(model: Model, years: Schools, paid: Tensor) -> tuple[Tensor, Tensor]:
    """[T, K] the welfare that a lasting unit more than `paid` brings if nobody moves, and the spending."""
    p, economics, pupils = model.parameters, model.economics, years.enrollment
    paid = paid.detach().requires_grad_()
    spending = paid if years.taxes is None else spending_from(p, paid, pupils, years.taxes.tax_base)
    schools = SchoolYear(years.quality, pupils, spending / pupils, years.peers, years.need)
    quality = within_scale(p, economics.production(p, schools))
    welfare = economics.objective(p, schools._replace(quality=quality, pupils=years.counted))
    return _slope(welfare.sum(), paid), spending.detach()


@torch.enable_grad()
def _whole_worth(model: Model, years: Schools, paid: Tensor) -> Tensor:
    """[T, K] the same as pupils follow scores, but for a constant in each year."""
    model, paid = model.central(), paid.detach().requires_grad_()
    simulator = RelaxedSimulator(model, second_order=False)
    value = discounted_return(simulator, scheduled(model, paid[None], years.enrollment))
    # A year's money reaches the scores of that year and of those that are left.
    discount, rate = model.scenario.government.discount, model.adjustment_rate
    year = torch.arange(len(paid)).to(paid)
    reach = discount**year * rate * ((discount * (1 - rate)) ** year).cumsum(0).flip(0)
    return _slope(value.sum(), paid) / reach.clamp_min(1e-300)[:, None]


def _slope(welfare: Tensor, paid: Tensor) -> Tensor:
    (slope,) = torch.autograd.grad(welfare + 0 * paid.sum(), paid)
    if not slope.isfinite().all():
        raise NumericalError("The gradient of the free plan's welfare is not finite.")
    return slope


def free_schools(model: Model, pupils: Tensor) -> Tensor:
    """[T, K] whether a policy sets the money of each school with so many `pupils`."""
    top, in_use = model.parameters.off_the_top, pupils >= FEWEST_PUPILS * model.scenario.has_choice
    return in_use if top is None else in_use & ~top.schools


def scheduled(model: Model, payments: Tensor, pupils: Tensor) -> Policy:
    """Pays `payments` [B, T, K]. In a pool, money follows the pupils who differ from `pupils`.

    Those are [T, K], or [B, T, K].
    """

    def policy(observation: Observation) -> Tensor:
        year = observation["year"][:, 0].long()
        paid, usual = (
            x.take_along_dim(year[:, None, None], 1)[:, 0] for x in (payments, pupils.expand_as(payments))
        )
        if not model.scenario.is_aid_region:
            following = paid / usual * observation["enrollment"]
            paid = following * (paid.sum(1, keepdim=True) / following.sum(1, keepdim=True))
        return torch.stack([paid, torch.zeros_like(paid)], 1)

    return policy
