"""A plan for each episode alone, by gradients on a task's twin: the reference, or one blind to sorting."""

import torch

from torchedu.envs.dynamics import Dynamics
from torchedu.envs.episodes import Episodes
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import task_simulator
from torchedu.tasks.definitions import EPISODES, get_task


def scoring_episodes(name, relaxed=False, families_respond=True, split="test"):
    task = get_task(name, split)
    model = Model.of_task(task)
    dynamics = Dynamics(task_simulator(model if families_respond else model.held_in_place(), relaxed))
    return Episodes(dynamics, 1 if relaxed and not task.draws else EPISODES[split], 0)


def best_plans(episodes, iterations=120):
    """Each row's tilts [T, B, K], by Adam. Under a limit, the cost has a price, which is returned too."""
    first, model = episodes.progress, episodes.simulator.model
    task = model.task
    plans = torch.zeros(model.horizon, episodes.rows, model.num_schools, requires_grad=True)
    optimiser = torch.optim.Adam([plans], betas=(0.8, 0.95), eps=1e-12, maximize=True)
    weights, price = model.scenario.government.discount ** torch.arange(model.horizon), 0.0
    excess = 0.0  # of the cost over its limit. Adding it to the price damps the price's swings.
    for iteration in range(iterations):
        episodes.progress, rewards, costs = first, [], []
        episodes.reset()
        for tilt in plans:
            rewards.append(episodes.step(tilt) / task.reward_scale)
            costs.append(episodes.figures().get("cost", 0 * rewards[-1]))
        optimiser.param_groups[0]["lr"] = 0.12 * (1 - iteration / iterations)
        optimiser.zero_grad()
        (weights @ (torch.stack(rewards) - max(price + excess, 0) * torch.stack(costs))).sum().backward()
        optimiser.step()
        plans.data.clamp_(-1, 1)
        if task.cost_limit:
            cost = (weights @ torch.stack(costs)).mean().item() / weights.sum().item()
            excess = cost / (0.98 * task.cost_limit) - 1  # the households' luck adds a little
            price = max(price + 0.1 * excess, 0)
    return plans.detach(), price


def following(plans):
    """The policy that plays `plans`, whatever it sees."""
    return lambda seen: plans[int(seen["year"][0])].expand_as(seen["quality"])
