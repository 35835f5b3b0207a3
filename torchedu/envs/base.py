"""`Episodes` behind TorchRL's interface."""

import copy
import dataclasses
import hashlib
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from tensordict.nn import TensorDictModuleBase
from torch import Tensor
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase, TransformedEnv

from torchedu.envs.calling import Caller, takes_named_tensors
from torchedu.envs.episodes import Episodes, Progress
from torchedu.envs.specs import Box, Simplex
from torchedu.errors import InputError
from torchedu.scenario.household_types import type_table
from torchedu.scenario.schema import Scenario
from torchedu.simulation.actions import by_key
from torchedu.simulation.model import Model
from torchedu.simulation.observation import observation_shapes
from torchedu.support.batching import map_tensors, named_tensors, with_tensors
from torchedu.support.devices import resolve_device
from torchedu.support.randomness import SendableGenerator, derive_seed

_FORMAT_VERSION = 2  # of `state_dict`
# Before it had a version, it held a list of these parts of the state, of which the last three only in a task.
_UNVERSIONED = (
    "year schools.quality schools.enrollment schools.peers schools.allocation schools.funding "
    "controls.pooled.quality schools.first_enrollment schools.need schools.rolls schools.taxes "
    "schools.counted census totals prices vacancies residual iterations arrivals households masses key "
    "drawn schools.last_quality controls.shadow"
)


class BatchedEnv(EnvBase):
    """It shows a learner only what `Episodes` observes and reports."""

    batch_locked = True

    def __init__(self, episodes: Episodes) -> None:
        super().__init__(device=episodes.simulator.model.device, batch_size=[episodes.rows])
        self._episodes, self._action_generator = episodes, SendableGenerator()
        self._make_specs()
        for spec in self.full_action_spec.values(include_nested=True, leaves_only=True):
            spec.generator = self._action_generator
        self._seed_actions()

    @property
    def model(self) -> Model:
        return self._episodes.simulator.model

    @property
    def scenario(self) -> Scenario:
        return self.model.scenario

    @property
    def group_size(self) -> int:
        return self._episodes.group_size

    @property
    def n_agents(self) -> int:
        """The schools, by the name that TorchRL's multi-agent recipes ask for."""
        return self.model.num_schools

    def as_action(self, shares: Tensor) -> Tensor:
        """The action that gives budget `shares` [B, K] this year."""
        return self._episodes.as_action(shares)

    def detach(self) -> Self:
        """Cut the graph behind the running episodes, which go on. Use it between short windows of years."""
        self._episodes.detach()
        return self

    def _make_specs(self) -> None:
        batch, place = self.batch_size, {"device": self.device, "dtype": self.model.dtype}
        figures = self._episodes.dynamics.figure_shapes()
        shapes = observation_shapes(self.model) | {key: shape or (1,) for key, shape in figures.items()}
        self.observation_spec = Composite(
            {key: Unbounded((*batch, *shape), **place) for key, shape in shapes.items()},
            shape=batch,
            device=self.device,
        )
        kind, lowest = (Simplex, 0) if self._episodes.action == "shares" else (Box, -1)
        each = (*batch, self.model.num_schools)
        actions: dict[Any, Box] = {"action": kind(lowest, 1, each, **place)}
        actions |= {("instruments", name): Box(-1, 1, each, **place) for name in self.model.instrument_names}
        self.full_action_spec = Composite(actions, shape=batch, device=self.device)
        self.reward_spec = Unbounded((*batch, 1), **place)
        flag = Categorical(2, (*batch, 1), dtype=torch.bool, device=self.device)
        self.full_done_spec = Composite(done=flag, terminated=flag.clone(), shape=batch, device=self.device)

    def _set_seed(self, seed: int | None) -> None:
        self._episodes.set_seed(seed)
        self._seed_actions()

    def _seed_actions(self) -> None:
        self._action_generator.manual_seed(derive_seed(self._episodes.progress.seed, "actions"))

    def _reset(
        self, tensordict: TensorDictBase | None = None, seed: int | None = None, **_: Any
    ) -> TensorDictBase:
        self._episodes.reset(_row_mask(tensordict, "_reset"), seed)
        if seed == self._episodes.progress.seed:
            self._seed_actions()
        return self._output()

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        given = tensordict.get("instruments", None)
        instruments = dict(given.items()) if isinstance(given, TensorDictBase) else given
        reward = self._episodes.step(tensordict.get("action"), _row_mask(tensordict, "_step"), instruments)
        return self._output(reward=reward[:, None])

    def _output(self, **extra: Tensor) -> TensorDictBase:
        done = self._episodes.done()[:, None]
        entries = {**self._episodes.shown(), "done": done, "terminated": done.clone(), **extra}
        return TensorDict(entries, self.batch_size, device=self.device)

    def rollout(self, max_steps: int, policy: Any = None, *arguments: Any, **options: Any) -> TensorDictBase:
        """As in TorchRL, but it also takes any policy that `evaluate` does.

        The shares of a policy from `load_policy` are converted if the action is a box.
        """
        return rollout_of_any_policy(self, max_steps, policy, *arguments, **options)

    def get_extra_state(self) -> dict[str, Any]:
        """What `state_dict` holds: numbers and tensors alone."""
        progress = self._episodes.progress
        return OrderedDict(
            format_version=_FORMAT_VERSION,
            region=_region_digest(self.model),
            seed=str(progress.seed),
            group_size=self._episodes.group_size,
            next_episode=progress.next_episode.clone(),
            actions=self._action_generator.get_state(),
            state={name: x.detach().clone() for name, x in named_tensors(progress.state).items()},
        )

    def load_state_dict(self, state_dict: Any, *arguments: Any, **options: Any) -> Any:
        """A `Collector` saves nothing of a bare env, and loads that nothing back. The env stays as it is."""
        return super().load_state_dict(state_dict or self.state_dict(), *arguments, **options)

    def set_extra_state(self, saved: dict[str, Any]) -> None:
        # TorchRL's `EnvCreator` hands every worker a first env's state, less the tensors of an OrderedDict.
        # Each worker must keep its own seed.
        if "next_episode" not in saved:
            return
        if (version := saved.get("format_version", 0)) > _FORMAT_VERSION:
            raise InputError(f"This state_dict has format_version {version}. Upgrade torchedu to load it.")
        template = self._episodes.start() if saved["state"] else None
        wanted = named_tensors(template)
        tensors = saved["state"] if version else _named(saved["state"], wanted)
        shapes = [{name: x.shape for name, x in part.items()} for part in (wanted, tensors)]
        sizes = len(saved["next_episode"]), saved.get("group_size", 1)
        theirs, ours = (
            {key.split(".")[1] for key in each if key.startswith("instruments.")} for each in shapes[::-1]
        )
        if theirs != ours:
            raise InputError(
                f"This state_dict has the instruments {sorted(theirs)}, and the env has {sorted(ours)}."
            )
        is_elsewhere = version > 1 and saved["region"] != _region_digest(self.model)
        if (
            is_elsewhere
            or shapes[0] != shapes[1]
            or sizes != (self._episodes.rows, self._episodes.group_size)
        ):
            raise InputError("This state_dict is of an env with another scenario, num_envs or group_size.")
        self._set_seed(int(saved["seed"]))
        self._action_generator.set_state(saved["actions"].cpu())
        self._episodes.progress = Progress(int(saved["seed"]), saved["next_episode"].to(self.device))
        if template is not None:
            given = (tensors[name].to(like, copy=True) for name, like in wanted.items())
            self._episodes.carry_on_from(with_tensors(template, given))

    def to(self, device: Any) -> Self:
        """Moves the model and the running episodes."""
        place = resolve_device(device)
        if place != self.model.device:
            episodes = self._episodes = copy.copy(self._episodes)
            episodes.dynamics = dataclasses.replace(episodes.dynamics, simulator=episodes.simulator.to(place))
            episodes.progress = map_tensors(
                lambda x: x.to(place) if isinstance(x, Tensor) else x, episodes.progress
            )
            super().to(place)
        return self


class WholeEpisodes(TransformedEnv):
    """Spares a `Collector` its read of `done` after each step, unless a transform cuts episodes short."""

    def any_done(self, tensordict: TensorDictBase) -> bool:
        may_end = "truncated" in tensordict or innermost(self)._episodes.may_be_done()
        return may_end and super().any_done(tensordict)


def _region_digest(model: Model) -> str:
    """Of what gives a state its meaning. Tastes and budgets are left out, so a state can go on under others.

    Saved checkpoints hold this, so it must never change.
    """
    region, life, types = model.scenario.region, model.scenario.population, type_table(model.scenario)
    places = (
        region.amenity,
        region.capacity,
        region.district,
        region.quality,
        (life.entry_age, life.school_years),
    )
    numbers = [[f"{x:.6g}" for x in each] for each in (*places, types.income, types.education, types.ability)]
    return hashlib.sha256(repr((model.task and model.task.name, numbers)).encode()).hexdigest()[:16]


def _named(tensors: list[Tensor], like: dict[str, Tensor]) -> dict[str, Tensor]:
    names = [name for part in _UNVERSIONED.split() for name in like if f"{name}.".startswith(f"{part}.")]
    named = like | dict(zip(names, tensors, strict=False))
    pooled = [name for name in like if name.startswith("controls.pooled")]
    return named | dict.fromkeys(pooled, named["controls.pooled.quality"][:, None])


def _row_mask(tensordict: TensorDictBase | None, key: str) -> Tensor | None:
    mask = None if tensordict is None else tensordict.get(key, None)
    return None if mask is None else mask.reshape(-1)


def innermost(env: Any) -> Any:
    """The env under any transforms."""
    while isinstance(env, TransformedEnv):
        env = env.base_env
    return env


def rollout_of_any_policy(
    env: EnvBase, max_steps: int, policy: Any = None, *arguments: Any, **options: Any
) -> Any:
    """TorchRL's `rollout` of one of our envs, which may be under transforms."""
    base = innermost(env)
    if getattr(policy, "gives_shares", False) and (
        base._episodes.action != "shares" or base.model.instrument_names
    ):
        options["trust_policy"], policy = True, _setting_action(policy, base.as_action, base.model)
    elif not (policy is None or isinstance(policy, TensorDictModuleBase) or takes_named_tensors(policy)):
        options["trust_policy"], policy = True, _in_any_form(policy, base._episodes.action, base.model)
    years = EnvBase.rollout(env, max_steps, policy, *arguments, **options)
    base._episodes.simulator.check()
    return years


def _in_any_form(policy: Any, kind: str, model: Model) -> Any:
    """Gives `policy` the tensordict itself, or else what `Caller` finds that it wants."""
    caller, form = Caller(policy, kind, model.instrument_names), []

    def first_call(tensordict: TensorDictBase) -> Any:
        try:
            result = policy(tensordict)
            form.append(policy)
        except Caller.MISFITS:
            form.append(lambda data: caller(dict(data.items())))
            result = form[0](tensordict)
        return result

    return _setting_action(lambda data: (form[0] if form else first_call)(data), lambda action: action, model)


def _setting_action(policy: Any, convert: Callable[[Tensor], Tensor], model: Model) -> Any:
    def act(tensordict: TensorDictBase) -> TensorDictBase:
        result = policy(tensordict)
        if isinstance(result, np.ndarray):
            result = torch.tensor(result, device=tensordict.device)
        if not isinstance(result, Tensor):
            return result
        return tensordict.update(by_key(convert(result), model.num_schools, model.instrument_names))

    return act
