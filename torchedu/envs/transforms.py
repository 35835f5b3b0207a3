"""TorchRL transforms for our envs."""

import functools
import warnings
from typing import Any

import torch
from tensordict import TensorDictBase
from torch import Tensor
from torchrl.envs import RewardScaling, Transform

from torchedu.envs.base import BatchedEnv, innermost, rollout_of_any_policy
from torchedu.errors import DataWarning

_STALE = (
    "This action was made on an observation from before the state_dict was loaded. A Collector resumes "
    "exactly if it is new, and the checkpoint is from torchedu 0.6.0 or later."
)


class EnvCheckpoint(Transform):
    """Puts the env's episodes in the `state_dict` of a `TransformedEnv`, which asks only its transforms.

    Our other transforms do the same, so it is needed only among stock ones. A `Collector` acts on what its
    env last gave it, and saves none of that. So loading into an env that has been reset, and not yet stepped,
    also puts the saved observation in the tensordict which that reset gave.
    """

    _shown: Any = None  # what the env last gave, which later transforms go on to fill in
    _is_new = False  # whether that is from a reset
    _loaded: dict[str, Tensor] | None = None  # the observation that the next action should be made on

    def __init__(self) -> None:
        super().__init__()  # it has none of a transform's keys to set

    def _env(self) -> BatchedEnv | None:
        try:
            env = innermost(self.container)
        except ValueError:  # it is in a Compose that has no env yet
            return None
        return env if isinstance(env, BatchedEnv) else None

    def get_extra_state(self) -> dict[str, Any]:
        if (env := self._env()) is None:
            return {}
        saved = env.get_extra_state()
        saved["shown"] = {key: x.detach().clone() for key, x in (self._loaded or _flat(self._shown)).items()}
        return saved

    def set_extra_state(self, saved: dict[str, Any]) -> None:
        if (env := self._env()) is None:
            return
        env.set_extra_state(saved)
        if saved.get("state") and "next_episode" in saved:
            self._loaded = saved.get("shown") or _flat(env._output())
            for key in _flat(self._shown if self._is_new else None).keys() & saved.get("shown", {}).keys():
                self._shown.set(tuple(key.split("/")), self._loaded[key].to(env.device, copy=True))

    def _reset(self, tensordict: TensorDictBase, tensordict_reset: TensorDictBase) -> TensorDictBase:
        self._shown, self._is_new, self._loaded = tensordict_reset, True, None
        return tensordict_reset

    def _step(self, tensordict: TensorDictBase, next_tensordict: TensorDictBase) -> TensorDictBase:
        loaded = self._loaded or {}
        for key in {"observation", "quality", "year"} & loaded.keys():
            if key in tensordict and not torch.equal(tensordict[key].cpu(), loaded[key].cpu()):
                warnings.warn(_STALE, DataWarning, stacklevel=2)
                break
        self._shown, self._is_new, self._loaded = next_tensordict, False, None
        return next_tensordict

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *arguments: Any) -> None:
        saved.setdefault(f"{prefix}_extra_state", {})  # 0.4.0 saved none
        super()._load_from_state_dict(saved, prefix, *arguments)


def _flat(shown: TensorDictBase | None) -> dict[str, Tensor]:
    return (
        {} if shown is None else {key: x for key, x in shown.flatten_keys("/").items() if type(x) is Tensor}
    )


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
        return super()._reset(tensordict, tensordict_reset)

    def _step(self, tensordict: TensorDictBase, next_tensordict: TensorDictBase) -> TensorDictBase:
        reward, year = next_tensordict["reward"], next_tensordict["year"]
        # A row that stood still must not be charged for the pooled school. Its reward of 0 does not show
        # that alone, as an objective may be 0, and nor does its year, which a checkpoint may have set back.
        moved = (year != self._last_year) | (reward != 0)
        self._last_year = year.clone()
        pooled = next_tensordict["pooled_welfare"] * moved
        return super()._step(tensordict, next_tensordict.set("reward", self.scale * (reward - pooled)))
