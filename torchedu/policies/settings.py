"""The settings of PPO and of the gradient planner."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from torchedu.errors import InputError
from torchedu.formulas.formula import Formula
from torchedu.simulation.model import Model
from torchedu.support.fields import validate

_ITERATIONS = {"formula": 30, "feedback": 120, "schedule": 60}
TASK_ITERATIONS = 60  # of a plan, each of which plays whole episodes
_MINIBATCHES = 8  # in an epoch, however large the batch


class _Usual:
    """A default that reads as the paper's region's number, and that `resolved` fits to another problem."""


class _UsualCount(_Usual, int): ...


class _UsualNumber(_Usual, float): ...


@dataclass(frozen=True)
class PPOSettings:
    """How `train` runs PPO. An iteration plays one episode in each of `num_envs` regions.

    The defaults that are shown are for the paper's region on a CPU. A setting that is not given fits itself
    to the problem and the device, as docs/learning.md describes.

    Attributes:
        steps: simulated years, rounded down to whole iterations.
        seed: of the weights, the exploration and the episodes, none of which `evaluate` plays.
        num_envs: over all processes together; fewer in a short run or a large region.
        epochs: passes over each iteration's years.
        minibatch_size: years in one update; by default an eighth of an iteration's.
        learning_rate: Adam's.
        anneal: the learning rate falls linearly to zero.
        gae_lambda: lambda of the advantage estimate.
        clip: epsilon of the clipped objective.
        concentration: less explores more. It is the inverse variance of the noise in a school's log funding.
        control_variate: learn from the reward less the welfare of one pooled school.
        architecture: "shared", one network for all schools, or "paper", a plain one.
        simulator: "sampled" or "relaxed", to train on. "auto" is the relaxed one in an anchored region.
        school_rewards: give each school its own advantage, from its part of the change in welfare. That
            ignores what spills over through sorting, and any penalty. By default it is for anchored regions
            without a penalty.
        discount: gamma of the advantage estimate. By default it is the government's, or 0 under school
            rewards in a real region.
        memory: also show the network each feature's running mean, and its running slope in money.

    Raises:
        InputError: if a value is out of range, or the paper's architecture is asked for what it lacks.
    """

    steps: int = _UsualCount(400_000)
    seed: int = 0
    num_envs: int = _UsualCount(200)
    epochs: int = 4
    minibatch_size: int = _UsualCount(1250)
    learning_rate: float = _UsualNumber(0.01)
    anneal: bool = True
    gae_lambda: float = _UsualNumber(0.9)
    clip: float = 0.2
    concentration: float = _UsualNumber(25.0)
    control_variate: bool = True
    architecture: Literal["shared", "paper"] = "shared"
    simulator: Literal["auto", "sampled", "relaxed"] = "auto"
    school_rewards: bool | None = None
    discount: float | None = None
    memory: bool = False

    def __post_init__(self) -> None:
        _require_positive(
            self, "steps", "num_envs", "epochs", "minibatch_size", "learning_rate", "clip", "concentration"
        )
        _require_one_of(self, "architecture", "shared", "paper")
        _require_one_of(self, "simulator", "auto", "sampled", "relaxed")
        if (self.school_rewards or self.memory) and self.architecture == "paper":
            raise InputError("The paper's policy has one reward and no memory.")
        for name in ("gae_lambda", "discount"):
            if not 0 <= (getattr(self, name) or 0) <= 1:
                raise InputError(f"{name} should lie between 0 and 1 (got {getattr(self, name)}).")

    def resolved(self, model: Model) -> "PPOSettings":
        """These settings with every default filled in for `model`."""
        scenario, government = model.scenario, model.scenario.government
        is_penalised = (
            government.stability_penalty or government.access_gap_penalty or model.economics.penalty
        )
        is_split = scenario.anchored and not is_penalised and self.architecture == "shared"
        school_rewards = is_split if self.school_rewards is None else self.school_rewards
        simulator: Any = self.simulator
        if simulator == "auto":
            simulator = "relaxed" if scenario.anchored else "sampled"

        envs, episodes = 200, 400_000 / model.horizon
        if scenario.anchored:  # an iteration has about as many schools' years in any region
            envs = min(max(1400 // model.num_schools, 2), 32)
            episodes = envs * (120 if model.task is None else 50)
        elif model.task is not None:
            envs, episodes = 128, 128 * 30
        num_envs = self.num_envs
        if isinstance(num_envs, _Usual):  # a GPU takes about as long for a large batch as for a small one
            num_envs = min(envs * 32, 4096) if model.device.type == "cuda" else envs
        usual: dict[str, Any] = {
            "steps": round(episodes * max(num_envs / envs, 1) * model.horizon),
            "num_envs": num_envs,
            "minibatch_size": math.ceil(num_envs * model.horizon / _MINIBATCHES),
        }
        discount = government.discount
        if scenario.anchored and school_rewards and model.task is None:
            # Later years would credit a school with the families that it draws, and charge nobody for them.
            discount = 0.0
            usual |= {"learning_rate": 0.005, "concentration": 50.0}
        elif scenario.anchored and school_rewards:
            usual["gae_lambda"] = 0.5
        filled = {name: x for name, x in usual.items() if isinstance(getattr(self, name), _Usual)}
        filled |= {"simulator": simulator, "school_rewards": school_rewards}
        return replace(
            self.as_given(), **filled, discount=discount if self.discount is None else self.discount
        )

    def as_given(self) -> "PPOSettings":
        """With the defaults as they read, which is how runs before format 4 took them."""
        plain: dict[str, Any] = {
            name: x.real for name, x in vars(self).items() if isinstance(x, _UsualCount | _UsualNumber)
        }
        return replace(self, **plain)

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
        episodes: in each gradient, where episodes differ; fewer in a large region, and at most 8 for a
            formula.
        window: years in each gradient of a feedback policy; by default 2 x school_years + 2, or a task's
            whole episode.
        formula: a `Formula`, a file or a name to start from. Its parameters that have ranges, or its
            `weights`, are optimised. The default is the better of "foundation" and "adequacy-gap" in an aid
            region, "by-level" in one with levels, and otherwise a weight on need.
        bounds: a term of the formula to its (lowest, highest) value.
        poor_gain: find the budget at which the plan raises poor pupils' scores by so many points.
        memory: as for `PPOSettings`, in the mode "feedback". Each gradient then covers whole episodes.

    Raises:
        InputError: if a value is out of range, or belongs to another mode.
    """

    mode: Literal["auto", "formula", "feedback", "schedule"] = "auto"
    seed: int = 0
    iterations: int | None = None
    learning_rate: float = 0.2
    episodes: int = 16
    window: int | None = None
    formula: Any = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    poor_gain: float | None = None
    memory: bool = False

    def __post_init__(self) -> None:
        given = [name for name in ("iterations", "window", "poor_gain") if getattr(self, name) is not None]
        _require_positive(self, "learning_rate", "episodes", *given)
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

    def resolved(self, anchored: bool = False) -> "PlanSettings":
        """These settings with the mode and its defaults filled in, and any formula as plain keys."""
        mode: Any = self.mode
        if mode == "auto":
            mode = (
                "formula"
                if (anchored and not self.memory) or self.formula is not None or self.bounds
                else "feedback"
            )
        formula = None if self.formula is None else self.starting_formula().model_dump(exclude_none=True)
        return replace(self, mode=mode, iterations=self.iterations or _ITERATIONS[mode], formula=formula)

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
