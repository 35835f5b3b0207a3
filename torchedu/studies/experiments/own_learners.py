"""Runs a user's own learner for `compare`, with a clock that stops while its policies are validated."""

import time
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import torch

from torchedu.economics.blocks import Blocks
from torchedu.errors import InputError
from torchedu.policies.validation import TaskValidation, Validation
from torchedu.scenario.schema import Scenario
from torchedu.studies.experiments.trials import Effort, Result, result_of
from torchedu.support import distributed

Learner = Callable[[Any, int], Iterable[tuple[int, Any]]]


def race_learner(
    name: str,
    learner: Learner,
    problem: Scenario | str,
    effort: Effort,
    validation: Validation | TaskValidation,
    device: torch.device,
    blocks: Blocks | None,
) -> tuple[list[dict[str, float]], Result]:
    """Its log, which is as a run's, and the result of its last policy."""
    log: list[dict[str, float]] = []
    fault = f"The learner '{name}' should `yield steps, policy` at least once, with steps that never fall"
    with distributed.alone():
        seconds, started = 0.0, time.perf_counter()
        yielded = learner(problem, effort.seed)
        for each in yielded if isinstance(yielded, Iterable) else ():
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            seconds += time.perf_counter() - started
            is_pair = isinstance(each, tuple) and len(each) == 2 and isinstance(each[0], Real)
            if not (is_pair and each[0] >= (log[-1]["steps"] if log else 0)):
                raise InputError(f"{fault} (got {each!r:.80}).")
            log.append({"steps": each[0], "seconds": seconds, **validation.figures(each[1])})
            started = time.perf_counter()
        if not log:
            raise InputError(f"{fault}.")
        return log, result_of(name, each[1], problem, effort, device, blocks)
