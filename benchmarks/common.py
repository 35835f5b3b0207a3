"""What the benchmarks share: fresh processes, kept results, peak memory, and the machine's description."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

import torchedu
from torchedu.support.files import write_atomically


def parser(description: str, jobs: bool = True) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    if jobs:
        options.add_argument("--jobs", type=int, default=2, help="runs at a time, each on one thread")
    return options


def in_fresh_processes(
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    jobs: int | None = None,
    reuse: bool = False,
) -> list[Any]:
    """`function(*task)` for each task in a process of its own, so that peak memory is the task's.

    With `jobs`, so many run at a time on one thread each. Without, one runs at a time with default threads.
    With `reuse`, a process goes on to another task.
    """
    context, threads = multiprocessing.get_context("spawn"), (torch.set_num_threads, (1,)) if jobs else ()
    with ProcessPoolExecutor(jobs or 1, context, *threads, max_tasks_per_child=None if reuse else 1) as pool:
        return [future.result() for future in [pool.submit(function, *task) for task in tasks]]


def kept_results(
    function: Callable[..., Any], tasks: list[tuple[Any, ...]], out: Path, jobs: int
) -> dict[tuple, Any]:
    """`function(folder, *task)` for each task. A result that `out` already holds is not made again."""
    folders = {task: out / "-".join(map(str, task)).replace(" ", "-") for task in tasks}
    missing = [
        (function, folder, task) for task, folder in folders.items() if not _result_of(folder).exists()
    ]
    in_fresh_processes(_keep, missing, jobs, reuse=True)
    return {task: json.loads(_result_of(folder).read_text()) for task, folder in folders.items()}


def _result_of(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.json")


def _keep(function: Callable[..., Any], folder: Path, task: tuple[Any, ...]) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(_result_of(folder), json.dumps(function(folder, *task)))


def play(env: torchedu.EducationEnv, years: int = 50, data: Any = None) -> float:
    """Seconds a year through `step` under the enrollment rule, from `data` or with a reset included."""
    started = time.perf_counter()
    data = env.reset() if data is None else data
    for _ in range(years):
        data["action"] = data["enrollment"] / data["enrollment"].sum(1, keepdim=True)
        data = env.step_mdp(env.step(data))
    data["year"].cpu()  # waits for a GPU
    return (time.perf_counter() - started) / years


def command_seconds(command: list[str], **variables: str) -> float:
    """A whole `torchedu` command, with only these variables for its threads."""
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        words = [sys.executable, "-m", "torchedu", *command, "--out", folder]
        subprocess.run(words, env=plain | variables, check=True, capture_output=True)
        return time.perf_counter() - started


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    if os.path.exists("/proc/self/status"):  # on Linux, ru_maxrss also counts what the parent held
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def machine() -> str:
    cores = f"{os.cpu_count()} cores, {torch.get_num_threads()} threads"
    return f"{platform.machine()}, {cores}, torch {torch.__version__}"
