"""Tools for named tuples of tensors whose first dimension is the batch."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

Rows = TypeVar("Rows")
Given = TypeVar("Given")

# Off the CPU, a host read stalls the device, so a loop runs this many rounds between checks.
ROUNDS_BETWEEN_CHECKS = 6  # enough for most markets and draws, so that each loop reads a GPU once


def map_tensors(function: Callable[..., Any], first: Rows, *others: Rows) -> Rows:
    """Apply `function` to the matching tensors of nested named tuples and dicts."""
    if isinstance(first, tuple):
        if others:
            fields = [map_tensors(function, *parts) for parts in zip(first, *others, strict=True)]
        else:
            fields = [function(x) if type(x) is Tensor else map_tensors(function, x) for x in first]
        return tuple(fields) if type(first) is tuple else type(first)(*fields)  # type: ignore[return-value]
    if isinstance(first, dict):
        dicts: list[Any] = [first, *others]
        return type(first)({key: map_tensors(function, *(each[key] for each in dicts)) for key in first})
    return first if first is None else function(first, *others)


def tensors_in(rows: Any) -> list[Tensor]:
    """The tensors of nested tuples and dicts, in the order in which `map_tensors` visits them."""
    if isinstance(rows, tuple | dict):
        return [t for part in (rows.values() if isinstance(rows, dict) else rows) for t in tensors_in(part)]
    return [] if rows is None else [rows]


def named_tensors(rows: Any, path: str = "") -> dict[str, Tensor]:
    """The same for named tuples and dicts, under names such as "schools.quality"."""
    if not isinstance(rows, tuple | dict):
        return {} if rows is None else {path[1:]: rows}
    parts = rows if isinstance(rows, dict) else rows._asdict()  # type: ignore[attr-defined]
    return {name: x for key in parts for name, x in named_tensors(parts[key], f"{path}.{key}").items()}


def with_tensors(like: Rows, tensors: Iterable[Tensor]) -> Rows:
    """The inverse of `tensors_in`."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), like)


def choose_rows(mask: Tensor, chosen: Rows, otherwise: Rows) -> Rows:
    """The rows of `chosen` where `mask` [B] holds, and of `otherwise` elsewhere."""

    def choose(first: Tensor, second: Tensor) -> Tensor:
        return (
            first if first is second else torch.where(mask.view(-1, *[1] * (first.ndim - 1)), first, second)
        )

    return map_tensors(choose, chosen, otherwise)


def take_rows(rows: Rows, index: Tensor) -> Rows:
    return map_tensors(lambda tensor: tensor.index_select(0, index), rows)


def put_rows(rows: Rows, index: Tensor, replacement: Rows) -> Rows:
    return map_tensors(lambda tensor, new: tensor.index_copy(0, index, new), rows, replacement)


def reads_are_free(tensor: Tensor) -> bool:
    """Whether code may branch on the values of `tensor`, and size tensors by them, to skip work."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def indicator(comparison: Callable[..., Tensor], values: Tensor, other: Tensor | int) -> Tensor:
    """A comparison as 0 or 1 in the type of `values`, which a CPU does ten times as fast as booleans."""
    return comparison(values.clone(), other)


def true_positions(mask: Tensor, width: int) -> Tensor:
    """The first `width` columns where `mask` [B, N] is one, in order, as [B, width]. N pads a short row."""
    rank = mask.cumsum(1, dtype=torch.int32).mul_(mask).clamp_max_(width + 1).long()
    columns = torch.arange(mask.shape[1], device=mask.device).expand_as(rank)
    positions = rank.new_full((len(mask), width + 2), mask.shape[1])
    return positions.scatter_(1, rank, columns)[:, 1:-1]


def repeat_until_done(
    advance: Callable[[Given, Rows], Rows],
    is_done: Callable[[Given, Rows], Tensor],
    given: Given,
    state: Rows,
    max_rounds: int,
) -> Rows:
    """Apply `advance(given, state)` until `is_done` [B] holds in every row, or `max_rounds` times.

    `advance` must leave a row that is done as it is. The loop may then run it more often than needed, and
    each of the three ways of looping below gives the same result.
    """
    if torch.compiler.is_compiling():
        return _repeat_in_graph(advance, is_done, given, state, max_rounds)
    if reads_are_free(tensors_in(state)[0]):
        return _repeat_on_unfinished_rows(advance, is_done, given, state, max_rounds)
    for round_ in range(1, max_rounds + 1):
        state = advance(given, state)
        if round_ % ROUNDS_BETWEEN_CHECKS == 0 and is_done(given, state).all():
            break
    return state


def _repeat_on_unfinished_rows(advance: Any, is_done: Any, given: Any, state: Any, max_rounds: int) -> Any:
    """Checks after every round. Once enough rows are done to be worth a copy, it carries on without them."""
    for rounds_left in range(max_rounds - 1, -1, -1):
        done = is_done(given, state)
        finished = int(done.count_nonzero())
        if finished == len(done):
            break
        if finished >= 0.3 * len(done):
            unfinished = (~done).nonzero()[:, 0]
            given, rest = take_rows((given, state), unfinished)
            rest = _repeat_on_unfinished_rows(advance, is_done, given, advance(given, rest), rounds_left)
            return put_rows(state, unfinished, rest)
        state = advance(given, state)
    return state


def _repeat_in_graph(advance: Any, is_done: Any, given: Any, state: Any, max_rounds: int) -> Any:
    """For `clear_market` in a user's `torch.compile`, which cannot follow a loop of unknown length."""

    def fresh(rows: Any) -> tuple[Tensor, ...]:
        # while_loop wants one layout throughout, and no output that aliases an input.
        return tuple(tensor.clone(memory_format=torch.contiguous_format) for tensor in rows)

    def unfinished(round_: Tensor, *fields: Tensor) -> Tensor:
        return (round_ < max_rounds) & ~is_done(given, type(state)(*fields)).all()

    def body(round_: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
        return (round_ + 1, *fresh(advance(given, type(state)(*fields))))

    given = map_tensors(torch.clone, given)
    start = torch.zeros((), dtype=torch.long, device=state[0].device)
    return type(state)(*torch.while_loop(unfinished, body, (start, *fresh(state)))[1:])
