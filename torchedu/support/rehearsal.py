"""Watches one call of a function, to learn what a CUDA graph of it would depend on and would change."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten


class Rehearsal(TorchDispatchMode):
    """It sees the operations of this thread and of its backward passes, and changes none of them."""

    def __init__(self, can_undo: bool = True) -> None:
        super().__init__()
        self.exchanges = False  # with other processes
        self._can_undo, self._mixing = can_undo, ""
        self._made: set[int] = set()
        self._inputs: dict[int, Tensor] = {}
        self._written: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}
        self._crossing: list[tuple[Any, Tensor]] = []

    @property
    def inputs(self) -> list[Tensor]:
        """A tensor for each piece of memory that the call used and did not make."""
        return list(self._inputs.values())

    @property
    def written(self) -> list[Tensor]:
        """What it changed of those."""
        return [tensor for tensor, _ in self._written.values()]

    def undo(self) -> None:
        for tensor, before in reversed(self._written.values()):
            tensor.detach().copy_(before)

    def obstacle(self) -> str:
        """Why no graph could do what the call did, if so. A capture that fails is hard to recover from."""
        if operation := next((operation for operation, x in self._crossing if x.is_cuda), self._mixing):
            return f"the function reads the device or uploads to it ({operation})"
        return "the function changes a tensor on the CPU" if any(x.is_cpu for x in self.written) else ""

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given, is_literal = tensors_among((args, kwargs)), operation is aten.lift_fresh.default
        for tensor in given:
            if _memory(tensor) not in self._made and not is_literal:
                self._inputs.setdefault(_memory(tensor), tensor)
        if self._can_undo and operation._schema.is_mutable and torch.Tag.inplace_view not in operation.tags:
            self._save_targets(operation, args, kwargs)
        result = operation(*args, **kwargs)
        results = tensors_among(result)
        self._made |= set(map(_memory, results)) - self._inputs.keys()

        self.exchanges |= operation.namespace == "c10d"
        if is_literal or _reads_values(operation, given):
            self._crossing += [(operation, tensor) for tensor in given]
        is_copy = operation in (aten.copy_.default, aten._to_copy.default)
        if len({x.device for x in (*given, *results) if x.ndim or is_copy}) > 1:
            self._mixing = str(operation)
        return result

    def _save_targets(self, operation: Any, args: Any, kwargs: Any) -> None:
        for index, argument in enumerate(operation._schema.arguments):
            if argument.alias_info and argument.alias_info.is_write:
                for x in tensors_among(args[index] if index < len(args) else kwargs.get(argument.name)):
                    view = _memory(x), x.storage_offset(), x.shape, x.stride()
                    if _memory(x) in self._inputs and view not in self._written:
                        self._written[view] = x, x.detach().clone()


def tensors_among(nested: Any) -> list[Tensor]:
    return [x for x in tree_leaves(nested) if isinstance(x, Tensor)]


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _reads_values(operation: Any, given: list[Tensor]) -> bool:
    if operation is aten.index.Tensor:  # whose shape depends on values only under a mask
        return any(index.dtype == torch.bool for index in given[1:])
    tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    return operation is aten._linalg_check_errors.default or not tags.isdisjoint(operation.tags)
