"""`score`: a policy's gain on a task's own episodes, between the baseline and a stored reference."""

from typing import Any

import torch

from torchedu.errors import InputError
from torchedu.policies.loading import is_own
from torchedu.policies.storage.folders import is_run
from torchedu.policies.storage.runs import Run
from torchedu.policies.task_scores import Score, Split, totals
from torchedu.simulation.model import Model
from torchedu.simulation.placement import device_for_small_job
from torchedu.simulation.simulators import for_one_job
from torchedu.tasks.definitions import EPISODES, get_task


def score(
    task: str, policy: Any, *, device: str | torch.device = "cpu", env: Any = None, split: str = "test"
) -> Score:
    """Score a policy on episodes of `task` that no training env plays.

    Args:
        task: one of `task_names()`.
        policy: your own, which gives the task's box actions for a batch: a `TensorDictModule`, a
            Stable-Baselines3 model, or a module or function of the observation, in torch or NumPy. Or else
            anything that `load_policy` takes, whose shares are converted.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        env: the env of this task that your own policy was trained on. The policy then acts through a frozen
            copy of its transforms.
        split: "test" for the 256 episodes to publish on, or "validation" for 64 others, on which to choose
            settings and draw learning curves. Each has its own reference.

    Returns:
        The normalised score, its standard error, and any cost.

    Raises:
        InputError: if there is no such task or split, the policy does not fit it, or the env or the run is
            of a variant with other blocks.
        NumericalError: if the simulation gives NaN or infinity.

    Examples:
        >>> abs(torchedu.score("paper-v1", "enrollment").normalised) < 0.01  # it is the baseline
        True
    """
    if split not in EPISODES:
        raise InputError(f"split should be 'test' or 'validation' (got {split!r}).")
    chosen = get_task(task, split)
    if env is not None:
        from torchedu.policies.transformed import model_of_env, play_through  # these load TorchRL

        own = model_of_env(env)
        if own.task is None or own.task.name != task:
            kind = "a scenario. Use torchedu.evaluate" if own.task is None else f"the task '{own.task.name}'"
            raise InputError(f"This env is not of '{task}', but of {kind}.")
        _refuse_variant(task, "env", own.blocks.names())
    if isinstance(policy, Run) or is_run(policy):
        _refuse_variant(task, "run", (policy if isinstance(policy, Run) else Run.open(policy)).blocks)
    model = Model.of_task(chosen, device_for_small_job(device))
    scored = Split(for_one_job(model, None if chosen.is_relaxed else 2 * EPISODES[split] * model.horizon))
    if env is None or not is_own(policy):
        return scored.score(*scored.play(policy))
    with torch.no_grad():
        years = play_through(env, policy, scored.episodes.simulator, range(EPISODES[split]), 0)
        return scored.score(*totals(model, years))


def _refuse_variant(task: str, what: str, blocks: dict[str, str]) -> None:
    if blocks:
        raise InputError(
            f"This {what} has blocks of your own ({', '.join(blocks.values())}), so its problem is not the "
            f"task '{task}' and has no score. torchedu.evaluate('{task}', policy, blocks=...) gives its gain."
        )
