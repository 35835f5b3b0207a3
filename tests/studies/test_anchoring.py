"""An anchored region stays itself, and answers money, schools and moving as its keys say."""

import csv
import json

import numpy as np
import pytest
import torch
from scipy.optimize import fsolve

import torchedu
from tests.helpers import FIXED, STARTER, cli, same
from torchedu import (
    DataWarning,
    InputError,
    Model,
    RelaxedSimulator,
    SampledSimulator,
    evaluate,
    load_scenario,
    simulate,
)
from torchedu.economics.capitalisation import capitalisation
from torchedu.economics.steady_state import steady_state
from torchedu.simulation.inversion import todays_steady_state
from torchedu.studies.calibration.anchor import RANGES, solve_anchor, with_ranges


def drawn_region(seed, per_school=1, without=(), **overrides):
    """As unequal as a real one: need, income, price and score all follow one hidden rank."""
    rng, schools = np.random.default_rng(seed), 6
    rank = rng.normal(size=schools)
    wealth = np.repeat(rank, per_school) + 0.3 * rng.normal(size=schools * per_school)
    columns = {
        "quality": (0.5 + 0.15 * rank + 0.04 * rng.normal(size=schools)).clip(0.1, 0.95),
        "enrollment": rng.integers(400, 1500, schools) * per_school,
        "spending": rng.uniform(11_000, 19_000, schools),
        "need": 1 / (1 + np.exp(0.7 + 1.2 * rank)),
        "income": 70_000 * np.exp(0.3 * wealth),
        "price": 14_000 * np.exp(0.25 * wealth + 0.08 * rng.normal(size=len(wealth))),
        "amenity": np.zeros(len(wealth)),
        "capacity": rng.integers(2000, 4000, len(wealth)),
        "district": np.repeat(np.arange(schools), per_school),
        "quality_scale": [0, 100],
    }
    keys = {f"region.{name}": values for name, values in columns.items() if name not in without}
    return load_scenario(
        "paper", keys | {"households.types": "us-students", "simulation.horizon": 20} | overrides
    )


def assert_holds_still(scenario, episodes):
    region, series = (
        scenario.region,
        evaluate(scenario, "status-quo", episodes, keep_series=True, gain=False).series["status-quo"],
    )
    assert (series["enrollment"][:, 0] == region.enrollment).all()
    if region.spending:
        np.testing.assert_allclose(series["funding"][:, 0] / scenario.current_funding, 1, rtol=1e-6)
    means = {name: values.mean(0, dtype=float)[:20] for name, values in series.items()}
    assert np.sqrt(((means["quality"] - region.quality) ** 2).mean(1)).max() < 0.005
    assert np.median(np.abs(means["enrollment"] / region.enrollment - 1), 1).max() < 0.02
    if region.income:
        assert np.median(np.abs(means["community_income"] / region.income - 1), 1).max() < 0.02
    if region.price:
        assert (means["prices"] - region.price).std(1).max() < 0.05 * np.std(region.price)


@pytest.mark.parametrize(
    ("seed", "per_school", "without"),
    [
        (0, 1, ()),
        (1, 3, ()),
        (2, 1, ["price"]),
        (3, 2, ["income"]),
        (4, 1, ["spending"]),
        (5, 1, ["need"]),
        (6, 2, ["price", "income", "spending", "need"]),
    ],
)
def test_a_drawn_region_holds_still_across_its_draws(seed, per_school, without):
    given = drawn_region(seed, per_school, without)
    anchored, _ = with_ranges(given, solve_anchor(given, "cpu"), "cpu")
    assert len(
        [line for line in anchored.anchor.assumptions if line.startswith("No ") and "budget" not in line]
    ) == len(without)
    # Chance moves a price by about 700 in an episode, which a narrow spread needs more episodes to see past.
    assert_holds_still(anchored, 400 if given.region.price and np.std(given.region.price) < 2500 else 100)


@pytest.mark.parametrize(
    "changes",
    [{}, {"households.temperature": 0.4, "households.moving_share": 0.1, "population.entry_age": 4}],
)
def test_the_relaxed_simulator_holds_still_under_every_draw_and_any_later_setting(anchored, changes):
    model = Model.build(load_scenario(anchored, changes), dtype=torch.float64)
    simulator = RelaxedSimulator(model)
    *_, last = simulate(simulator, torchedu.load_policy("status-quo", model), simulator.reset(6))
    assert (last.schools.quality - model.initial_quality).abs().max() < 2e-4
    assert (last.schools.enrollment / torch.tensor(anchored.region.enrollment) - 1).abs().max() < 0.003
    assert (last.sorting.prices - model.usual_prices).std(1).max() < 0.01 * model.usual_prices.std()


def test_the_starter_holds_still_and_stores_what_it_found(anchored, tmp_path):
    assert anchored.uncertainty == RANGES | {"schools.marginal_cost": (0.1, 0.8)}
    assert anchored.budgets[0] == 75_448_000 and not anchored.anchor.warnings
    assert {column: fit.error < 0.05 for column, fit in anchored.anchor.fit.items()} == dict.fromkeys(
        ["score", "price", "enrollment", "income"], True
    )
    torchedu.save_scenario(anchored, tmp_path / "s.toml")
    assert (
        load_scenario(tmp_path / "s.toml") == anchored
        and "format_version = 6" in (tmp_path / "s.toml").read_text()
    )


def test_both_engines_agree_on_an_anchored_region(anchored):
    model = Model.build(load_scenario(anchored, {"market.tolerance": 1e-8}), dtype=torch.float64)
    states = []
    for simulator in (SampledSimulator(model, engine="tensor"), SampledSimulator(model, engine="fused")):
        state, policy = simulator.reset(2), torchedu.load_policy("california", model)
        for _ in range(5):
            state, _ = simulator.step(state, policy(torchedu.observe(model, state)).detach())
        states.append((tuple(field[:, :-1] for field in state.households), state.census))
    assert same(*states)


def test_a_lasting_tenth_more_raises_a_score_by_the_money_effect(anchored):
    amounts = np.array(anchored.region.spending) * np.r_[1.1, np.ones(9)]
    changes = {
        "schools.peer_weight": 0,
        "schools.money_effect": 0.02,
        "schools.marginal_cost": 1,
        "government.budget": amounts @ anchored.region.enrollment,
    }
    rates = torch.tensor(amounts)

    def policy(observation):
        return observation["enrollment"] * rates / (observation["enrollment"] * rates).sum(1, keepdim=True)

    quality = evaluate(load_scenario(anchored, FIXED | changes), {"p": policy}, 20, keep_series=True).series[
        "p"
    ]["quality"]
    np.testing.assert_allclose(
        quality[:, 20:].mean((0, 1)) - anchored.region.quality, np.r_[0.02, np.zeros(9)], atol=6e-4
    )


@pytest.mark.parametrize(("rise", "share"), [(0.015, 0.15), (0.025, 0.08), (0.005, 0.25)])
def test_simulated_capitalisation_and_movers_are_their_keys(rise, share):
    keys = {
        "households.capitalisation": rise,
        "households.moving_share": share,
        "schools.peer_weight": 0,
        "simulation.horizon": 40,
    }
    model = Model.build(solve_anchor(drawn_region(7, **keys), "cpu"), dtype=torch.float64)
    better = model.initial_quality * (1 + 0.05 * torch.eye(6))
    relaxed = RelaxedSimulator(
        Model.build(
            model.scenario, dtype=torch.float64, blocks=torchedu.Blocks(production=lambda p, s: better)
        )
    )
    state, policy = relaxed.reset(6), torchedu.load_policy("status-quo", model)
    *_, last = simulate(relaxed, policy, state)
    change = last.sorting.prices - model.usual_prices
    measured = (change.diagonal() - (change.sum(1) - change.diagonal()) / 5) / model.usual_prices
    assert float(measured.mean()) == pytest.approx(rise, rel=0.1)

    sampled, moved, entrants = SampledSimulator(model), 0, 0
    state = sampled.reset(4)
    for _ in range(15):
        before, (state, _) = state.households, sampled.step(state, policy(torchedu.observe(model, state)))
        enters = (before.age == 5) & (before.departure_age > 6)
        moved, entrants = (
            moved + (enters & (state.households.home != before.home)).sum(),
            entrants + enters.sum(),
        )
    assert float(moved / entrants) == pytest.approx(share, rel=0.1)


def test_the_closed_form_of_capitalisation_is_the_solved_markets():
    model = Model.build(solve_anchor(drawn_region(8, 2), "cpu"), dtype=torch.float64)
    p, tastes, today = model.parameters, model.economics.tastes, model.usual_prices.numpy()
    steady, rises = todays_steady_state(p, model.economics), []
    for school in range(6):
        taste, inside = (
            tastes(p, p.initial_quality * (1 + 1e-4 * (torch.arange(6) == school))),
            model.district.numpy() == school,
        )

        def excess(x, taste=taste):
            return (steady_state(p, taste, torch.tensor(x * today)[None]).homes() - steady.homes())[0]

        change = (fsolve(excess, np.ones(12), xtol=1e-12) - 1) * today * 500
        rises += list(((change - change[~inside].mean()) / today)[inside])
    assert float(capitalisation(p, tastes, steady)) == pytest.approx(np.mean(rises), rel=1e-3)


def test_a_value_that_the_user_sets_is_kept_and_not_drawn(anchored):
    with pytest.warns(DataWarning, match="moving_cost is kept as set"):
        kept = torchedu.anchor(
            drawn_region(0, **{"households.moving_cost": 0.9, "schools.peer_weight": 0.1})
        ).scenario
    assert kept.households.moving_cost == 0.9 and list(kept.uncertainty) == [
        "schools.money_effect",
        "households.capitalisation",
    ]
    later = Model.build(load_scenario(anchored, {"households.quality_preference": 0.2}))
    assert (
        later.quality_preference == pytest.approx(0.2)
        and "households.capitalisation" not in later.scenario.uncertainty
    )


def test_need_moves_with_the_share_of_pupils_below_the_poverty_line(anchored):
    model = Model.build(load_scenario(anchored, FIXED), dtype=torch.float64)
    first, *_, last = simulate(
        RelaxedSimulator(model), torchedu.load_policy(torchedu.Formula(weights={"need": 3}), model)
    )
    assert first.schools.need[0].tolist() == pytest.approx(anchored.region.need)
    total = [float((year.schools.need * year.schools.enrollment).sum().detach()) for year in (first, last)]
    assert (
        total[1] == pytest.approx(total[0], rel=0.01)
        and (last.schools.need - first.schools.need).abs().max() > 0.003
    )


def test_a_school_without_a_zone_keeps_its_pupils_and_is_funded(tmp_path):
    rows = (STARTER / "schools.csv").read_text() + "Heath Magnet,77,201,13000,0.3\n"
    (tmp_path / "schools.csv").write_text(rows)
    with pytest.warns(DataWarning, match="no community feeds 'Heath Magnet'"):
        given = load_scenario(
            STARTER / "scenario.toml", {"region.schools": tmp_path / "schools.csv", "simulation.horizon": 12}
        )
    scenario = solve_anchor(given, "cpu")
    assert_holds_still(load_scenario(scenario, {"region.price": None}), 20)
    run = torchedu.plan(scenario, tmp_path / "plan", torchedu.PlanSettings("feedback", iterations=2))
    series = evaluate(scenario, {"p": run}, 2, keep_series=True).series["p"]
    assert (series["enrollment"][..., -1] == 201).all() and series["per_pupil"][..., -1].min() > 10_000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"region.income": [70_000] * 5 + [900_000]}, "'Community 6' has income 900,000"),
        (
            {"region.income": [30_000] * 5 + [150_000], "region.enrollment": [500] * 5 + [300]},
            "'Community 6' \\(school 'School 6'\\): its income of 150,000 is out of reach",
        ),
        ({"households.moving_share": 0.9}, "moving_share = 0.9 cannot be met"),
        (
            {"households.capitalisation": 0.5, "households.moving_share": 0.02},
            "capitalisation = 0.5 cannot be met|did not converge",
        ),
        ({"region.price": [300_000] * 6}, "looks like a house value"),
        ({"region.price": [0, *[9000] * 5]}, "'Community 1'.*price_floor"),
        ({"region.enrollment": [500, None, 500, 500, 500, 500]}, "'School 2' has none"),
        ({"population.inflow_ratio": 1.2}, "no steady state"),
    ],
)
def test_what_cannot_be_anchored_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        solve_anchor(drawn_region(0, **changes), "cpu")


@pytest.mark.parametrize("method", ["formula", "schedule", "feedback", "ppo"])
def test_no_learner_cuts_the_poorest_schools(anchored, tmp_path, method):
    scenario = load_scenario(anchored, {"simulation.horizon": 8, "simulation.burn_in": 2})
    if method == "ppo":
        torchedu.train(scenario, tmp_path, torchedu.PPOSettings(steps=1600))
    else:
        torchedu.plan(
            scenario,
            tmp_path,
            torchedu.PlanSettings(method, iterations=None if method == "formula" else 12, episodes=4),
        )
    funding = evaluate(scenario, {"p": tmp_path}, 4, keep_series=True).series["p"]["funding"].mean(0)
    assert (funding[:, :2].sum(1) > sum(scenario.current_funding[:2])).all()


def test_the_starters_own_cap_runs_and_its_collisions_are_counted(anchored):
    with pytest.warns(DataWarning, match="limits collide"):
        scored = evaluate(
            load_scenario(anchored, {"government.max_per_pupil": 18_000}), "status-quo", 4, keep_series=True
        )
    far_valley = scored.series["status-quo"]["per_pupil"][:, :, 7]
    assert far_valley[:, 0] == pytest.approx(0.95 * 19_200) and np.median(far_valley[:, 5:]) == pytest.approx(
        18_000
    )
    assert scored.summary()["status-quo"]["collisions"]["mean"] >= 1


def write_panel(folder, later=lambda row: row):
    """Forty schools whose scores follow the anchored rule, plus noise that falls with size."""
    rng, rows = np.random.default_rng(0), []
    need, pupils = rng.uniform(0.05, 0.8, 40), rng.integers(60, 900, 40)
    lasting = 70 - 40 * need + rng.normal(0, 4, 40)
    level, spending = lasting.copy(), rng.uniform(9000, 12000, 40)
    growth = rng.uniform(0.97, 1.1, 40)
    for year in range(2010, 2017):
        paid = spending * growth ** max(year - 2012, 0)
        level = 0.6 * level + 0.4 * (lasting + 1.5 * np.log(paid / spending) / np.log(1.1))
        scores = level + rng.normal(0, 70 / np.sqrt(pupils)) + year - 2010
        for k in range(40):
            row = {
                "name": f"S{k}",
                "year": year,
                "quality": scores[k],
                "enrollment": pupils[k],
                "spending": paid[k],
                "need": need[k],
            }
            rows.append(later(row) if year > 2012 else row)
    with (folder / "panel.csv").open("w") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader(), writer.writerows(filter(None, rows))
    (folder / "s.toml").write_text(
        '[region]\nschools = "panel.csv"\nquality_scale = [0, 100]\n[households]\ntypes = "us-students"\n'
    )
    return folder / "s.toml"


def test_the_back_test_beats_no_change_and_sees_only_spending_after_its_start(tmp_path, capsys):
    path = write_panel(tmp_path)
    assert cli("backtest", "--scenario", path, "--from", 2012, "--json") == 0
    printed, honest = json.loads(capsys.readouterr().out), torchedu.backtest(path, 2012)
    assert printed["rmse"]["model"] < printed["other_rmse"]["without_money"] < printed["rmse"]["no_change"]
    rows = list(csv.DictReader((tmp_path / "panel.csv").open()))
    error = np.array(
        [float(b["quality"]) - float(a["quality"]) for a, b in zip(rows[80:120], rows[-40:], strict=True)]
    )
    assert printed["rmse"]["no_change"] == pytest.approx(
        np.cov(error, aweights=[float(r["enrollment"]) for r in rows[-40:]], ddof=0) ** 0.5
    )

    write_panel(
        tmp_path,
        lambda row: (
            row
            | {
                "quality": 100 - row["quality"],
                "need": 1 - row["need"],
                "enrollment": 1000 - row["enrollment"],
            }
        ),
    )
    for scenario in (path, solve_anchor(load_scenario(path), "cpu")):
        np.testing.assert_allclose(
            torchedu.backtest(scenario, 2012).forecasts["model"], honest.forecasts["model"], atol=1e-4
        )


def test_a_gap_in_a_panel_names_the_school(tmp_path):
    path = write_panel(tmp_path, lambda row: None if (row["name"], row["year"]) == ("S3", 2014) else row)
    assert "S3" in load_scenario(path).region.school_names
    with pytest.raises(InputError, match="'S3' in 2014"):
        torchedu.backtest(path, 2012)
    write_panel(
        tmp_path, lambda row: row | {"spending": "*"} if (row["name"], row["year"]) == ("S3", 2014) else row
    )
    with pytest.raises(InputError, match="no spending for 'S3' in 2014"):
        torchedu.backtest(path, 2012)
    with pytest.raises(InputError, match="should be one of 2010"):
        torchedu.backtest(path, 2016)


def test_an_unanchored_report_on_real_enrollment_says_that_scores_wash_out(tmp_path):
    scenario = load_scenario(STARTER / "scenario.toml", {"government.budget": 75e6, "simulation.horizon": 11})
    torchedu.write_report(evaluate(scenario, "equal", 2, keep_series=True), tmp_path / "r.html")
    assert "scores will wash out" in (tmp_path / "r.html").read_text()
