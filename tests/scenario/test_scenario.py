import math

import numpy as np
import pytest

from torchedu import DataWarning, InputError, load_scenario, save_scenario
from torchedu.scenario.household_types import initial_income_shares, joint_shares, type_table
from torchedu.scenario.readers.binning import bin_records


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"households.temprature": 1}, "Did you mean 'households.temperature'"),
        ({"market.budget": 1}, "Did you mean 'government.budget'"),
        ({"temperature": 1}, "Did you mean 'households.temperature'"),
        ({"households.temperature": 0}, r"households.temperature: should be greater than 0 \(got 0\)"),
        ({"households.temperature": math.nan}, "households.temperature"),
        ({"households.temperature": True}, "not true or false"),
        ({"government.inequality_aversion": math.nan}, "government.inequality_aversion"),
        ({"government.budget": -1}, "government.budget: should be greater than 0"),
        ({"government.budget": [100, -1]}, r"government.budget\[1\]: should be greater than 0"),
        ({"government.budget": [100, 100]}, "lists 2 years"),
        ({"population.departure_rate": 1.5}, "less than or equal to 1"),
        ({"simulation.horizon": 5}, "burn_in"),
        ({"region.district": [0] * 6 + [1] * 3 + [3] * 3}, r"school 2 \('School 3'\) has no community"),
        ({"region.amenity": [0.5]}, "district has 12 values but amenity has 1"),
        ({"region.amenity": 0.5}, "should be a list"),
        ({"region.num_communities": 2, "region.num_schools": 3}, "no community"),
        ({"region.num_communities": 10**9}, "past the limit"),
        ({"region.capacity": 10**8}, "GB"),
        ({"region.communities": "a.csv"}, "region.schools: is required"),
        ({"households.types": "us-student"}, "Did you mean 'us-students'"),
        ({"households.types": 3}, "households.types"),
        ({"region.school_names": ["a", "b", "c", "\x1b[0m"]}, "control character"),
        ({"market.solver": "magic"}, "'newton' or 'fixed-step'"),
    ],
)
def test_bad_keys_and_values_name_the_cause(overrides, message):
    with pytest.raises(InputError, match=message):
        load_scenario("paper", overrides)


def test_a_file_leaves_out_what_is_as_in_paper_and_overrides_win(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(
        "[households]\ntemperature = 2\nmoving_cost = 3\n[government]\ninequality_aversion = inf\n"
    )
    expected = {
        "households.temperature": 2,
        "households.moving_cost": 0.5,
        "government.inequality_aversion": math.inf,
    }
    assert load_scenario(path, {"households.moving_cost": 0.5}) == load_scenario("paper", expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "gb18030"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_scenario_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    text = "# café\n[households]\ntemperature = 2  # é\n".replace("\n", newline)
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert load_scenario(tmp_path / "s.toml").households.temperature == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[households]\ntemperature = 0,5", "not valid TOML.*line 2"),
        (b"[household]\ntemperature = 1", "Did you mean 'households.temperature'"),
        (b"format_version = 7", "format_version 7"),
        ('[region]\nschool_names = ["é", "b", "c", "d"]'.encode("cp1252"), "Save it as UTF-8"),
    ],
)
def test_a_bad_scenario_file_is_named(tmp_path, content, message):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"s.toml.*{message}"):
        load_scenario(tmp_path / "s.toml")


def test_a_saved_scenario_loads_unchanged(tmp_path):
    scenario = load_scenario(
        "contested", {"region.num_communities": 7, "government.inequality_aversion": math.inf}
    )
    save_scenario(scenario, tmp_path / "s.toml")
    assert load_scenario(tmp_path / "s.toml") == scenario
    assert (
        load_scenario(scenario, {"region.num_communities": 9, "region.num_schools": 2}).num_communities == 9
    )


def test_a_new_seed_keeps_a_saved_regions_size_homes_and_districts(tmp_path):
    shape = {"region.num_communities": 24, "region.num_schools": 8, "region.capacity": list(range(50, 74))}
    save_scenario(load_scenario("paper", shape), tmp_path / "s.toml")
    expected = load_scenario("paper", {**shape, "region.seed": 5})
    assert load_scenario(tmp_path / "s.toml", {"region.seed": 5}) == expected
    with pytest.warns(DataWarning, match="mean of 62 homes"):
        assert load_scenario(expected, {"region.num_communities": 30}).num_schools == 8


def test_the_stand_in_has_the_papers_support_and_the_stated_shares():
    table = type_table(load_scenario())
    joint = joint_shares(table)
    assert joint.shape == (37, 9, 5) and (table.income[0], table.income[-1]) == (1, 20)
    np.testing.assert_allclose(joint.sum((0, 1)), [0.0860, 0.1936, 0.3464, 0.3082, 0.0658], atol=1e-6)
    np.testing.assert_allclose(
        joint.sum((0, 2)), [0.005, 0.09, 0.42, 0.07, 0.025, 0.19, 0.08, 0.10, 0.02], atol=1e-6
    )
    assert sum(type_table(load_scenario("paper", {"households.types": "us-students"})).weights) == 7430


def test_binning_gives_the_papers_ability_scores_from_its_shares_and_keeps_mean_income():
    shares = np.array([0.0860, 0.1936, 0.3464, 0.3082, 0.0658])
    income = np.random.default_rng(0).lognormal(size=500)
    table = bin_records(income, np.arange(500) % 9, np.arange(500) % 5, np.tile(shares, 100))
    np.testing.assert_allclose(table.ability, [0.0430, 0.1828, 0.4528, 0.7801, 0.9670], atol=2e-4)
    np.testing.assert_allclose(table.education, np.linspace(0, 1, 9), atol=1e-12)
    assert len(table.income) == 37
    assert joint_shares(table).sum((1, 2)) @ table.income == pytest.approx(
        np.average(income, weights=np.tile(shares, 100))
    )


def test_community_incomes_set_the_mean_at_the_start():
    incomes = np.linspace(30_000, 90_000, 12)
    scenario = load_scenario("paper", {"region.income": incomes})
    table = type_table(scenario)
    np.testing.assert_allclose(initial_income_shares(scenario, table) @ table.income, incomes)
