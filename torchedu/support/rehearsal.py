"""Watches one call of a function, to learn what a CUDA graph of it would depend on and would change."""

import functools
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten


class Rehearsal(TorchDispatchMode):
    """It sees the operations of this thread and of its backward passes, and changes none of them."""

    def __init__(self) -> None:
        super().__init__()
        self.exchanges = False  # with other processes
        self._mixing = ""
        self._made = weakref.WeakValueDictionary[int, torch.UntypedStorage]()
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

    def survivors(self) -> list[torch.UntypedStorage]:
        """What it made that is still held, and that the next call may therefore use."""
        return list(self._made.values())

    def undo(self) -> None:
        for tensor, before in reversed(self._written.values()):
            tensor.detach().copy_(before)

    def obstacle(self) -> str:
        """Why no graph could do what the call did, if so. A capture that fails is hard to recover from."""
        if operation := next((operation for operation, x in self._crossing if x.is_cuda), self._mixing):
            return f"the function reads the device or uploads to it ({operation})"
        return "the function changes a tensor on the CPU" if any(x.is_cpu for x in self.written) else ""

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, kind = kwargs or {}, _kind_of(operation)
        given = _flat((*args, *kwargs.values()))
        for tensor in () if kind.is_literal else given:
            if (memory := _memory(tensor)) not in self._made:
                self._inputs.setdefault(memory, tensor)
        for index, name in kind.targets:
            for x in _flat([args[index] if index < len(args) else kwargs.get(name)]):
                view = _memory(x), x.storage_offset(), x.shape, x.stride()
                if _memory(x) in self._inputs and view not in self._written:
                    self._written[view] = x, x.detach().clone()
        result = operation(*args, **kwargs)
        results = _flat([result])
        for tensor in results:
            if (memory := _memory(tensor)) not in self._inputs:
                self._made[memory] = tensor.untyped_storage()

        self.exchanges |= operation.namespace == "c10d"
        is_masked = operation is aten.index.Tensor and any(index.dtype == torch.bool for index in given[1:])
        if kind.is_literal or kind.reads or is_masked:
            self._crossing += [(operation, tensor) for tensor in given]
        if len({x.device for x in given + results if kind.is_copy or x.ndim}) > 1:
            self._mixing = str(operation)
        return result


class _Kind(NamedTuple):
    targets: list[tuple[int, str]]  # the arguments whose values it changes
    reads: bool  # values, on the host
    is_literal: bool  # it stands for `torch.tensor`
    is_copy: bool


@functools.cache
def _kind_of(operation: Any) -> _Kind:
    arguments = () if torch.Tag.inplace_view in operation.tags else operation._schema.arguments
    depends_on_values = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*operation.tags}
    return _Kind(
        targets=[(i, x.name) for i, x in enumerate(arguments) if x.alias_info and x.alias_info.is_write],
        reads=operation is aten._linalg_check_errors.default
        or (bool(depends_on_values) and operation is not aten.index.Tensor),
        is_literal=operation is aten.lift_fresh.default,
        is_copy=operation in (aten.copy_.default, aten._to_copy.default),
    )


def _flat(values: Iterable[Any]) -> list[Tensor]:
    """The tensors among an operation's arguments, which nest once at most."""
    lists = (x if isinstance(x, list | tuple) else (x,) for x in values)
    return [x for each in lists for x in each if isinstance(x, Tensor)]


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata
