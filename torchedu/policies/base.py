"""One kind of policy: what the simulators call on an observation, TorchRL can call on its tensors."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from torch import Tensor, nn

from torchedu.envs.calling import Caller
from torchedu.errors import InputError
from torchedu.policies.features import TaskView
from torchedu.simulation.actions import box_to_shares, by_key, with_money
from torchedu.simulation.model import Model
from torchedu.simulation.observation import ALL_KEYS, Observation, observation_shapes
from torchedu.tasks.definitions import Task


class PolicyModule(nn.Module):
    """A policy whose `act` maps an observation to budget shares [B, K], and any instruments' actions.

    Called with a mapping, it gives those. TorchRL's `rollout` and `Collector` pass the tensors one by one,
    and get an instrument's action under its own key.
    """

    gives_shares = True  # which tells the `rollout` of a box env to convert them
    reads_control_variates = False  # so `simulate` need not keep them

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.shapes, self.instrument_names = observation_shapes(model), model.instrument_names

    def act(self, observation: Observation) -> Tensor:
        raise NotImplementedError

    def forward(self, *tensors: Any, **named: Any) -> Any:
        given = [*tensors, *named.values()]
        if len(given) == 1 and isinstance(given[0], Mapping):
            return self.act(given[0])
        observation = named or dict(zip(self.shapes, tensors, strict=False))
        if any(
            key not in observation or observation[key].shape[-1] != shape[-1]
            for key, shape in self.shapes.items()
            if key in ALL_KEYS
        ):
            raise InputError(
                "This policy needs the env's own observations, with none removed, renamed or resized."
            )
        if not self.instrument_names:
            return self.act(observation)
        # The signature cannot name the instruments' states, so they are taken from the end of the vector.
        widths = {key: shape[0] for key, shape in self.shapes.items() if key not in ALL_KEYS}
        rest = self.shapes["observation"][0] - sum(widths.values())
        parts = observation["observation"].split([rest, *widths.values()], -1)[1:]
        action = self.act(observation | dict(zip(widths, parts, strict=True)))
        return by_key(action, self.shapes["quality"][0], self.instrument_names)

    forward.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(key, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None) for key in ALL_KEYS]
    )


class Rule(PolicyModule):
    """A plain function of the observation."""

    def __init__(self, function: Callable[[Observation], Tensor], model: Model) -> None:
        super().__init__(model)
        self._function = function

    def act(self, observation: Observation) -> Tensor:
        return self._function(observation)


class OwnPolicy(PolicyModule):
    """A user's function, module or model, played as by `env.rollout`: with `is_init`, and its own keys kept.

    It acts in eval mode and without exploring, on its own device and in its own precision. One that was
    made on a `task` is shown that task's features.
    """

    reads_control_variates = True

    def __init__(self, source: Any, model: Model, action: str = "shares", task: Task | None = None) -> None:
        super().__init__(model)
        self.source, self.action = source, action
        self._view = None if task is None else TaskView(task, model)
        self._region = model.parameters
        self._caller = Caller(source, action, model.instrument_names)

    def act(self, observation: Observation) -> Tensor:
        pupils, action = observation["enrollment"].clone(), self.own_action(observation)
        if self.action == "shares":
            return action
        to_shares = partial(box_to_shares, pupils=pupils, p=self._region, kind=self.action)
        return with_money(to_shares, action, pupils.shape[1], self.instrument_names)

    def own_action(self, observation: Observation) -> Tensor:
        """As the policy gives it, whether that is shares or a point of a box."""
        given = dict((observation if self._view is None else self._view(observation)).items())
        weight = next(self.source.parameters(), None) if isinstance(self.source, nn.Module) else None
        if weight is not None:
            given = {
                key: x.to(weight) if x.is_floating_point() else x.to(weight.device)
                for key, x in given.items()
            }
        with evaluating(self.source):
            return self._caller(given)


@contextlib.contextmanager
def evaluating(policy: Any) -> Iterator[None]:
    """A module is in eval mode inside, and afterwards as it was."""
    training = (
        [module for module in policy.modules() if module.training] if isinstance(policy, nn.Module) else []
    )
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
