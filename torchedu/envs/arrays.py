"""`Episodes` in NumPy, for the Gymnasium and Stable-Baselines3 faces."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch

from torchedu.economics.blocks import Blocks
from torchedu.envs.dynamics import Dynamics, task_dynamics
from torchedu.envs.episodes import Episodes
from torchedu.errors import InputError, suggestion
from torchedu.scenario.loading import ScenarioSource
from torchedu.simulation.actions import summing_to_one, with_money
from torchedu.simulation.model import Model
from torchedu.simulation.observation import observation_shapes
from torchedu.simulation.simulators import SampledSimulator
from torchedu.tasks.definitions import is_task

RENDER_MODES = ["ansi", "rgb_array"]
_FRAME = 240, 480  # pixels
_OPTIONS = ("device", "engine", "metrics", "school_rewards", "group_size", "blocks")
_TASK_OPTIONS = ("cost_weight", *_OPTIONS)
_SCENARIO_OPTIONS = ("scenario", "action", "control_variate", *_OPTIONS)


class _UnknownOptionError(InputError, TypeError):
    """TorchRL's `GymEnv` offers options, and takes one back only if it is refused in Python's own words."""


class Regions:
    """With a `scale`, the reward is that times the reward less the pooled school's welfare."""

    def __init__(self, episodes: Episodes, render_mode: str | None = None, scale: float = 0.0) -> None:
        if render_mode not in (None, *RENDER_MODES):
            raise InputError(f"render_mode should be 'ansi' or 'rgb_array' (got {render_mode!r}).")
        self.episodes, self.model = episodes, episodes.simulator.model
        self.render_mode, self.scale = render_mode, scale
        shape = observation_shapes(self.model)["observation"]
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, shape)
        ends = [0 if episodes.action == "shares" else -1] + [-1] * len(self.model.instrument_names)
        lowest = np.repeat(ends, self.model.num_schools).astype(np.float32)
        self.action_space = gymnasium.spaces.Box(lowest, np.ones_like(lowest))

    @torch.inference_mode()
    def reset(self, seed: int | None = None, mask: np.ndarray | None = None) -> np.ndarray:
        self.episodes.reset(self._tensor(mask), seed)
        return self.episodes.observe()["observation"].numpy(force=True)

    @torch.inference_mode()
    def step(
        self, actions: Any, restarts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Observations, rewards, and each row's year. The rows of `restarts` start anew instead."""
        actions, episodes, last_years = np.asarray(actions, dtype=np.float32), self.episodes, self.years()
        if episodes.action == "shares":
            actions = with_money(summing_to_one, actions, self.model.num_schools, self.model.instrument_names)
        if restarts is None:
            reward = episodes.step(self._tensor(actions)).numpy(force=True)
        else:
            reward = episodes.step_or_restart(self._tensor(actions), self._tensor(restarts)).numpy(force=True)
        seen, years = episodes.observe(), self.years()
        if self.scale:
            pooled = seen["pooled_welfare"].numpy(force=True)[:, 0]
            reward = self.scale * (reward - pooled * (years > last_years))  # only in the rows that moved
        return seen["observation"].numpy(force=True), reward, years

    def years(self) -> np.ndarray:
        state = self.episodes.progress.state
        return np.zeros(self.episodes.rows, int) if state is None else state.year.numpy(force=True).copy()

    def info(self, entries: Callable[[str, np.ndarray], dict[str, Any]]) -> dict[str, Any]:
        """The last step's figures as nested dicts, with the `entries` that each name and its values give."""
        info: dict[str, Any] = {}
        for key, values in self.episodes.figures().items():
            section, name = (info, key) if isinstance(key, str) else (info.setdefault(key[0], {}), key[1])
            section.update(entries(name, values.numpy(force=True)))
        return info

    def info_of(self, row: int) -> dict[str, Any]:
        return self.info(lambda name, values: {name: values[row] if values.ndim > 1 else float(values[row])})

    def _tensor(self, values: np.ndarray | None) -> Any:
        return None if values is None else torch.from_numpy(np.array(values)).to(self.model.device)

    def render(self, row: int) -> Any:
        """A line of text, or a bar, for each school."""
        state = self.episodes.progress.state
        if self.render_mode is None or state is None:
            return None
        quality, pupils, share = (
            x[row].numpy(force=True)
            for x in (state.schools.quality, state.schools.enrollment, state.schools.allocation)
        )
        if self.render_mode == "rgb_array":
            return _bars(quality, pupils, share)
        rows = zip(self.model.scenario.region.school_names, quality, pupils, share, strict=True)
        lines = [
            f"{name:<24.24} quality {r:.3f}  pupils {n:7,.0f}  budget {b:6.1%}" for name, r, n, b in rows
        ]
        return "\n".join([f"Year {int(state.year[row])}", *lines])


def make_regions(num_envs: int, render_mode: str | None, source: ScenarioSource, **options: Any) -> Regions:
    """Of a task, by its name, or of a scenario. The `options` are those of `gymnasium.make`."""
    known = _TASK_OPTIONS if is_task(source) else _SCENARIO_OPTIONS
    if unknown := sorted(options.keys() - known):
        raise _UnknownOptionError(
            f"This env got an unexpected keyword argument '{unknown[0]}'.{suggestion(unknown[0], known)} "
            f"It has {', '.join(known)}."
        )
    scale, group_size = options.pop("control_variate", 0.0), options.pop("group_size", 1)
    dynamics = task_dynamics(str(source), **options) if is_task(source) else _of_scenario(source, **options)
    return Regions(Episodes(dynamics, num_envs, None, group_size=group_size), render_mode, scale)


def _of_scenario(
    scenario: ScenarioSource,
    device: str = "cpu",
    blocks: Blocks | None = None,
    engine: str | None = None,
    **options: Any,
) -> Dynamics:
    model = Model.build(scenario, device, blocks=blocks, engine=engine)
    return Dynamics(SampledSimulator(model.for_learners()), **options)


def _bars(quality: np.ndarray, pupils: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Height is quality and width is pupils. Blue has more money a pupil than the mean, orange less."""
    height, width = _FRAME
    edges = pupils.cumsum() / pupils.sum()
    school = np.searchsorted(edges, (np.arange(width) + 0.5) / width).clip(max=len(edges) - 1)
    tilt = np.log2(share * pupils.sum() / pupils + 1e-9).clip(-1, 1)[:, None] * share.any()
    colour = 170 + np.abs(tilt) * (np.where(tilt > 0, (0, 114, 178), (230, 159, 0)) - 170)
    filled = (np.linspace(1, 0, height)[:, None] <= quality[school]) & (np.diff(school, prepend=0) == 0)
    return np.where(filled[..., None], colour[school], 255).astype(np.uint8)
