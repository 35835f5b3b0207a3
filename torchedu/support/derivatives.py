"""Keeps derivatives right in every mode: reverse, forward and under `torch.func`.

Two tools live here. `on_values` runs code that must branch on numbers, such as a solver or a check, outside
all differentiation. A tripwire is a tensor of zeros that is added to a result: it changes no value, but it
raises or warns if someone asks for a derivative that the result does not really have.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils.module_tracker import ModuleTracker

from torchedu.errors import GradientWarning
from torchedu.support.batching import map_tensors, tensors_in, with_tensors

Result = TypeVar("Result")

_TRACKER = ModuleTracker()  # never entered, so it sets no hook


def is_tracked(rows: Any) -> bool:
    """Whether a derivative of any kind could be asked of the tensors in `rows`."""
    tensors = tensors_in(rows)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return not torch.compiler.is_compiling() and is_transformed(tensors)


def is_in_backward_pass() -> bool:
    return not torch.compiler.is_compiling() and _TRACKER.is_bw


def is_transformed(tensors: list[Tensor]) -> bool:
    """Whether forward mode or `torch.func` is at work on any of them. Neither pays heed to `no_grad`."""
    return _are_wrapped(tensors) or any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def _are_wrapped(tensors: list[Tensor]) -> bool:
    """Whether `torch.func` has wrapped any of them. A wrapper has no storage of its own."""
    try:
        for tensor in tensors:
            tensor.untyped_storage()
    except NotImplementedError:
        return True
    return False


def on_values(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` on the plain numbers in `arguments`, so that it may branch on them.

    Every tensor in the arguments and the result has the batch as its first dimension. Under `vmap`, the
    mapped dimension joins that batch for the call. The result, which may be None, has no derivative.
    """
    arguments = tuple(map_tensors(Tensor.detach, argument) for argument in arguments)
    tensors = tensors_in(arguments)
    if torch.compiler.is_compiling() or not _are_wrapped(tensors):
        return function(*arguments)
    results = []

    # A custom function takes and gives only a flat list of tensors, so the nesting is kept on the side.
    def flat(*plain: Tensor) -> tuple[Tensor, ...]:
        results.append(function(*with_tensors(arguments, plain)))
        return tuple(tensor.clone() for tensor in tensors_in(results[0]))

    outputs = _OnValues.apply(flat, *tensors)
    return with_tensors(results[0], outputs)


def holds_anywhere(flags: Tensor) -> bool:
    """Whether any of `flags` [B, ...] is true. Under `vmap`, that is in any of the mapped calls."""
    found = []
    on_values(lambda plain: found.append(bool(plain.any())), flags)
    return found[0]


class _OnValues(torch.autograd.Function):
    """Takes tensors out of `torch.func`'s wrappers. A dimension that `vmap` adds joins the batch."""

    @staticmethod
    def forward(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
        return function(*tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        context.mark_non_differentiable(*output)
        context.outputs = len(output)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> tuple[None, ...]:
        return (None,) * context.outputs

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, *tensors: Tensor) -> tuple[tuple[Tensor, ...], int]:
        stacked = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[1:], strict=True)
        )
        outputs = _OnValues.apply(function, *(tensor.flatten(0, 1) for tensor in stacked))
        return tuple(output.unflatten(0, (info.batch_size, -1)) for output in outputs), 0


def refused_beyond(order: int, tensor: Tensor, message: str) -> Tensor:
    """Zeros like `tensor`, whose derivatives in it are zero up to `order` and an error from there."""

    def refuse() -> None:
        raise RuntimeError(message)

    return _tripwire(tensor, order, refuse)


def warns_if_differentiated(tensor: Tensor, message: str) -> Tensor:
    """Zeros like `tensor`, whose derivative in it is zero and comes with a `GradientWarning`."""
    return _tripwire(tensor, 0, lambda: warnings.warn(message, GradientWarning, stacklevel=2))


def _tripwire(tensor: Tensor, order: int, alarm: Callable[[], None]) -> Tensor:
    return (
        torch.zeros_like(tensor) if torch.compiler.is_compiling() else _Tripwire.apply(tensor, order, alarm)
    )


class _Tripwire(torch.autograd.Function):
    """The function that is zero everywhere.

    Its derivative is another tripwire with one order less, and the derivative of the last sounds the alarm.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, order: int, alarm: Callable[[], None]) -> Tensor:
        return torch.zeros_like(tensor)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        tensor, context.order, context.alarm = inputs
        context.save_for_backward(tensor)
        context.save_for_forward(tensor)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, None, None]:
        if context.order > 0 and not is_tracked(context.saved_tensors):
            return None, None, None  # nothing will differentiate this derivative
        return gradients[0] * _Tripwire.slope(context), None, None

    @staticmethod
    def jvp(context: Any, *tangents: Tensor) -> Tensor:
        if not _are_wrapped(list(context.saved_tensors)):
            return tangents[0] * _Tripwire.slope(context)
        # PyTorch switches forward mode off in here, which would hide the next tripwire from an outer jacfwd.
        # Leaving inference mode switches every kind of differentiation on.
        with torch.inference_mode(False):
            return tangents[0] * _Tripwire.slope(
                context, forward_ad.unpack_dual(context.saved_tensors[0]).primal
            )

    @staticmethod
    def slope(context: Any, tensor: Tensor | None = None) -> Tensor:
        tensor = context.saved_tensors[0] if tensor is None else tensor
        if context.order == 0:
            context.alarm()
            return torch.zeros_like(tensor)
        return _Tripwire.apply(tensor, context.order - 1, context.alarm)
