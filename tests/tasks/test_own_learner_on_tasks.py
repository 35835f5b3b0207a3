"""A researcher's own learner, policy or checkpoint, beside ours and away from the test episodes."""

import copy
import csv
import hashlib
import json
import shutil

import pytest
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.data import Unbounded
from torchrl.envs import Compose, InitTracker, StepCounter, TensorDictPrimer, TransformedEnv

import torchedu
from tests.helpers import DATA, SHORT, Page, cli
from torchedu import Blocks, DataWarning, InputError, load_scenario, make_task, score
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import task_simulator
from torchedu.tasks import definitions
from torchedu.tasks.definitions import EPISODES, get_task

TASK = "displacement-v1"
VALIDATION = {
    "paper-v1": "7cd4cfd795ea",
    "regions-v1": "061f07eed31d",
    "shocks-v1": "0bd735dc58f9",
    "state-aid-v1": "83c78f22e9c5",
    "displacement-v1": "2a4d6b41e2ec",
}


def rule(seen):
    return -0.2 * seen["schools"][..., 1]


def remember(schools, memory):
    memory = 0.8 * memory + 0.2 * schools[..., 1]
    return -0.3 * memory, memory


def primed(rows, *others):
    primer = TensorDictPrimer(memory=Unbounded((6,)), expand_specs=True)
    env = TransformedEnv(make_task(TASK, rows, 1), Compose(*others, primer))
    return env, TensorDictModule(remember, ["schools", "memory"], ["action", ("next", "memory")])


def by_hand():
    """`remember`, as a function that keeps its own memory."""
    kept = {}

    def policy(seen):
        action, kept["memory"] = remember(seen["schools"], kept["memory"] if seen["year"].any() else 0)
        return action

    return policy


def crowded(p, schools):
    return torchedu.default_production(p, schools) - 0.002 * schools.pupils


@pytest.mark.parametrize("name", torchedu.task_names())
def test_training_validation_and_test_episodes_share_none_and_the_reference_never_changes(name):
    def keys(split, count, seed=0):
        task, simulator = get_task(name, split), task_simulator(Model.of_task(name))
        return set(task.episode_keys(simulator._keys(count, seed)).tolist())

    training = set().union(*(keys("training", 2000, seed) for seed in range(5)))
    validation, test = (keys(split, EPISODES[split]) for split in ("validation", "test"))
    assert len(training | validation | test) == 10_000 + 64 + 256
    first = make_task(name, 2, 0)
    first.reset()
    assert set(first._episodes.progress.state.key.tolist()) <= training
    stored = (definitions.DATA / f"{name}.validation.json").read_bytes().replace(b"\r", b"")
    assert hashlib.sha256(stored).hexdigest()[:12] == VALIDATION[name]


def test_the_two_splits_are_on_one_scale_and_evaluate_plays_the_validation_one(capsys):
    test, validation = (score(TASK, rule, split=split) for split in ("test", "validation"))
    assert 0 < abs(test.normalised - validation.normalised) < 3 * (test.stderr + validation.stderr)
    summary = torchedu.evaluate(TASK, rule, 64).summary()["rule"]
    assert summary["gain"]["mean"] == pytest.approx(validation.gain, rel=0.02)
    assert cli("score", "--task", TASK, "--policy", "compensatory", "--split", "validation", "--json") == 0
    printed = json.loads(capsys.readouterr().out)["normalised"]
    assert printed == score(TASK, "compensatory", split="validation").normalised
    with pytest.raises(InputError, match="'test' or 'validation'"):
        score(TASK, rule, split="training")


def test_compare_races_a_learner_and_every_curve_is_the_validation_score(tmp_path, monkeypatch):
    clock = [0.0]

    def mine(task, seed):
        for size in (1, 2):
            clock[0] += 1
            yield 100 * size, lambda seen, size=size: clock.__setitem__(0, clock[0] + 1) or size * rule(seen)

    name = "shocks-v1"
    fake = type("Time", (), {"perf_counter": lambda: clock[0]})
    monkeypatch.setattr("torchedu.studies.experiments.own_learners.time", fake)
    summary = torchedu.compare(name, tmp_path, 1, 1e-4, learners={"mine": mine})
    with (tmp_path / "curves.csv").open(encoding="utf-8-sig") as file:
        last = {row["learner"]: row for row in csv.DictReader(file)}
    assert (last["mine"]["steps"], float(last["mine"]["seconds"])) == ("200", 2)
    expected = score(name, lambda seen: 2 * rule(seen))
    assert (summary["mine"]["scores"], summary["mine"]["costs"]) == ([expected.normalised], [expected.cost])
    runs = {run.manifest["method"]: run for run in map(torchedu.Run.open, (tmp_path / "runs").iterdir())}
    reported = [
        float(last["mine"]["validation"]),
        float(last["ppo"]["validation"]),
        runs["feedback"].manifest["validation_score"],
    ]
    policies = lambda seen: 2 * rule(seen), runs["ppo"], runs["feedback"]
    assert reported == pytest.approx(
        [score(name, x, split="validation").normalised for x in policies], abs=1e-6
    )


@pytest.mark.parametrize(
    "learners",
    [
        {"ppo": print},
        {"a": 3},
        {"a": lambda *_: None},
        {"a": lambda *_: ["equal"]},
        {"a": lambda *_: [(2, "equal"), (1, "equal")]},
    ],
)
def test_a_learner_that_yields_no_steps_and_policies_is_refused_before_ours_train(learners, short, tmp_path):
    with pytest.raises(InputError, match="learner"):
        torchedu.compare(short, tmp_path, 1, 1e-6, learners=learners)
    assert not list(tmp_path.iterdir())


def test_compare_makes_a_trial_again_if_its_run_is_gone(short, tmp_path):
    first = torchedu.compare(short, tmp_path, 1, 1e-6)
    shutil.rmtree(tmp_path / "runs")
    assert torchedu.compare(short, tmp_path, 1, 1e-6)["ppo"]["scores"] == first["ppo"]["scores"]


@pytest.mark.parametrize("name", [TASK, "state-aid-v1"])
def test_evaluate_and_report_take_a_task(name, tmp_path):
    flags = "--task", name, "--policy", "compensatory", "--episodes", 2
    command = (
        ["report", "--out", tmp_path] if name == TASK else ["evaluate", "--report", tmp_path / "report.html"]
    )
    assert cli(*command, *flags) == 0
    assert f"Validation episodes 0 to 1 of seed 0, of the task {name}" in " ".join(
        Page(tmp_path / "report.html").texts
    )


def test_a_variant_has_the_tasks_draws_and_no_score(tmp_path):
    blocks = Blocks(penalty=lambda p, outcome: 0.1 + 0 * outcome.reward)
    plain, variant = (make_task(TASK, 2, 1, blocks=x) for x in (None, blocks))
    usual, own = (env.rollout(3, rule)["next"] for env in (plain, variant))
    assert torch.equal(usual["schools"], own["schools"])
    torch.testing.assert_close(usual["reward"] - 0.5, own["reward"])
    run = torchedu.train(TASK, tmp_path, torchedu.PPOSettings(steps=60), blocks=blocks)
    assert "validation_score" not in run.read_metrics()[-1]
    for policy, env in ((rule, variant), (tmp_path, None)):
        with pytest.raises(InputError, match="not the task 'displacement-v1'"):
            score(TASK, policy, env=env)


def test_a_ppo_run_takes_a_policy_of_box_actions(tmp_path):
    layer = torch.nn.Sequential(torch.nn.Linear(11, 1), torch.nn.Flatten(-2))
    policy = TensorDictModule(layer, ["schools"], ["action"])
    with torchedu.PPORun(TASK, tmp_path, torchedu.PPOSettings(steps=60)) as ppo:
        collector = ppo.collector(ppo.make_env("box"), policy)
        for _, years in zip(
            ppo.iterations(torch.optim.SGD(policy.parameters()), policy), collector, strict=False
        ):
            assert years["action"].min() < 0
    expected = score(TASK, policy, split="validation").normalised
    assert ppo.run.read_metrics()[-1]["validation_score"] == expected
    assert score(TASK, ppo.run, split="validation").normalised == expected


def test_a_primed_policy_is_scored_in_one_batch_and_carried_to_a_region():
    env, policy = primed(3, InitTracker())
    env.rollout(2, policy)
    calls = []
    policy.register_forward_hook(lambda *_: calls.append(1))
    expected = score(TASK, by_hand(), split="validation").gain
    assert (
        score(TASK, policy, env=env, split="validation").gain == pytest.approx(expected) and len(calls) == 30
    )
    keys = {"government.poorest_share": 0.25, "region.num_schools": 6, "region.num_communities": 12}
    region = load_scenario("contested", SHORT | keys)
    carried = torchedu.load_policy(by_hand(), region, task=TASK, action="box")
    found = (
        torchedu.evaluate(region, {"own": policy}, 2, env=env),
        torchedu.evaluate(region, {"own": carried}, 2),
    )
    assert found[0].metrics["own"]["return"] == pytest.approx(found[1].metrics["own"]["return"])
    with pytest.raises(InputError, match="by torchedu.evaluate or torchedu.score, and give them .* env="):
        torchedu.evaluate(region, {"p": torchedu.load_policy(policy, region, task=TASK, action="box")}, 2)


def test_a_policy_that_needs_its_envs_own_batch_is_still_scored():
    env = TransformedEnv(make_task(TASK, 24, 1), InitTracker())
    fixed = score(TASK, lambda seen: rule(seen) + torch.zeros(24, 6), env=env, split="validation")
    assert fixed.gain == pytest.approx(score(TASK, rule, split="validation").gain)


def test_evaluate_keeps_the_blocks_of_its_env(short):
    blocks = Blocks(production=crowded)
    env = torchedu.EducationEnv(short, 2, seed=1, action="box", blocks=blocks)
    own, told, plain = (
        torchedu.evaluate(short, {"p": lambda seen: 0 * seen["quality"]}, 2, env=env, blocks=x).metrics["p"][
            "return"
        ]
        for x in (None, blocks, Blocks())
    )
    assert own == pytest.approx(told) and (own < plain - 0.5).all()


@pytest.mark.parametrize("years", [4, 30])
def test_a_new_collector_resumes_exactly_and_a_used_one_warns(years):
    def collector():
        env, policy = primed(2, torchedu.EnvCheckpoint(), StepCounter())
        return Collector(env, policy, frames_per_batch=2 * years, auto_register_policy_transforms=False)

    first, second = collector(), collector()
    first.next()
    saved = copy.deepcopy(first.state_dict())
    wanted = first.next().exclude("collector").clone()
    second.load_state_dict(saved)
    assert (second.next().exclude("collector") == wanted).all()
    first.load_state_dict(saved)
    with pytest.warns(DataWarning, match="from before the state_dict was loaded"):
        first.next()


def test_a_checkpoint_of_another_region_is_refused_and_one_under_other_tastes_loads():
    source = torchedu.EducationEnv("contested", 2, seed=1)
    source.rollout(3)
    with pytest.raises(InputError, match="another scenario"):
        torchedu.EducationEnv(load_scenario("contested", {"region.seed": 5}), 2).load_state_dict(
            source.state_dict()
        )
    target = torchedu.EducationEnv("paper", 2)
    target.load_state_dict(source.state_dict())
    assert torch.equal(target.state.census, source.state.census)
    with pytest.raises(InputError, match="another scenario"):
        make_task("paper-v1", 2).load_state_dict(torchedu.EducationEnv("paper", 2).state_dict())


def test_a_checkpoint_of_format_2_with_teachers_goes_on_to_the_same_rewards():
    saved = torch.load(DATA / "format-6" / "envs.pt", weights_only=True)
    scenario = load_scenario("paper", {"instruments.teachers": {}})
    env = TransformedEnv(torchedu.EducationEnv(scenario, 1, seed=99, action="box"), torchedu.ControlVariate())
    data = env.reset()
    env.load_state_dict(saved["state_dict"])
    years = env.rollout(
        4, lambda seen: (3 * (0.5 - seen["quality"])).repeat(1, 2), auto_reset=False, tensordict=data
    )
    torch.testing.assert_close(years["next", "reward"], saved["rewards"], atol=1e-3, rtol=0)
