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
        name: a task's name, or else a scenario.
        num_envs: B, the number of regions that step together.
        seed: of the episodes. A learner's own `seed` replaces it.
        render_mode: "ansi", "rgb_array" or None.
        **options: those of the Gymnasium env, such as `action`, `control_variate`, `metrics` and `blocks`.

    Returns:
        The `VecEnv`, whose observation is [B, n] and whose action is [B, K], with K more for each
        instrument.

    Raises:
        InputError: if Stable-Baselines3 is not installed, or `name` is unknown.
    """
    try:
        from torchedu.envs.sb3 import RegionsVecEnv
    except ImportError as error:
        raise InputError(f"This needs Stable-Baselines3: pip install stable-baselines3 ({error}).") from None
    from torchedu.envs.arrays import make_regions

    return RegionsVecEnv(make_regions(num_envs, render_mode, name, **options), seed)
