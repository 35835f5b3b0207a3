"""Replays functions from CUDA graphs, each of which is first held against the plain call."""

import contextlib
import functools
import gc
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from torchedu.errors import summary_of
from torchedu.support.deferred import are_checks_put_off, checks_put_off, settle
from torchedu.support.rehearsal import Rehearsal

Result = TypeVar("Result")

_MOST_GRAPHS = 8  # of one function, as each holds its own memory


def captured(function: Callable[..., Result]) -> Callable[..., Result]:
    """Replay `function` from a CUDA graph, which launches all of its operations at once.

    On a CPU this only calls it. On a GPU the first call is a plain one. The second makes the graph and holds
    it against a plain call, and later ones replay it. Each has the effect of one call on tensors, such as
    an optimiser's, and on random numbers. A replay runs no Python, so it keeps the Python numbers and the
    branches of the second call, and sees only those tensors of yours that you change in place.

    Args:
        function: it may not read the device or upload to it. It needs no arguments. Any tensors that it is
            given are copied, without their gradients, and each shape or other value has its own graph.

    Returns:
        A function with the same results. On a GPU, their tensors are copies that have no gradient.

    Warns:
        RuntimeWarning: once, if the graph cannot be made or is wrong. `function` is then called as it is.

    Examples:
        >>> weights = torch.ones(2, requires_grad=True)
        >>> gradient = torchedu.captured(lambda: torch.autograd.grad(weights.square().sum(), weights)[0])
        >>> gradient()
        tensor([2., 2.])
    """
    return Captured(function)


class Captured:
    """`judged` gives the part of a result in which a graph has to agree with the plain call."""

    def __init__(
        self, function: Callable[..., Any], judged: Callable[[Any], Any] = lambda result: result
    ) -> None:
        self._function, self._judged, self._is_plain = function, judged, False
        self._graphs: list[tuple[Any, _Graph]] = []

    def __call__(self, *arguments: Any) -> Any:
        # Within another captured function, this one becomes part of that graph.
        if self._is_plain or not torch.cuda.is_initialized() or are_checks_put_off():
            return self._function(*arguments)
        leaves, layout = tree_flatten(arguments)
        if any(x.is_cpu for x in _tensors(leaves)):  # which a graph could not follow
            return self._function(*arguments)
        key = layout, [(x.shape, x.dtype, x.device) if isinstance(x, Tensor) else x for x in leaves]
        graph = next((graph for known, graph in self._graphs if known == key), None)
        if graph is None:
            graph = _Graph(self._function, leaves, layout)
            result, checks = graph.warm_up()
            self._graphs = [*self._graphs[1 - _MOST_GRAPHS :], (key, graph)]
        else:
            graph.take(leaves)
            result, checks = graph.replay() if graph.is_ready else graph.capture(self._judged)
        if graph.is_needless or graph.failure:
            self._is_plain, self._graphs = True, []
        if graph.failure:
            message = (
                f"No CUDA graph can be used here, as {graph.failure}. Going on without one, more slowly."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        settle(checks)
        return tree_map_only(Tensor, lambda x: x.detach().clone() if x.is_cuda else x, result)


class _Graph:
    """A function at one layout of its arguments. Each way of calling gives its result and its checks."""

    def __init__(self, function: Callable[..., Any], leaves: list[Any], layout: Any) -> None:
        with torch.inference_mode(False):  # so that they can be written to in any mode
            self._leaves = [x.detach().clone() if isinstance(x, Tensor) else x for x in leaves]
        self._function, self._layout = function, layout
        self.is_ready, self.is_needless, self.failure = False, False, ""
        self._gpu, self._constants = torch.cuda.current_device(), list[int]()

    def take(self, leaves: list[Any]) -> None:
        for own, given in zip(self._leaves, leaves, strict=True):
            if isinstance(own, Tensor):
                own.detach().copy_(given.detach())

    def warm_up(self) -> Any:
        """Whatever the function makes on first use, such as an optimiser's moments, is made here."""
        with _on(_side_stream(torch.cuda.current_device())):
            return self._call()

    def capture(self, judged: Callable[[Any], Any]) -> Any:
        stream = _side_stream(self._gpu)
        random_state = torch.cuda.get_rng_state(stream.device)
        with _on(stream), Rehearsal() as rehearsal:
            made = self._call()
        gpus = {x.device.index for x in (*rehearsal.inputs, *_tensors(made)) if x.is_cuda}
        # One process's extra calls would put its exchanges out of step with those of the others.
        self.is_needless = not gpus or rehearsal.exchanges
        if self.is_needless or self._gpu not in gpus:
            self._gpu = min(gpus, default=self._gpu)  # the next call rehearses there
            return made
        self.failure = rehearsal.obstacle()
        if self.failure:
            return made
        # Without its autograd graph, whose nodes would be used again, and would remember their streams.
        expected = [x.detach().clone() for x in (*_tensors(judged(made[0])), *rehearsal.written)]
        del made
        # A graph does not keep its inputs alive. Were they freed, it would read rubbish, with no error.
        self._inputs = rehearsal.inputs, rehearsal.survivors()

        def rewind() -> None:
            rehearsal.undo()
            torch.cuda.set_rng_state(random_state, stream.device)

        rewind()
        try:
            self._record(stream)
            found = [*_tensors(judged(self.replay()[0])), *rehearsal.written]
            if len(found) == len(expected) and all(map(_agree, found, expected)):
                self.is_ready = True
                return self._made
            self.failure = "its replay differs from the plain call"
        except Exception as error:
            self.failure = f"capturing it failed ({summary_of(error)})"
            _recover(stream)
        rewind()
        return self._call()

    def replay(self) -> Any:
        self._graph.replay()
        return self._made

    def _record(self, stream: torch.cuda.Stream) -> None:
        self._graph = torch.cuda.CUDAGraph()
        gc.collect()  # an old graph that was freed in the middle of the capture would spoil it
        with _capturing(self._graph, stream):
            self._made = tree_map_only(Tensor, Tensor.detach, self._call())

    def _call(self) -> Any:
        with checks_put_off(self._constants) as checks, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This instance was constructed with capturable=True")
            return self._function(*tree_unflatten(self._leaves, self._layout)), checks


@functools.cache
def _side_stream(gpu: int) -> torch.cuda.Stream:
    """A graph cannot be captured on the default stream, and has to be warmed up on its own one."""
    return torch.cuda.Stream(gpu)


@contextlib.contextmanager
def _on(stream: torch.cuda.Stream) -> Iterator[None]:
    usual = torch.cuda.current_stream(stream.device)
    stream.wait_stream(usual)
    try:
        with torch.cuda.stream(stream):
            yield
    finally:
        usual.wait_stream(stream)


@contextlib.contextmanager
def _capturing(graph: torch.cuda.CUDAGraph, stream: torch.cuda.Stream) -> Iterator[None]:
    # A capture that fails does not leave its stream, so that is entered here too.
    with _on(stream), torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
        yield


def _recover(stream: torch.cuda.Stream) -> None:
    """After a failed capture, PyTorch may refuse to draw random numbers until another one has ended well."""
    with contextlib.suppress(RuntimeError), _capturing(torch.cuda.CUDAGraph(), stream):
        torch.zeros(1, device=stream.device)


def _tensors(nested: Any) -> list[Tensor]:
    return [x for x in tree_leaves(nested) if isinstance(x, Tensor)]


def _agree(found: Tensor, expected: Tensor) -> bool:
    """A GPU adds in no fixed order, and rounding can tip a family's choice, so a few numbers may differ."""
    if found.shape != expected.shape:
        return False
    found, expected = found.detach().double(), expected.double()
    typical = expected.nan_to_num(0, 0, 0).abs().mean()
    is_close = (found - expected).abs() <= 1e-3 * (expected.abs() + typical)
    is_same = (found == expected) | (found.isnan() & expected.isnan())
    return int((~(is_close | is_same)).sum()) <= found.numel() / 10
