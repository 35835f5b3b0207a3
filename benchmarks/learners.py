"""The learners of the table of baselines. Each has the same settings on every task.

They are as `torchedu.compare` takes them, and also take a factor on their usual effort.
"""

from stable_baselines3 import PPO, SAC

import torchedu
from examples import train_shac
from torchedu.tasks.definitions import get_task

_STAGES = 10  # in which the learning rate of Stable-Baselines3's PPO falls


def _steps(task, usual, effort):
    """A step of the state has four times as many schools, and costs twice as much."""
    return int(effort * usual * (0.5 if task == "state-aid-v1" else 1))


def _price(task):
    return get_task(task).stored["cost_price"]


def stock_ppo(task, seed, effort=1.0):
    """Stable-Baselines3's, with the settings of examples/train_sb3.py."""
    settings = {"n_steps": 50, "batch_size": 400, "n_epochs": 5, "policy_kwargs": {"log_std_init": -1.5}}
    env, steps = torchedu.make_sb3_env(task, cost_weight=_price(task)), _steps(task, 96_000, effort)
    model = PPO("MlpPolicy", env, gamma=0.9, seed=seed, device="cpu", **settings)
    for stage in range(_STAGES):
        model.lr_schedule = lambda _, stage=stage: 0.002 * (1 - stage / _STAGES)
        model.learn(
            max((stage + 1) * steps // _STAGES - model.num_timesteps, 1), reset_num_timesteps=stage == 0
        )
        yield model.num_timesteps, model


def stock_sac(task, seed, effort=1.0):
    settings = {"tau": 0.03, "ent_coef": "auto_0.01", "policy_kwargs": {"net_arch": [64, 64]}}
    env, steps = torchedu.make_sb3_env(task, 32, cost_weight=_price(task)), _steps(task, 32_000, effort)
    model = SAC("MlpPolicy", env, 0.002, steps, gamma=0.9, seed=seed, device="cpu", **settings)
    yield steps, model.learn(steps)


def shac(task, seed, effort=1.0):
    windows = _steps(task, 32_000, effort) // (train_shac.YEARS * train_shac.ENVS)
    for window, reached in enumerate(train_shac.shac(task, windows, seed, _price(task)), 1):
        if window % 10 == 0 or window == windows:
            yield reached
