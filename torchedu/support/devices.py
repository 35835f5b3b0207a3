"""Devices by name, and the precision that the model needs on them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from torchedu.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class OutOfMemory(InputError, torch.OutOfMemoryError):
    """PyTorch's error, with a message that names the size to lower."""

    @classmethod
    def lower(cls, size: str) -> "OutOfMemory":
        return cls(f"The GPU ran out of memory. Lower {size}.")


def resolve_device(device: str | torch.device) -> torch.device:
    """The device that a name stands for; "auto" is a GPU if there is one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        resolved = torch.device(device)
    except RuntimeError:
        raise InputError(f"Unknown device '{device}'. Use auto, cpu, cuda or cuda:N.") from None
    if resolved.type not in ("cpu", "cuda", "meta"):
        raise InputError(f"Device '{device}' is not supported. Use auto, cpu, cuda or cuda:N.")
    if resolved.type == "cuda":
        gpus = torch.cuda.device_count()
        if (resolved.index or 0) >= gpus:
            raise InputError(
                f"Device '{device}' is not available: PyTorch sees {gpus or 'no'} GPUs. Use cpu."
            )
        return torch.device("cuda", torch.cuda.current_device() if resolved.index is None else resolved.index)
    return resolved


def at_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` outside the caller's autocast, which is meant for networks and not for markets."""

    @functools.wraps(function)
    def shielded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                with torch.autocast(kind, enabled=False):
                    return shielded(*arguments, **options)
        return function(*arguments, **options)

    return shielded


def exact_product(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """`first @ second` for counts. In float64, neither TF32, autocast nor the batch's size can round it."""
    return (first.double() @ second.double()).to(first.dtype)
