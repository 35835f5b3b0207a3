"""`score`: a policy's gain on a task's own episodes, between the baseline and a stored reference."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchedu.economics.outcome import Outcome
from torchedu.envs.dynamics import Dynamics
from torchedu.envs.episodes import Episodes
from torchedu.policies.base import OwnPolicy
from torchedu.policies.loading import is_own, load_policy
from torchedu.simulation.model import Model
from torchedu.simulation.observation import observe
from torchedu.simulation.placement import device_for_small_job
from torchedu.simulation.simulators import for_one_job, task_simulator
from torchedu.tasks.definitions import cost_of, get_task

EPISODES = 256


class Score(NamedTuple):
    """What `score` finds, as means over the task's scoring episodes.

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


def score(task: str, policy: Any, *, device: str | torch.device = "cpu", env: Any = None) -> Score:
    """Score a policy on 256 episodes of `task` that no training env plays.

    Args:
        task: one of `task_names()`.
        policy: your own, which gives the task's box actions for a batch: a `TensorDictModule`, a
            Stable-Baselines3 model, or a module or function of the observation, in torch or NumPy. Or else
            anything that `load_policy` takes, whose shares are converted.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        env: the env of this task that your own policy was trained on. The policy then acts through a frozen
            copy of its transforms.

    Returns:
        The normalised score, its standard error, and any cost.

    Raises:
        InputError: if there is no such task, or the policy does not fit it.
        NumericalError: if the simulation gives NaN or infinity.

    Examples:
        >>> abs(torchedu.score("paper-v1", "enrollment").normalised) < 0.01  # it is the baseline
        True
    """
    chosen = get_task(task, is_scoring=True)
    model = Model.of_task(chosen, device_for_small_job(device))
    model = for_one_job(model, None if chosen.is_relaxed else 2 * EPISODES * model.horizon)
    episodes = Episodes(Dynamics(task_simulator(model)), EPISODES, 0)
    if env is None or not is_own(policy):
        returns, costs = play(episodes, policy)
    else:
        returns, costs = _play_through(env, policy, episodes)
    episodes.set_seed(0)
    gains = returns - play(episodes, lambda seen: 0 * seen["quality"])[0]
    reference = gains.new_tensor(chosen.stored["reference_gains"])
    normalised = gains.mean() / reference.mean()
    stderr = (gains - normalised * reference).std() / math.sqrt(EPISODES) / reference.mean()
    result, cost = Score(float(normalised), float(stderr), float(gains.mean())), float(costs.mean())
    if chosen.cost_limit is None:
        return result
    return result._replace(cost=cost, cost_limit=chosen.cost_limit, within_limit=cost <= chosen.cost_limit)


@torch.no_grad()
def play(episodes: Episodes, policy: Any) -> tuple[Tensor, Tensor]:
    """The discounted return [B] of each row's next episode, and its discounted mean cost."""
    return _totals(episodes.simulator.model, _years(episodes, policy))


@torch.no_grad()
def _play_through(env: Any, policy: Any, episodes: Episodes) -> tuple[Tensor, Tensor]:
    from torchedu.policies.transformed import episodes_of, play_through  # these load TorchRL

    simulator = episodes.simulator
    rows = episodes_of(env, simulator.model.task.name).rows  # type: ignore[union-attr]
    batches = [
        _totals(simulator.model, play_through(env, policy, simulator, first, 0))
        for first in range(0, episodes.rows, rows)
    ]
    returns, costs = (torch.cat(parts)[: episodes.rows] for parts in zip(*batches, strict=True))
    return returns, costs


def _years(episodes: Episodes, policy: Any) -> Iterator[Outcome]:
    model = episodes.simulator.model
    acting = OwnPolicy(policy, model, "box") if is_own(policy) else load_policy(policy, model)
    episodes.reset()
    for _ in range(model.horizon):
        if is_own(policy) and isinstance(acting, OwnPolicy):
            action = acting.own_action(episodes.shown())
        elif "schools" in acting.shapes:
            action = episodes.as_action(acting(episodes.shown()))
        else:
            action = episodes.as_action(acting(observe(model.without_task(), episodes.progress.state)))
        episodes.step(action)
        assert episodes.progress.outcome is not None
        yield episodes.progress.outcome
    episodes.simulator.check()


def _totals(model: Model, years: Iterable[Outcome]) -> tuple[Tensor, Tensor]:
    figures = torch.stack([torch.stack([outcome.reward, cost_of(outcome)]) for outcome in years], 2).double()
    weights = model.scenario.government.discount ** torch.arange(model.horizon, device=model.device).double()
    return figures[0] @ weights, figures[1] @ weights / weights.sum()
