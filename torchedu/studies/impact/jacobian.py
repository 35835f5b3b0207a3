"""How each place's long-run effects answer a change in money, in a form small enough to keep in a page.

The full Jacobian has an entry for every pair of places. It is nearly a diagonal, each place's answer to its
own money, plus two weighted means of the change, through which the housing market carries it to the others.
Two backward passes find those weights, and a few nudged runs then give every place's three slopes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchedu.economics.outcome import Outcome
from torchedu.simulation import memory
from torchedu.simulation.observation import Observation
from torchedu.studies.impact.effects import Arrays, Comparison, Effects, changes_between, last_year
from torchedu.support.batching import take_rows

PAYMENT, LEVY = 0, 1
_RANDOM_DIRECTIONS = 4
_NUDGE = 1e-5  # of spending for a pupil
_REFINEMENTS = 6  # of the means, which depend on the own slopes that are fitted beside them


class Jacobian(NamedTuple):
    """Of the effects, in one kind of money for each pupil."""

    means: np.ndarray  # [2, K] the weights of the two means
    slopes: Arrays  # [3, K] for each effect: in the place's own change, and in each mean
    bends: Arrays  # [K] for an effect that goes as the logarithm of spending: the money that would double it

    def effect(self, name: str, change: np.ndarray) -> np.ndarray:
        if name in self.bends:
            change = self.bends[name] * np.log1p((change / self.bends[name]).clip(-0.99))
        return self.slopes[name][0] * change + (self.means @ change) @ self.slopes[name][1:]


class Nudged:
    """Runs of a plan's own payments under the least `levies` [T, K], with one `kind` of money raised."""

    def __init__(self, comparison: Comparison, effects: Effects, kind: int, levies: np.ndarray) -> None:
        self._comparison, self._need, self._kind = comparison, effects.long_run["need"], kind
        self._tensor = comparison.model.amenity.new_tensor
        self._amounts, self._pupils = (
            self._tensor(np.array([year[name] for year in effects.years])) for name in ("funding", "pupils")
        )
        self._levies = self._tensor(levies)
        self._step = _NUDGE * effects.long_run["spending"].sum() / effects.long_run["pupils"].sum()

    def slopes(self, names: list[str], bends: Arrays, made: np.ndarray) -> Jacobian:
        """At the plan, which has already `made` a change [K] in this money."""
        pupils = self._pupils[-1].cpu().numpy()
        # No nudge is downwards, as a place may have no money to lose.
        random = np.random.default_rng(0).choice([0.0, 1.0], (_RANDOM_DIRECTIONS, len(pupils)))
        directions = np.vstack([np.ones(len(pupils)), self._need, random])
        derivatives, means = self._derivatives(directions), np.array([pupils, pupils * self._need])

        def steepness(name: str) -> np.ndarray | float:
            return 1 / (1 + made / bends[name]).clip(0.01) if name in bends else 1.0

        def fitted(name: str) -> np.ndarray:
            steps = directions * steepness(name)
            common = np.tile(steps @ np.linalg.qr(means.T)[0], (len(pupils), 1, 1))
            design = np.concatenate([steps.T[..., None], common], 2)
            return (np.linalg.pinv(design, 1e-6) @ derivatives[name].T[..., None])[..., 0].T

        probes, gradients = means, self._backward(means) / steepness("school_prices")
        for _ in range(_REFINEMENTS):
            means = gradients - fitted("school_prices")[0] * probes
        return Jacobian(np.linalg.qr(means.T)[0].T, {name: fitted(name) for name in names}, bends)

    def last_levies(self) -> np.ndarray:
        """[K] in an aid region, with nothing raised."""
        taxes = self._last_year(torch.zeros_like(self._levies[:1])).schools.taxes
        assert taxes is not None
        return taxes.levy[0].cpu().numpy()

    def _last_year(self, extra: Tensor) -> Outcome:
        """With `extra` [n, K] for each pupil in every year."""
        model = self._comparison.model

        def policy(observation: Observation) -> Tensor:
            year = observation["year"][:, 0].long()
            # A pool pays for each pupil who comes. Aid is nearly fixed, as enrollment hardly responds.
            counted = self._pupils[year] if model.scenario.is_aid_region else observation["enrollment"]
            money = [self._amounts[year] / self._pupils[year] * counted, self._levies[year]]
            money[self._kind] = money[self._kind] + extra * counted
            return torch.stack(money, 1)

        rows = torch.zeros(len(extra), dtype=torch.long, device=extra.device)
        return last_year(model, policy, take_rows(self._comparison.start, rows))

    def _changes(self, extra: Tensor) -> dict[str, Tensor]:
        return changes_between(self._comparison.model, self._comparison.baseline[-1], self._last_year(extra))

    def _derivatives(self, directions: np.ndarray) -> Arrays:
        """[n, K] the derivative of each effect along each of the `directions` [n, K]."""
        # Differences, as forward mode takes ten times as long. The first row is the run without a nudge.
        nudges = self._tensor(np.vstack([0 * directions[:1], directions]) * self._step)
        parts = [self._changes(rows) for rows in nudges.split(rows_at_once(self._comparison, len(nudges)))]
        changes = {name: torch.cat([part[name] for part in parts]).cpu().numpy() for name in parts[0]}
        return {name: (x[1:] - x[0]) / self._step for name, x in changes.items()}

    @torch.enable_grad()
    def _backward(self, probes: np.ndarray) -> np.ndarray:
        """[n, K] the gradient of the changes in prices, summed with each of the weights `probes` [n, K]."""
        model, extra = self._comparison.model, torch.zeros_like(self._levies[:1]).requires_grad_()
        memory.require_memory(model, memory.gradient_bytes(model, model.horizon), "The report's gradient")
        # Adding the last term keeps a graph even where prices answer nothing.
        prices = self._changes(extra)["school_prices"] + 0 * extra
        gradients = [
            torch.autograd.grad(prices, extra, weights[None], retain_graph=True)[0]
            for weights in self._tensor(probes)
        ]
        return torch.cat(gradients).cpu().numpy()


def rows_at_once(comparison: Comparison, most: int) -> int:
    return memory.rows_within(6e7, memory.gradient_bytes(comparison.model, 1), most)
