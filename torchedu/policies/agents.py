"""The schools of a region in TorchRL's layout for several agents."""

from typing import Any

from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Composite, Unbounded

from torchedu.envs.base import BatchedEnv
from torchedu.envs.transforms import EnvCheckpoint
from torchedu.errors import InputError
from torchedu.policies.features import SchoolFeatures
from torchedu.simulation.model import Model


class SchoolsAsAgents(EnvCheckpoint):
    """Moves the action and the reward to the group "agents", in which each school is an agent.

    The group has "observation" [B, K, n], which is a task's "schools" or else the first 15 `SchoolFeatures`,
    "action" [B, K, 1] within [-1, 1], and "reward" [B, K, 1]. That is the school's own with
    `school_rewards=True`, and otherwise the region's. Put a `ControlVariate` before this.

    Raises:
        InputError: if the env's action is not a box.

    Examples:
        >>> from torchrl.envs import TransformedEnv
        >>> env = TransformedEnv(torchedu.make_task("paper-v1", 2, seed=1), torchedu.SchoolsAsAgents())
        >>> env.rollout(3)["next", "agents", "reward"].shape
        torch.Size([2, 3, 4, 1])
    """

    _described: tuple[Model, SchoolFeatures] | None = None

    def _schools(self) -> BatchedEnv:
        env = self._env()
        if env is None or env._episodes.action == "shares":
            raise InputError("SchoolsAsAgents needs a task, or one of torchedu's envs with action='box'.")
        return env

    def _with_agents(self, spec: Composite, **entries: Any) -> Composite:
        env = self._schools()
        spec["agents"] = Composite(entries, shape=(*env.batch_size, env.n_agents), device=env.device)
        return spec

    def _each(self, width: int) -> Unbounded:
        env = self._schools()
        return Unbounded((*env.batch_size, env.n_agents, width), device=env.device, dtype=env.model.dtype)

    def transform_observation_spec(self, spec: Composite) -> Composite:
        model = self._schools().model
        width = len(model.task.features) if model.task else SchoolFeatures.width
        return self._with_agents(spec, observation=self._each(width))

    def transform_action_spec(self, spec: Composite) -> Composite:
        return self._with_agents(spec, action=spec.pop("action").unsqueeze(-1))

    def transform_reward_spec(self, spec: Composite) -> Composite:
        del spec["reward"]
        return self._with_agents(spec, reward=self._each(1))

    def _inv_call(self, tensordict: TensorDictBase) -> TensorDictBase:
        return tensordict.set("action", tensordict["agents", "action"].squeeze(-1))

    def _features_of(self, model: Model) -> SchoolFeatures:
        if self._described is None or self._described[0] is not model:  # a copy or a move gives another
            self._described = model, SchoolFeatures(model)
        return self._described[1]

    def _as_agents(self, data: TensorDictBase, **entries: Tensor) -> TensorDictBase:
        model = self._schools().model
        seen = data["schools"] if model.task else self._features_of(model).describe(data)
        return data.set("agents", TensorDict({"observation": seen, **entries}, seen.shape[:2], seen.device))

    def _reset(self, tensordict: TensorDictBase, tensordict_reset: TensorDictBase) -> TensorDictBase:
        return super()._reset(tensordict, self._as_agents(tensordict_reset))

    def _step(self, tensordict: TensorDictBase, next_tensordict: TensorDictBase) -> TensorDictBase:
        shared = next_tensordict.pop("reward").expand_as(next_tensordict["quality"])
        reward = next_tensordict.get("school_reward", shared)[..., None].clone()
        return super()._step(tensordict, self._as_agents(next_tensordict, reward=reward))
