"""A researcher's own economics, and parameters that differ by episode."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize

import torchedu
from tests.helpers import SHORT, build, equal_shares, same
from tests.own_blocks import OWN
from torchedu import Blocks, InputError, Model, RelaxedSimulator, SampledSimulator, evaluate, load_scenario
from torchedu.support.batching import take_rows


@pytest.mark.parametrize("kind", [torchedu.EducationEnv, torchedu.RelaxedEducationEnv])
def test_every_block_shows_in_the_year_of_either_env(short, kind):
    env, plain = kind(short, 3, seed=0, blocks=OWN), kind(short, 3, seed=0)
    years = [
        e.rollout(6, lambda td: td.set("action", equal_shares(env.model, 3)))[:, -1] for e in (env, plain)
    ]
    schools, prices = env.outcome.schools, env.outcome.sorting.prices
    target = 0.6 + 0.1 * (25 / schools.enrollment).log() * torch.arange(1, 5)
    torch.testing.assert_close(schools.quality, 0.6 * years[0]["quality"] + 0.4 * target)
    welfare = (schools.quality * schools.enrollment).sum(1) / schools.enrollment.sum(1) - schools.quality.var(
        1
    )
    torch.testing.assert_close(years[0]["next", "reward"][:, 0], welfare - 0.01 * prices[:, 0])
    assert (years[0]["income"][:, 0] > years[1]["income"][:, 0] + 0.1).all()
    assert torch.equal(torchedu.year_metrics(env.model, env.outcome)["dearest"], prices.amax(1))


def test_lookahead_optimises_the_users_production_and_objective():
    model = Model.build("paper", dtype=torch.float64, blocks=OWN)
    observation = torchedu.observe(model, SampledSimulator(model).reset(1))
    pupils, start = (observation[key][0].numpy() for key in ("enrollment", "quality"))

    def loss(logits):
        quality, total = start, 0
        for year, row in enumerate(np.exp(logits.reshape(8, 4))):
            quality = 0.6 * quality + 0.4 * (
                0.6 + 0.1 * np.log(100 * row / row.sum() / pupils) * np.arange(1, 5)
            )
            total -= 0.95**year * (np.average(quality, weights=pupils) - quality.var(ddof=1))
        return total

    best = np.exp(minimize(loss, np.zeros(32), tol=1e-12).x[:4])
    np.testing.assert_allclose(
        torchedu.load_policy("lookahead", model)(observation)[0], best / best.sum(), atol=2e-3
    )


def test_a_run_records_its_blocks_and_will_not_load_without_them(short, tmp_path):
    run = torchedu.plan(short, tmp_path, torchedu.PlanSettings("schedule", iterations=8), blocks=OWN)
    assert torchedu.Run.open(tmp_path).blocks["production"] == "log_production"
    with pytest.raises(InputError, match="Blocks.*production=log_production"):
        evaluate(short, run.folder, 2)
    scored = evaluate(short, {"plan": run.folder}, 8, blocks=OWN, keep_series=True)
    assert scored.summary()["plan"]["gain"]["mean"] > 0.05 and scored.summary()["plan"]["dearest"]["mean"] > 0
    torchedu.write_report(scored, tmp_path / "report.html")
    assert "dearest" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        ({"production": lambda p, s: s.quality[:, :2]}, InputError, r"production.*\[2, 4\] \(got \[2, 2\]"),
        ({"objective": lambda p, s: 1.0}, InputError, "objective.*got float"),
        ({"tastes": lambda p, q: q}, InputError, "should return torchedu.Tastes"),
        ({"metrics": {"MA": len}}, InputError, "already a metric"),
        ({"tastes": 3}, InputError, "should be a function"),
        ({"production": lambda p, s: (-s.quality).sqrt()}, torchedu.NumericalError, "your own blocks"),
        (
            {"tastes": lambda p, q: torchedu.default_tastes(p, q * torch.nan)},
            torchedu.NumericalError,
            "year 0",
        ),
    ],
)
def test_a_faulty_block_is_named(short, blocks, error, message):
    with pytest.raises(error, match=message):
        evaluate(short, "equal", 2, blocks=Blocks(**blocks))


def test_neither_a_policy_nor_a_block_can_edit_the_state(short):
    def vandal(observation):
        for value in observation.values():
            value.fill_(1)
        return torch.full_like(observation["quality"], 0.25)

    def careless(p, schools):
        target = torchedu.default_production(p, schools)
        schools.quality.fill_(1), schools.peers.fill_(1)
        return target

    expected = evaluate(short, ["equal", "enrollment"], 4).summary()
    scored = evaluate(
        short, {"equal": vandal, "enrollment": "enrollment"}, 4, blocks=Blocks(production=careless)
    )
    assert scored.summary() == expected


RANGES = {
    "schools.peer_weight": [0.1, 0.5],
    "households.temperature": [0.2, 0.4],
    "market.price_floor": [0, 1],
}


def test_draws_are_uniform_independent_and_the_same_for_any_policy_batch_or_simulator():
    model = build({**SHORT, "uncertainty": RANGES, "region.redraw": True})
    drawn = SampledSimulator(model).reset(400, seed=3).drawn
    assert stats.kstest(drawn["peer_weight"][:, 0], "uniform", (0.1, 0.4)).pvalue > 0.01
    assert stats.kstest(drawn["initial_quality"].flatten(), "uniform", (0.1, 0.8)).pvalue > 0.01
    columns = torch.cat(list(drawn.values()), 1)
    assert (columns.T.corrcoef() - torch.eye(19)).abs().max() < 0.2
    assert same(RelaxedSimulator(model).reset([7], seed=3).drawn, take_rows(drawn, torch.tensor([7])))
    scored = evaluate(model.scenario, ["equal", "lookahead"], 8, seed=3)
    np.testing.assert_array_equal(scored.drawn["amenity"], drawn["amenity"][:8])


@pytest.mark.parametrize("make", [SampledSimulator, lambda m: SampledSimulator(m, False), RelaxedSimulator])
def test_a_row_with_drawn_parameters_is_the_scenario_with_those_values(make):
    exact = {**SHORT, "market.tolerance": 1e-9}
    simulator = make(
        build({**exact, "uncertainty": RANGES, "region.redraw": True}, "contested", torch.float64)
    )
    start, policy = simulator.reset(3), lambda o: (-o["quality"]).softmax(-1)
    values = {key: float(start.drawn[key.split(".")[1]][2]) for key in RANGES}
    values |= {
        "region.amenity": start.drawn["amenity"][2],
        "region.quality": start.drawn["initial_quality"][2],
    }
    alone = make(build({**exact, **values}, "contested", torch.float64))
    expected = torchedu.discounted_return(alone, policy, alone.reset([2]))
    torch.testing.assert_close(torchedu.discounted_return(simulator, policy, start)[2:], expected)


def test_parameters_can_be_given_for_each_row():
    model, budgets = build(SHORT), torch.tensor([50.0, 100, 200])
    simulator = SampledSimulator(
        model.with_parameters(budget=budgets[:, None].expand(3, 8), peer_weight=budgets / 400)
    )
    outcome = simulator.step(simulator.reset(3), equal_shares(model, 3))[1]
    torch.testing.assert_close(outcome.schools.funding.sum(1), budgets)
    with pytest.raises(InputError, match="values for 3 regions, but 2"):
        simulator.reset(2)


def test_a_partial_reset_draws_anew_for_its_rows_alone(short):
    env = torchedu.EducationEnv(load_scenario(short, {"uncertainty": RANGES}), 2, seed=0)
    data = env.reset()
    before = env.state.drawn["peer_weight"]
    env.reset(data.set("_reset", torch.tensor([[False], [True]])))
    assert (env.state.drawn["peer_weight"] == before)[:, 0].tolist() == [True, False]


@pytest.mark.parametrize("method", ["ppo", "feedback", "schedule"])
def test_every_learner_gains_across_draws(short, tmp_path, method):
    scenario = load_scenario(short, {"uncertainty": RANGES, "region.redraw": method != "schedule"})
    if method == "ppo":
        torchedu.train(scenario, tmp_path, torchedu.PPOSettings(steps=12_000))
    else:
        torchedu.plan(scenario, tmp_path, torchedu.PlanSettings(method, iterations=15))
    gains = {
        name: row["gain"]["mean"]
        for name, row in evaluate(scenario, [tmp_path, "lookahead"]).summary().items()
    }
    assert gains[str(tmp_path)] > 0.5 * gains["lookahead"] > 0


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"schools.peer_wieght": [0, 1]}, "Did you mean 'schools.peer_weight'"),
        ({"simulation.horizon": [5, 9]}, "cannot be drawn"),
        ({"schools.peer_weight": [0.4, 0.1]}, r"\[low, high\]"),
        ({"households.temperature": [0, 1]}, "greater than 0"),
        ({"schools.peer_weight": 0.3}, "should be a list"),
    ],
)
def test_a_bad_range_names_the_cause(ranges, message):
    with pytest.raises(InputError, match=message):
        load_scenario("paper", {"uncertainty": ranges})


def test_ranges_read_quoted_or_dotted_and_setting_a_key_ends_its_range(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text('[uncertainty]\n"schools.peer_weight" = [0, 0.4]\nhouseholds.temperature = [0.2, 0.3]\n')
    assert load_scenario(path).uncertainty == {
        "schools.peer_weight": (0, 0.4),
        "households.temperature": (0.2, 0.3),
    }
    assert list(load_scenario(path, {"schools.peer_weight": 0.1}).uncertainty) == ["households.temperature"]
    torchedu.save_scenario(load_scenario(path), tmp_path / "again.toml")
    assert load_scenario(tmp_path / "again.toml") == load_scenario(path)
