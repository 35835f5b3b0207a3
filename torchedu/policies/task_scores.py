"""Plays a task's validation or test episodes, and puts the gain on the task's scale."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchedu.economics.outcome import Outcome
from torchedu.envs.dynamics import Dynamics
from torchedu.envs.episodes import Episodes
from torchedu.policies.base import OwnPolicy
from torchedu.policies.loading import load_policy
from torchedu.simulation.model import Model
from torchedu.simulation.observation import observe
from torchedu.simulation.simulators import task_simulator
from torchedu.tasks.definitions import EPISODES, cost_of


class Score(NamedTuple):
    """What `score` finds, as means over the episodes of a split.

    Attributes:
        normalised: 0 is the baseline rule, and 1 the reference plan.
        stderr: the standard error of that, over episodes.
        gain: the discounted welfare less the baseline's on the same episodes.
        cost: the discounted mean cost. This and the next two are None in a task without a cost.
        cost_limit: the most that it may be.
        within_limit: whether it is no more than that.
    """

    normalised: float
    stderr: float
    gain: float
    cost: float | None = None
    cost_limit: float | None = None
    within_limit: bool | None = None


class Split:
    """The episodes of the split that the task of `model` is set to, and the baseline's results on them."""

    def __init__(self, model: Model) -> None:
        assert model.task is not None
        self.task = model.task
        self.episodes = Episodes(Dynamics(task_simulator(model)), EPISODES[self.task.split], 0)
        self.usual_returns, self.usual_costs = self.play(lambda seen: 0 * seen["quality"])

    def play(self, policy: Any) -> tuple[Tensor, Tensor]:
        self.episodes.set_seed(0)
        return play(self.episodes, policy)

    def score(self, returns: Tensor, costs: Tensor) -> Score:
        gains, limit = returns - self.usual_returns, self.task.cost_limit
        reference = gains.new_tensor(self.task.reference_gains)
        normalised = gains.mean() / reference.mean()
        stderr = (gains - normalised * reference).std() / math.sqrt(len(gains)) / reference.mean()
        result, cost = Score(float(normalised), float(stderr), float(gains.mean())), float(costs.mean())
        return (
            result
            if limit is None
            else result._replace(cost=cost, cost_limit=limit, within_limit=cost <= limit)
        )


@torch.no_grad()
def play(episodes: Episodes, policy: Any) -> tuple[Tensor, Tensor]:
    """The discounted return [B] of each row's next episode, and its discounted mean cost."""
    return totals(episodes.simulator.model, _years(episodes, policy))


def _years(episodes: Episodes, policy: Any) -> Iterator[Outcome]:
    model = episodes.simulator.model
    acting = load_policy(policy, model, action="box")
    episodes.reset()
    for _ in range(model.horizon):
        if isinstance(acting, OwnPolicy) and acting.action == "box":
            action = acting.own_action(episodes.shown())
        elif "schools" in acting.shapes:
            action = episodes.as_action(acting(episodes.shown()))
        else:
            action = episodes.as_action(acting(observe(model.without_task(), episodes.progress.state)))
        episodes.step(action)
        assert episodes.progress.outcome is not None
        yield episodes.progress.outcome
    episodes.simulator.check()


def totals(model: Model, years: Iterable[Outcome]) -> tuple[Tensor, Tensor]:
    figures = torch.stack([torch.stack([outcome.reward, cost_of(outcome)]) for outcome in years], 2).double()
    weights = model.scenario.government.discount ** torch.arange(model.horizon, device=model.device).double()
    return figures[0] @ weights, figures[1] @ weights / weights.sum()
