"""The rule that plans ahead as if families did not move, for any production and objective."""

import math

import torch
from torch import Tensor

from torchedu.economics.funding import fit_within
from torchedu.economics.local_taxes import spending_from
from torchedu.economics.parameters import Parameters
from torchedu.economics.production import SchoolYear
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation
from torchedu.simulation.simulators import Policy
from torchedu.support.batching import map_tensors, reads_are_free, tensors_in
from torchedu.support.derivatives import is_tracked, on_values, refused_beyond

YEARS = 8
_MOST_AVERSION = 30.0  # a smooth stand-in for anything higher, maximin included
_ROUNDS_FOR_ANY_OBJECTIVE = 40


def lookahead(model: Model) -> Policy:
    """The first year of the best plan for the next eight, were enrollment, peers and need to stand still."""
    with torch.inference_mode(False):
        planner = _Lookahead(model)

    def policy(observation: Observation) -> Tensor:
        seen = {
            key: observation[key]
            for key in ("quality", "enrollment", "peers", "year", "need", "poor")
            if key in observation
        }
        with torch.inference_mode(False):
            shares = on_values(planner.first_year, map_tensors(torch.clone, seen))
        if is_tracked(seen):
            inputs = torch.stack([tensor.sum() for tensor in tensors_in(seen)]).sum()
            shares = shares + refused_beyond(
                0, inputs, "The lookahead rule has no derivative; use another policy."
            )
        return shares

    return policy


class _Lookahead:
    """Plans are [years, B, K]. It goes by the central parameters, as it cannot see an episode's draw."""

    def __init__(self, model: Model) -> None:
        aversion = min(model.inequality_aversion, _MOST_AVERSION)
        self.p = _plain_copy(model.parameters)._replace(inequality_aversion=aversion)
        self.economics = model.economics
        self.ahead = torch.arange(YEARS, device=model.device)[:, None]
        self.importance = model.scenario.government.discount ** self.ahead.to(model.dtype)
        # The longest step that cannot overshoot under the paper's square root, whose elasticity is a half.
        self.step = 4 / (2 + aversion)
        self.rounds = _ROUNDS_FOR_ANY_OBJECTIVE if model.blocks.names() or model.scenario.anchored else 0
        self.rounds = max(self.rounds, math.ceil(12 / self.step))
        self.most_useful = self._saturation(0.4 * sum(model.scenario.region.capacity) / model.num_schools)

    def first_year(self, seen: dict[str, Tensor]) -> Tensor:
        p, years = self.p, seen["year"][:, 0].long() + self.ahead
        budget = torch.stack([p.budget_in(year) for year in years])
        quality, pupils, peers, need = (
            None if x is None else x.expand(YEARS, *seen["quality"].shape)
            for x in (
                seen["quality"],
                seen["enrollment"].clamp_min(1e-3),
                seen["peers"],
                seen.get("need", p.need),
            )
        )
        assert quality is not None and pupils is not None and peers is not None
        counted = (pupils * seen["poor"]).clamp_min(1e-3) if "poor" in seen else pupils
        shares = pupil_shares = pupils / pupils.sum(-1, keepdim=True)
        schools = SchoolYear(quality, pupils, shares * budget / pupils, peers, need)
        saturated = torch.maximum(pupils * self.most_useful / budget, pupil_shares).clamp_max(1)

        step, last = torch.full_like(shares[:1, :, :1], self.step), torch.zeros_like(shares)
        for _ in range(self.rounds):
            # At the best plan, money is worth the same at every school that can still use it.
            worth = self._worth(schools._replace(per_pupil=shares * budget / pupils), counted) / pupils
            worth = (worth / worth.amax(-1, keepdim=True).clamp_min(1e-30)).clamp_min(1e-6).log()
            if p.exempt is None:
                lead = (worth - (worth * shares).sum(-1, keepdim=True)) * step
            else:  # their shares are replaced, so they stay as they are
                scored = p.scored(shares)
                lead = (
                    p.scored(worth - (worth * scored).sum(-1, keepdim=True) / scored.sum(-1, keepdim=True))
                    * step
                )
            before, shares = shares, (shares.log() + lead.clamp(-1, 1)).softmax(-1)
            if not reads_are_free(shares) or (shares > saturated).any():
                shares = fit_within(shares, torch.zeros_like(shares), saturated, shares)
            move = shares - before
            overshot = (move * last).sum((0, 2), keepdim=True) < -0.3 * last.square().sum(
                (0, 2), keepdim=True
            )
            step, last = torch.where(overshot, step / 2, step), move
        return shares[0]

    @torch.enable_grad()
    def _worth(self, schools: SchoolYear, counted: Tensor) -> Tensor:
        """The plan's gain from a little more for each pupil of a school in a year."""
        p, per_pupil = self.p, schools.per_pupil.detach().requires_grad_()
        schools = schools._replace(per_pupil=per_pupil)
        if p.scenario.is_aid_region:
            aid = per_pupil * schools.pupils
            spending = spending_from(p, aid, schools.pupils, p.accounts.initial_tax_base)
            schools = schools._replace(per_pupil=spending / schools.pupils)
        lag = (self.ahead - self.ahead.T)[..., None, None]
        # carried[s, j]: how much of year j's target is in year s's quality.
        kept = (1 - p.adjustment_rate) ** lag.clamp_min(0) * (lag >= 0)
        quality = (p.adjustment_rate * kept * self.economics.production(p, schools)).sum(1)
        quality = quality + (1 - p.adjustment_rate) * kept[:, 0] * schools.quality
        quality = quality if p.straight_below else quality.clamp_min(1e-9)
        welfare = self.economics.objective(p, schools._replace(quality=quality, pupils=p.scored(counted)))
        return _slope(welfare * self.importance, per_pupil)

    @torch.enable_grad()
    def _saturation(self, typical_pupils: float) -> Tensor:
        """[B or 1, K] the funding per pupil past which production is flat, by bisection."""
        # A typical year, so that the answer does not depend on the episodes that happen to come first.
        p = self.p
        pupils = torch.full_like(p.initial_quality, typical_pupils)
        per_pupil = p.budget[:, :1] / pupils.sum()
        schools = SchoolYear(
            p.initial_quality,
            pupils,
            per_pupil.expand(-1, pupils.shape[1]),
            p.mean_ability.expand_as(pupils),
            p.need,
        )
        low = torch.zeros_like(self.economics.production(p, schools)) + per_pupil * 1e-3
        high = low * 1e6
        for _ in range(30):
            middle = (low.sqrt() * high.sqrt()).requires_grad_()
            rises = _slope(self.economics.production(self.p, schools._replace(per_pupil=middle)), middle) > 0
            low, high = torch.where(rises, middle.detach(), low), torch.where(rises, high, middle.detach())
        return low * (1 - 1e-5)


def _plain_copy(p: Parameters) -> Parameters:
    """Free of the caller's gradients and inference mode."""
    return Parameters(*(x.detach().clone() if isinstance(x, Tensor) else x for x in p))  # type: ignore[arg-type]


def _slope(values: Tensor, per_pupil: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(per_pupil)
    return torch.autograd.grad(values.sum(), per_pupil, allow_unused=True, materialize_grads=True)[0]
