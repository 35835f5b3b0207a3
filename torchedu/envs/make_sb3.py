"""Makes a Stable-Baselines3 env. That library is optional, so it is imported only when one is asked for."""

from typing import Any

from torchedu.errors import InputError
from torchedu.scenario.loading import ScenarioSource


def make_sb3_env(
    name: ScenarioSource,
    num_envs: int = 64,
    seed: int | None = None,
    render_mode: str | None = None,
    **options: Any,
) -> Any:
    """A Stable-Baselines3 `VecEnv` of `num_envs` regions that step as one batch.

    Args:
        name: a task, or else a scenario.
        seed: of the episodes. A learner's own `seed` replaces it.
        options: as for `gymnasium.make`.
    """
    try:
        from torchedu.envs.sb3 import RegionsVecEnv
    except ImportError as error:
        raise InputError(f"This needs Stable-Baselines3: pip install stable-baselines3 ({error}).") from None
    from torchedu.envs.arrays import make_regions

    return RegionsVecEnv(make_regions(num_envs, render_mode, name, **options), seed)
