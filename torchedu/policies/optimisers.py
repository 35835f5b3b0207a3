"""Optimisers whose steps a CUDA graph can replay."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn


def adam(parameters: Iterable[nn.Parameter], device: torch.device, **options: Any) -> torch.optim.Adam:
    on_gpu: Any = {"fused": True, "capturable": True} if device.type == "cuda" else {}
    return torch.optim.Adam(parameters, **options | on_gpu)


def set_rate(group: dict[str, Any], rate: float) -> None:
    """Of an optimiser's group. One that can be captured keeps it in a tensor, as a graph freezes a number."""
    if isinstance(group["lr"], torch.Tensor):
        group["lr"].fill_(rate)
    elif group.get("capturable"):
        group["lr"] = torch.full((), rate, dtype=torch.float32, device=group["params"][0].device)
    else:
        group["lr"] = rate
