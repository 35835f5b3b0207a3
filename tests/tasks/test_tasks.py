"""The tasks are frozen. If a pinned figure here moves, mend the code, or else add a new version."""

import hashlib
import json
import pickle
import re
import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from torchrl.envs import check_env_specs

import torchedu
from examples import train_shac
from tests.helpers import cli
from torchedu import InputError, make_task, score, task_names
from torchedu.envs.dynamics import task_dynamics
from torchedu.envs.episodes import Episodes
from torchedu.support.batching import tensors_in
from torchedu.tasks.definitions import DATA, get_task

each_task = pytest.mark.parametrize("name", task_names())

# The digest of the two files; the first scoring episodes' mean draw, features and shaped reward; and the
# scores of a clock and of a rule that compensates.
PINNED = {
    "paper-v1": ["ab3e8e719188", 0, 36.6821, 0.4243, -3.7982, 0.9243],
    "regions-v1": ["2506ea8471b2", 5.993248, 39.2712, 0.0361, -0.1649, 0.1243],
    "shocks-v1": ["da10906d9b28", 500.262595, 58.228, -0.0062, -0.1011, -0.0293],
    "state-aid-v1": ["4b41523cacab", 3.086479, 53.7947, 0.0961, -0.01, 0.2285],
    "displacement-v1": ["b9fc36335d0d", 11.330385, 41.5412, -0.0114, -0.0019, -0.0203],
}


def clock(seen):
    return 0.2 * (seen["year"] / 3 + torch.arange(seen["quality"].shape[1])).sin()


def compensate(seen):
    return -0.1 * seen["schools"][..., 1]


def scoring_episodes(name):
    return Episodes(task_dynamics(get_task(name, "test")), 256, 0)


def fingerprint(name):
    files = b"".join((DATA / f"{name}.{kind}").read_bytes().replace(b"\r", b"") for kind in ("toml", "json"))
    episodes = scoring_episodes(name)
    episodes.reset()
    draws = sum(float(x.double().mean()) for x in tensors_in(episodes.progress.state.drawn))
    rewards = [episodes.step(clock(episodes.observe())) for _ in range(3)]
    features = episodes.observe()["schools"].abs().mean((0, 1))
    return [
        hashlib.sha256(files).hexdigest()[:12],
        draws,
        float(features @ torch.arange(1.0, len(features) + 1)),
        float(sum(rewards).mean()),
        *(score(name, rule).normalised for rule in (clock, compensate)),
    ]


@each_task
def test_a_tasks_definition_and_its_rules_scores_never_change(name):
    digest, draws, *figures = fingerprint(name)
    assert (digest, draws) == (PINNED[name][0], pytest.approx(PINNED[name][1], abs=1e-5))
    # The tolerance is for rounding that tips a household's choice on another machine.
    assert figures == pytest.approx(PINNED[name][2:], rel=2e-3, abs=2e-3)


@each_task
def test_no_default_reaches_a_task(name):
    written, scenario = (DATA / f"{name}.toml").read_text(), get_task(name).scenario.model_dump()
    for section in ("households", "market", "schools", "government", "population", "simulation"):
        keys = [key for key, value in scenario[section].items() if value is not None and key != "types"]
        assert [key for key in keys if not re.search(f"(?m)^{key} = ", written)] == []


def test_paper_v1_is_the_paper_as_it_is():
    task, plain = Episodes(task_dynamics("paper-v1"), 2, 1), torchedu.EducationEnv("paper", 2, action="box")
    task.reset()
    plain.state = task.progress.state
    for _ in range(3):
        action = clock(task.observe())
        task.step(action)
        assert torch.equal(plain.episodes.step(action), task.progress.outcome.reward)


@each_task
def test_every_face_keeps_its_librarys_rules_and_plays_the_same_episodes(name):
    env = make_task(name, 2, seed=1)
    check_env_specs(env)
    check_env(gymnasium.make(f"torchedu:{name}").unwrapped, skip_render_check=True)
    env = pickle.loads(pickle.dumps(env))
    env.set_seed(1)
    expected = env.rollout(3, clock)
    vector, sb3 = gymnasium.make_vec(f"torchedu:{name}", 2), torchedu.make_sb3_env(name, 2, seed=1)
    vector.reset(seed=1), sb3.reset()
    for year in expected.unbind(1):
        own, other = vector.step(year["action"].numpy()), sb3.step(year["action"].numpy())
        for observation, reward, *_ in (own, other):
            np.testing.assert_allclose(observation, year["next", "observation"], atol=1e-4)
            np.testing.assert_allclose(reward, year["next", "reward"][:, 0], atol=1e-4)
        costs = [own[-1].get("cost", [0])[0], other[-1][0].get("cost", 0)]
        assert costs == pytest.approx([float(year["next"].get("cost", [0])[0])] * 2)
        assert (costs[0] > 0) == (name == "shocks-v1")


@each_task
def test_the_twin_has_the_gradient_of_its_reward(name):
    def total(tilt, **options):
        env = make_task(name, 4, seed=1, **options)
        return env.rollout(4, lambda seen: tilt * clock(seen))["next", "reward"].sum()

    tilt = torch.tensor(0.3, requires_grad=True)
    total(tilt, relaxed=True).backward()
    slope = (total(0.32, relaxed=True) - total(0.28, relaxed=True)) / 0.04
    assert float(tilt.grad) == pytest.approx(float(slope), rel=0.05)
    assert float(total(0.3, sampled_demography=True)) == pytest.approx(float(total(0.3)), abs=1e-4)


@pytest.mark.parametrize("name", task_names()[1:])
def test_what_is_hidden_changes_no_observation_and_no_action_moves_the_control_variate(name):
    episodes, task = Episodes(task_dynamics(name), 3, 1), get_task(name)
    controls = []
    for size in (0, 4):
        episodes.reset(seed=1)
        rewards = [episodes.step(size * clock(episodes.observe())) for _ in range(4)]
        controls.append(episodes.progress.outcome.reward - rewards[-1] / task.reward_scale)
    torch.testing.assert_close(*controls, atol=2e-6, rtol=0)

    seen, drawn = episodes.observe(), episodes.progress.state.drawn
    for key, values in [*drawn.items(), *drawn.get("of_task", {}).items()]:
        if key not in ("of_task", "cost") and key not in task.features:
            values[:, 5 if key in ("budget", "rolls") else 0 :] *= 1.1  # of those two, the future is hidden
    assert all(torch.equal(values, episodes.observe()[key]) for key, values in seen.items())
    env = make_task(name)
    assert not any(hasattr(env, attribute) for attribute in ("state", "outcome", "simulator", "episodes"))


def test_no_seed_trains_on_a_scoring_episode_or_on_its_hidden_parameters():
    scoring, training = (
        scoring_episodes("regions-v1").start(),
        Episodes(task_dynamics("regions-v1"), 256, 0).start(),
    )
    assert not set(scoring.key.tolist()) & set(training.key.tolist())
    fifths = [
        set((state.drawn["peer_weight"] / 0.08).long().flatten().tolist()) for state in (scoring, training)
    ]
    assert fifths == [{1, 3}, {0, 2, 4}]


def test_zero_is_the_baseline_rule_and_the_command_prints_the_cost(capsys):
    assert cli("score", "--task", "shocks-v1", "--policy", "enrollment", "--json") == 0
    printed = json.loads(capsys.readouterr().out)
    assert abs(printed["normalised"]) < 1e-3 and printed["within_limit"] and 0.02 < printed["cost"] < 0.04
    assert abs(score("state-aid-v1", "today").normalised) < 1e-3
    with pytest.raises(InputError, match="regions-v1"):
        score("regions", "equal")


def test_shac_learns_in_a_few_windows():
    with torch.random.fork_rng():
        *_, (_, actor) = train_shac.shac("paper-v1", 30)
    assert score("paper-v1", actor).normalised > 0.4


def test_the_stable_baselines_example_scores_its_model(monkeypatch, capsys):
    path, learn = Path(train_shac.__file__).with_name("train_sb3.py"), PPO.learn
    monkeypatch.setattr(PPO, "learn", lambda model, steps: learn(model, 3200))
    runpy.run_path(str(path))
    assert capsys.readouterr().out.startswith("Score(normalised=")
