"""A task as a TorchRL environment."""

import torch

from torchedu.economics.blocks import Blocks
from torchedu.envs.base import BatchedEnv
from torchedu.envs.dynamics import Dynamics
from torchedu.envs.episodes import Episodes
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import task_simulator


class TaskEnv(BatchedEnv):
    """Unlike `EducationEnv`, it has no `state`, `outcome` or `simulator`, which would show what is hidden.

    Attributes:
        feature_names: of the last dimension of the observation "schools".
        cost_limit: on an episode's discounted mean "cost"; None for a task that has no cost.
    """

    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        assert self.model.task is not None
        self.feature_names, self.cost_limit = self.model.task.features, self.model.task.cost_limit


def make_task(
    name: str,
    num_envs: int = 1,
    seed: int | None = None,
    device: str | torch.device = "cpu",
    *,
    relaxed: bool = False,
    sampled_demography: bool = False,
    cost_weight: float = 0.0,
    metrics: bool = False,
    school_rewards: bool = False,
    group_size: int = 1,
    engine: str | None = None,
    blocks: Blocks | None = None,
) -> TaskEnv:
    """A TorchRL env of a task's training episodes, with box actions and the control variate.

    Args:
        name: one of `task_names()`.
        num_envs: B, the number of regions that step together.
        seed: of the episodes, and None takes a fresh one. No seed gives those that `score` plays.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.
        relaxed: whether to give the task's differentiable twin, in which households go where they are
            expected to.
        sampled_demography: whether to give a twin with the task's own values, and gradients from the relaxed
            model.
        cost_weight: this times the step's cost comes off the welfare, in a task that has a cost.
        metrics: whether each step also gives the year's metrics [B], under the key "metrics".
        school_rewards: whether each step also gives "school_reward" [B, K], each school's part of the change
            in welfare since last year, on the reward's scale.
        group_size: so many neighbouring rows play each episode, so that only their actions set them apart.
        engine: what moves sampled households; see `Model.build`. None leaves the choice to it.
        blocks: your own economics, for a variant with the task's draws. `score` refuses it, and
            `evaluate` takes it.

    Returns:
        The env. Its observation has "schools" [B, K, features], and its action is [B, K] within [-1, 1].

    Raises:
        InputError: if there is no such task, or `num_envs` is no multiple of `group_size`.

    Examples:
        >>> env = torchedu.make_task("paper-v1", num_envs=4, seed=1)
        >>> env.rollout(3)["next", "reward"].shape
        torch.Size([4, 3, 1])
    """
    model = Model.of_task(name, device, engine=engine, cost_weight=cost_weight, blocks=blocks)
    dynamics = Dynamics(task_simulator(model, relaxed, sampled_demography), "box", metrics, school_rewards)
    return TaskEnv(Episodes(dynamics, num_envs, seed, group_size=group_size))
