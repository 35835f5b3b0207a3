"""The env keeps the conventions of TorchRL and Gymnasium, and one policy runs alike everywhere."""

import io
import signal
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import (
    ActionScaling,
    CatFrames,
    Compose,
    DoubleToFloat,
    InitTracker,
    ObservationNorm,
    RenameTransform,
    StepCounter,
    TransformedEnv,
    VecNormV2,
    check_env_specs,
)
from torchrl.modules import LSTMModule

import torchedu
from tests.envs.episodes import EQUAL, NAME, returns, scored
from torchedu import DataWarning, EducationEnv, InputError, evaluate, load_policy


def head(inputs, key, *layers, out="action", last=None):
    torch.manual_seed(0)
    return TensorDictModule(
        nn.Sequential(*layers, nn.Linear(inputs, 4), last or nn.Softmax(-1)), [key], [out]
    )


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (DoubleToFloat, {"dtype": torch.float64}),
        (DoubleToFloat, {"dtype": torch.float64, "action": "box"}),
        (ActionScaling, {"action": "box"}),
        (lambda: ActionScaling(standard_normal=False), {"action": "box"}),
        (lambda: RenameTransform([], [], ["action"], ["budget"]), {}),
        (lambda: RenameTransform([], [], ["action"], ["tilt"]), {"action": "box"}),
        (torchedu.ControlVariate, {}),
    ],
)
def test_stock_transforms_keep_the_specs_and_random_rollouts(short, transform, options):
    env = TransformedEnv(EducationEnv(short, 2, seed=0, **options), transform())
    check_env_specs(env)
    assert env.rollout(8)["next", "done"][:, -1].all()


def test_the_box_tilts_the_enrollment_rule_and_clips(short):
    def first_year(action):
        env = EducationEnv(short, 1, seed=0, action="box")
        data = env.step(env.reset().set("action", torch.tensor([action])))
        return (data["next", "last_allocation"] / data["enrollment"])[0].log()

    assert (first_year([1, 0, -0.5, -7.0]) - first_year([0.0] * 4)).diff().tolist() == pytest.approx(
        [-1, -0.5, -0.5], abs=1e-5
    )
    zero = lambda observation: 0 * observation["quality"]  # noqa: E731
    np.testing.assert_array_equal(scored(short, zero, action="box"), scored(short, "enrollment"))
    with pytest.raises(InputError, match="NaN"):
        first_year([torch.nan, 0, 0, 0])


def test_the_control_variate_takes_out_most_of_the_luck(short):
    raw = EducationEnv(short, 64, seed=0).rollout(8, EQUAL)["next"]
    shaped = TransformedEnv(EducationEnv(short, 64, seed=0), torchedu.ControlVariate(1.0)).rollout(8, EQUAL)[
        "next", "reward"
    ]
    torch.testing.assert_close(shaped, raw["reward"] - raw["pooled_welfare"])
    assert shaped.sum(1).std() < raw["reward"].sum(1).std() / 4


@pytest.mark.parametrize("name", ["lookahead", "run", "formula"])
def test_a_loaded_policy_runs_in_rollouts_and_collectors_as_in_evaluate(anchored, trained, name):
    scenario = torchedu.load_scenario(anchored, {"simulation.horizon": 4, "simulation.burn_in": 1})
    source = {"run": trained, "formula": "california"}.get(name, name)
    policy, expected = load_policy(source, scenario), scored(scenario, source)
    envs = [TransformedEnv(EducationEnv(scenario, 3, seed=5), StepCounter()) for _ in range(2)]
    (collected,) = Collector(
        envs[0],
        policy,
        frames_per_batch=12,
        total_frames=12,
        device="cpu",
        auto_register_policy_transforms=False,
    )
    wrapped = EducationEnv(scenario, 3, seed=5).rollout(4, lambda td: td.set("action", policy(td)))
    for episode in (
        EducationEnv(scenario, 3, seed=5).rollout(4, policy),
        envs[1].rollout(4, policy),
        collected,
        wrapped,
    ):
        np.testing.assert_allclose(returns(episode), expected, rtol=1e-6)


class OfTheVector(nn.Module):
    def forward(
        self, quality, year, occupancy, income, ability, entry_group, enrollment, entrants, peers,
        last_allocation, observation, last_enrollment, pooled_welfare,
    ):  # fmt: skip
        return (quality * year).softmax(-1)


def smooth(pupils, memory=None):
    memory = pupils if memory is None else 0.7 * memory + 0.3 * pupils
    return memory / memory.sum(-1, keepdim=True), memory


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda td: td.set("action", td["quality"].softmax(-1)),
        lambda: lambda observation: observation["quality"].softmax(-1),
        lambda: head(1, "pooled_welfare"),
        lambda: head(60, "observation", nn.Dropout(0.5)).eval(),
        lambda: TensorDictModule(smooth, ["enrollment", "memory"], ["action", "memory"]),
    ],
    ids=["sets the action", "returns it", "pooled welfare", "dropout", "its own memory"],
)
def test_a_users_policy_has_the_same_return_under_rollout_and_evaluate(short, make):
    policy = make()
    expected = returns(EducationEnv(short, 3, seed=5).rollout(8, policy))
    policy = policy.train() if isinstance(policy, nn.Module) else policy
    np.testing.assert_allclose(scored(short, policy), expected, rtol=1e-6)
    assert getattr(policy, "training", True)


def test_a_module_of_named_tensors_is_scored_as_a_collector_would_play_it(short):
    (batch,) = Collector(EducationEnv(short, 3, seed=5), OfTheVector(), frames_per_batch=24, total_frames=24)
    np.testing.assert_allclose(scored(short, OfTheVector()), returns(batch), rtol=1e-6)


def test_an_lstm_has_the_same_return_under_rollout_and_evaluate(short):
    torch.manual_seed(0)
    lstm = LSTMModule(60, 8, in_key="observation", out_key="hidden")
    policy = TensorDictSequential(lstm, head(8, "hidden"))
    env = TransformedEnv(
        EducationEnv(short, 3, seed=5), Compose(InitTracker(), lstm.make_tensordict_primer())
    )
    expected = returns(env.rollout(8, policy))
    np.testing.assert_allclose(scored(short, policy), expected, rtol=1e-6)
    np.testing.assert_allclose(scored(short, policy, 7, env=env)[:3], expected, rtol=1e-6)
    forgetful = load_policy(policy, short)
    assert not np.allclose(
        scored(short, lambda o: forgetful({**o, "year": 0 * o["year"]})), expected, rtol=1e-6
    )


def test_a_policy_is_scored_through_the_transforms_that_it_was_trained_with(short):
    running = VecNormV2(["observation"], ["inputs"], decay=0.9, reduce_batch_dims=True)
    transforms = Compose(
        ObservationNorm(0.1, 3.0, ["observation"]),
        running,
        CatFrames(2, -1, ["inputs"]),
        RenameTransform([], [], ["action"], ["tilt"]),
    )
    env, policy = (
        TransformedEnv(EducationEnv(short, 3, seed=1, action="box"), transforms),
        head(120, "inputs", out="tilt", last=nn.Tanh()),
    )
    env.rollout(8, policy)
    mean = running.loc["observation"].clone()
    result = scored(short, policy, env=env)
    assert torch.equal(running.loc["observation"], mean)
    running.freeze(), env.set_seed(5)
    np.testing.assert_allclose(result, returns(env.rollout(8, policy)), rtol=1e-6)
    with pytest.raises(InputError, match="the transformed env as env="):
        scored(short, TensorDictModule(lambda quality: quality, ["quality"], ["tilt"]))


def test_a_module_gets_its_inputs_on_its_own_device_and_in_its_own_precision(short):
    class Elsewhere(nn.Linear):
        def forward(self, observation):
            assert (observation["quality"].device, observation["quality"].dtype) == (
                self.weight.device,
                self.weight.dtype,
            )
            return torch.full((3, 4), 0.25)

    np.testing.assert_array_equal(
        scored(short, Elsewhere(1, 1, device="meta", dtype=torch.float64)), scored(short, "equal")
    )


def test_a_saved_env_carries_on_in_mid_episode_and_loading_it_runs_no_code(short):
    env, restored, buffer = EducationEnv(short, np.int64(2), seed=3), EducationEnv(short, 2), io.BytesIO()
    data = env.step_mdp(env.rollout(3)[:, -1])
    torch.save(env.state_dict(), buffer)
    restored.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    for options in ({"tensordict": data, "auto_reset": False}, {}):
        first, second = (
            e.rollout(3, **{k: v.clone() if k == "tensordict" else v for k, v in options.items()})
            for e in (env, restored)
        )
        assert (first == second).all()
    with pytest.raises(InputError, match="another scenario, num_envs"):
        EducationEnv(short, 3).load_state_dict(env.state_dict())


def test_reset_takes_a_seed_and_idle_rows_get_no_reward(short):
    env = EducationEnv(short, 2)
    assert (env.reset(seed=3) == EducationEnv(short, 2, seed=3).reset()).all()
    data = env.step(EQUAL(env.reset()).set("_step", torch.tensor([True, False])))["next"]
    assert data["year"].flatten().tolist() == [1, 0] and (data["reward"].flatten() > 0).tolist() == [
        True,
        False,
    ]
    last = env.step_mdp(env.rollout(8)[:, -1])
    with pytest.warns(DataWarning, match="has ended"):
        data = env.step(EQUAL(last))["next"]
    assert not data["reward"].any() and data["done"].all() and data["year"].max() == 8


def test_a_simulator_moves_to_another_device_and_takes_an_engine_that_runs_there(short):
    moved = EducationEnv(short, 2).simulator.to(torch.device("meta"))
    assert moved.engine.name == "tensor" and {
        moved.model.district.device.type,
        moved.engine.samplers.departure.device.type,
    } == {"meta"}


def test_scoring_a_module_on_episodes_that_an_env_trained_on_is_pointed_out(short):
    env = EducationEnv(short, 2, seed=91)
    for _ in range(4):
        env.reset()
    with pytest.warns(DataWarning, match="episodes of seed 91 many times"):
        evaluate(short, head(60, "observation"), 2, seed=91)


def test_huge_counts_and_too_many_ranks_are_one_error(monkeypatch):
    with pytest.raises(InputError, match="would need about"):
        EducationEnv("paper", 10**9)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setenv("WORLD_SIZE", "2"), monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    with (
        pytest.raises(InputError, match="2 processes here, but there are 1 GPUs"),
        torchedu.process_group("cuda:0"),
    ):
        pass


def test_an_interrupt_during_start_up_is_one_line():
    code = "import sys, os\n"
    code += (
        "sys.addaudithook(lambda e, a: e == 'import' and a[0] == 'torch.nn' and os.kill(os.getpid(), 2))\n"
    )
    code += "from torchedu.cli.main import main; main(['evaluate', '--policy', 'equal'])"
    ended = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(2, signal.default_int_handler),
    )
    assert (ended.returncode, ended.stderr) == (130, "Interrupted.\n")


@pytest.mark.parametrize("options", [{}, {"action": "shares", "control_variate": 30.0}])
def test_the_gymnasium_env_passes_both_checkers(short, options):
    check_env(gymnasium.make(NAME, scenario=short, **options).unwrapped)
    if not options:
        check_for_sb3(gymnasium.make(NAME, scenario="contested"), skip_render_check=False)


def test_gymnasium_plays_the_episodes_of_the_torchrl_env_alone_or_batched(short):
    tilt = np.array([0.3, -0.2, 0, 1], dtype=np.float32)
    expected = EducationEnv(short, 3, seed=2, action="box").rollout(
        16, lambda td: td.set("action", torch.tensor(tilt).expand(3, 4)), break_when_any_done=False
    )
    one, batch = (
        gymnasium.make(NAME, scenario=short, render_mode="ansi"),
        gymnasium.make_vec(NAME, 3, scenario=short, render_mode="rgb_array"),
    )
    one.reset(seed=2), batch.reset(seed=2)
    assert [one.step(tilt)[1] for _ in range(8)] == pytest.approx(
        expected["next", "reward"][0, :8, 0].tolist()
    )
    steps = [batch.step(np.tile(tilt, (3, 1))) for _ in range(17)]
    assert [step[2].all() for step in steps] == [False] * 7 + [True] + [False] * 8 + [True] and not steps[8][
        1
    ].any()
    np.testing.assert_allclose(
        np.stack([step[0] for step in steps[:8] + steps[9:]], 1), expected["next", "observation"], rtol=1e-5
    )
    assert (
        type(batch).__name__ == "EducationVectorEnv"
        and "School 4" in one.render()
        and batch.render()[2].shape == (240, 480, 3)
    )


def test_the_control_variate_comes_off_a_reward_of_zero_but_not_off_a_row_that_stood_still(short):
    options = {"blocks": torchedu.Blocks(objective=lambda p, schools: 0 * schools.quality[..., 0])}
    env = TransformedEnv(EducationEnv(short, 2, seed=1, **options), torchedu.ControlVariate(2.0))
    data = env.step(EQUAL(env.reset()).set("_step", torch.tensor([True, False])))["next"]
    assert data["reward"][:, 0].tolist() == [-2 * data["pooled_welfare"][0].item(), 0]

    envs = gymnasium.make_vec(NAME, 1, scenario=short, control_variate=2.0, **options)
    envs.reset(seed=1)
    rewards = [envs.step(np.zeros((1, 4)))[1][0] for _ in range(9)]
    assert max(rewards[:8]) < -0.5 and rewards[8] == 0  # the ninth step restarts the episode
