"""Tunes the simple rules that a learner has to beat, on a task's training episodes.

A clock sees only the year. A rule of three features is their weighted sum, or that of products. Its terms
are chosen one at a time: the next is the one whose constant has the steepest gradient, for the term's size.
That can miss terms that work only together, so where we know of such terms, they are tuned as well.
"""

import itertools
import math

import torch

import torchedu
from torchedu.envs.dynamics import task_dynamics
from torchedu.envs.episodes import Episodes
from torchedu.policies.task_scores import play
from torchedu.tasks.definitions import get_task

_EPISODES = 24  # for each rule in a gradient
_STAGE = 16  # iterations


class Table:
    """A clock with a number for each school and year. It starts rough, so that it is free to take turns."""

    def __init__(self, env):
        self.constants = (0.1 * torch.randn(env.model.horizon, env.model.num_schools)).requires_grad_()

    def __call__(self, seen):
        return self.constants[seen["year"][:, 0].long()]

    def choose_terms(self, iteration):
        pass

    def __str__(self):
        return "a tuned table"


class Wave:
    """A clock that swings money from school to school."""

    def __init__(self, size, period):
        self.size, self.period = size, period

    def __call__(self, seen):
        turns = torch.arange(seen["quality"].shape[1]) / seen["quality"].shape[1]
        return self.size * (2 * math.pi * (seen["year"] / self.period + turns)).sin()

    def __str__(self):
        return f"a wave of size {self.size} and period {self.period}"


class ThreeTerms:
    """The terms are the standardised features and, with `products`, the product of any two."""

    def __init__(self, env, products, given=()):
        names = env.feature_names
        pairs = list(itertools.combinations_with_replacement(range(len(names)), 2)) * products
        self.pairs = torch.tensor(pairs, dtype=torch.long).view(-1, 2).T
        self.names = [*names, *(f"{names[i]} x {names[j]}" for i, j in pairs)]
        self.constants = torch.zeros(len(self.names), requires_grad=True)
        self.kept, self.sizes, self.slopes = (torch.zeros(len(self.names)) for _ in range(3))
        self.kept[[self.names.index(name) for name in given]] = 1

    def __call__(self, seen):
        features = seen["schools"]
        terms = torch.cat([features, features[..., self.pairs[0]] * features[..., self.pairs[1]]], -1)
        terms = terms - terms.mean(1, keepdim=True)
        self.sizes = self.sizes.lerp(terms.detach().square().mean((0, 1)), 0.02)
        return terms @ self.constants

    def choose_terms(self, iteration):
        """Adds a term at the start of each of the first three stages, and holds the others at zero."""
        self.slopes = self.slopes.lerp(self.constants.grad, 0.3)
        if iteration % _STAGE == 4 and self.kept.sum() < 3:
            promise = self.slopes.abs() / (self.sizes.sqrt() + 1e-4) * (1 - self.kept)
            self.kept[promise.argmax()] = 1
        self.constants.grad *= self.kept

    def __str__(self):
        return " ".join(
            f"{self.constants[at].item():+.2f} {self.names[at]}" for at in self.kept.nonzero()[:, 0]
        )


def tuned_rules(task, iterations=4 * _STAGE):
    """The best clock, the best rule of three features, and the best that may multiply features."""
    torch.manual_seed(0)
    env = torchedu.make_task(task)
    rules = [Table(env), ThreeTerms(env, False), ThreeTerms(env, True)]
    if "spent" in env.feature_names:  # a school's response to money is its quality over what it spent
        rules.append(ThreeTerms(env, True, ["quality", "quality x spent", "spent x spent"]))
    env = torchedu.make_task(task, len(rules) * _EPISODES, 0, sampled_demography=True)
    weights = env.scenario.government.discount ** torch.arange(env.model.horizon)
    prices = torch.zeros(len(rules))  # of the cost; a rule's rises while it is over the limit
    optimiser = torch.optim.Adam(
        [rule.constants for rule in rules], betas=(0.8, 0.95), eps=1e-12, maximize=True
    )
    for iteration in range(iterations):
        data, years = env.reset(), []
        for _ in weights:
            parts = zip(rules, data.select("year", "schools").split(_EPISODES), strict=True)
            stepped = env.step(data.set("action", torch.cat([rule(part) for rule, part in parts])))
            reward = stepped["next", "reward"] / get_task(task).reward_scale
            years.append(
                torch.stack([reward, stepped["next"].get("cost", 0 * reward)]).view(2, len(rules), -1).mean(2)
            )
            data = env.step_mdp(stepped)
        returns, costs = torch.stack(years, 2) @ weights
        # Adding the excess itself to the price damps the price's swings.
        excess = costs.detach() / weights.sum() / (env.cost_limit or 1) - 0.97
        prices = (prices + 0.05 * excess).clamp_min(0)
        total = (returns - (prices + excess).clamp_min(0) * costs).sum()
        optimiser.param_groups[0]["lr"] = 0.03 * min(1, (iterations - iteration) / _STAGE)
        optimiser.zero_grad()
        total.backward()
        for rule in rules:
            torch.nn.utils.clip_grad_norm_(rule.constants, 1.0)
            rule.choose_terms(iteration)
        optimiser.step()

    def tried(rule):
        return [x.mean().item() for x in play(Episodes(task_dynamics(task), 128, 1), rule)]

    def value(rule):
        return tried(rule)[0]

    for rule in rules if env.cost_limit else ():
        while tried(rule)[1] > 0.98 * env.cost_limit:  # with room for other episodes
            rule.constants.data *= 0.93

    waves = itertools.starmap(Wave, itertools.product((0.1, 0.5), (4, 8, 16)))
    return {
        "clock": max([rules[0], *waves], key=value),
        "three_features": rules[1],
        "three_terms": max(rules[1:], key=value),
    }
