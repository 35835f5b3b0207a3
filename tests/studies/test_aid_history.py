"""Tax relief, and what an aid region's own history says of the rules for spending and levies."""

import json
import warnings

import numpy as np
import pytest
import torch

import torchedu
from tests.helpers import TOWNS, cli, write_table, write_towns
from torchedu import Formula, RelaxedSimulator, SampledSimulator, load_scenario
from torchedu.studies.history.accounts import levy_answer

AID, LEVY = np.array(TOWNS["aid"]), np.array(TOWNS["levy"])
RISE = Formula(text='[parameters]\nrise = 900\n[formula]\npays = "today + rise * pupils * need"')
RELIEF = {"government.tax_relief": 0.1, "uncertainty": {}}


@pytest.mark.parametrize("engine", ["relaxed", "tensor", "fused"])
def test_with_tax_relief_the_levy_follows_aid_and_the_money_still_adds_up(state, engine):
    model = torchedu.Model.build(load_scenario(state, RELIEF), dtype=torch.float64)
    simulator = RelaxedSimulator(model) if engine == "relaxed" else SampledSimulator(model, engine=engine)
    with torch.no_grad():
        first, *_, last = torchedu.simulate(simulator, torchedu.load_policy(RISE, model))
    for year in (first, last):
        more = year.schools.funding[0].numpy() - AID
        np.testing.assert_allclose(year.schools.taxes.levy[0], LEVY - 0.1 * more)
    series = torchedu.simulation.model.year_series(model, first)
    other_today = np.multiply(TOWNS["spending"], TOWNS["enrollment"]) - AID - LEVY
    kept = 0.3 * (first.schools.funding[0].numpy() - AID)  # neither the 60% spent nor the 10% given back
    np.testing.assert_allclose(series["other_money"][0], other_today - kept, atol=1e3)


def test_with_tax_relief_gradients_match_finite_differences(state):
    model = torchedu.Model.build(load_scenario(state, RELIEF), dtype=torch.float64)

    def last_base(policy):
        *_, last = torchedu.simulate(RelaxedSimulator(model), policy)
        return last.schools.taxes.tax_base[0, 6]

    last_base(policy := torchedu.load_policy(RISE, model)).backward()
    up, down = (last_base(torchedu.load_policy(RISE.with_terms({"rise": x}), model)) for x in (901, 899))
    assert float(policy.terms.grad) == pytest.approx((up - down).item() / 2, rel=1e-4) != 0


def write_panel(folder, relief, shuffled=False):
    """Forty districts over six years, without 2012. They follow the model's rule for spending exactly."""
    draw, years = np.random.default_rng(0), np.array([2010, 2011, 2013, 2014, 2015])[:, None]
    pupils = draw.integers(400, 3000, 40) * draw.uniform(0.97, 1.03, 40) ** (years - 2010)
    aid = pupils[0] * (4000 + draw.uniform(-200, 200, 40) * (years - 2010))
    spending = 14000 * pupils[0] * (pupils / pupils[0]) ** 0.3 + 0.6 * (aid - aid[0])
    levy = (
        8000 * pupils[0]
        - relief * (aid - aid[0])
        + pupils[0] * draw.normal(0, 20, aid.shape) * (years > 2010)
    )
    level = spending.sum(1, keepdims=True) / pupils.sum(1, keepdims=True)
    inflation = 1.03 ** (years - 2010) * level[0] / level  # which makes the deflator exactly 3% a year
    table = {"enrollment": pupils, "total_spending": spending * inflation, "aid": aid * inflation}
    table |= {"levy": levy * inflation, "tax_base": 6e5 * pupils[0] * 1.02 ** (years - 2010)}
    for name in ("total_spending", "levy", "tax_base") if shuffled else ():
        table[name][1:] = table[name][1:, ::-1]
    path = write_towns(folder)
    columns = {"name": [f"D{k}" for k in range(40)] * 5, "year": years.repeat(40)}
    write_table(folder / "towns.csv", columns | {name: x.ravel() for name, x in table.items()})
    return path


def test_the_back_test_finds_the_rule_that_made_the_data(tmp_path, capsys):
    flags = ["--scenario", write_panel(tmp_path, 0.1), "--from", 2010, "--json"]
    assert cli("backtest", *flags) == 0
    usual = json.loads(capsys.readouterr().out)
    assert cli("backtest", *flags, "--set", "government.tax_relief=0.1") == 0
    relieved = json.loads(capsys.readouterr().out)
    assert (
        usual["spending"]["model"]
        < 0.2
        < 2
        < min(usual["spending"][rule] for rule in ("no_change", "all_spent"))
    )
    assert relieved["levy"]["model"] < 0.2 < 1 < usual["levy"]["model"]
    assert usual["tax_base"]["no_change"] < 1e-9 < usual["tax_base"]["model"] and "rmse" not in usual


def test_nothing_of_the_later_years_but_aid_and_pupils_reaches_a_forecast(tmp_path):
    honest, shuffled = (torchedu.backtest(write_panel(tmp_path, 0.1, x), 2010).money for x in (False, True))
    for kind, scored in honest.items():
        assert shuffled[kind].errors["model"] > 10 * scored.errors["model"]
        for rule, forecast in scored.forecasts.items():
            np.testing.assert_allclose(shuffled[kind].forecasts[rule], forecast, 1e-9)


@pytest.mark.parametrize("relief", [0.1, 0.4])
def test_tax_relief_is_suggested_only_where_levies_did_not_answer(tmp_path, relief):
    scenario = load_scenario(write_panel(tmp_path, relief))
    answer = levy_answer(scenario)
    assert abs(answer.slope + relief) < 3 * answer.standard_error < 0.03
    assert ("government.tax_relief = 0.1" in answer.advice(scenario)) == (relief == 0.1)
    assert not answer.advice(load_scenario(scenario, RELIEF))
    with warnings.catch_warnings(action="ignore", category=torchedu.DataWarning):
        result = torchedu.anchor(load_scenario(scenario, {"uncertainty": {}}), episodes=1)
    said = [text for text in (result.problems, result.findings) if answer.in_words() in " ".join(text)]
    assert said == [result.problems if relief == 0.1 else result.findings]
