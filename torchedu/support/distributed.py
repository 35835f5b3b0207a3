"""What several processes under `torchrun` need of each other. In one process, each call is trivial."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchedu.errors import InputError
from torchedu.support.devices import resolve_device

Value = TypeVar("Value")

_working_alone = False


@contextlib.contextmanager
def process_group(device: str | torch.device = "auto") -> Iterator[torch.device]:
    """A context that joins the other processes, if `torchrun` started this one.

    Args:
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.

    Yields:
        This process's device.

    Raises:
        InputError: if there are more processes than GPUs.
    """
    resolved = resolve_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or dist.is_initialized():
        yield resolved
        return
    if resolved.type == "cuda":
        ranks, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
        if ranks > gpus:
            raise InputError(
                f"torchrun started {ranks} processes here, but there are {gpus} GPUs. Start fewer, or use "
                "cpu."
            )
        resolved = resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
        torch.cuda.set_device(resolved)
    # A rank that has finished its trials waits for the slowest. torchrun itself notices one that dies.
    dist.init_process_group("nccl" if resolved.type == "cuda" else "gloo", timeout=timedelta(days=1))
    try:
        yield resolved
    finally:
        dist.destroy_process_group()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Inside, this process acts as if it were the only one, for work that has been shared out."""
    global _working_alone
    before, _working_alone = _working_alone, True
    try:
        yield
    finally:
        _working_alone = before


def world_size() -> int:
    return (
        dist.get_world_size() if dist.is_available() and dist.is_initialized() and not _working_alone else 1
    )


def has_a_gpu_each() -> bool:
    """Whether this is one of several processes that `process_group` has given a GPU each."""
    return dist.is_available() and dist.is_initialized() and dist.get_backend() == "nccl"


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def is_leader() -> bool:
    """Tell the first process, which prints and writes files, from the others.

    Returns:
        True in the first process of a `process_group`, and in a process that is in none.
    """
    return rank() == 0


def my_share(count: int) -> range:
    """This process's run of the numbers below `count`."""
    return range(count * rank() // world_size(), count * (rank() + 1) // world_size())


def gather(value: Value) -> list[Value]:
    """Every process's `value`, in rank order."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def on_leader(function: Callable[[], Value]) -> Value:
    """Call `function` in the first process only. All get its result, or its `InputError`."""
    result: Any = None
    if is_leader():
        try:
            result = function()
        except InputError as error:
            result = error
    result = gather(result)[0]
    if isinstance(result, InputError):
        raise result
    return result


def average_(tensors: Sequence[torch.Tensor]) -> None:
    """Replace each tensor by its mean over the processes, in one exchange."""
    if world_size() > 1:
        joined = torch.cat([tensor.flatten() for tensor in tensors])
        dist.all_reduce(joined)
        for tensor, total in zip(tensors, joined.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(total.view_as(tensor) / world_size())
