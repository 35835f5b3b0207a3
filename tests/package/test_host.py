"""The library is a guest: it survives interrupts, copies and other processes, and leaves its host alone."""

import copy
import os
import pickle
import shutil
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import torch

import torchedu
from tests.helpers import ROOT, SHORT, UNEVEN, same
from torchedu.cli.console import say_command
from torchedu.simulation.actions import box_to_shares
from torchedu.simulation.engines.fused import engine

DEFAULT_THREADS = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
LIMITS = {
    "government.max_yearly_cut": 0.05,
    "government.access_gap_penalty": 1,
    "government.stability_penalty": 1,
}
DRAWN = {"region.redraw": True, "uncertainty": {"households.temperature": [0.2, 0.4]}}


def assert_plays_as_the_simulator(scenario, blocks=None, rows=3, looks=(4, 5)):
    env = torchedu.EducationEnv(scenario, rows, seed=3, action="box", blocks=blocks)
    simulator, random, kept = env.simulator, torch.Generator().manual_seed(0), []
    for episode in range(2):
        data, state = env.reset(), simulator.reset(range(episode * rows, (episode + 1) * rows), 3)
        for year in range(env.model.horizon):
            action = 2 * torch.rand(env.action_spec.shape, generator=random) - 1
            state, outcome = simulator.step(state, box_to_shares(action, data["enrollment"]))
            data = env.step(data.clone().set("action", action))["next"]
            expected = torchedu.observe(env.model, state) | {"reward": outcome.reward[:, None]}
            kept.append(({key: data[key] for key in expected}, expected))
            if year in looks:
                kept.append(((env.state, env.outcome), (state, outcome)))
        assert data["done"].all()
    assert all(same(*pair) for pair in kept)


@pytest.mark.parametrize("changes", [{}, UNEVEN | LIMITS, DRAWN, {"schools.peer_feedback": False}])
def test_the_env_gives_the_simulators_bits(changes):
    assert_plays_as_the_simulator(torchedu.load_scenario("contested", SHORT | changes))


def test_the_env_gives_the_simulators_bits_in_an_anchored_region(anchored):
    assert_plays_as_the_simulator(torchedu.load_scenario(anchored, SHORT))


def test_a_gradient_or_an_edited_parameter_reaches_the_next_step(short):
    env = torchedu.EducationEnv(short, 2, seed=1, action="box")
    env.rollout(4)
    state, zero = env.state, torch.zeros(2, 4)
    assert env.episodes.step(zero.clone().requires_grad_()).requires_grad
    env.state = state
    before = env.episodes.step(zero)
    env.state = state
    env.model.peer_weight.fill_(1.0)
    assert (env.episodes.step(zero) - before).abs().min() > 1e-4


def test_own_blocks_are_called_at_every_step(short):
    calls = []
    blocks = torchedu.Blocks(objective=lambda p, schools: calls.append(1) or schools.quality.mean(-1))
    assert_plays_as_the_simulator(short, blocks)
    assert len(calls) == 4 * short.simulation.horizon


def test_a_refused_action_or_a_copy_leaves_the_episode_as_it_was(short):
    env, zero = gymnasium.make("torchedu:Education-v0", scenario=short), np.zeros(4, np.float32)
    env.reset(seed=1)
    first = [env.step(zero) for _ in range(5)][-1][0]
    kept, twin = first.copy(), copy.deepcopy(env)
    with pytest.raises(torchedu.InputError, match="NaN"):
        env.step(zero * np.nan)
    assert np.array_equal(env.step(zero)[0], twin.step(zero)[0]) and np.array_equal(first, kept)


def run(*arguments, cwd=ROOT, **variables):
    command, environment = [sys.executable, *map(str, arguments)], DEFAULT_THREADS | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout + done.stderr


def interrupted(step, calls):
    """Whether a KeyboardInterrupt, at the package's so-manyth call or return, came before `step` ended."""
    left = [calls]

    def watch(frame, event, argument):
        left[0] -= frame.f_globals.get("__name__", "").startswith("torchedu")
        if left[0] == 0:
            raise KeyboardInterrupt

    sys.setprofile(watch)
    try:
        step()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("kind", [torchedu.EducationEnv, torchedu.RelaxedEducationEnv])
def test_an_interrupted_step_is_taken_whole_or_not_at_all(short, kind):
    env, twin = (kind(short, 3, seed=1, action="box") for _ in range(2))
    action = env.reset().set("action", torch.full((3, 4), 0.1).tril())
    twin.reset()
    states = [twin.state]
    twin.step(action.clone())
    states.append(twin.state)
    taken = set()
    for calls in range(1, 100_000, 23):
        env.state = states[0]
        if not interrupted(lambda: env.step(action.clone()), calls) and calls > 500:
            break
        year = int(env.state.year[0])
        assert same(env.state, states[year])
        taken.add(year)
    assert taken == {0, 1}


def crowded(p, schools):
    return torchedu.default_production(p, schools) - 0.0002 * schools.pupils


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("kind", [torchedu.EducationEnv, torchedu.RelaxedEducationEnv])
def test_a_copy_in_mid_episode_plays_on_alike_and_alone(short, kind, copied):
    env = kind(short, 3, seed=1, blocks=torchedu.Blocks(production=crowded))
    data = env.step_mdp(env.rollout(4)[:, -1])
    twin = copied(env)
    first, second = (each.rollout(4, auto_reset=False, tensordict=data.clone()) for each in (twin, env))
    assert (first == second).all() and first["next", "done"][:, -1].all()


@pytest.mark.parametrize("threads", [{}, {"OMP_NUM_THREADS": "1"}], ids=["default threads", "one thread"])
def test_a_host_program_is_safe_and_left_as_it_was(threads):
    assert "all done" in run("-m", "tests.package.host_program", **threads)


@pytest.mark.parametrize("threads", [2, 3, 7])
def test_the_loops_threads_change_no_bit(short, threads, monkeypatch):
    def play():
        env = torchedu.EducationEnv(short, 5, seed=1)
        return env.rollout(4)["next", "reward"], env.state

    expected = play()
    monkeypatch.setattr(engine, "_SLOTS_FOR_A_THREAD", 1)
    monkeypatch.setattr(engine, "_MOST_THREADS", threads)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert same(play(), expected)


def test_numbas_cache_notices_a_change_in_another_file(tmp_path):
    shutil.copytree(ROOT / "torchedu", tmp_path / "torchedu", ignore=shutil.ignore_patterns("__pycache__"))
    program = """import numpy as np
from torchedu.simulation.engines.fused import households as h, jit
made = h.Households(*(np.full(2, value, np.int16) for value in (0, 0, 0, 8, 9, 0)))
census = np.zeros((3, 1, 2), np.float32)
jit.entry_point(h._take_census.py_func)(h.Tables(*[np.zeros(1)] * 6, 1, 6, 12), made, census)
print("stage", census[:, 0, 0].argmax())"""
    assert "stage 1" in run("-c", program, cwd=tmp_path)
    constants = tmp_path / "torchedu/economics/demography.py"
    constants.write_text(constants.read_text().replace("CONTINUING, ENTRANTS =", "ENTRANTS, CONTINUING ="))
    assert "stage 2" in run("-c", program, cwd=tmp_path)


def test_with_numba_switched_off_the_simulator_says_so_and_uses_tensors():
    program = "import torchedu as t; print(t.SampledSimulator(t.Model.build('paper')).engine.name)"
    said = run("-c", program, NUMBA_DISABLE_JIT="1")
    assert said.startswith("tensor") and "NUMBA_DISABLE_JIT" in said


@pytest.mark.parametrize(("variables", "threads"), [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_the_command_line_takes_one_thread_unless_told_otherwise(variables, threads, tmp_path):
    program = """import os, sys
from torchedu.cli.main import main
main(["init", sys.argv[1]])
print("threads", os.environ["OMP_NUM_THREADS"])"""
    assert f"threads {threads}" in run("-c", program, tmp_path, **variables)


@pytest.mark.parametrize("make", [gymnasium.make, lambda name: gymnasium.make_vec(name, 2)])
def test_an_unseeded_gymnasium_env_follows_gymnasiums_generator(make):
    first, second, third = (make("torchedu:Education-v0").unwrapped for _ in range(3))
    first.reset()
    first.np_random, second.np_random = np.random.default_rng(3), np.random.default_rng(3)
    start = first.reset()[0]
    assert np.array_equal(start, second.reset()[0]) and not np.array_equal(start, first.reset()[0])
    assert np.array_equal(third.reset()[0], third.reset(seed=third.np_random_seed)[0])


def test_a_printed_command_uses_the_quotes_that_every_shell_reads(capsys):
    say_command("plan", "--out", "My Files/R&D", "runs/a.toml", "O'Neil")
    assert capsys.readouterr().out == """  torchedu plan --out "My Files/R&D" runs/a.toml "O'Neil"\n"""
