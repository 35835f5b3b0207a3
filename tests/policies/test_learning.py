import json
import shutil

import numpy as np
import pytest
import torch
from tensordict.nn import TensorDictModule

import torchedu
from tests.helpers import SHORT
from torchedu import (
    InputError,
    PlanSettings,
    PPOSettings,
    Run,
    evaluate,
    load_policy,
    load_scenario,
    plan,
    train,
)
from torchedu.policies.planning import feedback


def gain(scenario, policy, episodes=100):
    return evaluate(scenario, {"policy": policy}, episodes, device="cpu").summary()["policy"]["gain"]["mean"]


def test_ppo_reaches_most_of_lookaheads_gain(short, tmp_path):
    run = train(short, tmp_path, PPOSettings(steps=16_000), device="cpu")
    assert gain(short, run.folder) > 0.7 * gain(short, "lookahead") > 0


@pytest.mark.parametrize("mode", ["schedule", "feedback"])
def test_a_plan_reaches_most_of_lookaheads_gain(short, tmp_path, mode):
    run = plan(short, tmp_path, PlanSettings(mode, iterations=30), device="cpu")
    assert gain(short, run.folder) > 0.8 * gain(short, "lookahead") > 0


@pytest.mark.parametrize("mode", ["schedule", "feedback"])
def test_a_diverging_plan_stops_with_a_message_and_keeps_the_best_so_far(short, tmp_path, mode):
    with pytest.warns(torchedu.ConvergenceWarning, match="diverged"):
        run = plan(short, tmp_path, PlanSettings(mode, iterations=24, learning_rate=1e4), device="cpu")
    assert run.manifest["diverged"] and len(run.read_metrics()) < 24
    assert gain(short, run.folder) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("mode", ["schedule", "feedback"])
def test_a_nan_midway_keeps_the_progress_made(short, tmp_path, monkeypatch, mode):
    original, done = torchedu.RelaxedSimulator.step, []

    def step(self, state, action):
        if len(done) == 5 and action.requires_grad:
            action.register_hook(lambda gradient: gradient * torch.nan)
        return original(self, state, action)

    monkeypatch.setattr(torchedu.RelaxedSimulator, "step", step)
    with pytest.warns(torchedu.ConvergenceWarning, match="after 5 iterations: the gradient is not finite"):
        settings = PlanSettings(mode, iterations=12)
        run = plan(short, tmp_path, settings, device="cpu", on_progress=lambda share, _: done.append(share))
    assert gain(short, run.folder) > 0.002


def test_an_error_in_on_progress_is_not_taken_for_a_divergence(short, tmp_path):
    def fail(*_):
        raise torchedu.NumericalError("the caller's own")

    with pytest.raises(torchedu.NumericalError, match="the caller's own"):
        plan(short, tmp_path, PlanSettings("schedule", iterations=2), device="cpu", on_progress=fail)


def test_a_few_feedback_iterations_find_the_contested_gain(tmp_path):
    scenario = torchedu.load_scenario("contested")
    run = plan(scenario, tmp_path, PlanSettings(iterations=20), device="cpu")
    assert gain(scenario, run.folder) > 0.13


def test_a_feedback_policy_also_gains_in_regions_that_it_never_saw(tmp_path):
    run = plan(torchedu.load_scenario("paper"), tmp_path, PlanSettings(iterations=60), device="cpu")
    others = [torchedu.load_scenario("paper", {"region.seed": seed}) for seed in range(100, 110)]
    gains, bar = (
        np.array([gain(other, policy, 24) for other in others]) for policy in (run.folder, "lookahead")
    )
    assert gains.min() > 0 and gains.sum() > 0.8 * bar.sum(), (gains, bar)


def test_one_huge_gradient_neither_drowns_the_others_nor_turns_them():
    gradient = torch.randn(101, 4, generator=torch.Generator().manual_seed(0)) * 1e-25
    gradient[0] = torch.tensor([3e30, -1e30, -1e30, -1e30])
    directions = feedback.bounded_directions(gradient)
    sizes = directions.square().mean(1).sqrt()
    assert sizes.max() <= 1 + 1e-6 and sizes.median() == pytest.approx(0.5**0.5)
    ratios = directions.double() / gradient
    torch.testing.assert_close(ratios / ratios[:, :1], torch.ones_like(ratios), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "overrides", [{"region.num_communities": 3, "region.num_schools": 1}, {"schools.peer_weight": 1}]
)
def test_a_plan_with_nothing_to_gain_stays_the_enrollment_rule(tmp_path, overrides):
    scenario = torchedu.load_scenario("paper", {**SHORT, **overrides})
    run = plan(scenario, tmp_path, PlanSettings(iterations=3), device="cpu")
    assert not run.manifest["diverged"] and gain(scenario, run.folder) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    "settings", [PPOSettings(steps=96, epochs=1), PPOSettings.paper_recipe(24)], ids=["ours", "paper"]
)
def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(short, tmp_path, settings):
    def interrupt(done, record):
        if done > 0.5:
            raise KeyboardInterrupt

    before = torch.get_rng_state()
    whole = train(short, tmp_path / "whole", settings, device="cpu")
    assert torch.equal(before, torch.get_rng_state())
    with pytest.raises(KeyboardInterrupt):
        train(short, tmp_path / "broken", settings, device="cpu", on_progress=interrupt)
    with pytest.raises(InputError, match="did not finish"):
        load_policy(tmp_path / "broken", short)
    with pytest.raises(InputError, match="households.temperature = 0.25, not 0.5"):
        train(
            load_scenario(short, {"households.temperature": 0.5}),
            tmp_path / "broken",
            settings,
            device="cpu",
            resume=True,
        )
    seen = []
    resumed = train(
        short, tmp_path / "broken", settings, device="cpu", resume=True, on_progress=lambda *x: seen.append(x)
    )
    assert resumed.manifest["sha256"] == whole.manifest["sha256"]
    assert 0 < len(seen) < len(whole.read_metrics()) == len(resumed.read_metrics())


def test_a_second_writer_is_refused_and_the_first_finishes_whole(short, tmp_path):
    def intrude(done, record):
        for second in (train, plan):
            with pytest.raises(InputError, match="Another run is still writing"):
                second(load_scenario(short, {"households.temperature": 0.5}), tmp_path, overwrite=True)

    train(short, tmp_path, PPOSettings(steps=8), on_progress=intrude)
    assert Run.open(tmp_path).scenario() == short and load_policy(tmp_path, short)


@pytest.mark.parametrize("method", ["ppo", "feedback", "schedule"])
def test_learning_works_under_a_default_type_of_float64(short, tmp_path, method):
    torch.set_default_dtype(torch.float64)
    try:
        if method == "ppo":
            train(short, tmp_path, PPOSettings(steps=4000))
        else:
            plan(short, tmp_path, PlanSettings(method, iterations=4))
        assert gain(short, tmp_path) > 0.001
    finally:
        torch.set_default_dtype(torch.float32)


def test_nothing_is_overwritten_unasked(short, trained, tmp_path):
    folder = shutil.copytree(trained.folder, tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="already holds a run"):
        train(short, folder, device="cpu")
    train(short, folder, PPOSettings(steps=8), device="cpu", overwrite=True, tensorboard=True)
    assert (folder / "notes.txt").read_text() == "mine" and list(folder.glob("tensorboard/events*"))
    with pytest.raises(InputError, match="not a run"):
        train(short, tmp_path, device="cpu", overwrite=True)


@pytest.mark.parametrize("name", ["run.json", "scenario.toml", "policy.safetensors"])
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "garbage"])
def test_a_damaged_run_names_the_file(short, trained, tmp_path, name, damage):
    path = shutil.copytree(trained.folder, tmp_path / "run") / name
    data = path.read_bytes()
    path.unlink()
    if damage != "missing":
        path.write_bytes({"empty": b"", "cut": data[: len(data) // 4], "garbage": b"[1, 2]"}[damage])
    with pytest.raises(InputError, match=name):
        load_policy(path.parent, short)


def test_a_shared_policy_loads_for_any_region_but_a_schedule_or_a_later_format_is_refused(
    short, trained, tmp_path
):
    other = load_scenario("paper", {**SHORT, "region.num_communities": 6, "region.num_schools": 3})
    assert evaluate(other, {"ppo": trained}, 2, keep_series=True).series["ppo"]["funding"].shape == (2, 8, 3)
    with pytest.raises(InputError, match="for 4 schools, but this scenario has 3"):
        load_policy(plan(short, tmp_path / "schedule", PlanSettings("schedule", iterations=1)), other)
    (tmp_path / "run.json").write_text(json.dumps({**trained.manifest, "format_version": 99}))
    with pytest.raises(InputError, match="format_version 99"):
        Run.open(tmp_path)


def test_functions_modules_and_tensordict_modules_are_scored_like_rules(short):
    class Compensatory(torch.nn.Module):
        def forward(self, observation):
            return (-observation["quality"]).softmax(-1)

    wrapped = TensorDictModule(lambda quality: (-quality).softmax(-1), ["quality"], ["action"])
    policies = ["compensatory", Compensatory(), wrapped, lambda o: (-o["quality"]).softmax(-1)]
    first, *others = evaluate(short, policies, 5, device="cpu").summary().values()
    assert others == [first] * 3 and first["gain"]["mean"] > 0


def test_pairing_makes_the_gain_far_surer_than_the_return():
    figures = evaluate(load_scenario("paper", SHORT), "compensatory", device="cpu").summary()["compensatory"]
    assert figures["gain"]["stderr"] < figures["return"]["stderr"] / 5
