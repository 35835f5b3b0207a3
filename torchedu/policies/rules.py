"""Funding rules. Each takes a `Model` and gives a policy: a function from an observation to shares [B, K]."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchedu.errors import InputError
from torchedu.simulation.census import NOBODY
from torchedu.simulation.funding_rules import fit_within
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation
from torchedu.simulation.schools import next_quality
from torchedu.simulation.simulators import Policy
from torchedu.simulation.welfare import atkinson

LOOKAHEAD_YEARS = 8
_MOST_LOOKAHEAD_AVERSION = 30.0  # a smooth stand-in for anything higher, maximin included


def equal(model: Model) -> Policy:
    """The same total for every school."""
    return lambda observation: torch.full_like(observation["quality"], 1 / model.num_schools)


def enrollment(model: Model) -> Policy:
    """The same amount for every pupil, by where pupils live before this year's sorting."""
    return lambda observation: _proportional(observation["enrollment"])


def compensatory(model: Model) -> Policy:
    """Shares that fall with quality, as exp(-r)."""
    return lambda observation: (-observation["quality"]).softmax(-1)


def status_quo(model: Model) -> Policy:
    """Each school keeps today's spending per pupil, relative to the others."""
    if model.scenario.region.spending is None:
        raise InputError("The policy 'status-quo' needs a `spending` column in the schools table.")
    spending = torch.tensor(model.scenario.region.spending, device=model.device, dtype=model.dtype)
    return lambda observation: _proportional(observation["enrollment"] * (spending / spending.mean()))


def lookahead(model: Model) -> Policy:
    """The first year of the best plan for the next eight, were enrollment and peers to stand still."""
    government = model.scenario.government
    aversion = min(government.inequality_aversion, _MOST_LOOKAHEAD_AVERSION)
    ahead = torch.arange(LOOKAHEAD_YEARS, device=model.device)
    lag = (ahead[:, None] - ahead).to(model.dtype)
    importance = government.discount ** ahead[:, None].to(model.dtype)
    # carried[s, j]: how much of what year j adds to quality is left in year s.
    carried = torch.where(lag >= 0, (1 - model.adjustment_rate.detach()) ** lag.clamp_min(0), 0)

    @torch.no_grad()
    def policy(observation: Observation) -> Tensor:
        years = observation["year"].long() + ahead
        budget = model.budget[years.clamp_max(model.horizon - 1)][..., None]
        pupils = observation["enrollment"][:, None].clamp_min(1e-3).expand(-1, LOOKAHEAD_YEARS, -1)
        inherited = (1 - model.adjustment_rate) * carried[:, :1] * observation["quality"][:, None]
        shares = pupil_shares = _proportional(pupils)
        saturated = torch.maximum(pupils * model.saturation_spending / budget, pupil_shares)
        # Quality is linear in sqrt(share / pupils), so the best share is its marginal value squared
        # over the pupils. The damping makes that fixed point a contraction at any aversion.
        damping = 2 / (2 + aversion)
        for _ in range(math.ceil(6 / damping)):
            added = next_quality(
                model, shares.new_zeros(()), shares * budget / pupils, observation["peers"][:, None]
            )
            quality = (inherited + carried @ added).clamp_min(1e-9)
            relative = atkinson(quality, pupils, aversion)[..., None] / quality
            value = carried.T @ (importance * relative**aversion)
            best = (
                pupil_shares
                * (value / value.amax(-1, keepdim=True).clamp_min(1e-30)).clamp_min(1e-6).square()
            )
            shares = shares ** (1 - damping) * best**damping
            shares = shares / shares.sum(-1, keepdim=True)
            if (shares > saturated).any():
                shares = fit_within(shares, torch.zeros_like(shares), saturated, shares)
        return shares[:, 0]

    return policy


RULES: dict[str, Callable[[Model], Policy]] = {
    "equal": equal,
    "enrollment": enrollment,
    "compensatory": compensatory,
    "lookahead": lookahead,
    "status-quo": status_quo,
}


def _proportional(amounts: Tensor) -> Tensor:
    """Shares of `amounts` [..., K]; equal ones if all are zero."""
    amounts = amounts + (amounts.sum(-1, keepdim=True) <= NOBODY)
    return amounts / amounts.sum(-1, keepdim=True)
