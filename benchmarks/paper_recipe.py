"""Whether the paper's own PPO recipe beats the enrollment rule, in our code and in Stable-Baselines3.

    python -m benchmarks.paper_recipe [--jobs 2] [--out runs/benchmarks]

Each run takes about twenty minutes of one core.
"""

from pathlib import Path

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import torchedu
from benchmarks.common import kept_results, parser
from torchedu.reports.tables import TextTable, format_metric

SEEDS = {"ours": range(4), "sb3": range(2)}
SHOWN = ("gain", "MA", "GA", "churn")


def sb3_paper_recipe(seed, steps=200_000):
    """The paper's observation, network and settings. There is no Dirichlet, so a softmax makes the shares."""
    env = gymnasium.make("torchedu:Education-v0", action="shares")
    seen, schools = 43, 4  # the paper's observation is the start of ours
    env = gymnasium.wrappers.TransformObservation(
        env, lambda x: x[:seen], gymnasium.spaces.Box(-np.inf, np.inf, (seen,))
    )
    env = gymnasium.wrappers.TransformAction(
        env, lambda a: np.exp(a) / np.exp(a).sum(), gymnasium.spaces.Box(-1, 1, (schools,))
    )
    settings = {"n_steps": 100, "batch_size": 20, "n_epochs": 10, "gamma": 0.95}
    learner = PPO("MlpPolicy", DummyVecEnv([lambda: env]), 3e-3, seed=1000 + seed, device="cpu", **settings)
    learner.learn(steps)

    def policy(observation):
        logits = learner.predict(observation["observation"][:, :seen].numpy(), deterministic=True)[0]
        return torch.from_numpy(logits).softmax(-1)

    return policy


def learn(folder: Path, _: str, library: str, seed: int) -> dict:
    if library == "sb3":
        return torchedu.evaluate("paper", {"p": sb3_paper_recipe(seed)}).summary()["p"]
    run = torchedu.train("paper", folder, torchedu.PPOSettings.paper_recipe(seed=seed), resume=True)
    gains = [record["validation_gain"] for record in run.read_metrics() if "validation_gain" in record]
    return torchedu.evaluate("paper", {"p": run}).summary()["p"] | {"best": max(gains), "worst": min(gains)}


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=SEEDS, default=list(SEEDS))
    arguments = options.parse_args()
    tasks = [("paper-recipe", library, seed) for library in arguments.only for seed in SEEDS[library]]
    rows = [
        [
            library,
            str(seed),
            *(format_metric(name, run[name]["mean"]) for name in SHOWN),
            *(format_metric("gain", run.get(name)) for name in ("best", "worst")),
        ]
        for (_, library, seed), run in kept_results(learn, tasks, arguments.out, arguments.jobs).items()
    ]
    print(TextTable(["PPO", "Seed", *SHOWN, "Best gain on the way", "Worst"], rows).markdown())
