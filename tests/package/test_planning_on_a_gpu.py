"""Captured gradients, the planner's graphs, and the choice of device. Without a GPU, on the stand-in."""

import logging
import runpy
import sys

import numpy as np
import pytest
import torch

import torchedu
from benchmarks.gradients import our_gradient
from tests.helpers import ROOT, SHORT, SHORT_FLAGS, cli, equal_shares
from tests.package.test_graphs import TINY, Stop, assert_same, counted, kernels, one_warning, pytestmark
from torchedu import Model, PlanSettings, PPOSettings, RelaxedSimulator, captured, load_scenario
from torchedu.policies.planning.planner import Planner
from torchedu.simulation.placement import device_for

pytestmark = [pytestmark, pytest.mark.usefixtures("gpu")]


def own_loss(scenario, policy, start=None):
    """A captured gradient in `tilt`, the plain one, and that tilt."""
    simulator = RelaxedSimulator(Model.build(scenario, "cuda"))
    tilt = torch.zeros(simulator.model.num_schools, device="cuda").requires_grad_()

    def gradient():
        total = torchedu.discounted_return(simulator, lambda seen: policy(seen, tilt), start)
        return torch.autograd.grad(total.sum(), tilt)[0]

    return captured(gradient), gradient, tilt.detach()


def steady(seen, tilt):
    return (seen["enrollment"].log() + tilt).softmax(1)


@pytest.mark.parametrize(
    "changes", [{}, {"choice.transfer_cost": 0.5, "choice.seats": 2, "government.max_yearly_cut": 0.1}]
)
def test_a_users_gradient_is_replayed_at_the_values_of_the_moment(changes):
    replayed, plain, tilt = own_loss(load_scenario("contested", TINY | changes), steady)
    for step in range(4):
        tilt[0].fill_(0.1 * step)
        assert_same(replayed(), plain())
    assert replayed._graphs[0][1].is_ready
    tilt.fill_(torch.nan)
    with pytest.raises(torchedu.InputError, match="row 0 holds NaN"):
        replayed()


def test_the_benchmarks_gradient_is_replayed_for_new_plans():
    scenario, draws = load_scenario("contested", TINY), np.random.default_rng(0)
    ours, theirs = (our_gradient(RelaxedSimulator(Model.build(scenario, x)), 2) for x in ("cuda", "cpu"))
    for plans in draws.normal(0, 0.1, (3, 2, 4, 4)).astype(np.float32):
        np.testing.assert_allclose(ours(plans), theirs(plans), atol=1e-5)


def test_a_captured_rollout_may_start_in_any_year_but_always_in_the_same():
    scenario = load_scenario("contested", TINY)
    simulator = RelaxedSimulator(Model.build(scenario, "cuda"))
    start = simulator.step(simulator.reset(2), equal_shares(simulator.model, 2))[0]
    replayed, plain, _ = own_loss(scenario, steady, start)
    assert_same([replayed() for _ in range(3)][-1], plain())
    start.year.add_(1)
    with pytest.raises(torchedu.InputError, match="same year at each call"):
        replayed()


def test_a_replayed_gradient_that_explodes_is_pointed_out():
    steepness = torch.ones((), device="cuda")

    def steep(seen, tilt):
        return steady(seen, tilt + steepness * (seen["quality"].detach() - seen["quality"]))

    replayed, _, _ = own_loss(load_scenario("contested", {"simulation.horizon": 12}), steep)
    replayed(), replayed(), steepness.fill_(300)
    with pytest.warns(torchedu.GradientWarning, match="millionfold"):
        replayed()


def test_a_wrong_backward_pass_fails_the_trial(monkeypatch):
    right = kernels.PASSES.backward
    wrong = kernels.PASSES._replace(backward=lambda *given: [1.1 * x for x in right(*given)])
    monkeypatch.setattr(kernels, "PASSES", wrong)
    with one_warning("disagree"):
        assert RelaxedSimulator(Model.build("contested", "cuda"), True).engine.passes is None


def test_the_example_of_gradients_takes_a_device(monkeypatch, capsys):
    short = load_scenario("contested", TINY)
    monkeypatch.setattr(torchedu, "load_scenario", lambda name: short)
    values = {}
    for device in ("cpu", "cuda"):
        monkeypatch.setattr(sys, "argv", ["", "4", "--device", device])
        runpy.run_path(str(ROOT / "examples" / "plan_with_gradients.py"))
        values[device] = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[:4]]
    assert values["cuda"] == pytest.approx(values["cpu"], abs=2e-4) and len(set(values["cuda"])) == 4


def planner(kind, engine, monkeypatch):
    if kind == "task":
        short = load_scenario(torchedu.tasks.definitions.get_task("displacement-v1").scenario, TINY)
        monkeypatch.setattr("torchedu.tasks.definitions._scenario", lambda name: short)
        return Planner(
            Model.of_task("displacement-v1", "cuda", engine=engine),
            PlanSettings(episodes=2).resolved(on_task=True),
        )
    monkeypatch.setattr("torchedu.policies.planning.feedback._WINDOW_SPREAD", 0)
    settings = PlanSettings(kind, episodes=2, window=3 if kind == "feedback" else None)
    return Planner(Model.build(load_scenario("contested", TINY), "cuda", engine=engine), settings)


@counted
@pytest.mark.parametrize("kind", ["task", "feedback", "schedule"])
def test_an_iteration_of_the_planner_is_replayed_and_reads_the_device_once(kind, gpu, monkeypatch):
    learner = planner(kind, "auto", monkeypatch).learner
    learner.improve(1), learner.improve(1)
    before = gpu.reads, gpu.replays, gpu.captures
    learner.improve(1)
    assert (gpu.reads, gpu.replays, gpu.captures) == (
        before[0] + 1,
        before[1] + 1 + (kind != "schedule"),
        before[2],
    )


@pytest.mark.parametrize("kind", ["task", "schedule"])
def test_a_plan_from_graphs_is_the_plan_without_them(kind, monkeypatch):
    def shares(engine):
        learner = planner(kind, engine, monkeypatch).learner
        for pace in (
            (1, 0.5, 0.5, 0.2) if kind == "schedule" else (0, 0, 1, 0.5)
        ):  # until three windows are in
            learner.improve(pace)
        simulator = learner._simulator
        return learner.policy(torchedu.observe(simulator.model, simulator.reset(2))).detach()

    found, expected = shares("compiled"), shares("triton")
    torch.testing.assert_close(found.cpu(), expected.cpu(), atol=2e-3, rtol=0)
    assert (found - found.mean()).abs().max() > 0.01


def own_blocks():
    return torchedu.Blocks(production=torchedu.default_production)


@pytest.mark.parametrize(
    ("changes", "options", "kind", "reason"),
    [
        ({}, {}, "cuda", "faster"),
        ({}, {"is_long": False}, "cpu", "faster"),
        ({}, {"is_long": False, "engine": "compiled"}, "cuda", "is for GPUs"),
        ({}, {"engine": "fused"}, "cpu", "this engine"),
        ({}, {"blocks": own_blocks()}, "cpu", "your blocks"),
        ({"region.capacity": 400}, {}, "cpu", "limits"),
        ({"region.capacity": 400}, {"relaxed": True}, "cuda", "faster"),
        ({"region.num_communities": 64}, {"relaxed": True}, "cpu", "limits"),
    ],
)
def test_auto_takes_a_gpu_for_long_jobs_that_graphs_can_replay_and_says_so(
    changes, options, kind, reason, caplog
):
    scenario, options = load_scenario("paper", changes), {"is_long": True} | options
    with caplog.at_level(logging.INFO, "torchedu"):
        assert device_for("auto", scenario, **options).type == kind
        assert device_for("cuda", scenario, **options).type == "cuda"
    (line,) = caplog.messages
    assert reason in line and ("the CPU" in line) == (kind == "cpu")


@counted
@pytest.mark.parametrize(
    "line",
    [
        "evaluate --policy equal --episodes 2",
        "train --steps 16 --out x",
        "plan --iterations 1 --episodes 2 --out x",
    ],
)
def test_a_small_command_leaves_the_gpu_alone_and_says_so_in_one_line(
    line, gpu, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert cli(*line.split(), *SHORT_FLAGS) == 0 and gpu.uploads == 0
    assert capsys.readouterr().err.count("note: Running on the CPU, as it is faster for this job.") == 1


def test_a_formula_is_planned_on_the_cpu_and_a_task_on_the_gpu(state, tmp_path, monkeypatch):
    def stop(model, _):
        raise Stop(model.device.type)

    monkeypatch.setattr("torchedu.policies.training._planner", stop)
    for problem, kind in ((state, "cpu"), ("displacement-v1", "cuda")):
        with pytest.raises(Stop, match=kind):
            torchedu.plan(problem, tmp_path)
    assert torchedu.PPORun("state-aid-v1", tmp_path).model.device.type == "cuda"


def test_an_engine_that_a_plan_cannot_honour_is_warned_of():
    with one_warning("The fused engine cannot run this scenario: it is for CPUs"):
        RelaxedSimulator(Model.build("paper", "cuda", engine="fused"))


def test_running_out_of_memory_names_the_size_and_training_resumes_with_less(tmp_path, monkeypatch, capsys):
    def run_out(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")

    flags = "--steps 1280 --device cpu --out", tmp_path / "ppo"
    monkeypatch.setattr("torchedu.policies.ppo.run._SECONDS_BETWEEN_CHECKPOINTS", -1)
    with monkeypatch.context() as patch:
        patch.setattr("torchedu.policies.validation.Validation.figures", run_out)
        assert cli("train", *flags[0].split(), flags[1], "--num-envs", 8, *SHORT_FLAGS) == 2
        assert capsys.readouterr().err.endswith(
            "error: The GPU ran out of memory. Lower --num-envs, which is 8, and add --resume.\n"
        )
        with pytest.raises(torch.OutOfMemoryError, match="PlanSettings.episodes.*16"):
            torchedu.plan(load_scenario("paper", SHORT), tmp_path / "plan", device="cpu")
    before = torchedu.Run.open(flags[1]).read_metrics()
    run = torchedu.train(
        load_scenario("paper", SHORT), flags[1], PPOSettings(1280, num_envs=4), device="cpu", resume=True
    )
    assert len(before) == 2 and run.read_metrics()[:2] == before and run.read_metrics()[-1]["steps"] == 1280
