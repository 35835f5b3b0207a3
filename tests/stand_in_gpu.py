"""A stand-in for a GPU, on a CPU build of PyTorch.

The numbers stay on the CPU. Memory that was sent to "cuda" is marked, and so is all that is computed from it.
What CUDA refuses is an error, and each wait for the host is counted.

A CUDA graph is a recording of operations, backward passes included, which is replayed on the same memory. As
on a GPU, a capture changes nothing and may not wait for the host, and a replay runs none of the user's code.
The kernels run in Triton's interpreter, or else the tensor code stands in for them, which is far quicker.
"""

import contextlib
import types
from unittest import mock

import pytest
import torch
import torch._dynamo
import torchrl.collectors
import torchrl.objectives  # noqa: F401  (these look for a GPU as they load)
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchedu.support.randomness  # noqa: F401  (its generator is to build on the real one)
from torchedu.market import adjoint
from torchedu.market.implicit import solve, solve_in_float64
from torchedu.simulation.engines import selection
from torchedu.simulation.engines.tensor import TensorEngine

kernels = pytest.importorskip("torchedu.simulation.engines.kernels.engine")  # Triton is for Linux
CUDA = torch.device("cuda", 0)
_SHOWN = {"device": CUDA, "is_cuda": True, "is_cpu": False}
_READS = {"item", "__bool__", "__int__", "__float__", "__index__", "tolist", "numpy", "nonzero", "unique"}
_READS |= {"equal", "allclose", "bincount"}
_FROM_LISTS = "tensor", "as_tensor", "new_tensor"
# These look only at the shape of their other tensors, or copy from them.
_FOLLOW_THE_FIRST = ["copy_", "expand_as", "view_as", "reshape_as", "__set__", "module_load", "is_same_size"]
_UNWATCHED = {"device", "_parse_to", "backward", "_has_compatible_shallow_copy_type", "_foreach_copy_"}


def _memory(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _tensors(nested):
    return [x for x in tree_leaves(nested) if isinstance(x, torch.Tensor)]


def _is_there(tensor):
    return not torch._is_zerotensor(tensor) and hasattr(_memory(tensor), "is_on_the_stand_in")


def _send(nested):
    for tensor in _tensors(nested):
        _memory(tensor).is_on_the_stand_in = True
    return nested


class StandIn(TorchFunctionMode):
    reads = uploads = replays = captures = 0
    recording = None

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = function.__name__, dict(options or {})
        if name in _UNWATCHED:
            return function(*arguments, **options)
        given = _tensors((arguments, options))
        there = [_is_there(tensor) for tensor in given]
        if name == "grad" and any(there):
            return _send(function(*arguments, **options))
        if name == "__get__":
            field = function.__self__.__name__
            if there[0] and field in _SHOWN:
                return _SHOWN[field]
            return _send(function(*arguments)) if there[0] else function(*arguments)
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *arguments, **options)
        is_on_gpu = any(there)
        if options.get("device") is not None:
            is_on_gpu, options["device"] = torch.device(options["device"]).type == "cuda", "cpu"
            if name == "as_tensor" and there and there[0] != is_on_gpu:
                arguments = arguments[0].clone(), *arguments[1:]
        elif name in _FOLLOW_THE_FIRST or name == "new_tensor":
            is_on_gpu = there[0]
        elif name in ("__getitem__", "__setitem__") and there[0]:  # an index may be on the host
            self.reads += any(index.dtype == torch.bool for index in _tensors([arguments[1]]))
        elif is_on_gpu and any(x.ndim and not is_there for x, is_there in zip(given, there, strict=True)):
            raise RuntimeError(f"{name} was given tensors on both the GPU and the CPU")
        if is_on_gpu and name in ("numpy", "__array__") and not options.get("force"):
            raise TypeError("a tensor on the GPU cannot become a NumPy array")
        self.reads += is_on_gpu and name in _READS
        self.uploads += is_on_gpu and name in _FROM_LISTS and len(given) == (name == "new_tensor")
        result = function(*arguments, **options)
        on_host = [_memory(x) for x, is_there in zip(given, there, strict=True) if not is_there]
        _send([x for x in _tensors(result) if is_on_gpu and not any(_memory(x) is m for m in on_host)])
        return result

    def _moved(self, name, tensor, *targets, copy=False, **options):
        was_there, dtype = _is_there(tensor), options.get("dtype")
        goes_there = was_there if name == "to" else name == "cuda"
        for target in (*targets, options.get("device")):
            if isinstance(target, torch.Tensor):
                goes_there, dtype = _is_there(target), target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif isinstance(target, str | torch.device):
                goes_there = torch.device(target).type == "cuda"
        self.reads, self.uploads = (
            self.reads + (was_there > goes_there),
            self.uploads + (goes_there > was_there),
        )
        moved = tensor.to(dtype or tensor.dtype, copy=copy or goes_there != was_there)
        return _send(moved) if goes_there else moved


class _AnyGenerator(torch.Generator):
    def __new__(cls, device=None):
        return super().__new__(cls)


@contextlib.contextmanager
def _unwatched():
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction(), torch.no_grad():
        yield


class _Graph(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu, self.steps, self.before = gpu, [], []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options, name = options or {}, function.overloadpacket.__name__
        is_masked = name.startswith("index") and any(x.dtype == torch.bool for x in _tensors(arguments[1:2]))
        is_upload = name == "lift_fresh" and arguments[0].ndim
        self.gpu.reads += name in ("_local_scalar_dense", "nonzero", "masked_select", "equal") or is_masked
        self.gpu.uploads += bool(is_upload)
        if function._schema.is_mutable:
            self.before += [(_memory(x), _memory(x).clone()) for x in _tensors((arguments, options))]
        given = tree_map_only(torch.Tensor, torch.Tensor.detach, (arguments, options))
        result = function(*arguments, **options)
        is_idle = function.is_view or torch.Tag.inplace_view in function.tags or "empty" in name
        if not is_idle and function.namespace != "profiler":
            self.add(function, *given, result)
        return result

    def add(self, function, arguments, options, result):
        given = {_memory(x)._cdata for x in _tensors((arguments, options))}
        made = [None if _memory(x)._cdata in given else x.detach() for x in _tensors(result)]
        self.steps.append((function, arguments, options, made))

    @contextlib.contextmanager
    def capturing(self, **_):
        gpu, random_state = self.gpu, torch.get_rng_state()
        waits, gpu.recording, gpu.captures = gpu.reads + gpu.uploads, self, gpu.captures + 1
        try:
            with self:
                yield
        finally:
            gpu.recording = None
            with _unwatched():
                torch.set_rng_state(random_state)
                for memory, before in reversed(self.before):
                    memory.copy_(before)
                for x in _tensors([made for *_, made in self.steps]):
                    x.untyped_storage().fill_(255)
        if gpu.reads + gpu.uploads > waits:
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")

    def replay(self):
        self.gpu.replays += 1
        with torch.inference_mode(), _unwatched():
            for function, arguments, options, made in self.steps:
                for kept, new in zip(made, _tensors(function(*arguments, **options)), strict=True):
                    if kept is not None:
                        kept.copy_(new)


def _as_one_kernel(gpu, function):
    """What `function` does inside is not seen."""

    def launch(*arguments):
        with _unwatched():
            result = function(*arguments)
            if gpu.recording:
                gpu.recording.add(function, arguments, {}, result)
        return tree_map_only(torch.Tensor, torch.clone, _send(result))

    return launch


def _on_tensors(market, start, tolerance, in_float64=True):
    return (solve_in_float64 if in_float64 else solve)(market, start, "newton", tolerance)


def _quick_kernels(gpu):
    def sort(engine, p, state, tastes):
        on_tensors = _as_one_kernel(gpu, lambda *given: TensorEngine._sort(engine, *given))
        return on_tensors(p, state, tastes)

    def clear_table(market, start, tolerance, in_float64=True):
        return _as_one_kernel(gpu, _on_tensors)(market, start, tolerance, in_float64)

    def backward(market, solution, *gradients):
        choices, wanted = market.choosers.choices(solution.prices), adjoint.table_market(7 * [True])
        return adjoint._backward(market, solution, choices, wanted, *gradients)

    destinations = _as_one_kernel(gpu, lambda table, prices: table.destinations(table.choices(prices)))
    passes = kernels.PASSES._replace(destinations=destinations, backward=_as_one_kernel(gpu, backward))
    return [
        mock.patch.multiple(kernels.KernelEngine, _sort=sort, _age=TensorEngine._age),
        mock.patch.multiple(kernels, clear_table=clear_table, PASSES=passes),
    ]


def _on_the_stand_in(group):
    """Optimisers group tensors by device in C++, which would say that all are on the CPU."""

    def grouped(tensors, *others, **options):
        found = group(tensors, *others, **options)
        return {(CUDA if _is_there(tensors[0][0]) else key[0], key[1]): x for key, x in found.items()}

    return grouped


@contextlib.contextmanager
def stand_in_gpu(interpreted=False):
    gpu, stream = StandIn(), mock.Mock(device=CUDA)
    answers = {"is_available": True, "is_initialized": True, "device_count": 1, "current_device": 0}
    answers |= {
        "is_current_stream_capturing": False,
        "current_stream": stream,
        "stream": contextlib.nullcontext(),
    }
    answers |= {"manual_seed_all": None, "get_device_name": "Stand-in"}
    answers["get_device_properties"] = types.SimpleNamespace(total_memory=16e9)
    functions = {name: mock.Mock(return_value=answer) for name, answer in answers.items()}
    functions |= {
        "get_rng_state": lambda *_: torch.get_rng_state(),
        "set_rng_state": lambda state, *_: torch.set_rng_state(state),
        "synchronize": lambda *_: setattr(gpu, "reads", gpu.reads + 1),
        "Event": lambda **_: mock.Mock(synchronize=torch.cuda.synchronize),
        "CUDAGraph": lambda: _Graph(gpu),
        "graph": lambda graph, **options: graph.capturing(**options),
    }
    grouping = _on_the_stand_in(torch._C._group_tensors_by_device_and_dtype)
    launching = [mock.patch.object(kernels, "launch", _as_one_kernel(gpu, kernels.launch))]
    with contextlib.ExitStack() as stack:
        for context in (
            mock.patch.multiple(torch.cuda, default_generators=[torch.Generator()], **functions),
            mock.patch("torch.backends.cuda.is_built", return_value=True),
            mock.patch("torch.Generator", _AnyGenerator),
            mock.patch("torch.random.fork_rng", return_value=contextlib.nullcontext()),
            mock.patch.object(torch._C, "_group_tensors_by_device_and_dtype", grouping),
            mock.patch("torchedu.support.graphs._side_stream", return_value=stream),
            mock.patch("torchedu.support.graphs.gc"),  # which is slow, and matters only to a real capture
            mock.patch.multiple(selection, _verdicts={}, _TRIAL_ROWS=1, _TRIAL_YEARS=2),
            *(launching if interpreted else _quick_kernels(gpu)),
            gpu,
        ):
            stack.enter_context(context)
        yield gpu
