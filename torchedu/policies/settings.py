"""The settings of PPO and of the gradient planner."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch

from torchedu.economics.blocks import Blocks
from torchedu.errors import InputError
from torchedu.formulas.formula import Formula
from torchedu.policies.networks import WIDTH
from torchedu.scenario.schema import Scenario
from torchedu.simulation.model import Model
from torchedu.simulation.placement import LONG_TRAINING, device_for
from torchedu.support.distributed import world_size
from torchedu.support.fields import validate

_ITERATIONS = {"formula": 30, "feedback": 120, "schedule": 60}
_TASK_ITERATIONS = 60  # of a plan, each of which plays whole episodes
_MINIBATCHES = 8  # in an epoch, however large the batch
_MOST_GPU_ENVS, _GPU_YEARS = 2048, 12_000  # the second is what each env of a sampled task plays in all
FEWEST_ITERATIONS = 20  # a short run of PPO takes fewer episodes in a batch, so as to have these


@dataclass(frozen=True)
class PPOSettings:
    """How `train` runs PPO. An iteration plays one episode in each of `num_envs` regions.

    A setting that is None fits itself to the problem and the device, as docs/learning.md describes.
    `resolved` fills those in, and so does `PPORun.settings`.

    Attributes:
        steps: simulated years, rounded down to whole iterations.
        seed: of the weights, the exploration and the episodes, none of which `evaluate` plays.
        num_envs: over all processes together; fewer in a short run or a large region.
        epochs: passes over each iteration's years.
        minibatch_size: years in one update; by default an eighth of an iteration's.
        learning_rate: the size of the optimiser's first steps. The optimiser is Adam.
        anneal: the learning rate falls linearly to zero, and in groups the noise starts wider.
        gae_lambda: each later year's reward counts for this times `discount` as much in an advantage.
        clip: epsilon of the clipped objective.
        concentration: less explores more. It is the inverse variance of the noise in a school's log funding,
            at the end of the run.
        control_variate: learn from the reward less the welfare of one pooled school.
        architecture: "shared", one network for all schools, or "paper", a plain one.
        simulator: "sampled" or "relaxed", to train on. "auto" is the relaxed one in an anchored region.
        school_rewards: give each school its own advantage, from its part of the change in welfare. That
            ignores what spills over through sorting, and any penalty. By default it is for real regions
            without a penalty.
        discount: gamma of the advantage estimate. By default it is the government's, or 0 under school
            rewards in a real region.
        memory: also show the network each feature's running mean, and its running slope in money. By default
            it is for tasks.
        group_size: so many rows play each episode, and each is compared with the others. By default it is 4,
            or 2 in a small batch. With 1, a critic takes their place.
        width: of the shared network's two hidden layers. By default it is 32, or 64 for a task on a GPU.

    Raises:
        InputError: if a value is out of range, or the paper's architecture is asked for what it lacks.
    """

    steps: int | None = None
    seed: int = 0
    num_envs: int | None = None
    epochs: int = 4
    minibatch_size: int | None = None
    learning_rate: float = 0.01
    anneal: bool = True
    gae_lambda: float = 0.9
    clip: float = 0.2
    concentration: float = 40.0
    control_variate: bool = True
    architecture: Literal["shared", "paper"] = "shared"
    simulator: Literal["auto", "sampled", "relaxed"] = "auto"
    school_rewards: bool | None = None
    discount: float | None = None
    memory: bool | None = None
    group_size: int | None = None
    width: int | None = None

    def __post_init__(self) -> None:
        sizes = "steps", "num_envs", "minibatch_size", "group_size", "width"
        given = [name for name in sizes if getattr(self, name) is not None]
        _require_positive(self, *given, "epochs", "learning_rate", "clip", "concentration")
        if (self.width or 0) % 1:
            raise InputError(f"width should be a whole number (got {self.width}).")
        _require_one_of(self, "architecture", "shared", "paper")
        _require_one_of(self, "simulator", "auto", "sampled", "relaxed")
        if (self.school_rewards or self.memory) and self.architecture == "paper":
            raise InputError("The paper's policy has one reward and no memory.")
        for name in ("gae_lambda", "discount"):
            if not 0 <= (getattr(self, name) or 0) <= 1:
                raise InputError(f"{name} should lie between 0 and 1 (got {getattr(self, name)}).")
        if self.group_size and (self.group_size % 1 or self.group_size > (self.num_envs or math.inf)):
            raise InputError(f"group_size should be a whole number up to num_envs (got {self.group_size}).")

    def resolved(self, model: Model) -> "PPOSettings":
        """These settings with every default filled in for `model`."""
        scenario, government = model.scenario, model.scenario.government
        is_real, is_shared = scenario.anchored and model.task is None, self.architecture == "shared"
        is_penalised = (
            government.stability_penalty or government.access_gap_penalty or model.economics.penalty
        )
        school_rewards = self.school_rewards
        if school_rewards is None:
            school_rewards = is_real and is_shared and not is_penalised

        envs, episodes = _usual_work(model)
        is_gpu, usual_envs, width = model.device.type == "cuda", envs, WIDTH
        if is_gpu:  # it takes about as long for a large batch as for a small one
            usual_envs = min(envs * 32, _MOST_GPU_ENVS)
            if self.steps:  # but a short run is to have as many iterations as on a CPU
                usual_envs = min(usual_envs, envs * max(int(self.steps / episodes / model.horizon), 1))
        if is_gpu and model.task is not None:
            width, episodes = (
                2 * WIDTH,
                episodes if model.task.is_relaxed else envs * _GPU_YEARS / model.horizon,
            )
        num_envs = max(self.num_envs or usual_envs, self.group_size or 1)
        steps = self.steps or round(episodes * max(num_envs / envs, 1) * model.horizon)
        is_small = num_envs % 4 or steps < 4 * world_size() * FEWEST_ITERATIONS * model.horizon
        usual: dict[str, Any] = {
            "steps": steps,
            "num_envs": num_envs,
            "minibatch_size": math.ceil(num_envs * model.horizon / _MINIBATCHES),
            "group_size": min(2 if is_small else 4, num_envs) if is_shared else 1,
            "simulator": "relaxed" if scenario.anchored else "sampled",
            "school_rewards": school_rewards,
            # Later years would credit a school with the families that it draws, and charge nobody for them.
            "discount": 0.0 if is_real and school_rewards else government.discount,
            "memory": is_shared and model.task is not None,
            "width": width,
        }
        return replace(self, **{key: x for key, x in usual.items() if getattr(self, key) in (None, "auto")})

    @classmethod
    def paper_recipe(cls, steps: int = 200_000, seed: int = 0) -> "PPOSettings":
        """The paper's observation, network, hyperparameters and unshaped reward.

        Args:
            steps: simulated years.
            seed: of the weights, the exploration and the episodes.

        Returns:
            The settings.
        """
        return cls(
            steps=steps,
            seed=seed,
            num_envs=2,
            epochs=10,
            minibatch_size=20,
            learning_rate=3e-3,
            anneal=False,
            gae_lambda=0.95,
            control_variate=False,
            architecture="paper",
        )


def training_device(
    device: str | torch.device,
    problem: Scenario | str,
    settings: PPOSettings,
    blocks: Blocks | None = None,
    engine: str | None = None,
) -> torch.device:
    """`problem` is a scenario, or a task's name."""
    is_anchored = isinstance(problem, Scenario) and problem.anchored
    relaxed = is_anchored if settings.simulator == "auto" else settings.simulator == "relaxed"
    return device_for(device, problem, (settings.steps or math.inf) >= LONG_TRAINING, relaxed, blocks, engine)


def _usual_work(model: Model) -> tuple[int, float]:
    """The episodes in one iteration of PPO on a CPU, and in the whole run."""
    if model.task is not None:
        envs, years = (32, 6000) if model.task.is_relaxed else (128, 4500)  # each takes about as long
        return envs, envs * years / model.horizon
    if model.scenario.anchored:  # an iteration has about as many schools' years in any region
        envs = min(max(1400 // model.num_schools // 4 * 4, 2), 32)
        return envs, envs * 120
    return 64, 400_000 / model.horizon


@dataclass(frozen=True)
class PlanSettings:
    """How `plan` optimises.

    Attributes:
        mode: "formula" for a funding formula's weights, "feedback" for a network that answers the state, or
            "schedule" for each school's funding per pupil in every year. "auto" is "formula" in an anchored
            region, and otherwise "feedback".
        seed: of the weights, episodes and draws, none of which `evaluate` uses.
        iterations: by default at most 30 for a formula, 120 for feedback and 60 for a schedule or a task.
        learning_rate: about how far a step moves log funding; it falls linearly to zero. Not for a formula.
        episodes: in each gradient, where episodes differ. By default it is 16, or 256 on a GPU. A large
            region has fewer, and a formula at most 8.
        window: years in each gradient of a feedback policy; by default 2 x school_years + 2, or a task's
            whole episode.
        formula: a `Formula`, a file or a name to start from. Its parameters that have ranges, or its
            `weights`, are optimised. The default is the better of "foundation" and "adequacy-gap" in an aid
            region, "by-level" in one with levels, and otherwise a weight on need.
        bounds: a term of the formula to its (lowest, highest) value.
        poor_gain: find the budget at which the plan raises poor pupils' scores by so many points.
        memory: as for `PPOSettings`, in the mode "feedback". Each gradient then covers whole episodes. By
            default it is for a task, unless `window` is given.
        spread: the share of new aid that is split by poor pupils, or of a cut by the others. By default it is
            0.5. This and the next two are for the default formulas of an aid region.
        least_rise: every place gets at least so much more for each pupil.
        most_rise: no place's aid rises by more than this share.
        phase_in: the change in the budget, and under a formula each place's, arrives in so many equal steps.
        against: the name or path of a policy, such as current law. Reports on the run count winners and
            losers against it.
        most_cut: under a formula, no place ever gets less than today by more than this share.

    Raises:
        InputError: if a value is out of range, or belongs to another mode.
    """

    mode: Literal["auto", "formula", "feedback", "schedule"] = "auto"
    seed: int = 0
    iterations: int | None = None
    learning_rate: float = 0.2
    episodes: int | None = None
    window: int | None = None
    formula: Any = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    poor_gain: float | None = None
    memory: bool | None = None
    spread: float | None = None
    least_rise: float | None = None
    most_rise: float | None = None
    phase_in: int | None = None
    against: str | os.PathLike[str] | None = None
    most_cut: float | None = None

    def __post_init__(self) -> None:
        positive = "iterations", "episodes", "window", "poor_gain", "most_rise", "phase_in"
        given = [name for name in positive if getattr(self, name) is not None]
        if not (
            all(0 <= (x or 0) <= 1 for x in (self.spread, self.most_cut))
            and 0 <= (self.least_rise or 0) < math.inf
        ):
            raise InputError(
                "spread and most_cut should lie between 0 and 1, and least_rise be zero or more."
            )
        if (self.phase_in or 0) % 1 or not isinstance(self.against, str | os.PathLike | None):
            raise InputError("phase_in should be a whole number, and against a policy's name or path.")
        _require_positive(self, "learning_rate", *given)
        _require_one_of(self, "mode", "auto", *_ITERATIONS)
        if self.mode in ("feedback", "schedule") and (self.formula is not None or self.bounds):
            raise InputError(f"A formula and its bounds are for the mode 'formula', not '{self.mode}'.")
        if self.memory and (
            self.mode not in ("auto", "feedback") or self.window or self.formula or self.bounds
        ):
            raise InputError("Memory is for the mode 'feedback', on whole episodes.")
        for name, ends in (self.bounds or {}).items():
            if len(ends) != 2 or not -math.inf < ends[0] <= ends[1] < math.inf:
                raise InputError(
                    f"The bounds of '{name}' should be a lowest and a highest number (got {ends})."
                )

    def resolved(self, anchored: bool = False, on_task: bool = False) -> "PlanSettings":
        """These settings with the mode and its defaults filled in, and any formula as plain keys."""
        mode: Any = self.mode
        if mode == "auto":
            mode = (
                "formula"
                if (anchored and not self.memory) or self.formula is not None or self.bounds
                else "feedback"
            )
        if mode != "formula" and {self.spread, self.least_rise, self.most_rise, self.most_cut} != {None}:
            raise InputError(
                f"spread, least_rise, most_rise and most_cut are for the mode 'formula', not '{mode}'."
            )
        against = self.against and os.fspath(self.against)
        against = os.path.abspath(against) if against and os.path.isfile(against) else against
        formula = None if self.formula is None else self.starting_formula().model_dump(exclude_none=True)
        iterations = self.iterations or (_TASK_ITERATIONS if on_task else _ITERATIONS[mode])
        memory = (on_task and mode == "feedback" and not self.window) if self.memory is None else self.memory
        return replace(
            self, mode=mode, iterations=iterations, formula=formula, memory=memory, against=against
        )

    def episodes_on(self, device: torch.device) -> int:
        return self.episodes or (256 if device.type == "cuda" and self.mode != "formula" else 16)

    def starting_formula(self) -> Formula:
        if isinstance(self.formula, str | os.PathLike):
            return Formula.load(self.formula)
        return validate(Formula, self.formula or {}, "formula")


def _require_positive(settings: Any, *names: str) -> None:
    for name in names:
        if not 0 < getattr(settings, name) < math.inf:
            raise InputError(f"{name} should be above zero (got {getattr(settings, name)}).")


def _require_one_of(settings: Any, name: str, *choices: str) -> None:
    if getattr(settings, name) not in choices:
        raise InputError(f"{name} should be {' or '.join(choices)} (got {getattr(settings, name)!r}).")
