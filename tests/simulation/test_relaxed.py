import numpy as np
import pytest
import torch

import torchedu
from tests.helpers import EXTREMES, SHORT, UNEVEN, build, equal_shares
from torchedu import RelaxedEducationEnv, RelaxedSimulator, SampledSimulator, what_if
from torchedu.policies import networks, rules
from torchedu.policies.planning.planner import relaxed_return
from torchedu.scenario.funding_limits import expected_pupils
from torchedu.studies.impact.what_if import long_run


def test_gradcheck_through_a_five_year_rollout_to_actions_and_parameters():
    overrides = {
        **UNEVEN,
        **SHORT,
        "market.price_floor": 0.1,
        "market.tolerance": 1e-12,
        "government.max_yearly_cut": 0.2,
    }
    scenario = torchedu.load_scenario("contested", overrides | {"government.access_gap_penalty": 0.5})
    model = torchedu.Model.build(scenario, dtype=torch.float64)
    names = list(torchedu.simulation.model.PARAMETERS)

    def rollout(logits, *values):
        env = RelaxedEducationEnv(
            scenario, dtype=torch.float64, parameters=dict(zip(names, values, strict=True))
        )
        years = env.rollout(
            5, lambda td: td.set("action", (logits[int(td["year"])] - td["quality"]).softmax(-1))
        )
        return years["next", "reward"], years["next", "enrollment"], env.outcome.sorting.prices

    torch.manual_seed(0)
    logits = torch.tensor([1.0, -4, 0]).double() + 0.3 * torch.randn(5, 3).double()
    inputs = [x.clone().requires_grad_() for x in (logits, *(getattr(model, name) for name in names))]
    assert rollout(*inputs)[2].max() > 0.2
    assert torch.autograd.gradcheck(rollout, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


def test_the_relaxed_model_predicts_the_sampled_return_and_each_rules_gain():
    names, model = ["equal", "compensatory", "lookahead", "enrollment"], build()
    sampled = torchedu.evaluate(model.scenario, names, 400).summary()
    relaxed = {name: relaxed_return(model, rules.RULES[name](model)) for name in names}
    assert relaxed["enrollment"] == pytest.approx(sampled["enrollment"]["return"]["mean"], abs=0.01)
    # Only `lookahead` answers chance, so only it loses nothing against `enrollment` when chance is gone.
    gain = relaxed["lookahead"] - relaxed["enrollment"]
    assert gain == pytest.approx(sampled["lookahead"]["gain"]["mean"], abs=0.001)
    gap = sampled["compensatory"]["gain"]["mean"] - sampled["equal"]["gain"]["mean"]
    assert relaxed["compensatory"] - relaxed["equal"] == pytest.approx(gap, abs=0.001)


def test_a_seed_gives_a_sampled_start_a_future_of_its_own(short):
    env = torchedu.EducationEnv(short, 2, seed=0)
    env.rollout(3)

    def future(seed):
        branch = RelaxedEducationEnv(short, 2, seed=seed, start=env.state, sampled_demography=True)
        first = branch.reset()
        torch.testing.assert_close(first["enrollment"], torchedu.observe(env.model, env.state)["enrollment"])
        branch.step(first.set("action", equal_shares(env.model, 2)))
        return branch.state.households.present()

    real = env.simulator.step(env.state, equal_shares(env.model, 2))[0].households.present()
    assert torch.equal(future(1), future(1)) and not torch.equal(future(1), future(2))
    assert (future(0) != real).sum() > 200 and future(0).sum() == pytest.approx(int(real.sum()), rel=0.03)


@pytest.mark.parametrize("case", EXTREMES)
def test_extreme_scenarios_have_finite_gradients_and_the_expected_pupils(case):
    model = build({**EXTREMES[case], "simulation.horizon": 15}, "contested")
    policy = networks.Schedule(model)
    years = list(torchedu.simulate(RelaxedSimulator(model), policy))
    sum(year.reward for year in years).backward()
    assert policy.log_weights.grad.isfinite().all()
    pupils = [float(torchedu.year_metrics(model, year)["pupils"].detach()) for year in years]
    np.testing.assert_allclose(pupils, expected_pupils(model.scenario), rtol=1e-4, atol=1e-3)


def test_from_a_sampled_state_it_predicts_the_mean_of_the_next_year(short):
    env = torchedu.EducationEnv(short, 200, seed=0)
    env.rollout(4)
    relaxed = RelaxedEducationEnv(short, 200, start=env.state)
    action = equal_shares(env.model, 200)
    predicted = relaxed.step(relaxed.reset().set("action", action))["next"]
    following, _ = env.simulator.step(env.state, action)
    assert predicted["year"].min() == 5
    assert (predicted["quality"] - following.schools.quality).abs().mean() < 0.003
    assert (relaxed.state.schools.enrollment - following.schools.enrollment).mean(0).abs().max() < 0.5


def test_with_sampled_demography_values_are_sampled_and_gradients_see_the_market():
    model = build(SHORT, "contested")
    policy = networks.Schedule(model)
    results = []
    for simulator in (SampledSimulator(model), RelaxedSimulator(model, sampled_demography=True)):
        years = list(torchedu.simulate(simulator, policy, simulator.reset(3, seed=4)))
        results.append(torch.stack([year.reward for year in years]))
    torch.testing.assert_close(*results)
    (gradient,) = torch.autograd.grad(years[3].schools.enrollment[:, 0].sum(), policy.log_weights)
    assert gradient[2, 0] > 1  # money for a school draws next year's entrants


@pytest.mark.parametrize(
    ("parameter", "key"), [("budget", "government.budget"), ("moving_cost", "households.moving_cost")]
)
def test_what_if_agrees_with_finite_differences(parameter, key):
    scenario = torchedu.load_scenario("contested", SHORT)
    section, name = key.split(".")
    value = getattr(getattr(scenario, section), name)
    models = [build({**SHORT, key: value + step}, "contested", torch.float64) for step in (1e-4, -1e-4)]
    above, below = (long_run(model, rules.enrollment(model)) for model in models)
    for slope, high, low in zip(what_if(scenario, parameter).derivative, above, below, strict=True):
        torch.testing.assert_close(slope, (high - low) / 2e-4, atol=1e-5, rtol=1e-3)


def test_more_money_for_a_school_raises_its_quality_enrollment_and_house_prices():
    scenario = torchedu.load_scenario("contested", SHORT)
    slopes = [what_if(scenario, "funding", name, "equal").derivative for name in scenario.region.school_names]
    assert slopes[0].quality[0] > 0 and slopes[0].enrollment[0] > 0 and slopes[0].prices[:3].sum() > 0
    assert slopes[0].enrollment.sum() == pytest.approx(0, abs=1e-9)
    spread_evenly = what_if(scenario, "budget", policy="equal").derivative
    torch.testing.assert_close(sum(slope.welfare for slope in slopes) / 4, spread_evenly.welfare)


@pytest.mark.parametrize("communities", [12, 48])  # the fused solver changes its method at 40
def test_both_solvers_and_both_ways_of_differentiating_give_the_same_gradient(communities):
    size = {"region.num_communities": communities, "government.budget": 8 * communities}
    scenario = torchedu.load_scenario("contested", SHORT | size | {"market.price_floor": 0.1})
    names = ["price_floor", "price_sensitivity", "temperature", "amenity", "moving_cost"]

    def welfare(values, engine):
        model = torchedu.Model.build(scenario, dtype=torch.float64, engine=engine)
        model = model.with_parameters(**dict(zip(names, values, strict=True)))
        *_, last = torchedu.simulate(RelaxedSimulator(model), rules.compensatory(model))
        assert last.sorting.iterations > 0
        return last.reward.sum() + last.sorting.prices.square().mean()

    model = torchedu.Model.build(scenario, dtype=torch.float64)
    values = [getattr(model, name).clone().requires_grad_() for name in names]
    written_out = torch.autograd.grad(welfare(values, "fused"), values)
    general = torch.func.grad(welfare)([x.detach() for x in values], "tensor")
    torch.testing.assert_close(list(written_out), general, rtol=1e-6, atol=1e-8)


def test_compile_is_still_accepted_at_any_number_of_batch_sizes():
    model = build({"simulation.horizon": 2, "simulation.burn_in": 1}, "contested")
    policy, plain, asked = (
        networks.Schedule(model),
        RelaxedSimulator(model),
        RelaxedSimulator(model, compile=True),
    )
    for rows in range(1, 11):
        returns = (torchedu.discounted_return(x, policy, x.reset(rows)).sum() for x in (plain, asked))
        torch.testing.assert_close(*(torch.autograd.grad(x, policy.log_weights) for x in returns))
