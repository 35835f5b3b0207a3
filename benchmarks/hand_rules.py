"""Rules made by hand, with knowledge of each task: they estimate, remember or take turns.

    python -m benchmarks.hand_rules TASK      # searches for each rule's constants, on training episodes

A rule is built from a row of constants, or from a row for each episode, and is called for each year in turn.
"""

import math
import sys

import torch

import torchedu
from torchedu.tasks.definitions import get_task


class Rule:
    def __init__(self, task, constants):
        self.task, self.constants = (
            get_task(task),
            torch.as_tensor(constants).view(-1, len(self.START), 1).unbind(1),
        )

    def __call__(self, seen):
        mean, spread = self.task.feature_scales(seen["schools"])
        features = dict(zip(self.task.features, (seen["schools"] * spread + mean).unbind(2), strict=True))
        if seen["year"][0, 0] == 0:
            self.start(seen | features)
        tilts = self.tilts(seen | features, *self.constants)
        return tilts - (tilts.amax(1, keepdim=True) + tilts.amin(1, keepdim=True)) / 2

    def start(self, now):
        pass


class Regression(Rule):
    """Funds the schools whose quality has answered money, by a running least-squares line for each."""

    START = (1.0, 3.0, 0.45)

    def start(self, now):
        # The prior is that a school responds as most do, and that its published cost is right.
        self.moments = torch.tensor([[0.03, 0], [0, 0.3]]).expand(*now["spent"].shape, 2, 2)
        self.products, self.peers = self.moments @ torch.tensor([0.11, 0]), 0.5

    def tilts(self, now, on_response, on_quality, adjustment_rate):
        target = now["quality"] + now["change"] * (1 / adjustment_rate.clamp_min(0.1) - 1)
        inputs = torch.stack([now["spent"], torch.ones_like(target)], 2)
        self.moments = self.moments + inputs[..., None] * inputs[..., None, :]
        self.products = self.products + inputs * (target - 0.5 - 0.2 * (self.peers - 0.5))[..., None]
        self.peers = now["peers"]
        response = torch.linalg.solve(self.moments, self.products)[..., 0].clamp(0.04, 0.24)
        return on_response * response.log() - on_quality * now["quality"]


class Levelling(Rule):
    """Aims each district's spending for a pupil at one over its quality, where a dollar is worth the same."""

    START = (0.6, 0.5, 0.25, 1.85)

    def start(self, now):
        self.aid, self.pupils = now["last_allocation"], now["enrollment"]
        self.spending = self.aid / now["aid_share"]

    def tilts(self, now, pass_through, marginal_cost, least, most):
        unaided = self.spending * (now["enrollment"] / self.pupils) ** marginal_cost - pass_through * self.aid
        low, high = torch.zeros_like(pass_through), torch.full_like(pass_through, 20.0)
        weight = now["enrollment"] / now["quality"]
        for _ in range(20):  # bisects for the total spending at which the aid sums to one
            level = (low + high) / 2
            aid = (level * weight / weight.sum(1, keepdim=True) - unaided) / pass_through
            aid = aid.clamp(least.clamp_min(0.05) * self.aid, most * self.aid)
            is_over = aid.sum(1, keepdim=True) > 1
            low, high = torch.where(is_over, low, level), torch.where(is_over, level, high)
        return (aid / self.aid).log()


class Following(Rule):
    """Follows the poor and plain districts, backs off as quality rises, and swings money among schools."""

    START = (0.37, -0.62, -1.76, -0.72, 12.25)

    def tilts(self, now, on_poor, on_amenity, on_quality, swing, period):
        turn = torch.arange(now["poor"].shape[1]) / now["poor"].shape[1]
        wave = swing * (2 * math.pi * (now["year"] / period + turn)).sin()
        return (
            on_poor * now["poor"].clamp_min(0.02).log()
            + on_amenity * now["amenity"]
            + on_quality * now["quality"]
            + wave
        )


class Anticipating(Rule):
    """Also minds each school's response, the trend of the poor and past spending, and takes turns by rank."""

    START = (0.3, 0.0, -0.7, -2.9, 0.0, 0.55, -0.77, 12.4, 0.68, 0.3)

    def start(self, now):
        self.usual_poor, self.spent, self.squares, self.products = now["poor"], 0, 0.2, 0.2 * 0.33

    def tilts(
        self,
        now,
        on_poor,
        on_trend,
        on_amenity,
        on_quality,
        on_price,
        on_spent,
        swing,
        period,
        lag,
        on_response,
    ):
        tilt, target = now["last_tilt"], now["quality"] + now["change"] * (1 / 0.12 - 1)
        self.squares = self.squares + tilt**2
        self.products = self.products + tilt * (target - 0.5 - 0.2 * (now["peers"] - 0.5))
        self.usual_poor, self.spent = self.usual_poor.lerp(now["poor"], 0.3), 0.85 * self.spent + 0.15 * tilt
        turn = lag * now["amenity"].argsort(1).argsort(1)
        wave = swing * (2 * math.pi * (now["year"] / period - turn)).cos()
        follows = on_poor * now["poor"].clamp_min(0.02).log() + on_trend * (now["poor"] - self.usual_poor)
        cheap = on_amenity * now["amenity"] + on_price * now["price"]
        responds = on_response * (self.products / self.squares).clamp(0.1, 0.8).log()
        return follows + cheap + responds + on_quality * now["quality"] + on_spent * self.spent + wave


class Rotating(Rule):
    """Builds up one cheap school, and moves on when it is good or the poor are leaving it."""

    START = (1.0, -1.0, -8.0, 1.0, 0.5, 0.8, 0.0, -3.0)

    def start(self, now):
        self.chosen = torch.zeros_like(now["poor"])

    def tilts(
        self, now, on_poor, on_amenity, on_quality, loyalty, lead, others_poor, others_amenity, others_quality
    ):
        merit = on_poor * now["poor"] + on_amenity * now["amenity"] + on_quality * now["quality"]
        merit = merit + loyalty * self.chosen
        self.chosen = (merit == merit.amax(1, keepdim=True)).float()
        others = others_poor * now["poor"].clamp_min(0.02).log() + others_amenity * now["amenity"]
        return lead * self.chosen + others + others_quality * now["quality"]


# Each task's rules with their constants. The first is the best on training episodes.
RULES = {
    "regions-v1": {Regression: (1.0, 3.0, 0.45)},
    "shocks-v1": {Regression: (1.1, 3.7, 0.4)},
    "state-aid-v1": {Levelling: Levelling.START},
    "displacement-v1": {
        Anticipating: (0.21, 0.21, -0.28, -0.37, -0.56, 0.03, -0.66, 13.04, 0.48, 0.18),
        Following: (0.29, -0.55, -0.02, -0.6, 12.84),
        Rotating: (0.73, 2.84, -10.11, 1.43, -0.15, 1.02, 0.86, -1.67),
    },
}


@torch.no_grad()
def gains(name, rule, candidates, episodes, seed):
    """Each row of `candidates` on the same `episodes`, as a share of the reference's mean gain."""
    task, rows = (
        torchedu.load_task(name),
        torch.cat([candidates, candidates[:1]]).repeat_interleave(episodes, 0),
    )
    state, seen = task.reset(list(range(episodes)) * (len(candidates) + 1), seed)
    policy, total = rule(name, rows), 0
    for year in range(task.horizon):
        action = policy(seen)
        action[-episodes:] = 0  # the baseline
        state, seen, reward, _ = task.step(state, action)
        total = total + task.discount**year * reward
    returns, stored = total.view(-1, episodes).mean(1), get_task(name)
    return (
        (returns[:-1] - returns[-1])
        / stored.reward_scale
        / torch.tensor(stored.stored["reference_gains"]).mean()
    )


def tuned(name, rule, generations=40, population=40):
    """By the cross-entropy method, on new episodes in each generation."""
    mean, generator = torch.tensor(rule.START), torch.Generator().manual_seed(0)
    spread = 0.5 * mean.abs() + 0.3
    for generation in range(generations):
        candidates = mean + spread * torch.randn(population, len(mean), generator=generator)
        best = candidates[gains(name, rule, candidates, 24, generation).topk(population // 4).indices]
        mean, spread = best.mean(0), spread.lerp((best - mean).square().mean(0).sqrt(), 0.5)
    return mean


if __name__ == "__main__":
    for rule in RULES[sys.argv[1]]:
        constants = tuned(sys.argv[1], rule)
        gain = float(gains(sys.argv[1], rule, constants[None], 256, 777))
        print(
            f"{rule.__name__}: {tuple(round(x, 2) for x in constants.tolist())} gets {gain:.2f}", flush=True
        )
