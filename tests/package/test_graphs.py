"""CUDA graphs and the self-checks: on a GPU if there is one, and otherwise on the stand-in."""

import contextlib
import copy
import gc
import pickle
import sys
import warnings
import weakref

import pytest
import torch
from safetensors.torch import load_file

import torchedu
from tests.helpers import UNEVEN, equal_shares, same
from tests.stand_in_gpu import kernels, stand_in_gpu
from torchedu import EducationEnv, Model, PPOSettings, SampledSimulator, captured, load_scenario
from torchedu.policies.ppo.collector import GraphCollector
from torchedu.support.rehearsal import Rehearsal

IS_REAL = torch.cuda.is_available()
TINY = {"simulation.horizon": 4, "simulation.burn_in": 1}
SEATS = TINY | {"choice.transfer_cost": 0.5, "choice.seats": 2}
counted = pytest.mark.skipif(IS_REAL, reason="only the stand-in counts")
pytestmark = pytest.mark.filterwarnings("error:.*(slower|more slowly|Using the engine):RuntimeWarning")


@contextlib.contextmanager
def one_warning(match):
    with pytest.warns(RuntimeWarning, match=match) as caught:
        yield
    assert len([x for x in caught if x.category is RuntimeWarning]) == 1


def seed(number):
    torch.default_generator.manual_seed(number)
    torch.cuda.manual_seed_all(number)


def assert_same(first, second):
    torch.testing.assert_close(first.cpu(), second.cpu(), **{"rtol": 1e-3, "atol": 1e-4} if IS_REAL else {})


def test_on_a_cpu_a_captured_function_is_only_called():
    calls = []
    function = captured(lambda: calls.append(1) or torch.ones(1) * len(calls))
    assert [float(function()) for _ in range(4)] == [1, 2, 3, 4]


def test_work_on_the_cpu_is_not_frozen_though_there_is_a_gpu(gpu):
    total = torch.zeros(())
    function = captured(lambda: float(total.add_(1)))
    assert torch.ones(1, device="cuda").is_cuda and [function() for _ in range(4)] == [1, 2, 3, 4]


def test_each_call_is_one_step_of_an_optimiser_with_its_own_random_numbers(gpu):
    def descend(wrap):
        seed(0)
        weights, calls = torch.ones(3, device="cuda").requires_grad_(), []
        optimiser = torch.optim.Adam([weights], 0.1, fused=True, capturable=True)

        def step(target):
            calls.append(1)
            optimiser.zero_grad()
            loss = (weights - target + torch.randn_like(weights)).square().sum()
            loss.backward()
            optimiser.step()
            return {"loss": loss}

        step = wrap(step)
        losses = [step(torch.full((3,), float(n), device="cuda"))["loss"].detach() for n in range(6)]
        return torch.cat([torch.stack(losses), weights.detach()]), len(calls)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This instance was constructed")
        expected, _ = descend(lambda step: step)
    found, calls = descend(captured)
    assert_same(found, expected)
    assert calls == 3  # to warm up, to rehearse and to capture


def test_each_shape_and_each_plain_value_has_its_own_graph(gpu):
    function = captured(lambda x, power: x**power)
    for _ in range(3):
        for size, power in [(2, 2), (2, 3), (3, 2)]:
            assert function(torch.full((size,), 2.0, device="cuda"), power).tolist() == [2**power] * size


def test_a_graph_keeps_what_it_reads_alive(gpu):
    held = [torch.ones(3, device="cuda")]
    function, alive = captured(lambda: 2 * held[0]), weakref.ref(held[0])
    function(), function(), held.clear(), gc.collect()
    assert alive() is not None and function().tolist() == [2, 2, 2]


def reads(total, calls):
    return total.add_(1 + 0 * float(total[0]))


def uploads(total, calls):
    return total.add_(torch.tensor([1.0], device="cuda"))


def raises_in_the_capture(total, calls):
    total.add_(1)
    if len(calls) == 3:
        raise RuntimeError("operation not permitted\nwhen stream is capturing")
    return total


def differs_in_the_graph(total, calls):
    return total.add_(1 + (len(calls) == 3))


def waits_unseen(total, calls):
    torch.cuda.synchronize()
    return total.add_(1)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (reads, "reads the device"),
        (uploads, "uploads"),
        (raises_in_the_capture, "capturing it failed .*permitted when stream"),
        (differs_in_the_graph, "replay differs"),
        (waits_unseen, "capturing it failed"),
    ],
)
def test_a_graph_that_fails_gives_one_warning_and_the_right_results(gpu, function, reason):
    total, calls = torch.zeros(1, device="cuda"), []
    replayed = captured(lambda: calls.append(1) or function(total, calls))
    with one_warning(reason):
        assert [float(replayed()) for _ in range(5)] == [1, 2, 3, 4, 5]
    assert torch.rand(3, device="cuda").isfinite().all()


def test_a_count_that_is_kept_on_the_cpu_rules_a_graph_out(gpu):
    count, ones = torch.zeros(()), torch.ones(2, device="cuda")
    function = captured(lambda: ones * count.add_(1))
    with one_warning("changes a tensor on the CPU"):
        assert [float(function()[0]) for _ in range(4)] == [1, 2, 3, 4]


def test_a_copy_between_devices_is_an_obstacle():
    with Rehearsal() as rehearsal:
        torch.ones(2).to("meta")
    assert "_to_copy" in rehearsal.obstacle()


def wrong_kernel(monkeypatch):
    sort = kernels.KernelEngine._sort
    monkeypatch.setattr(
        kernels.KernelEngine,
        "_sort",
        lambda engine, p, state, tastes: sort(
            engine, p._replace(temperature=2 * p.temperature), state, tastes
        ),
    )


def no_compiler(monkeypatch):
    def fail(*_):
        raise RuntimeError("Failed to find C compiler.")

    monkeypatch.setattr(kernels.KernelEngine, "_sort", fail)


def no_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, kernels.__name__, None)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [(wrong_kernel, "disagree"), (no_compiler, "C compiler"), (no_triton, "ModuleNotFound")],
)
@pytest.mark.parametrize("engine", ["auto", "triton"])
def test_kernels_that_fail_their_trial_give_one_warning_and_the_tensor_code(
    gpu, spoil, reason, engine, monkeypatch
):
    def rewards(engine):
        return EducationEnv(load_scenario("paper", TINY), 2, "cuda", 1, engine=engine).rollout(4)[
            "next", "reward"
        ]

    spoil(monkeypatch)
    with one_warning(reason):
        assert_same(rewards(engine), rewards("tensor"))
        assert torchedu.RelaxedSimulator(Model.build("contested", "cuda")).engine.clear_table is None


def test_a_wrong_solver_fails_the_relaxed_simulators_trial(gpu, monkeypatch):
    clear = kernels.clear_table
    monkeypatch.setattr(kernels, "clear_table", lambda *x, **k: clear(*x, **k)._replace(prices=x[1]))
    with one_warning("disagree"):
        assert torchedu.RelaxedSimulator(Model.build("contested", "cuda")).engine.clear_table is None


def kind(simulator):
    return "compiled" if simulator.compiled else simulator.engine.name


def test_auto_takes_graphs_unless_there_are_blocks_or_the_kernels_do_not_apply(gpu):
    blocks, large = torchedu.Blocks(production=torchedu.default_production), {"region.capacity": 400}
    assert kind(SampledSimulator(Model.build("paper", "cuda"))) == "compiled"
    assert kind(SampledSimulator(Model.of_task("regions-v1", "cuda"))) == "compiled"
    assert kind(SampledSimulator(Model.build("paper", "cuda", blocks=blocks))) == "triton"
    assert kind(SampledSimulator(Model.build(load_scenario("paper", large), "cuda"))) == "tensor"
    with one_warning("The compiled engine cannot run this scenario: it houses up to 1,024"):
        assert (
            kind(SampledSimulator(Model.build(load_scenario("paper", large), "cuda"), engine="compiled"))
            == "tensor"
        )


@pytest.mark.parametrize(
    ("engine", "there", "back"),
    [("compiled", "compiled", "fused"), ("tensor", "tensor", "tensor"), ("fused", "compiled", "fused")],
)
def test_an_env_that_moves_keeps_its_kind_of_engine_and_its_episodes(gpu, engine, there, back):
    env, still = (EducationEnv(load_scenario("paper", TINY), 2, seed=1, engine=engine) for _ in range(2))
    data, expected = env.reset(), still.rollout(3, lambda seen: seen["peers"].softmax(1))
    years = env.to("cuda").rollout(
        3, lambda seen: seen["peers"].softmax(1), auto_reset=False, tensordict=data.to("cuda")
    )
    torch.testing.assert_close(years["next", "reward"].cpu(), expected["next", "reward"], atol=1e-3, rtol=0)
    assert kind(env.simulator) == there and kind(env.to("cpu").simulator) == back


def tilted(seen):
    return 3 * (0.5 - seen["quality"])


@pytest.mark.parametrize("problem", ["displacement-v1", "state-aid-v1", "seats", "figures"])
def test_replayed_steps_are_those_of_tensors_through_partial_resets_and_checkpoints(gpu, problem):
    def make(engine):
        if "-v1" in problem:
            return torchedu.make_task(problem, 2, 1, "cuda", engine=engine)
        figures = dict.fromkeys(("metrics", "school_rewards"), problem == "figures")
        scenario = load_scenario("contested", SEATS if problem == "seats" else TINY)
        return EducationEnv(scenario, 2, "cuda", 1, action="box", engine=engine, **figures)

    def play(env):
        first = env.rollout(3, tilted)  # which is held while later steps are replayed
        data = env.reset(
            env.step_mdp(first[:, -1]).set("_reset", torch.tensor([[True], [False]], device="cuda"))
        )
        saved = env.state_dict()
        env.rollout(2, tilted)
        env.load_state_dict(saved)
        later = env.rollout(4, tilted, auto_reset=False, tensordict=data, break_when_any_done=False)
        return torch.cat([first, later], 1)["next"].select("reward", "quality", "enrollment", "year")

    env = make("compiled")
    assert_same(play(env), play(make("tensor")))
    assert [graph.is_ready for _, graph in env._episodes.simulator.compiled._replay._graphs] == [True]


def test_a_simulator_with_graphs_can_be_copied_and_steps_in_inference_mode(gpu):
    simulator = SampledSimulator(Model.build("paper", "cuda"))
    state, action = simulator.reset(2), equal_shares(simulator.model, 2)
    with torch.inference_mode():
        expected = [simulator.step(state, action)[0] for _ in range(3)][-1]
    copied = copy.copy(simulator)
    copied.compiled = (
        pickle.loads(pickle.dumps(simulator.compiled)) if IS_REAL else copy.copy(simulator.compiled)
    )
    assert same(simulator.step(state, action)[0].households, expected.households)
    assert same(copied.step(state, action)[0].households, expected.households)


def test_an_attendance_block_plays_under_the_compiled_engine(gpu):
    blocks, scenario = (
        torchedu.Blocks(attendance=torchedu.default_attendance),
        load_scenario("contested", SEATS),
    )
    envs = (
        EducationEnv(scenario, 2, "cuda", 1, engine=name, blocks=blocks) for name in ("compiled", "tensor")
    )
    with one_warning("reads the device"):  # its seats clear on tensors
        assert_same(*(env.rollout(4)["next", "last_enrollment"] for env in envs))


@pytest.mark.parametrize("fault", ["action", "nan", "market"])
def test_a_fault_in_a_replayed_step_is_reported_by_the_end_of_the_episode(gpu, fault):
    temperature = torch.tensor(0.25, device="cuda")
    model = Model.build(load_scenario("paper", TINY), "cuda").with_parameters(temperature=temperature)
    simulator, action = SampledSimulator(model), equal_shares(model, 2)
    state = simulator.step(simulator.step(simulator.reset(2), action)[0], action)[0]
    temperature.fill_({"action": 0.25, "nan": torch.nan, "market": 1e-9}[fault])
    state = simulator.step(state, action * torch.tensor([[1], [1 + (fault == "action")]], device="cuda"))[0]
    expected = {
        "action": (torchedu.InputError, "row 1 sums to 2"),
        "nan": (torchedu.NumericalError, "NaN or infinity in year 2"),
        "market": (torchedu.ConvergenceWarning, "did not converge"),
    }[fault]
    with pytest.raises(expected[0], match=expected[1]):
        simulator.step(state, action)


@counted
def test_a_cohort_that_overflows_in_a_replayed_step_is_reported():
    with stand_in_gpu(interpreted=True):
        simulator = SampledSimulator(Model.build(load_scenario("paper", UNEVEN | TINY), "cuda"))
        state, action = simulator.reset(1), equal_shares(simulator.model, 1)
        for arrivals in (0, 0, 300):
            simulator.step(state._replace(arrivals=state.arrivals + arrivals), action)
        with pytest.raises(torchedu.NumericalError, match="Use the engine 'tensor'"):
            simulator.check()


def collected(problem, engine, batches=3):
    ppo = torchedu.PPORun(problem, "", PPOSettings(num_envs=4, group_size=2), device="cuda", engine=engine)
    ppo.first_episode = 0
    collector = ppo.collector(ppo.make_env(), ppo.learner.acting)
    seed(0)
    return collector, [batch for _, batch in zip(range(batches), collector, strict=False)]


@pytest.mark.parametrize("problem", ["scenario", "task", "anchored"])
def test_the_graphs_batches_are_the_collectors(gpu, problem, state, monkeypatch):
    if problem == "task":
        short = load_scenario(torchedu.tasks.definitions.get_task("shocks-v1").scenario, TINY)
        monkeypatch.setattr("torchedu.tasks.definitions._scenario", lambda name: short)
    source = {"scenario": "paper", "anchored": state}.get(problem)
    source = load_scenario(source, TINY) if source else "shocks-v1"
    (ours, found), (theirs, expected) = collected(source, "compiled"), collected(source, "triton")
    assert isinstance(ours, GraphCollector) and type(theirs).__name__ == "Collector"
    for first, second in zip(found, expected, strict=True):
        assert_same(first, second)
        assert first.names == second.names
    assert not torch.equal(found[1]["choice"], found[2]["choice"])


@counted
@pytest.mark.parametrize("interpreted", [True, False], ids=["kernels", "task"])
def test_an_episode_and_an_epoch_are_a_graph_each_which_neither_reads_nor_uploads(interpreted, tmp_path):
    """The stand-in's capture fails at any read or upload, in a backward pass too, and that would warn."""
    small = load_scenario("paper", UNEVEN | {"simulation.horizon": 2, "simulation.burn_in": 1})
    problem, counts = small if interpreted else "displacement-v1", []
    settings = PPOSettings(steps=4 * 2 * (2 if interpreted else 30), num_envs=2)
    with stand_in_gpu(interpreted) as gpu, pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchedu.policies.ppo.run.is_due", lambda *_: False)
        patch.setattr(torchedu.Run, "save_checkpoint", lambda *_: None)

        def note(*_):
            counts.append(torch.tensor([gpu.captures, gpu.replays, gpu.reads, gpu.uploads]))

        torchedu.train(problem, tmp_path, settings, device="cuda", on_progress=note)
    # The reads are of the episode's faults once it is over, and two for the log.
    assert (counts[-1] - counts[-2]).tolist() == [0, 1 + settings.epochs, 3, 0] and counts[-1][0] == 2


class Stop(Exception):
    pass


def test_training_from_graphs_learns_what_it_does_without_and_resumes_on_either_device(
    gpu, tmp_path, monkeypatch
):
    monkeypatch.setattr("torchedu.policies.ppo.run._SECONDS_BETWEEN_CHECKPOINTS", -1)
    monkeypatch.setattr("torchedu.policies.ppo.run._VALIDATIONS", 1)
    scenario, settings = load_scenario("paper", TINY), PPOSettings(steps=48, epochs=2, width=8)

    def weights(name, device="cuda", **options):
        with torch.random.fork_rng([]), pytest.MonkeyPatch.context() as patch:
            if not IS_REAL:  # whose numbers all come from the CPU's generator
                patch.setattr(torch.cuda, "default_generators", [torch.default_generator])
            run = torchedu.train(scenario, tmp_path / name, settings, device=device, **options)
        return load_file(run.folder / "policy.safetensors")

    def stop(done, _):
        if done >= 0.5:
            raise Stop

    found = weights("graphs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchedu.policies.ppo.loop.captured", lambda function: function)
        torch.testing.assert_close(found, weights("plain", engine="triton"), atol=1e-3 * IS_REAL, rtol=0)
    for device in ("cuda", "cpu"):
        with pytest.raises(Stop):
            weights(device, on_progress=stop)
    torch.testing.assert_close(found, weights("cuda", resume=True), atol=1e-3 * IS_REAL, rtol=0)
    assert weights("cpu", "cpu", resume=True)["network.own.weight"].shape == (8, 8)
    on_cpu = torchedu.load_policy(tmp_path / "graphs", scenario)
    assert on_cpu(EducationEnv(scenario, seed=1).reset()).device.type == "cpu"


def test_a_task_on_a_gpu_has_the_larger_sizes(gpu):
    there, here = (PPOSettings().resolved(Model.of_task("regions-v1", device)) for device in ("cuda", "cpu"))
    assert (there.num_envs, there.steps, there.width) == (2048, 2048 * 400 * 30, 64)
    assert (here.num_envs, here.steps, here.width) == (128, 576_000, 32)
