"""What the benchmarks share: fresh processes, their peak memory, and the machine's description."""

import multiprocessing
import os
import platform
import resource
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch


def in_fresh_processes(
    function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], jobs: int = 1
) -> list[Any]:
    """`function(*task)` for each task in a process of its own, so that peak memory is the task's."""
    context, threads = multiprocessing.get_context("spawn"), max(torch.get_num_threads() // jobs, 1)
    with ProcessPoolExecutor(jobs, context, torch.set_num_threads, (threads,), max_tasks_per_child=1) as pool:
        return [future.result() for future in [pool.submit(function, *task) for task in tasks]]


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    if os.path.exists("/proc/self/status"):  # on Linux, ru_maxrss also counts what the parent held
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def machine() -> str:
    cores = f"{os.cpu_count()} cores, {torch.get_num_threads()} threads"
    return f"{platform.machine()}, {cores}, torch {torch.__version__}"
