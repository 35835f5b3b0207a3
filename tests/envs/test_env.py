import functools
import subprocess
import sys

import pytest
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import Compose, ParallelEnv, RewardSum, StepCounter, TransformedEnv, check_env_specs

import torchedu
from tests.envs.episodes import EQUAL, constant
from tests.helpers import same
from torchedu import EducationEnv, InputError, RelaxedEducationEnv
from torchedu.support.batching import take_rows


@pytest.mark.parametrize("kind", [EducationEnv, RelaxedEducationEnv])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_specs_hold_and_episodes_terminate_at_the_horizon(short, kind, dtype):
    env = kind(short, 3, seed=0, dtype=dtype)
    check_env_specs(env)
    episode = env.rollout(20)
    assert episode.shape == (3, 8) and episode["next", "terminated"][0, :, 0].tolist() == [False] * 7 + [True]
    assert episode["year"][0, :, 0].tolist() == list(range(8))
    torch.testing.assert_close(episode["next", "last_allocation"], episode["action"])


def test_a_partial_reset_touches_only_its_rows(short):
    env, untouched = EducationEnv(short, 3, seed=1), EducationEnv(short, 3, seed=1)
    data, other = (e.rollout(3, EQUAL)["next"][:, -1].exclude("reward") for e in (env, untouched))
    data = env.reset(data.set("_reset", torch.tensor([[False], [True], [False]])))
    assert data["year"][:, 0].tolist() == [3, 0, 3]
    assert same(take_rows(env.state, torch.tensor([1])), env.simulator.reset([4], seed=1))
    env.step(EQUAL(data)), untouched.step(EQUAL(other))
    kept = torch.tensor([0, 2])
    assert same(take_rows(env.state, kept), take_rows(untouched.state, kept))


def test_past_observations_are_not_overwritten_and_cannot_reach_the_state(short):
    env = EducationEnv(short, 2, seed=0)
    first = env.reset()
    copy = first.clone()
    env.step(EQUAL(first.clone(recurse=False)))["next", "quality"].zero_()
    assert (first == copy).all() and (env.state.schools.quality > 0).all()


def test_the_env_and_the_global_generator_do_not_affect_each_other(short):
    def rewards(global_seed):
        torch.manual_seed(global_seed)
        before = torch.get_rng_state()
        result = EducationEnv(short, 2, seed=5).rollout(8)["next", "reward"]
        assert torch.equal(before, torch.get_rng_state())
        return result

    assert torch.equal(rewards(1), rewards(2))
    assert not torch.equal(rewards(1), EducationEnv(short, 2, seed=6).rollout(8)["next", "reward"])


def test_one_seed_gives_every_policy_the_same_households_in_different_homes():
    first, second = (EducationEnv("contested", 2, seed=3) for _ in range(2))
    first.rollout(20, EQUAL), second.rollout(20, constant(0.7, 0.1, 0.1, 0.1))
    assert same(first.state.households[:-1], second.state.households[:-1])
    assert not torch.equal(first.state.households.home, second.state.households.home)


def test_the_envs_episodes_are_those_that_evaluate_scores(short):
    rewards = EducationEnv(short, 4, seed=2).rollout(8, EQUAL)["next", "reward"][..., 0]
    scored = torchedu.evaluate(short, "equal", 4, seed=2, device="cpu").metrics["equal"]["return"]
    assert (rewards @ 0.95 ** torch.arange(8)).numpy() == pytest.approx(scored, rel=1e-6)


def test_it_works_transformed_under_a_collector(short):
    env = TransformedEnv(EducationEnv(short, 4, seed=0), Compose(StepCounter(), RewardSum()))
    policy = TensorDictModule(lambda quality: quality.softmax(-1), ["quality"], ["action"])
    (batch,) = Collector(
        env, policy, frames_per_batch=48, total_frames=48, auto_register_policy_transforms=False
    )
    assert batch["step_count"][0, :, 0].tolist() == batch["year"][0, :, 0].tolist() == [*range(8), *range(4)]
    torch.testing.assert_close(batch["next", "episode_reward"][:, 7], batch["next", "reward"][:, :8].sum(1))


def test_it_works_under_parallel_env_with_random_actions(short):
    env = ParallelEnv(2, functools.partial(EducationEnv, short, 3))
    try:
        env.set_seed(0)
        episode = env.rollout(10, break_when_any_done=False)
    finally:
        env.close()
    assert episode.shape == (2, 3, 10) and episode["year"][1, 2, -1] == 1
    assert not torch.equal(episode["enrollment"][0], episode["enrollment"][1])


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ((0.5, 0.5, 0.5, 0.5), "sums to 2"),
        ((1.5, -0.5, 0, 0), "school 1 a negative share"),
        ((torch.nan, 0.5, 0.25, 0.25), "NaN"),
        ((0.0, 0, 0, 0), "sums to 0"),
        ((0.5, 0.5), r"\[2, 4\]"),
    ],
)
def test_a_bad_action_is_refused_and_the_episode_is_not_lost(short, shares, message):
    env = EducationEnv(short, 2, seed=0)
    data = env.reset()
    with pytest.raises(InputError, match=message):
        env.step(constant(*shares)(data.clone()))
    assert env.step(EQUAL(data))["next", "year"].max() == 1


def test_imports_stay_light_and_every_public_name_exists():
    code = """
import sys, torchedu
torchedu.load_scenario(), torchedu.clear_market, torchedu.SampledSimulator
heavy = {"torchrl", "matplotlib", "pandas", "rich", "openpyxl", "pyarrow", "python_calamine"}
assert not heavy & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(getattr(torchedu, name) for name in torchedu.__all__)
