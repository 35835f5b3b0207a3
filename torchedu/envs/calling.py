"""Calls a user's policy in whichever form it wants: on a dict, a tensordict, named tensors or the vector."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchedu.errors import DataWarning, InputError
from torchedu.simulation.actions import by_instrument, summing_to_one, with_money

_THROUGH_ITS_ENV = (
    "play it by torchedu.evaluate or torchedu.score, and give them the transformed env as env=."
)


def takes_named_tensors(policy: Any) -> bool:
    return callable(policy) and len(_parameter_names(policy)) != 1


def _parameter_names(policy: Any) -> list[str]:
    """Of the module inside any wrappers, whose own `forward` takes anything."""
    while True:
        if isinstance(policy, nn.DataParallel | nn.parallel.DistributedDataParallel):
            policy = policy.module
        elif hasattr(policy, "_orig_mod"):  # torch.compile
            policy = policy._orig_mod
        else:
            return list(inspect.signature(getattr(policy, "forward", policy)).parameters)


class Caller:
    """Gives the action [B, K] of `source`, of the kind `action`, and any of `instruments` after it."""

    MISFITS = (AttributeError, TypeError, LookupError, ValueError, RuntimeError)  # of a wrong form

    def __init__(self, source: Any, action: str, instruments: Sequence[str] = ()) -> None:
        self.source, self._action, self._instruments = source, action, instruments
        self._convention: Callable[[dict[str, Tensor]], Tensor] | None = None
        self._carried: Any = None
        self._expected_year: Tensor | None = None

    def __call__(self, observation: dict[str, Tensor]) -> Tensor:
        return _as_tensor((self._convention or self._first_call)(observation), observation["quality"])

    def _first_call(self, observation: dict[str, Tensor]) -> Tensor:
        """A signature does not say what a callable wants to be given, so this tries each form in turn."""
        conventions = [self._on_dict, self._on_tensordict, self._on_named_tensors]
        if not isinstance(self.source, nn.Module):
            conventions.append(self._on_array)
        conventions.append(self._on_vector)
        if hasattr(self.source, "in_keys"):
            conventions = [self._on_tensordict]
        elif hasattr(self.source, "predict"):
            conventions = [self._by_predict]
        failures, schools = [], observation["quality"]
        for convention in conventions:
            try:
                action = _as_tensor(convention(dict(observation)), schools)
                money, _ = by_instrument(action, schools.shape[1], self._instruments)
                if money.shape[:1] + money.shape[-1:] != schools.shape:
                    more = "".join(f", and as much again for the instrument '{x}'" for x in self._instruments)
                    raise InputError(
                        f"An action should be a tensor {[*schools.shape]}{more} (got {[*action.shape]})."
                    )
            except self.MISFITS as failure:
                failures.append(failure)
            else:
                self._convention = convention
                return action
        if "schools" not in observation and "'schools'" in str(failures[0]):
            raise InputError(
                "The policy reads 'schools', the features of an RL task. To carry it to this region, name "
                "its task: torchedu.load_policy(policy, scenario, task=NAME, action='box')."
            ) from failures[0]
        if len(failures) > 1:
            failures[0].add_note(
                f"Given the joined observation alone, the policy fails with {failures[-1]!r}."
            )
        raise failures[0]

    def _on_vector(self, observation: dict[str, Tensor]) -> Tensor:
        return self.source(observation["observation"])

    def _on_array(self, observation: dict[str, Tensor]) -> Tensor:
        return self.source(observation["observation"].numpy(force=True))

    def _by_predict(self, observation: dict[str, Tensor]) -> Any:
        """A model of Stable-Baselines3, with the normaliser that it trained under and any recurrent state."""
        inputs, starts = observation["observation"].numpy(force=True), observation["year"][:, 0] == 0
        normaliser = getattr(self.source, "get_vec_normalize_env", lambda: None)()
        if normaliser is None and self._convention is None and _was_normalised(self.source):
            warnings.warn(
                "This Stable-Baselines3 model was trained under VecNormalize and has lost it, so it is given "
                "raw inputs. Load it with env=VecNormalize.load(path, env).",
                DataWarning,
                stacklevel=2,
            )
        action, self._carried = self.source.predict(
            inputs if normaliser is None else normaliser.normalize_obs(inputs),
            state=None if starts.all() else self._carried,
            episode_start=starts.numpy(force=True),
            deterministic=True,
        )
        if self._action == "shares" and self.source.action_space.low[0] < 0:
            raise InputError(
                "This Stable-Baselines3 model acts in a box, so it needs action='box' in its env, or in "
                "torchedu.evaluate or torchedu.load_policy."
            )
        if self._action != "shares":
            return action
        return with_money(summing_to_one, action, observation["quality"].shape[1], self._instruments)

    def _on_dict(self, observation: dict[str, Tensor]) -> Tensor:
        action = self.source(observation)
        if isinstance(action, Mapping):
            raise TypeError(f"A policy should give a tensor of budget shares (got {type(action).__name__}).")
        return action

    def _on_named_tensors(self, observation: dict[str, Tensor]) -> Tensor:
        names = _parameter_names(self.source)
        return self.source(**{name: observation[name] for name in names if name in observation})

    def _on_tensordict(self, observation: dict[str, Tensor]) -> Tensor:
        from tensordict import TensorDict
        from tensordict.nn import InteractionType, set_interaction_type

        year, expected = observation["year"].detach().clone(), self._expected_year
        is_new = expected is None or expected.shape != year.shape or bool((expected != year).any())
        data = TensorDict({}, year.shape[:1]) if is_new else self._carried
        flags = {
            name: year.new_full(year.shape, name == "is_init" and is_new).bool()
            for name in ("is_init", "done", "terminated")
        }
        with set_interaction_type(InteractionType.DETERMINISTIC):
            try:
                result = self.source(data.update(observation | flags))
            except KeyError as error:
                raise InputError(
                    f"The policy needs a key that the env lacks: {error} If a transform adds it, "
                    f"{_THROUGH_ITS_ENV}"
                ) from error
        if isinstance(result, Tensor):
            return result
        action = result.get("action", None)
        if action is None:
            raise InputError(f"The policy sets no 'action'. If a transform renames it, {_THROUGH_ITS_ENV}")
        self._carried, self._expected_year = result.exclude("next").update(result.get("next", {})), year + 1
        others = dict(result.get("instruments", {}).items())
        if unknown := sorted(others.keys() - set(self._instruments)):
            raise InputError(
                f"The policy plays the instrument '{unknown[0]}', which this model does not have."
            )
        zero = torch.zeros_like(action)
        return torch.cat([action, *(others.get(x, zero) for x in self._instruments)], 1) if others else action


def _was_normalised(model: Any) -> bool:
    """An on-policy model keeps a raw observation only under a normaliser. An off-policy one always does."""
    return hasattr(model, "rollout_buffer") and getattr(model, "_last_original_obs", None) is not None


def _as_tensor(action: Any, like: Tensor) -> Tensor:
    if isinstance(action, np.ndarray):
        return like.new_tensor(action.copy())
    if not isinstance(action, Tensor):
        raise InputError(
            f"An action should be a tensor or an array {[*like.shape]} (got {type(action).__name__})."
        )
    return action
