"""Scores policies on the same sampled episodes, so that their differences are paired."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torchedu.economics.blocks import Blocks
from torchedu.economics.metrics import METRICS
from torchedu.economics.outcome import Outcome
from torchedu.envs.episodes import TRAINED_SEEDS
from torchedu.errors import DataWarning, InputError
from torchedu.formulas.formula import Formula
from torchedu.policies.base import OwnPolicy, PolicyModule
from torchedu.policies.loading import PolicySource, is_own, load_policy
from torchedu.policies.rules import baseline_of
from torchedu.policies.storage.runs import Run
from torchedu.scenario.loading import ScenarioSource, as_scenario
from torchedu.scenario.schema import Scenario
from torchedu.simulation import memory
from torchedu.simulation.model import Model, year_metrics, year_series
from torchedu.simulation.placement import LONG_EVALUATION, device_for
from torchedu.simulation.simulators import (
    SampledSimulator,
    discounted_return,
    for_one_job,
    simulate,
    task_simulator,
)
from torchedu.simulation.state import State
from torchedu.support import distributed
from torchedu.tasks.definitions import get_task, is_task, warn_if_part_of_a_task

MOST_EPISODES = 10_000_000


class Description(NamedTuple):
    label: str
    meaning: str = ""
    style: str = ".4f"


# What is known only of a whole episode, beside the yearly metrics.
_OF_AN_EPISODE = {
    "collisions": Description(
        "Years in which funding limits collided",
        "The floor, the cap and the largest cut could not all hold. The cap gives way first, then the cut.",
        ".1f",
    ),
    "return": Description(
        "Discounted return",
        "The objective: yearly welfare, which favours pupils in weaker schools, discounted and summed.",
    ),
    "gain": Description(
        "Gain over the enrollment rule",
        "The return less that of the same amount for every pupil, on the same households.",
        "+z.4f",
    ),
}
PAPER_METRICS = ("MA", "HC", "GA", "IA", "ID", "IQ")

Arrays = dict[str, np.ndarray]


def describe(name: str, scenario: Scenario | None = None) -> Description:
    """How to show a metric. A user's own is shown by its name."""
    if name == "gain" and scenario is not None and scenario.is_aid_region:
        return Description(
            "Gain over today's aid", "The return less that of today's aid, on the same households.", "+z.4f"
        )
    if name in METRICS:
        return Description(METRICS[name].label, METRICS[name].meaning, METRICS[name].style)
    return _OF_AN_EPISODE.get(name, Description(name, style=""))


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found. Every policy met the same episodes.

    Attributes:
        scenario: what was played.
        seed: of its episodes.
        metrics: policy -> metric -> a value for each episode.
        series: policy -> name -> [episodes, years, n]; empty without `keep_series`.
        drawn: parameter -> [episodes, n], the values that episodes drew for themselves. A task hides them.
        task: the name of the task that was played, if any.
    """

    scenario: Scenario
    seed: int
    metrics: dict[str, Arrays]
    series: dict[str, Arrays]
    drawn: Arrays = field(default_factory=dict)
    task: str | None = None

    @property
    def episodes(self) -> int:
        """How many each policy played."""
        return len(next(iter(self.metrics.values()))["return"])

    def summary(self) -> dict[str, dict[str, dict[str, float | None]]]:
        """policy -> metric -> its `mean`, `std` and `stderr` over episodes."""
        return {
            policy: {name: statistics(values[name]) for name in values}
            for policy, values in self.metrics.items()
        }

    def difference(self, policy: str, other: str, metric: str = "return") -> dict[str, float | None]:
        """Compare two policies episode by episode, which cancels the luck that they share.

        Args:
            policy: a name in `metrics`.
            other: the one to subtract.
            metric: what to compare.

        Returns:
            The `mean`, `std` and `stderr` of the difference.
        """
        return statistics(self.metrics[policy][metric] - self.metrics[other][metric])


def statistics(values: np.ndarray) -> dict[str, float | None]:
    """Over the episodes where a metric is defined. None stands for what too few of them cannot tell."""
    values = values[~np.isnan(values)]
    std = float(values.std(ddof=1)) if len(values) > 1 else None
    return {
        "mean": float(values.mean()) if len(values) else None,
        "std": std,
        "stderr": None if std is None else std / math.sqrt(len(values)),
    }


def affordable_episodes(scenario: Scenario) -> int:
    """100 episodes, or fewer in a large region, where each already averages over many households."""
    return max(memory.rows_within(2e6, sum(scenario.region.capacity), 100), 8)


def evaluate(
    scenario: ScenarioSource,
    policies: Mapping[str, PolicySource] | Iterable[PolicySource] | PolicySource,
    episodes: int = 100,
    seed: int = 0,
    *,
    device: str | torch.device = "auto",
    dtype: torch.dtype = torch.float32,
    keep_series: bool = False,
    gain: bool = True,
    action: str | None = None,
    env: Any = None,
    blocks: Blocks | None = None,
    engine: str | None = None,
) -> Evaluation:
    """Play episodes 0, 1, ... of `seed` under each policy. Inside a `process_group` they are shared out.

    Args:
        scenario: a `Scenario`, a preset, a path or a task's name. A task's episodes are never its test ones,
            and the first 64 of seed 0 are its validation split.
        policies: one or several of anything that `load_policy` takes; a mapping gives them names.
        episodes: how many each policy plays.
        seed: of the episodes.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        dtype: float32 or float64.
        keep_series: keep the yearly paths that a report draws.
        gain: False skips the baseline, and leaves the gain undefined.
        action: the kind that your own policies give. By default it is "shares", or "box" on a task.
        env: the TorchRL env that your own policies were trained on. They then act through its kind of action
            and a frozen copy of its transforms, and see any task's features, but are scored on `scenario`.
        blocks: your own economics. None is those of `env`, or else the model's.
        engine: what moves sampled households; see `Model.build`. None leaves the choice to it.

    Returns:
        Each policy's metrics in every episode.

    Raises:
        InputError: if a policy cannot be loaded, or does not give its kind of action.
        NumericalError: if the simulation gives NaN or infinity.

    Warns:
        DataWarning: if this process trained on these episodes, or the funding limits collide.

    Examples:
        >>> evaluation = torchedu.evaluate("paper", ["equal", "enrollment"], episodes=4)
        >>> evaluation.summary()["enrollment"]["gain"]["mean"]  # it is the baseline
        0.0
    """
    if not hasattr(episodes, "__index__") or not 1 <= episodes <= MOST_EPISODES:
        raise InputError(f"episodes should be at least 1 and at most {MOST_EPISODES:,} (got {episodes:,}).")
    task, sources = get_task(scenario, "validation") if is_task(scenario) else None, _named(policies)
    scenario = as_scenario(scenario) if task is None else task.scenario
    if env is not None:
        from torchedu.policies.transformed import model_of_env, play_through  # these load TorchRL

        own_blocks = model_of_env(env).blocks
        blocks = own_blocks if blocks is None else blocks
    work = episodes * scenario.simulation.horizon * (len(sources) + gain)
    device = device_for(
        device, task.name if task else scenario, work >= LONG_EVALUATION, False, blocks, engine
    )
    if task is None:
        model = Model.build(scenario, device, dtype, blocks=blocks, engine=engine)
        warn_if_part_of_a_task(scenario)
    else:
        model = Model.of_task(task, device, dtype, blocks=blocks, engine=engine)
    action = action or ("shares" if task is None else "box")
    loaded = {name: load_policy(source, model, action=action) for name, source in sources.items()}
    baseline = next((name for name, source in sources.items() if source == baseline_of(model.scenario)), None)
    if task is None:
        _warn_of_seen_episodes(loaded, seed)

    simulator = (SampledSimulator if task is None else task_simulator)(for_one_job(model, work))
    mine = distributed.my_share(episodes)
    size = memory.rows_within(5e8, memory.sampled_bytes(model), episodes)

    def play(policy: PolicyModule, numbers: range, start: State) -> tuple[Arrays, Arrays]:
        if env is None or not isinstance(policy, OwnPolicy):
            return _score(model, simulate(simulator, policy, start), keep_series)
        return _score(model, play_through(env, policy.source, simulator, numbers, seed), keep_series)

    batches, draws = [], []
    for first in range(0, len(mine), size):
        numbers = mine[first : first + size]
        start = simulator.reset(list(numbers), seed)
        played = {name: play(policy, numbers, start) for name, policy in loaded.items()}
        if baseline is not None:
            reference = played[baseline][0]["return"]
        elif gain:
            with torch.no_grad():
                reference = (
                    discounted_return(simulator, load_policy(baseline_of(model.scenario), model), start)
                    .cpu()
                    .numpy()
                )
        else:
            reference = np.array(math.nan)
        for metrics, _ in played.values():
            metrics["gain"] = metrics["return"] - reference
        batches.append(played)
        draws.append({name: values.cpu().numpy() for name, values in start.drawn.items() if task is None})
    batches = [batch for share in distributed.gather(batches) for batch in share]

    def joined(part: int) -> dict[str, Arrays]:
        return {
            name: {
                key: np.concatenate([batch[name][part][key] for batch in batches])
                for key in batches[0][name][part]
            }
            for name in loaded
        }

    draws = [draw for share in distributed.gather(draws) for draw in share]
    drawn = {name: np.concatenate([draw[name] for draw in draws]) for name in draws[0]}
    evaluation = Evaluation(
        model.scenario, seed, joined(0), joined(1) if keep_series else {}, drawn, task.name if task else None
    )
    for name, values in evaluation.metrics.items():
        if (years := np.mean(values.get("collisions", 0))) > 0:
            warnings.warn(
                f"Under '{name}' the funding limits collide in {years:.3g} of {model.horizon} years, on "
                "average. The cap gives way first, then the largest cut, then the floor.",
                DataWarning,
                stacklevel=2,
            )
    return evaluation


def _named(policies: Any) -> dict[str, PolicySource]:
    if isinstance(policies, Mapping):
        named = dict(policies)
    else:
        named = {}
        only_one = (
            isinstance(policies, str | Formula) or callable(policies) or not isinstance(policies, Iterable)
        )
        for source in [policies] if only_one else policies:
            name = str(source.folder if isinstance(source, Run) else source)
            if callable(source) or is_own(source) or isinstance(source, Formula):
                name = getattr(source, "__name__", type(source).__name__)
            if named.setdefault(name, source) != source:
                raise InputError(f"Two policies are called '{name}'. Pass a dict that names them.")
    if not named:
        raise InputError("Give at least one policy.")
    return named


def _warn_of_seen_episodes(policies: Mapping[str, PolicyModule], seed: int) -> None:
    for name, policy in policies.items():
        if seed in TRAINED_SEEDS and isinstance(policy, OwnPolicy) and any(True for _ in policy.parameters()):
            message = (
                f"An env here has played the episodes of seed {seed} many times. If '{name}' was trained on "
                "it, it has seen those that are being scored: give evaluate or the env another seed."
            )
            warnings.warn(message, DataWarning, stacklevel=3)


@torch.no_grad()
def _score(model: Model, outcomes: Iterable[Outcome], keep_series: bool) -> tuple[Arrays, Arrays]:
    discount, burn_in = model.scenario.government.discount, model.scenario.simulation.burn_in
    total = collisions = model.amenity.new_zeros((), dtype=torch.float64)
    years, paths = [], []
    for year, outcome in enumerate(outcomes):
        collisions = collisions + outcome.rules_conflict.double()
        total = total + discount**year * outcome.reward.double()
        if year >= burn_in:
            years.append(year_metrics(model, outcome))
        if keep_series:
            paths.append(year_series(model, outcome))
    by_year = {name: torch.stack([year[name] for year in years]).double() for name in years[0]}
    if by_year["MA"].isnan().any():
        message = "In some years the region has no pupils; those years are left out of MA, HC, GA, IA and ID."
        warnings.warn(message, DataWarning, stacklevel=2)
    metrics = {name: values.nanmean(0).cpu().numpy() for name, values in by_year.items()}
    if model.scenario.government.has_limits:
        metrics["collisions"] = collisions.cpu().numpy()
    series = {
        name: torch.stack([path[name] for path in paths], 1).cpu().numpy()
        for name in (paths[0] if paths else ())
    }
    return {**metrics, "return": total.cpu().numpy()}, series
