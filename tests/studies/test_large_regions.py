"""The short cuts that make a whole state quick give what the long ways give."""

import csv

import numpy as np
import pytest
import torch

import torchedu
from benchmarks.real_regions import draw_region
from tests.helpers import TOWNS, build, cli
from torchedu import RelaxedSimulator, load_scenario
from torchedu.market.demand import ChooserTable
from torchedu.market.solvers import ridge, solve_factored, solve_on_free_prices
from torchedu.simulation.inversion import hold_today
from torchedu.simulation.simulators import for_one_job
from torchedu.studies.impact.effects import measure_effects


def test_two_levels_of_education_give_every_effect_within_two_percent(tmp_path):
    scenario = torchedu.anchor(draw_region(tmp_path, 40, 2000, has_aid=True), device="cpu").scenario
    scenario = torchedu.with_budget(load_scenario(scenario, {"uncertainty": {}}), "+40M")
    model = torchedu.Model.build(scenario, dtype=torch.float64)
    assert len(model.coarsened().education) == 2 < len(model.education)
    exact, quick = (
        measure_effects(m, torchedu.load_policy("foundation", m)) for m in (model, model.coarsened())
    )
    for name, effect in exact.changes.items():
        assert (
            np.abs(quick.changes[name].central - effect.central).max() < 0.02 * np.abs(effect.central).max()
        )
    pinned = model.with_parameters(temperature=torch.tensor(0.3))
    assert pinned.coarsened() is pinned


@pytest.mark.parametrize("seed", range(5))
def test_the_factored_solve_is_the_dense_one(seed):
    draw = torch.Generator().manual_seed(seed)
    move, stay, residents = torch.randn(3, 2, 30, 4, dtype=torch.float64, generator=draw)
    slope, newcomers = torch.rand(2, 2, 4, dtype=torch.float64, generator=draw) + 0.2
    table = ChooserTable(2 * move, stay + 4, slope, (2 * residents).exp(), 20 * newcomers)
    choices, target, free = table.choices(move[..., 0].abs()), stay[..., 0], residents[..., 0] > -1.2
    hessian = table.hessian(choices)
    torch.testing.assert_close(
        solve_factored(table.hessian_factors(choices), free, table.lipschitz(), target),
        solve_on_free_prices(hessian, free, ridge(hessian, table.lipschitz()), target),
    )


def test_corners_that_share_an_anchor_get_the_one_that_each_would_solve_for(state):
    model = torchedu.Model.build(state, dtype=torch.float64)
    drawn = RelaxedSimulator(model).reset_at(np.eye(len(state.uncertainty))).drawn
    keys = {key.split(".")[1]: drawn[key.split(".")[1]] for key in state.uncertainty}
    for name, values in hold_today(model.parameters.with_values(keys), model.economics, len(keys)).items():
        torch.testing.assert_close(drawn[name], values, rtol=1e-5, atol=1e-6)


def test_auto_compiles_only_for_a_job_that_repays_it(monkeypatch):
    model = build()
    assert for_one_job(model, 1000).engine == "auto"
    monkeypatch.setattr("torchedu.simulation.engines.fused.engine.is_built", lambda loop: False)
    assert [for_one_job(model, years).engine for years in (None, 1000, 10**7)] == ["tensor", "tensor", "auto"]
    assert for_one_job(torchedu.Model.build("paper", engine="fused"), 1000).engine == "fused"


def test_the_expected_budget_is_the_mean_of_the_sampled_one(state, tmp_path):
    torchedu.save_scenario(load_scenario(state, {"uncertainty": {}}), tmp_path / "s.toml")
    flags = ["--scenario", tmp_path / "s.toml", "--policy", "adequacy-gap", "--budget", "+9M", "--out"]
    assert (
        cli("report", *flags, tmp_path / "a") == cli("report", *flags, tmp_path / "b", "--episodes", 32) == 0
    )
    expected, sampled = (list(csv.DictReader((tmp_path / x / "budget.csv").open())) for x in "ab")
    assert list(expected[0]) == list(sampled[0]) and len(expected) == 12 * len(TOWNS["name"])
    for column in ("funding", "pupils", "spending", "tax_rate"):
        np.testing.assert_allclose(*([float(row[column]) for row in x] for x in (expected, sampled)), 0.1)
    assert ["For researchers" in (tmp_path / x / "report.html").read_text() for x in "ab"] == [False, True]
