"""What can be checked of the GPU path without a GPU, and the checks that need one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchedu
from tests.helpers import SHORT, UNEVEN, build, equal_shares, same
from torchedu.market import assignment, rationing, sampling_by_type
from torchedu.policies import networks, rules
from torchedu.simulation.engines.relaxed import RelaxedEngine
from torchedu.simulation.engines.sorting import Padding
from torchedu.simulation.engines.tensor import TensorEngine
from torchedu.simulation.year import first_year, year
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


@pytest.fixture
def uncompiled():
    """The compiled engine's traced graph, run as it is. `benchmarks.compiled` runs the compiler too."""
    with torch.compiler.set_stance("force_eager"):
        yield


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads, self.on_default_device = 0, []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.reads += function.overloadpacket.__name__ in READS
        if any(isinstance(x, torch.Tensor) and x.is_meta for x in tree_leaves((args, kwargs))):
            self.on_default_device.append(function)
        return function(*args, **(kwargs or {}))


def padded(model, layout):
    engine = TensorEngine(model, Padding(40, 90))
    engine.listed = layout == "listed"
    return engine


def second_year():
    model = build({**UNEVEN, **RULES, **SHORT, "market.tolerance": 1e-8}, "contested", torch.float64)
    simulator, action = torchedu.SampledSimulator(model, fused=False), equal_shares(model, 4)
    return model, simulator.step(simulator.reset(4), action)[0], action


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_static_path_gives_the_same_year_and_reads_only_to_check_convergence(layout, request):
    model, state, action = second_year()
    engine = padded(model, layout)
    expected, _ = year(model, engine, state, action)
    request.getfixturevalue("as_on_a_gpu")
    with Watch() as watch:
        following, outcome = year(model, engine, state, action)
    assert same(following.households, expected.households)
    solver_checks = -(-int(outcome.sorting.iterations.max()) // batching.ROUNDS_BETWEEN_CHECKS)
    assert 0 < watch.reads <= solver_checks + 2


def test_no_tensor_is_made_on_the_default_device(as_on_a_gpu):
    model, state, action = second_year()
    policies = [networks.SharedPolicy(model).double(), networks.Schedule(model).double()]
    with torch.device("meta"), Watch() as watch:
        torchedu.Model.build(model.scenario)
        for layout in LAYOUTS:
            torchedu.year_metrics(model, year(model, padded(model, layout), state, action)[1])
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


def test_both_years_run_on_a_device_that_holds_no_data():
    with torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True), batching.fixed_work(2):
        model = torchedu.Model.build(torchedu.load_scenario("paper", {**UNEVEN, **RULES}), "meta")
        key, action = torch.arange(2, device="meta"), equal_shares(model, 2).requires_grad_()
        outcomes = []
        for engine in (*(padded(model, layout) for layout in LAYOUTS), RelaxedEngine(model)):
            state = year(model, engine, first_year(model, engine, key, {}), action)[0]
            outcomes.append(year(model, engine, state, action)[1])
        outcomes[-1].reward.sum().backward()
    assert all(outcome.reward.device.type == "meta" for outcome in outcomes) and action.grad.shape == (2, 3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_step_compiles_as_one_graph(layout):
    model, state, action = second_year()
    torch.compiler.reset()
    with torch.no_grad():
        engine = padded(model, layout)
        compiled = torch.compile(year, fullgraph=True, backend="eager", dynamic=False)(
            model, engine, state, action
        )
    eager = year(model, engine, state, action)
    assert same(compiled[0].households, eager[0].households)
    torch.testing.assert_close(compiled[1].reward, eager[1].reward)


@pytest.mark.parametrize("capacity", [100, 700])
def test_the_compiled_step_houses_everyone_alike_and_never_reads_the_device(capacity, uncompiled):
    model = build({**SHORT, **RULES, "region.capacity": capacity}, "contested", torch.float64)
    compiled, eager = (torchedu.SampledSimulator(model, engine=name) for name in ("compiled", "tensor"))
    assert eager.engine.listed == (capacity == 100)
    state, action = eager.reset(3), torch.tensor([0.4, 0.3, 0.2, 0.1]).expand(3, -1)
    following = compiled.step(state, action)[0]
    state = eager.step(state, action)[0]
    for _ in range(3):
        with Watch() as watch:
            following, outcome = compiled.step(following, action)
        state, expected = eager.step(state, action)
        # The last slot is a spare one, which padding writes to.
        assert all(
            torch.equal(a[:, :-1], b[:, :-1])
            for a, b in zip(following.households, state.households, strict=True)
        )
        assert watch.reads == 0
        torch.testing.assert_close(outcome.reward, expected.reward)
    policy = rules.RULES["lookahead"](model)
    with Watch() as watch, batching.fixed_work(1):
        policy(torchedu.observe(model, following))
    assert watch.reads == 0
    compiled.check()


@pytest.mark.parametrize(
    "shortage", [{"rounds": 1}, {"padding": Padding(5, 200)}, {"padding": Padding(200, 5)}]
)
def test_a_compiled_year_that_needed_more_room_is_reported_by_the_end_of_the_rollout(shortage, uncompiled):
    env = torchedu.EducationEnv(torchedu.load_scenario("contested", SHORT), 2, seed=1, engine="compiled")
    step = env.simulator.compiled
    vars(step).update({"rounds": 5} | shortage)
    rounds = step.rounds
    with pytest.warns(torchedu.ConvergenceWarning, match="last 3 compiled steps, the market did not clear"):
        env.rollout(3)
    assert step.rounds > rounds


def test_a_compiled_step_reports_a_bad_action_when_it_is_checked(uncompiled):
    simulator = torchedu.SampledSimulator(build(SHORT), engine="compiled")
    simulator.compiled.rounds = 2
    simulator.step(simulator.reset(2), torch.tensor([[0.25] * 4, [0.3] * 4]))
    with pytest.raises(torchedu.InputError, match="^1 of .* off the simplex"):
        simulator.reset(2)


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
