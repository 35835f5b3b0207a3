"""TorchRL transforms for our envs."""

import functools
from typing import Any

from tensordict import TensorDictBase
from torch import Tensor
from torchrl.envs import RewardScaling, Transform

from torchedu.envs.base import BatchedEnv, innermost, rollout_of_any_policy


class EnvCheckpoint(Transform):
    """Puts the env's episodes in the `state_dict` of a `TransformedEnv`, which asks only its transforms.

    It changes nothing else. Our other transforms do the same, so it is needed only among stock ones.
    """

    def __init__(self) -> None:
        super().__init__()  # it has none of a transform's keys to set

    def _env(self) -> BatchedEnv | None:
        try:
            env = innermost(self.container)
        except ValueError:  # it is in a Compose that has no env yet
            return None
        return env if isinstance(env, BatchedEnv) else None

    def get_extra_state(self) -> dict[str, Any]:
        return {} if (env := self._env()) is None else env.get_extra_state()

    def set_extra_state(self, saved: dict[str, Any]) -> None:
        if (env := self._env()) is not None:
            env.set_extra_state(saved)

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *arguments: Any) -> None:
        saved.setdefault(f"{prefix}_extra_state", {})  # 0.4.0 saved none
        super()._load_from_state_dict(saved, prefix, *arguments)


class Scaling(RewardScaling):
    """Spares a GPU the read of a flag that TorchRL's makes at each step."""

    def _apply_transform(self, reward: Tensor) -> Tensor:
        return reward * self.scale + self.loc


class ControlVariate(EnvCheckpoint):
    """Makes the reward `scale` times (reward less the welfare of one pooled school).

    Luck moves the reward more than any policy does. The pooled school shares the luck, and no action reaches
    it, so the best policy stays the same and is far easier to find. Put this before any transform that
    changes the reward or `pooled_welfare`.

    Args:
        scale: the default brings what is left to a size that a critic can fit.
    """

    def __init__(self, scale: float = 30.0) -> None:
        super().__init__()
        self.scale = scale
        self._last_year: Tensor | int = -1

    def set_container(self, container: Any) -> None:
        """Gives the transformed env our `rollout`, so that it takes the same policies as the env within."""
        super().set_container(container)
        if self._env() is not None:
            self.container.__dict__["rollout"] = functools.partial(rollout_of_any_policy, self.container)

    def set_extra_state(self, saved: dict[str, Any]) -> None:
        super().set_extra_state(saved)
        if (env := self._env()) is not None and (state := env._episodes.progress.state) is not None:
            self._last_year = state.year[:, None].clone()

    def _reset(self, tensordict: TensorDictBase, tensordict_reset: TensorDictBase) -> TensorDictBase:
        self._last_year = tensordict_reset["year"].clone()
        return tensordict_reset

    def _step(self, tensordict: TensorDictBase, next_tensordict: TensorDictBase) -> TensorDictBase:
        reward, year = next_tensordict["reward"], next_tensordict["year"]
        # A row that stood still must not be charged for the pooled school. Its reward of 0 does not show
        # that alone, as an objective may be 0, and nor does its year, which a checkpoint may have set back.
        moved = (year != self._last_year) | (reward != 0)
        self._last_year = year.clone()
        pooled = next_tensordict["pooled_welfare"] * moved
        return next_tensordict.set("reward", self.scale * (reward - pooled))
