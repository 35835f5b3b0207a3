"""What can be checked of the GPU path without a GPU, and the checks that need one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchedu
from tests.helpers import SHORT, UNEVEN, build, equal_shares, same
from torchedu.market import assignment, rationing, sampling_by_type
from torchedu.policies import networks, rules
from torchedu.simulation.engines.tensor import TensorEngine
from torchedu.simulation.year import year
from torchedu.support import batching

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
RULES = {
    "government.max_yearly_cut": 0.1,
    "government.access_gap_penalty": 1,
    "government.stability_penalty": 1,
}
LAYOUTS = ["listed", "tabled"]
READS = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "is_nonzero",
    "equal",
    "_linalg_check_errors",
    "unique_dim",
}


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    for module in (batching, assignment, rationing, sampling_by_type):
        monkeypatch.setattr(module, "reads_are_free", lambda tensor: False)


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads, self.on_default_device = 0, []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.reads += function.overloadpacket.__name__ in READS
        if any(isinstance(x, torch.Tensor) and x.is_meta for x in tree_leaves((args, kwargs))):
            self.on_default_device.append(function)
        return function(*args, **(kwargs or {}))


def engine_of(model, layout):
    engine = TensorEngine(model)
    engine.listed = layout == "listed"
    return engine


def second_year():
    model = build({**UNEVEN, **RULES, **SHORT, "market.tolerance": 1e-8}, "contested", torch.float64)
    simulator, action = torchedu.SampledSimulator(model, fused=False), equal_shares(model, 4)
    return model, simulator.step(simulator.reset(4), action)[0], action


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_gpus_path_through_the_tensor_code_gives_the_same_year_with_few_reads(layout, request):
    model, state, action = second_year()
    engine = engine_of(model, layout)
    expected, _ = year(model, engine, state, action)
    request.getfixturevalue("as_on_a_gpu")
    with Watch() as watch:
        following, outcome = year(model, engine, state, action)
    assert same(following.households, expected.households)
    solver_checks = -(-int(outcome.sorting.iterations.max()) // batching.ROUNDS_BETWEEN_CHECKS)
    assert 0 < watch.reads <= solver_checks + 3


def test_no_tensor_is_made_on_the_default_device(as_on_a_gpu):
    model, state, action = second_year()
    policies = [networks.SharedPolicy(model).double(), networks.Schedule(model).double()]
    with torch.device("meta"), Watch() as watch:
        torchedu.Model.build(model.scenario)
        for layout in LAYOUTS:
            torchedu.year_metrics(model, year(model, engine_of(model, layout), state, action)[1])
        policies += [
            rules.RULES[name](model) for name in ("equal", "enrollment", "compensatory", "lookahead")
        ]
        for policy in policies:
            assert policy(torchedu.observe(model, state)).device.type == "cpu"
        torchedu.SampledSimulator(model, fused=False).reset(2)
        torchedu.discounted_return(torchedu.RelaxedSimulator(model), policies[0]).backward()
        market = torch.rand(1, 4, 2, device="cpu"), 1.0, torch.full((1, 4), -1, device="cpu"), 2.5
        torchedu.clear_market(*market)
    assert watch.on_default_device == []


@needs_gpu
def test_a_cuda_graph_agrees_with_the_eager_step(short):
    compiled, eager = (
        torchedu.evaluate(short, "equal", 32, device="cuda", dtype=torch.float64, engine=name).metrics[
            "equal"
        ]
        for name in ("compiled", "tensor")
    )
    assert compiled["return"] == pytest.approx(eager["return"], rel=1e-4)


@needs_gpu
def test_a_running_env_moves_to_a_gpu(short):
    cpu, moved = (torchedu.EducationEnv(short, 4, seed=1, dtype=torch.float64) for _ in range(2))
    years = [
        env.rand_step(data.to(env.device))
        for data, env in ((cpu.reset(), cpu), (moved.reset(), moved.to("cuda")))
    ]
    torch.testing.assert_close(
        years[1]["next", "reward"].cpu(), years[0]["next", "reward"], atol=1e-3, rtol=0
    )


@needs_gpu
def test_a_gpu_agrees_with_the_cpu():
    scenario = torchedu.load_scenario("contested", {**SHORT, "market.tolerance": 1e-8})
    cpu, gpu = (
        torchedu.evaluate(scenario, "lookahead", 32, device=d, dtype=torch.float64) for d in ("cpu", "cuda")
    )
    assert gpu.metrics["lookahead"]["return"].mean() == pytest.approx(
        cpu.metrics["lookahead"]["return"].mean(), rel=1e-4
    )


@needs_gpu
def test_gradients_on_a_gpu_agree_with_the_cpus(short):
    def gradient(device):
        model = torchedu.Model.build(short, device, torch.float64)
        policy = networks.Schedule(model).to(device, torch.float64)
        torchedu.discounted_return(torchedu.RelaxedSimulator(model), policy).backward()
        return policy.log_weights.grad.cpu()

    torch.testing.assert_close(gradient("cuda"), gradient("cpu"))


@needs_gpu
def test_a_short_training_on_a_gpu_learns(short, tmp_path):
    run = torchedu.train(short, tmp_path, torchedu.PPOSettings(steps=20_000), device="cuda")
    assert torchedu.evaluate(short, {"ppo": run.folder}, device="cpu").summary()["ppo"]["gain"]["mean"] > 0
