"""A made-up city with unequal schools, charters and flows, from its tables to its report."""

import math
import re

import numpy as np
import pytest
import torch

import torchedu
from tests.helpers import DATA, Page, cli, write_rows
from torchedu import InputError, RelaxedSimulator, load_scenario
from torchedu.policies.baseline import Baseline

ZONES = ["North", "South", "East"]
SCHOOLS = [
    ["name", "quality", "enrollment", "spending", "need", "latitude", "longitude"],
    ["Ash", 71, 900, 11000, 0.3, 41.90, -87.70],
    ["Birch", 42, 240, 14000, 0.9, 41.80, -87.70],
    ["Cedar", 55, 560, 12000, 0.7, 41.85, -87.62],
    ["Charter", 66, 600, 10000, 0.8, 41.82, -87.68],
    ["Private", 85, 100, 9000, 0.1, 41.89, -87.69],
]
FLOWS = np.array([[700, 0, 60, 40, 80], [120, 220, 100, 460, 5], [80, 20, 400, 100, 15]])
SHUT = {"region.changes": [{"year": 2, "school": "Charter", "seats": 0}]}


def write_city(folder, edit=lambda rows: rows):
    write_rows(folder / "schools.csv", SCHOOLS)
    write_rows(
        folder / "zones.csv", [["name", "school"], *zip(ZONES, ["Ash", "Birch", "Cedar"], strict=True)]
    )
    rows = [[ZONES[m], SCHOOLS[k + 1][0], FLOWS[m, k]] for m, k in np.argwhere(FLOWS)]
    write_rows(folder / "flows.csv", edit([["community", "school", "pupils"], *rows]))
    (folder / "city.toml").write_text(
        '[region]\nschools = "schools.csv"\ncommunities = "zones.csv"\nflows = "flows.csv"\n'
        'quality_scale = [0, 100]\n[households]\ntypes = "us-students"\n'
        "[government]\nmax_yearly_cut = 0.05\n[simulation]\nhorizon = 14\nburn_in = 4\n"
    )
    return folder / "city.toml"


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return torchedu.anchor(write_city(tmp_path_factory.mktemp("city")), device="cpu", episodes=8).scenario


def last_year(scenario, keys=None):
    model = torchedu.Model.build(load_scenario(scenario, keys), dtype=torch.float64).central()
    model, policy = Baseline.of(model)
    return list(torchedu.simulate(RelaxedSimulator(model), policy))[-1]


def test_todays_flows_scores_and_money_last_if_nothing_changes(city):
    year = last_year(city)
    np.testing.assert_allclose(year.attendance.flows[0].sum(0), FLOWS, rtol=0.01, atol=1e-3)
    np.testing.assert_allclose(100 * year.schools.quality[0], [row[1] for row in SCHOOLS[1:]], atol=0.05)
    np.testing.assert_allclose(year.schools.need[0], [row[4] for row in SCHOOLS[1:]], atol=0.005)


def test_today_lasts_with_a_private_school_and_a_dearer_one_loses_pupils(tmp_path):
    keys = {"choice.voucher": [math.nan] * 4 + [3000], "choice.tuition": [0, 0, 0, 0, 6000]}
    keys |= {"region.income": [90_000, 40_000, 55_000]}
    anchored = torchedu.anchor(load_scenario(write_city(tmp_path), keys), device="cpu", episodes=8).scenario
    today, dearer = last_year(anchored), last_year(anchored, {"choice.tuition": [0, 0, 0, 0, 9000]})
    paid = today.schools.funding[0] / today.pupils.number[0]
    assert paid.tolist() == pytest.approx([11000, 14000, 12000, 10000, 3000], rel=2e-3)
    assert float(today.schools.quality[0, 4]) == pytest.approx(0.85, abs=1e-3)
    assert dearer.pupils.number[0, 4] < 0.95 * today.pupils.number[0, 4]


def test_a_shut_charters_pupils_go_where_their_neighbours_do_and_take_their_need_with_them(city):
    year, others = last_year(city, SHUT), np.delete(FLOWS, 3, 1)
    flows = year.attendance.flows[0].sum(0).numpy()
    assert flows[:, 3].sum() < 1e-6 and year.schools.funding[0, 3] < 1
    shares = np.delete(flows, 3, 1) / flows.sum(1, keepdims=True)
    np.testing.assert_allclose(shares, others / others.sum(1, keepdims=True), atol=0.01)
    assert year.schools.need[0, 0] > 0.31  # Ash takes pupils from the poorer south


def test_without_flows_coordinates_and_a_constant_for_each_school_hold_its_enrollment(tmp_path):
    keys = {"region.flows": None, "choice.transfer_cost": 0.375, "choice.distance_cost": 0.0625}
    anchored = torchedu.anchor(load_scenario(write_city(tmp_path), keys), device="cpu", episodes=8).scenario
    flows = last_year(anchored).attendance.flows[0].sum(0)
    np.testing.assert_allclose(flows.sum(0), FLOWS.sum(0), rtol=0.01)
    # Odds between two schools outside both zones differ only by distance: 0.25 for each kilometre.
    far = [[9.05, 1.39], [2.77, 10.04]]  # from Ash and Birch, to the charter and the private school
    odds = flows[0, 3] / flows[0, 4] / (flows[1, 3] / flows[1, 4])
    assert math.log(odds) == pytest.approx(-0.25 * (far[0][0] - far[0][1] - far[1][0] + far[1][1]), abs=0.03)
    assert any("No table of flows" in said for said in anchored.anchor.assumptions)


def test_an_edited_boundary_is_refused_and_a_change_moves_pupils_and_not_homes(anchored, tmp_path):
    torchedu.save_scenario(anchored, path := tmp_path / "calibrated.toml")
    path.write_text(re.sub(r"(?m)^district = \[0, 1,", "district = [0, 0,", path.read_text()))
    for load in (lambda: load_scenario(path), lambda: load_scenario(anchored, {"region.district": [0]})):
        with pytest.raises(InputError, match="region.changes"):
            load()
    before = last_year(anchored)
    after = last_year(anchored, {"region.changes": [{"year": 1, "community": 1, "school": 0}]})
    residents = [year.sorting.totals[0, 1:, :, 0].sum(0) for year in (before, after)]
    torch.testing.assert_close(*residents, rtol=0.03, atol=0)
    gained = (after.pupils.number - before.pupils.number)[0, 0]
    torch.testing.assert_close(gained, residents[0][1], rtol=0.05, atol=0)


def test_the_report_sets_a_change_beside_the_region_without_it(city, tmp_path):
    said = torchedu.write_board_report(load_scenario(city, SHUT), "status-quo", tmp_path / "r.html")
    assert said[0] == "From year 2, Charter takes no new pupils."
    assert re.search(r"about (59\d|60\d) pupils.*Charter \(-60\d\).*Birch \(\+2\d\d\).*assumptions", said[1])
    text = " ".join(Page(tmp_path / "r.html").texts)
    assert "Change in money a year" in text and "House prices, against the mean" in text


def test_the_learners_run_under_choice(city, tmp_path):
    limited = load_scenario(city, {"choice.seats": [math.inf] * 3 + [105, 20], "uncertainty": {}})
    planned = torchedu.plan(limited, tmp_path / "plan", torchedu.PlanSettings(iterations=5), device="cpu")
    trained = torchedu.train(limited, tmp_path / "ppo", torchedu.PPOSettings(steps=112), device="cpu")
    summary = torchedu.evaluate(limited, {"plan": planned, "ppo": trained}, 2, device="cpu").summary()
    assert summary["plan"]["gain"]["mean"] > 0
    assert summary["ppo"]["out_of_zone"]["mean"] == pytest.approx(1 - 1320 / 2400, abs=0.02)
    assert torchedu.what_if(limited, "funding", "Birch").derivative.enrollment.argmax() == 1


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: [*rows, ["North", "Ashe", 3]], "row 16, column 'school'.*'Ashe'.*'Ash'"),
        (lambda rows: [*rows, ["Noth", "Ash", 3]], "row 16, column 'community'.*'North'"),
        (lambda rows: [*rows, ["North", "Birch", 30]], "row 7.*'Birch' come to 270 .* 240"),
        (lambda rows: [*rows, rows[1]], "row 16.*row 2 has this pair"),
        (lambda rows: [*rows, ["North", "Birch", "many"]], "row 16.*not a number"),
        (lambda rows: [row for row in rows if row[1] != "Birch"], "'Birch' come to 0"),
        (lambda rows: [row[:2] for row in rows], "no column of pupils"),
    ],
)
def test_a_fault_in_the_flows_is_named_by_its_row(edit, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_scenario(write_city(tmp_path, edit))


def test_init_knows_flows_in_any_place_and_coordinates(tmp_path):
    expected = load_scenario(write_city(tmp_path)).region
    tables = [x for name in ("flows", "schools", "zones") for x in ("--from", tmp_path / f"{name}.csv")]
    assert cli("init", tmp_path / "a", *tables) == cli("init", tmp_path / "b", *tables[2:]) == 0
    assert load_scenario(tmp_path / "a" / "scenario.toml").region.flows == expected.flows
    path = tmp_path / "b" / "scenario.toml"
    path.write_text(re.sub(r"(?m)^# (\[choice|transfer_cost|distance_cost)", r"\1", path.read_text()))
    assert load_scenario(path).has_choice
    assert load_scenario(path).region.school_coordinates[1] == (41.8, -87.7)


def test_choice_between_the_districts_of_an_aid_region_is_refused(state):
    with pytest.raises(InputError, match="money would cross"):
        load_scenario(state, {"choice.transfer_cost": 0.5})


def test_a_format_5_scenario_opens_whole():
    scenario = load_scenario(DATA / "format-5" / "city.toml")
    assert (
        scenario.choice.seats == (None, None, math.inf, 105, 20) and scenario.anchor.choice.voucher[4] == 3000
    )
    assert len(scenario.region.flows) == 14 and scenario.region.school_coordinates[0] == (41.9, -87.7)
    year = last_year(scenario)
    assert year.attendance.zone.tolist() == [[0, 1, 3]] and year.pupils.number[0, 4] < 1e-6
