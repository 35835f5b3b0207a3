"""A learner of your own, raced against PPO and the planner: python race_a_learner.py [EFFORT] [SEEDS]"""

import sys

import torch

import torchedu

EFFORT = float(sys.argv[1]) if len(sys.argv) > 1 else 0.3
SEEDS = int(sys.argv[2]) if len(sys.argv) > 2 else 3
GROUPS, GROUP_SIZE, NOISE = 8, 16, 0.08


def linear_rule(weights):
    """Each school's tilt is a weighted sum of its features. `weights` is [F], or [B, 1, F] for each row."""
    return lambda seen: (seen["schools"] * weights).sum(-1)


def evolution(task, seed):
    """Evolution strategies. The rows of a group share an episode, so only their weights set them apart."""
    env = torchedu.make_task(task, GROUPS * GROUP_SIZE, seed, group_size=GROUP_SIZE)
    years, generator = env.model.horizon, torch.Generator().manual_seed(seed)
    discounts = env.scenario.government.discount ** torch.arange(years)
    weights, generations = torch.zeros(len(env.feature_names)), max(round(100 * EFFORT), 1)
    for generation in range(1, generations + 1):
        noise = torch.randn(GROUPS, GROUP_SIZE // 2, len(weights), generator=generator)
        noise = torch.cat([noise, -noise], 1).flatten(0, 1)
        episodes = env.rollout(years, linear_rule((weights + NOISE * noise)[:, None]))
        returns = (episodes["next", "reward"][..., 0] @ discounts).view(GROUPS, GROUP_SIZE)
        leads = (returns - returns.mean(1, keepdim=True)).flatten()
        weights = weights + NOISE * (leads / leads.std()) @ noise / len(noise)
        if generation % 4 == 0 or generation in (1, generations):
            yield generation * len(noise) * years, linear_rule(weights)


summary = torchedu.compare("displacement-v1", "runs/race", SEEDS, EFFORT, learners={"evolution": evolution})
for name, found in summary.items():
    print(f"{name}: a test score of {found['mean']:.2f}")
print("Picture: runs/race/compare.png")
