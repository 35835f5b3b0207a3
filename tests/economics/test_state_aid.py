import itertools
import math
import warnings

import numpy as np
import pytest
import torch

import torchedu
from tests.helpers import TOWNS, cli, write_table, write_towns
from torchedu import Formula, InputError, PlanSettings, RelaxedSimulator, SampledSimulator
from torchedu.policies.networks import Schedule, SharedPolicy
from torchedu.policies.validation import Validation
from torchedu.reports.report import cautions
from torchedu.reports.tables import Money
from torchedu.scenario import trends
from torchedu.simulation.simulators import discounted_return, simulate
from torchedu.studies.calibration.anchor import solve_anchor
from torchedu.studies.impact.effects import measure_effects

AID, PUPILS = np.array(TOWNS["aid"]), np.array(TOWNS["enrollment"])
MORE = {"government.budget": AID.sum() + 12e6, "uncertainty": {}}
HELD_HARMLESS = """[parameters]
base = 9000
weight = { value = 0.2, range = [0, 2] }
rate = { value = 0.002, range = [0, 0.02] }
rise = { value = 0.06, range = [0, 0.08] }
[formula]
pays = "max(base * pupils * (1 + weight * need) - rate * tax_base, today * (1 + rise))"
solves = "base"
"""


def model_of(scenario, changes=None, **options):
    scenario = torchedu.load_scenario(scenario, {"uncertainty": {}} | (changes or {}))
    return torchedu.Model.build(scenario, dtype=torch.float64, **options)


def years_of(simulator, policy, episodes=1):
    with torch.no_grad():
        return list(
            simulate(simulator, torchedu.load_policy(policy, simulator.model), simulator.reset(episodes))
        )


def plain_local_taxes(model, years, least_rate=0.0):
    """The equations of docs/aid.md in NumPy, given only each year's aid, pupils, peers and prices."""
    a, k, e, v, s = 0.3, 0.6, 0.1, 1.0, 0.7
    e0, l0, v0, h0 = (np.array(TOWNS[c], float) for c in ("spending", "levy", "tax_base", "home_value"))
    e0, homes, usual = e0 * PUPILS, model.capacity.numpy(), h0 * model.scenario.region.user_cost
    other, g, r = e0 - AID - l0, 0 * h0, np.array(TOWNS["quality"]) / 100
    for year in years:
        aid, pupils, peers = (
            x[0].numpy() for x in (year.schools.funding, year.schools.enrollment, year.schools.peers)
        )
        base, standard = v0 * (1 + s * g), e0 * (pupils / PUPILS) ** a
        spending = np.maximum(standard * (base / v0) ** e + k * (aid - AID), aid + other + least_rate * base)
        levy = spending - aid - other
        gain = v * (spending - standard) * h0 / v0 - (levy * h0 * (1 + g) / base - l0 * h0 / v0)
        target = np.array(TOWNS["quality"]) / 100 + 0.015 * np.log(spending / standard) / math.log(1.1)
        target += float(model.peer_weight) * (peers - model.usual_peers.numpy())
        r = r + float(model.adjustment_rate) * (target - r)
        yield {"spending": spending, "levy": levy, "tax_base": base, "home_gain": gain, "quality": r}
        change = year.sorting.prices[0].numpy() - usual
        g = (change - np.average(change, weights=homes)) / usual


@pytest.mark.parametrize("engine", ["relaxed", "tensor", "fused"])
@pytest.mark.parametrize("least_rate", [0.0, 0.016])
def test_every_engine_follows_the_plain_equations(state, engine, least_rate):
    model = model_of(state, MORE | {"region.enrollment_trend": -0.01})
    simulator = RelaxedSimulator(model) if engine == "relaxed" else SampledSimulator(model, engine=engine)
    years = years_of(simulator, Formula(text=HELD_HARMLESS + f'requires = "{least_rate} * tax_base"'))
    for year, plain in zip(years, plain_local_taxes(model, years, least_rate), strict=True):
        ours = year.schools.taxes._asdict() | {"quality": year.schools.quality}
        for name, values in plain.items():
            np.testing.assert_allclose(ours[name][0], values, 1e-7, 1e-6, err_msg=name)
        assert float(year.schools.funding.sum()) == pytest.approx(AID.sum() + 12e6)
    rates = plain["levy"] / plain["tax_base"]
    assert rates.min() == pytest.approx(least_rate) if least_rate else rates.min() < 0.012


def test_today_holds_still_and_its_money_adds_up(state):
    evaluation = torchedu.evaluate(model_of(state).scenario, ["today"], 16, keep_series=True, device="cpu")
    series, spending = evaluation.series["today"], np.array(TOWNS["spending"]) * PUPILS
    other = spending - AID - TOWNS["levy"]
    np.testing.assert_allclose(series["funding"], AID + 0 * series["funding"], 1e-6)
    np.testing.assert_allclose(series["funding"] + series["levy"] + other, series["spending"], 1e-6)
    np.testing.assert_allclose(
        series["tax_rate"][:, -1].mean(0), np.divide(TOWNS["levy"], TOWNS["tax_base"]), 0.02
    )
    for year in years_of(RelaxedSimulator(model_of(state)), "today"):
        np.testing.assert_allclose(year.schools.taxes.spending[0], spending, 1e-4)


def test_the_two_simulators_agree_on_what_more_aid_does(state):
    model, changes = model_of(state, MORE), []
    for simulator, episodes in ((RelaxedSimulator(model), 1), (SampledSimulator(model), 64)):
        before, after = (
            years_of(simulator, policy, episodes)[-1].schools for policy in ("today", "foundation")
        )
        pairs = (before.quality, after.quality), *zip(before.taxes[:3], after.taxes[:3], strict=True)
        changes.append([(new - old).mean(0) for old, new in pairs])
    for relaxed, sampled in zip(*changes, strict=True):
        assert (relaxed - sampled).norm() < 0.1 * relaxed.norm()


def test_a_tax_cut_alone_is_bid_into_prices_as_far_as_it_is_worth(state):
    """With nothing spent, scores do not move, and a home's yearly cost rises by about its tax cut."""
    model = model_of(
        state, {"government.pass_through": 0, "government.base_elasticity": 0, "simulation.horizon": 30}
    )
    gift = Formula(text="[formula]\npays = \"today + 1e6 * (name == 'Fir')\"")
    last = years_of(RelaxedSimulator(model), gift)[-1]
    taxes, usual = last.schools.taxes, model.usual_prices[5]
    assert float(taxes.levy[0, 5]) == pytest.approx(6e6, rel=0.01)
    assert float(taxes.price_rise[0, 5] * usual) == pytest.approx(float(taxes.home_gain[0, 5]), rel=0.15)


def test_gradients_through_aid_prices_and_the_tax_base_match_finite_differences(state):
    model = model_of(state, MORE | {"region.enrollment_trend": -0.01})
    policy = torchedu.load_policy(Formula(text=HELD_HARMLESS), model)
    discounted_return(RelaxedSimulator(model), policy).sum().backward()
    for at, (name, step) in enumerate({"weight": 1e-4, "rate": 1e-6, "rise": 1e-5}.items(), 1):
        formulas = (
            policy.formula.with_terms({name: policy.formula.terms()[name] + d}) for d in (step, -step)
        )
        up, down = (
            discounted_return(RelaxedSimulator(model), torchedu.load_policy(f, model)).item()
            for f in formulas
        )
        assert float(policy.terms.grad[at]) == pytest.approx((up - down) / (2 * step), rel=1e-3) != 0


def test_a_zero_box_action_pays_todays_aid_and_envs_take_a_formulas_payments(state):
    scenario = model_of(state).scenario
    env = torchedu.EducationEnv(scenario, 2, action="box", device="cpu")
    stepped = env.step(env.reset().set("action", torch.zeros(2, 8)))["next"]
    np.testing.assert_allclose(stepped["last_allocation"][0], AID / AID.sum(), 1e-5)
    dearer = Formula(text='[formula]\npays = "1.1 * today"')
    for kind in (torchedu.EducationEnv, torchedu.RelaxedEducationEnv):
        env = kind(scenario, 2, device="cpu")
        paid = env.rollout(3, torchedu.load_policy(dearer, env.model))["next", "last_allocation"]
        np.testing.assert_allclose(paid.detach().sum(-1), 1.1, 1e-5)


def test_falling_rolls_cut_costs_by_the_marginal_cost_and_leave_the_homes_alone(state):
    model = model_of(state, {"region.enrollment_trend": -0.02})
    first, *_, last = years_of(RelaxedSimulator(model), "today")[:11]
    np.testing.assert_allclose(last.schools.enrollment[0], PUPILS * 0.98**10, 3e-3)
    np.testing.assert_allclose(
        last.schools.taxes.spending[0].numpy() / PUPILS / TOWNS["spending"], 0.98**3, 3e-3
    )
    np.testing.assert_allclose(*(year.sorting.totals[..., 0].sum() for year in (first, last)), 1e-4)


def test_in_a_pool_a_school_that_loses_pupils_and_their_money_gets_worse(tmp_path):
    rates = [-0.03] + [0.0] * 7
    pooled = write_towns(tmp_path, aid=None, levy=None, tax_base=None, enrollment_trend=rates)
    scenario = solve_anchor(torchedu.load_scenario(pooled), "cpu")
    quality = {
        cost: years_of(RelaxedSimulator(model_of(scenario, {"schools.marginal_cost": cost})), "status-quo")[
            -1
        ].schools.quality[0, 0]
        for cost in (0.3, 1)
    }
    assert quality[1] > 0.71 > quality[0.3] + 0.015


def test_history_gives_the_regions_trend_and_a_third_of_a_towns_own(tmp_path):
    growth = np.array([1.03] + [1.0] * 7)
    table = {name: [""] * 16 + values for name, values in TOWNS.items()}
    table |= {"name": TOWNS["name"] * 3, "year": np.repeat([2010, 2019, 2024], 8).tolist()}
    table["enrollment"] = [*PUPILS * 5, *PUPILS / growth**5, *PUPILS]  # 2010 is too long ago to count
    scenario = write_towns(tmp_path)
    write_table(tmp_path / "towns.csv", table)
    region = torchedu.anchor(scenario, device="cpu").scenario.region
    regional = (PUPILS.sum() / (PUPILS / growth**5).sum()) ** 0.2 - 1
    np.testing.assert_allclose(region.enrollment_trend, regional + (growth - 1 - regional) / 3, atol=1e-5)
    rolls = trends.trend_factors(region, 40)
    assert np.ptp(rolls[1] / rolls[0]) > 100 * np.ptp(rolls[40] / rolls[39])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"aid": 10 * AID}, "'Ash' has aid of 39,000,000, above its spending of 20,720,000"),
        ({"tax_base": [*TOWNS["tax_base"][:7], 0]}, "'Hazel' has a tax base of 0"),
        ({"aid": (AID / PUPILS).round()}, "'Ash' has aid of only 2,786 in all.*aid_per_pupil"),
        (
            {"tax_base": (TOWNS["tax_base"] / PUPILS).round()},
            "'Ash' has a tax base of 928,571.*tax_base_per_pupil",
        ),
        (
            {"levy": [10 * x for x in TOWNS["levy"]]},
            "'Ash' has a levy of 160,000,000, far above its spending",
        ),
        ({"aid": ["", *AID[1:]]}, "`aid` has a gap for 'Ash'"),
    ],
)
def test_money_that_cannot_be_right_is_refused_with_the_place_and_its_figures(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        torchedu.load_scenario(write_towns(tmp_path, **columns))


def test_a_surplus_holds_still_and_doubtful_figures_reach_the_report(tmp_path):
    levies, aid = [19e6, *TOWNS["levy"][1:]], [*AID[:2], 0, *AID[3:]]
    with pytest.warns(torchedu.DataWarning):
        scenario = torchedu.anchor(write_towns(tmp_path, levy=levies, aid=aid), device="cpu").scenario
    model = torchedu.Model.build(scenario, dtype=torch.float64).central()
    *_, last = torchedu.simulate(torchedu.RelaxedSimulator(model), torchedu.load_policy("today", model))
    np.testing.assert_allclose(last.schools.taxes.levy[0], levies, 1e-3)
    said = " ".join(cautions(scenario))
    assert "more than spending in 'Ash'" in said and "no aid for 'Cedar'" in said


def test_guarantees_above_the_budget_are_refused_before_anything_is_written(state, tmp_path):
    with pytest.raises(InputError, match="least that the formula can pay is 90,948,000.*to 'Gorse'"):
        torchedu.plan(
            state, tmp_path / "run", PlanSettings(formula=Formula(text=HELD_HARMLESS)), device="cpu"
        )
    assert not (tmp_path / "run").exists()


def test_the_plan_is_near_the_best_of_a_grid_whatever_the_seed(state, tmp_path):
    model, start = model_of(state, MORE), Formula(text=HELD_HARMLESS)
    runs = [
        torchedu.plan(
            model.scenario, tmp_path / str(seed), PlanSettings(formula=start, seed=seed), device="cpu"
        )
        for seed in (0, 1)
    ]
    policies = [torchedu.load_policy(run, model) for run in runs]
    first, second = (policy.first_year().amounts for policy in policies)
    np.testing.assert_allclose(first, second, 0.01)
    assert (first >= AID).all() and first.sum() == pytest.approx(AID.sum() + 12e6)
    simulator, grid = RelaxedSimulator(model), torchedu.load_policy(start, model)
    axes = [9000.0], np.linspace(0, 2, 10), np.linspace(0, 0.02, 10), np.linspace(0, 0.08, 5)
    grid.terms.data = torch.tensor(list(itertools.product(*axes)))
    with torch.no_grad():
        today, own = (
            discounted_return(simulator, p) for p in (torchedu.load_policy("today", model), policies[0])
        )
        best = discounted_return(simulator, grid, simulator.reset(500)).max()
        assert (
            own - today
            > 0.98 * (best - today)
            > discounted_return(simulator, torchedu.load_policy(start, model)) - today
        )


def test_the_planner_finds_what_a_gain_for_poor_pupils_costs(state, tmp_path):
    run = torchedu.plan(model_of(state).scenario, tmp_path, PlanSettings(poor_gain=0.5), device="cpu")
    model = model_of(run.scenario())
    effects = measure_effects(model, torchedu.load_policy(run, model))
    assert effects.changes["groups"].central[0] == pytest.approx(0.5, rel=0.01)
    assert model.scenario.budgets[0] > AID.sum()


def test_init_writes_a_state_that_loads_and_asks_a_pool_whether_it_is_one(tmp_path):
    assert cli("init", tmp_path / "state", "--state") == 0
    region = torchedu.load_scenario(tmp_path / "state" / "scenario.toml").region
    assert region.has_aid and len(region.outlines) == 36
    write_towns(tmp_path, aid=None)
    assert cli("init", tmp_path / "pool", "--from", tmp_path / "towns.csv") == 0
    assert (
        "CHECK: do these places raise their own money?" in (tmp_path / "pool" / "scenario.toml").read_text()
    )


@pytest.mark.parametrize("learner", [SharedPolicy, Schedule])
def test_a_learner_starts_from_todays_aid_and_is_validated_against_it(state, learner):
    model = model_of(state)
    policy = learner(model).to(model.dtype)
    for year in years_of(RelaxedSimulator(model), policy)[:3]:
        np.testing.assert_allclose(year.schools.funding[0], AID, 1e-9)
    validation = Validation(model, seed=0)
    assert validation.figures(policy)["validation_gain"] == pytest.approx(0, abs=1e-6)
    assert validation.figures("enrollment")["validation_gain"] < -0.01


def opening_of(scenario, folder, policy, changes=MORE, **options):
    scenario = torchedu.load_scenario(scenario, {"simulation.horizon": 12} | changes)
    return " ".join(torchedu.write_board_report(scenario, policy, folder / "r.html", device="cpu", **options))


def test_the_opening_says_plainly_that_nothing_changes_and_the_page_gives_each_other_option_a_row(
    state, tmp_path
):
    text = opening_of(state, tmp_path, "today", name="as now", others={"equal": "enrollment"})
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "What “as now” would do" in page and "so it changes nothing" in text
    losers = (MORE["government.budget"] / PUPILS.sum() < AID / PUPILS).sum()
    assert f"equal</th><td>+$12.0 million</td><td>{8 - losers}</td><td>{losers}</td>" in page


def test_spending_that_a_required_levy_forces_is_not_credited_to_the_aid(state, tmp_path):
    levies, bases = np.array(TOWNS["levy"]), np.array(TOWNS["tax_base"])
    rate = np.sort(levies / bases)[1:3].mean()
    formula = Formula(text=f'[formula]\npays = "1.1 * today"\nrequires = "{rate} * tax_base"')
    text, forced = opening_of(state, tmp_path, formula), (rate * bases - levies).clip(0).sum()
    assert f"in 2 of the districts, by {Money('$').rough(forced)} a year" in text
    assert "least levy" not in opening_of(state, tmp_path, "foundation")


def test_a_cut_is_a_budget_and_not_a_flag(state, tmp_path, capsys):
    torchedu.save_scenario(state, tmp_path / "s.toml")
    law = '[parameters]\nbase = 5000\n[formula]\npays = "max(base * pupils, today)"\nsolves = "base"'
    (tmp_path / "law.toml").write_text(f"format_version = 3\n{law}")
    flags = "--out", tmp_path / "run", "--formula", tmp_path / "law.toml", "--budget", "-5M"
    assert cli("plan", "--scenario", tmp_path / "s.toml", *flags) == 2
    text = " ".join(capsys.readouterr().err.split())
    assert f"budget of {AID.sum() - 5e6:,.0f}" in text and "lower what the formula guarantees" in text


def test_the_opening_gives_the_long_run_cost_where_it_is_not_the_first_years(state, tmp_path):
    text = opening_of(state, tmp_path, Formula(text='[formula]\npays = "today * (1 + year / 110)"'))
    assert "costs the same as today" in text
    assert "long run it is $8.58 million a year more than today" in text


@pytest.mark.parametrize("extra", ['"0.9 * today"', '"today"\nrequires = "0.02 * tax_base"'])
def test_a_box_env_warns_of_what_it_drops_from_a_formula(state, extra):
    env = torchedu.EducationEnv(state, seed=1, action="box")
    with warnings.catch_warnings(action="error", category=torchedu.DataWarning):
        env.rollout(2, torchedu.load_policy("today", state))
    with pytest.warns(torchedu.DataWarning, match="sets its own cost or requires a levy"):
        env.rollout(2, torchedu.load_policy(Formula(text=f"[formula]\npays = {extra}"), state))
