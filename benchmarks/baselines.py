"""The one-region NumPy reference, alone and under the paper's Stable-Baselines3 PPO."""

import time

import numpy as np

import torchedu
from tests.helpers import reference_region


def reference_rate(solver: str, episodes: int) -> float:
    """Steps a second under the enrollment rule, with observations and resets, at the env's tolerance."""
    region = reference_region(torchedu.load_scenario("paper", {"market.solver": solver}), seed=0)
    started = time.perf_counter()
    for _ in range(episodes):
        region.reset()
        for _ in range(50):
            region.observe()
            pupils = region.enrollment()[0]
            region.step(pupils / pupils.sum())
    return 50 * episodes / (time.perf_counter() - started)


def paper_stack_rate(steps: int) -> float:
    """Steps a second of PPO with the paper's settings on Algorithm 1, updates included.

    Stable-Baselines3 has no Dirichlet, so a softmax turns its Gaussian actions into shares.
    """
    import gymnasium
    from stable_baselines3 import PPO

    region = reference_region(torchedu.load_scenario("paper", {"market.solver": "fixed-step"}), seed=0)

    class Env(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(-np.inf, np.inf, region.observe().shape, np.float64)
        action_space = gymnasium.spaces.Box(-1, 1, (4,))

        def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
            region.reset()
            return region.observe(), {}

        def step(self, action: np.ndarray) -> tuple:
            reward, _ = region.step(np.exp(action) / np.exp(action).sum())
            return region.observe(), reward, region.year == 50, False, {}

    ppo = PPO(
        "MlpPolicy", Env(), 3e-3, n_steps=100, batch_size=20, n_epochs=10, gamma=0.95, seed=0, device="cpu"
    )
    ppo.learn(100)
    started = time.perf_counter()
    ppo.learn(steps)
    return steps / (time.perf_counter() - started)
