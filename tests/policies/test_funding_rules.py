import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize

import torchedu
from tests import reference
from tests.helpers import SHORT, build
from torchedu import FundingRuleError, RelaxedSimulator, SampledSimulator, simulate
from torchedu.economics.funding import fit_within, within_limits
from torchedu.policies import rules


@given(st.integers(0, 10**6), st.integers(1, 30))
def test_fitted_shares_are_the_shifted_and_clamped_ones_that_sum_to_one(seed, schools):
    rng = np.random.default_rng(seed)
    shares, feasible = rng.dirichlet(np.full(schools, 0.3)), rng.dirichlet(np.ones(schools))
    least, most = (
        feasible * rng.choice([0, 0.8, 0.999], schools),
        feasible * rng.choice([1.001, 1.3, 50], schools),
    )
    weight = rng.uniform(1, 100, schools)
    level = brentq(lambda x: np.clip(shares + x * weight, least, most).sum() - 1, -60, 60, xtol=1e-15)
    fitted = fit_within(*map(torch.tensor, (shares, least, most, weight)))
    np.testing.assert_allclose(fitted, np.clip(shares + level * weight, least, most), atol=1e-10)


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([None, 0.05, 0.2]),
    st.sampled_from([None, 0.38, 0.6]),
    st.sampled_from([None, 0, 0.05, 0.5]),
    st.sampled_from([SampledSimulator, RelaxedSimulator]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_no_action_breaks_a_rule(seed, floor, cap, cut, kind, dtype):
    limits = {
        "government.min_per_pupil": floor,
        "government.max_per_pupil": cap,
        "government.max_yearly_cut": cut,
    }
    model, rng = build({**SHORT, **limits}, "contested", dtype), np.random.default_rng(seed)
    simulator, last = kind(model), torch.zeros(3, 4)
    years = simulate(simulator, lambda _: torch.tensor(rng.dirichlet([0.1] * 4, 3)), simulator.reset(3, seed))
    for year in years:
        funding, pupils, calm = year.schools.funding, year.schools.enrollment, ~year.rules_conflict
        torch.testing.assert_close(funding.sum(1), torch.full((3,), 100, dtype=dtype))
        assert (funding >= (floor or 0) * pupils * (1 - 1e-5)).all()
        assert (funding <= (cap or np.inf) * pupils * (1 + 1e-5))[calm].all()
        assert cut is None or (funding >= (1 - cut) * last * (1 - 1e-5))[calm].all()
        # Only a limit on cuts can collide with a limit that follows enrollment.
        assert calm.all() or (cut is not None and (floor or cap))
        last = funding


@pytest.mark.parametrize(
    ("government", "message"),
    [
        ({"min_per_pupil": 0.3}, "cannot be paid: in year"),
        ({"max_per_pupil": 0.2}, "leaves money unspent"),
        ({"min_per_pupil": 0.2, "max_per_pupil": 0.1}, "is above max_per_pupil"),
        ({"max_yearly_cut": 0.05, "budget": [100] * 4 + [80] * 4}, "falls from 100 to 80 in year 4"),
    ],
)
def test_impossible_rules_are_refused_with_the_reason(government, message):
    with pytest.raises(FundingRuleError, match=message):
        torchedu.load_scenario(
            "paper", SHORT | {f"government.{key}": value for key, value in government.items()}
        )


@pytest.mark.parametrize(
    ("pupils", "last", "expected"),
    [
        ([50, 100, 100, 100], [40, 20, 20, 20], [36, 64 / 3, 64 / 3, 64 / 3]),
        ([50, 50, 50, 100], [20, 20, 20, 20], [18 / 0.84, 18 / 0.84, 18 / 0.84, 30 / 0.84]),
        ([100, 100, 100, 150], [40, 40, 10, 10], [25, 25, 20, 30]),
        ([100, 100, 200, 200], [25, 25, 25, 25], [100 / 6, 100 / 6, 100 / 3, 100 / 3]),
    ],
    ids=[
        "the cut beats the cap",
        "the budget beats the cap",
        "the floor beats the cut",
        "the budget beats the floor",
    ],
)
def test_colliding_limits_give_way_in_the_stated_order(pupils, last, expected):
    limits = {
        "government.min_per_pupil": 0.2,
        "government.max_per_pupil": 0.3,
        "government.max_yearly_cut": 0.1,
    }
    rows = torch.tensor([[[0.25] * 4], [pupils], [last]], dtype=torch.float64)
    shares, collided = within_limits(build(limits).parameters, *rows, torch.tensor([[100.0]]))
    assert collided and (100 * shares[0]).tolist() == pytest.approx(expected)


def test_years_in_which_limits_collide_are_counted_and_end_nothing():
    scenario = torchedu.load_scenario(
        "paper", {"government.max_per_pupil": 0.3, "government.max_yearly_cut": 0}
    )
    with pytest.warns(torchedu.DataWarning, match="limits collide in"):
        scored = torchedu.evaluate(scenario, {"all to one": lambda _: torch.eye(4)[:1]}, 1, gain=False)
    assert 0 < scored.summary()["all to one"]["collisions"]["mean"] < 50


def test_a_planning_window_may_run_past_the_horizon_under_limits(tmp_path):
    growing = {"population.initial_occupancy": 0.3, "population.inflow_ratio": 1.2, "simulation.horizon": 20}
    scenario = torchedu.load_scenario("paper", {**growing, "government.min_per_pupil": 0.34})
    assert not torchedu.plan(scenario, tmp_path, torchedu.PlanSettings(iterations=6)).manifest["diverged"]


def test_the_access_gap_term_charges_for_the_gap():
    model = build({**SHORT, "government.access_gap_penalty": 3}, "contested")
    for year in simulate(SampledSimulator(model), rules.equal(model)):
        torch.testing.assert_close(
            year.welfare - year.reward, 3 * torchedu.year_metrics(model, year)["IA"].abs()
        )


@pytest.mark.parametrize(("aversion", "budget"), [(0, 100), (2, 100), (10, 100), (2, 300)])
def test_lookahead_takes_the_first_year_of_the_plan_that_scipy_finds(aversion, budget):
    model = build(
        {"government.inequality_aversion": aversion, "government.budget": budget}, dtype=torch.float64
    )
    observation = torchedu.observe(model, SampledSimulator(model).reset(1))
    pupils, peers, start = (observation[key][0].numpy() for key in ("enrollment", "peers", "quality"))

    def loss(plan):
        quality, total = start, 0
        for year, shares in enumerate(plan.reshape(8, 4)):
            quality = 0.6 * quality + 0.4 * (0.8 * np.sqrt(shares * budget / pupils) + 0.2 * peers)
            total -= 0.95**year * reference.welfare(np.repeat(quality, pupils.astype(int)), aversion)
        return total

    spent = {"type": "eq", "fun": lambda plan: plan.reshape(8, 4).sum(1) - 1}
    bounds = [(1e-9, most) for most in np.tile(pupils / budget, 8)]
    best = minimize(loss, np.tile(pupils / pupils.sum(), 8), bounds=bounds, constraints=spent, tol=1e-12)
    np.testing.assert_allclose(rules.lookahead(model)(observation)[0], best.x[:4], atol=2e-3)
