"""`load_task`, the objective of the poorest pupils, and learners with memory."""

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchedu
from tests.helpers import SHORT, same
from torchedu import InputError, PlanSettings, PPOSettings, load_policy, load_scenario, load_task, task_names
from torchedu.policies.features import features_for
from torchedu.simulation.model import model_of


def clock(seen):
    return 0.3 * (seen["year"] / 3 + torch.arange(seen["quality"].shape[1])).sin()


def total(task, state, actions):
    rewards = []
    for action in actions:
        state, _, reward, _ = task.step(state, action)
        rewards.append(reward)
    return sum(rewards).sum()


@pytest.mark.parametrize("relaxed", [False, True])
@pytest.mark.parametrize("name", task_names())
def test_the_pure_face_plays_the_envs_episodes_and_leaves_its_arguments_alone(name, relaxed):
    options = {"relaxed": relaxed, "metrics": True, "school_rewards": True}
    task, years = load_task(name, **options), torchedu.make_task(name, 3, 7, **options).rollout(4, clock)
    state, seen = task.reset([2, 0, 2], seed=7)
    for year in years[[2, 0, 2]].unbind(1):
        before, action = {key: x.clone() for key, x in state.items()}, clock(seen)
        following, seen, reward, info = task.step(state, action)
        assert same(before, state) and torch.equal(action, year["action"])
        found = seen["schools"], reward[:, None], info["school_reward"], info["metrics"]["MA"][:, None]
        for ours, key in zip(found, ("schools", "reward", "school_reward", ("metrics", "MA")), strict=True):
            torch.testing.assert_close(ours, year["next"][key], atol=2e-3, rtol=1e-3)
        state = following


@pytest.mark.parametrize("name", ["displacement-v1", "state-aid-v1"])
def test_gradients_match_finite_differences_under_grad_vmap_and_checkpoint(name):
    task, generator = load_task(name, relaxed=True, dtype=torch.float64), torch.Generator().manual_seed(0)
    state = task.reset(2, seed=1)[0]
    actions, direction = 0.03 * torch.randn(
        2, 6, 2, task.num_schools, generator=generator, dtype=torch.float64
    )
    gradient = torch.func.grad(lambda x: total(task, state, x))(actions)
    ends = torch.vmap(lambda x: total(task, state, x))(
        torch.stack([actions + direction / 20, actions - direction / 20])
    )
    assert float((gradient * direction).sum()) == pytest.approx(float(10 * (ends[0] - ends[1])), rel=0.01)

    tracked = actions.clone().requires_grad_()
    middle, _, reward, _ = checkpoint(task.step, state, tracked[0], use_reentrant=False)
    (reward.sum() + checkpoint(total, task, middle, tracked[1:], use_reentrant=False)).backward()
    torch.testing.assert_close(tracked.grad, gradient, rtol=1e-3, atol=1e-6)
    states = torch.vmap(task.step, in_dims=(None, 0))(state, actions[:2])[0]
    torch.testing.assert_close(
        {key: x[0] for key, x in states.items()}["schools.quality"], middle["schools.quality"]
    )


def test_a_branch_goes_on_as_its_row_would_and_a_finished_row_stands_still():
    task = load_task("displacement-v1")
    state, seen = task.reset(2, seed=3)
    for year in range(task.horizon):
        if year == 20:
            copies, their_seen = task.branch(state, [1, 1])
            rewards = task.step(copies, clock(their_seen) * torch.tensor([[1], [-1]]))[2]
        state, seen, reward, info = task.step(state, clock(seen))
        assert info["done"].tolist() == [year == task.horizon - 1] * 2
        if year == 20:
            assert rewards[0] == reward[1] != rewards[1]
    after, _, reward, _ = task.step(state, clock(seen))
    assert same(after, state) and not reward.any()
    with pytest.raises(InputError, match="this task's reset"):
        load_task("regions-v1").step(state, clock(seen))


def test_the_poorest_share_is_the_mean_quality_of_those_pupils_counted_one_by_one():
    changes = {"government.poorest_share": 0.3, "government.inequality_aversion": 0}
    model = torchedu.Model.build(load_scenario("contested", changes))
    year = list(torchedu.simulate(torchedu.SampledSimulator(model), load_policy("equal", model)))[8]
    counts = year.sorting.census[0, 1:, :, : model.num_incomes].sum(0).long().numpy()
    quality = year.schools.quality[0, model.district].numpy()
    pupils = [
        (level, quality[place]) for (place, level), count in np.ndenumerate(counts) for _ in range(count)
    ]
    levels, got = np.array(sorted(pupils)).T
    last = levels[int(0.3 * len(pupils))]  # the level that straddles the line counts in part
    weights = (levels < last) + (levels == last) * (0.3 * len(pupils) - (levels < last).sum()) / (
        levels == last
    ).sum()
    assert float(year.welfare) == pytest.approx(np.average(got, weights=weights), rel=1e-5)


def test_a_real_region_can_choose_that_objective_and_the_lookahead_rule_follows_it(state):
    scenario = load_scenario(state, {"government.poorest_share": 0.25, "uncertainty": {}})
    paid = [
        torchedu.evaluate(each, "lookahead", 1, keep_series=True).series["lookahead"]["funding"][0, 0]
        for each in (state, scenario)
    ]
    neediest = np.argmax(state.region.need)
    assert paid[1][neediest] > 1.1 * paid[0][neediest]


def test_a_plan_that_ignores_sorting_promises_much_and_does_harm():
    blind, real = (
        load_task("displacement-v1", relaxed=True, families_respond=False),
        load_task("displacement-v1"),
    )
    tilts = torch.zeros(30, 8, 6, requires_grad=True)
    optimiser = torch.optim.Adam([tilts], 0.15, maximize=True)
    for _ in range(8):
        optimiser.zero_grad()
        total(blind, blind.reset(8)[0], tilts).backward()
        optimiser.step()
    with torch.no_grad():
        promised, got = (
            total(x, x.reset(8)[0], tilts) - total(x, x.reset(8)[0], 0 * tilts) for x in (blind, real)
        )
    assert promised > 0 > got


def test_memory_holds_a_ridge_regression_of_each_feature_on_the_money_and_forgets_at_year_zero():
    features, env = (
        features_for(model_of("regions-v1", "cpu"), memory=True),
        torchedu.make_task("regions-v1", 2, 1),
    )
    for _ in range(2):
        years = env.rollout(9, clock)
        for year in years.unbind(1):
            remembered = features(year)
        assert torch.equal(features(year), remembered)  # a year that is shown twice counts once
        history = years["schools"][0, :, 4].numpy()
        money = history[:, 3] - history[:, 3].mean()
        np.testing.assert_allclose(remembered[0, 4, 10:20], history.mean(0), atol=1e-4)
        np.testing.assert_allclose(remembered[0, 4, 20:30], money @ history / (money @ money + 1), atol=1e-4)


def test_a_run_with_memory_is_saved_and_scored_as_it_was_validated(tmp_path):
    scenario = load_scenario("paper", SHORT)
    planned = torchedu.plan(scenario, tmp_path / "plan", PlanSettings(iterations=12, memory=True))
    trained = torchedu.train(scenario, tmp_path / "ppo", PPOSettings(steps=8000, memory=True))
    for run in (planned, trained):
        gain = torchedu.evaluate(scenario, {"p": run.folder}, 64).summary()["p"]["gain"]["mean"]
        assert gain == pytest.approx(run.read_metrics()[-1]["validation_gain"], rel=0.2) and gain > 0.002
    with pytest.raises(InputError, match="Memory is for"):
        PlanSettings("schedule", memory=True)
