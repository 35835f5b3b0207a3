import numpy as np
import pytest
import torch

import torchedu
from tests.helpers import build
from torchedu import DataWarning, InputError, calibrate, evaluate, load_scenario
from torchedu.studies.calibration.fit import long_run_fit

YEARS = {"simulation.horizon": 10, "simulation.burn_in": 4}


def observed_region(seed, **households):
    """A drawn region, and a copy that holds its sampled prices and enrollment in place of its amenities."""
    changes = {f"households.{key}": value for key, value in households.items()}
    truth = load_scenario(
        "paper",
        {"region.num_communities": 8, "region.seed": seed, "region.capacity": 200, **YEARS, **changes},
    )
    series = evaluate(truth, "enrollment", 100, seed=123, device="cpu", keep_series=True).series["enrollment"]
    means = {name: values[:, 4:].mean((0, 1)) for name, values in series.items()}
    observations = {"region.price": means["prices"] + 10, "region.enrollment": means["enrollment"]}
    return truth, load_scenario(truth, {**observations, "region.amenity": [0.5] * 8})


@pytest.mark.parametrize("seed", [1, 2])
def test_known_amenities_are_recovered_and_prices_matched(seed):
    truth, observed = observed_region(seed)
    result = calibrate(observed, device="cpu")
    assert np.corrcoef(result.scenario.region.amenity, truth.region.amenity)[0, 1] >= 0.98
    assert result.fits["price"].error < 0.05 < 0.5 < long_run_fit(observed, 0, "cpu")["price"].error


@pytest.mark.filterwarnings("ignore:2 communities share")
@pytest.mark.parametrize("seed", [3, 4], ids=["every price", "one price"])
def test_calibration_does_not_stall_with_a_price_at_the_floor(seed):
    years = {"simulation.horizon": 16, "simulation.burn_in": 10}
    truth = load_scenario("paper", {"region.num_communities": 12, "region.seed": seed, **years})
    prices = evaluate(truth, "enrollment", 100, seed=123, device="cpu", keep_series=True).series[
        "enrollment"
    ]["prices"]
    observed = load_scenario(
        truth, {"region.price": prices[:, 10:].mean((0, 1)), "region.amenity": [0.5] * 12}
    )
    assert calibrate(observed, device="cpu").fits["price"].error < 0.05


def test_a_parameter_that_only_rescales_amenities_is_reported_as_unidentified():
    with pytest.warns(DataWarning, match="cannot identify amenity_weight"):
        calibrate(observed_region(1)[1], ["amenity_weight"], iterations=40, device="cpu")


@pytest.mark.filterwarnings("ignore:The fit was still improving")
def test_enrollment_alone_cannot_separate_communities_of_one_school():
    with pytest.warns(DataWarning, match="Enrollment alone"):
        calibrate(
            load_scenario("paper", {**YEARS, "region.enrollment": [110, 105, 108, 109]}),
            iterations=2,
            device="cpu",
        )


def test_calibration_needs_observations_and_known_parameters():
    with pytest.raises(InputError, match="nothing to calibrate"):
        calibrate(load_scenario(), device="cpu")
    with pytest.raises(InputError, match="Did you mean 'temperature'"):
        calibrate(load_scenario(), ["temprature"], device="cpu")


def in_money(unit):
    amounts = {
        "region.income": np.linspace(40_000, 90_000, 12),
        "region.spending": np.array([9_000, 12_000, 10_000, 11_000]),
        "market.price_floor": 5_000,
        "schools.saturation_spending": 40_000,
        "government.budget": 4.5e6,
        "government.min_per_pupil": 7_000,
    }
    return {key: value / unit for key, value in amounts.items()} | {**YEARS, "government.max_yearly_cut": 0.2}


def test_stating_money_in_thousands_changes_no_share_or_metric(trained):
    policies = ["status-quo", "lookahead", trained.folder]
    units, thousands = (
        evaluate(
            load_scenario("contested", in_money(unit)),
            policies,
            5,
            device="cpu",
            dtype=torch.float64,
            keep_series=True,
        )
        for unit in (1, 1000)
    )
    for policy, metrics in units.metrics.items():
        np.testing.assert_allclose(
            units.series[policy]["allocation"], thousands.series[policy]["allocation"], atol=1e-9
        )
        for name, values in metrics.items():
            np.testing.assert_allclose(
                values, thousands.metrics[policy][name] * (1000 if name == "price" else 1), atol=1e-7
            )


def test_the_planners_gradient_is_free_of_money_units_too():
    def gradient(unit):
        model, tilt = build(in_money(unit), "contested"), torch.zeros(4, requires_grad=True)
        torchedu.discounted_return(
            torchedu.RelaxedSimulator(model), lambda o: (o["enrollment"].log() + tilt).softmax(-1)
        ).backward()
        return tilt.grad

    torch.testing.assert_close(gradient(1), gradient(1000), rtol=1e-2, atol=1e-5)
