"""Simple policies for an env, and the two routes to a policy's returns."""

import torch

from torchedu import evaluate

NAME = "torchedu:Education-v0"


def returns(episode):
    return (
        (episode["next", "reward"][..., 0].double() @ 0.95 ** torch.arange(episode.shape[1]).double())
        .detach()
        .numpy()
    )


def scored(scenario, policy, episodes=3, **options):
    return evaluate(scenario, {"p": policy}, episodes, seed=5, **options).metrics["p"]["return"]


def constant(*shares):
    return lambda td: td.set("action", torch.tensor(shares).expand(*td.shape, -1))


EQUAL = constant(0.25, 0.25, 0.25, 0.25)
