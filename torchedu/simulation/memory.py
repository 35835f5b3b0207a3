"""Estimates a batch's memory, so that one that cannot fit is refused before anything is allocated."""

import math
import os
import sys
from pathlib import Path

import torch

from torchedu.errors import InputError
from torchedu.simulation.model import Model

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def table_cells(model: Model) -> int:
    """Communities x groups of equal tastes: the size of one region's largest tensors."""
    groups = model.num_incomes * (len(model.education) + 1)
    if model.choice is not None:  # about half as many tensors have a column for each school
        by_income = model.choice.dearer is not None or model.blocks.attendance
        groups += model.num_schools * len(model.education) * (model.num_incomes if by_income else 1) // 2
    return model.num_communities * groups


def sampled_bytes(model: Model) -> int:
    """The peak for one sampled region: households, types x communities, and the solver's Hessians."""
    floats = 10 * table_cells(model) + 6 * model.num_communities**2
    return 150 * sum(model.scenario.region.capacity) + floats * model.dtype.itemsize


def gradient_bytes(model: Model, years: int) -> int:
    """What backpropagation keeps for so many years of one relaxed region."""
    return 30 * table_cells(model) * years * model.dtype.itemsize


def rows_within(budget: float, bytes_per_row: int, most: int) -> int:
    """As many rows as fit `budget` bytes, between 1 and `most`."""
    return max(min(int(budget // bytes_per_row), most), 1)


def for_a_gradient(device: torch.device) -> float:
    """The bytes that a planner may keep for one. A GPU has a graph, with its own memory, for each window."""
    return max(device_bytes(device) / 16, 6e8) if device.type == "cuda" else 6e8


def device_bytes(device: torch.device) -> float:
    """A device's memory, or what a limit leaves this process; infinite if the system does not tell."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if sys.platform == "win32":
        return math.inf
    import resource  # Windows has none

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), *map(_first_number, _CONTAINER_LIMITS)]
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(addresses - page * (_first_number("/proc/self/statm") or 0))  # less what is mapped
    return min(limit for limit in limits if limit is not None)


def _first_number(path: str) -> int | None:
    try:
        return int(Path(path).read_text(encoding="ascii").split()[0])
    except (OSError, ValueError):  # no such file, or "max"
        return None


def require_memory(model: Model, needed: int, what: str) -> None:
    if needed > (total := device_bytes(model.device)):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and this process can have "
            f"{total / 1e9:,.1f} GB. Use fewer environments, a shorter horizon or a smaller region."
        )
