"""Closures, new boundaries and the weakest schools, in random cities."""

import csv
import functools
import math
import re
import shutil

import numpy as np
import pytest
import torch

import torchedu
from tests.helpers import DATA, Page, cli, write_rows
from tests.studies.test_choice_in_real_regions import last_year
from torchedu import InputError, RelaxedSimulator, load_scenario
from torchedu.economics.welfare import atkinson
from torchedu.studies.impact.effects import Comparison
from torchedu.studies.impact.yardsticks import FREE_PLAN, yardsticks
from torchedu.tables.extraction import read_table
from torchedu.tables.grades import usual_stay
from torchedu.tables.text import FileOptions

NAMES, ZONES = ["Ash", "Birch", "Cedar", "Delta", "Elm"], 3


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """The calibration of a city by its seed. Three schools have zones, and `delta` is one's score."""

    @functools.cache
    def make(seed, delta=None):
        rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("city")
        flows = (rng.lognormal(4, 1, (ZONES, 5)) + 5).round()
        scores, need = rng.uniform(35, 90, 5).round(), rng.uniform(0.2, 0.9, 5).round(2)
        if delta is not None:
            scores[3], flows[:, 3] = delta, 7
        columns = NAMES, scores, flows.sum(0), rng.uniform(9e3, 14e3, 5).round(), need
        header = ["name", "quality", "enrollment", "spending", "need"]
        write_rows(folder / "schools.csv", [header, *zip(*columns, strict=True)])
        write_rows(folder / "zones.csv", [["name", "school"], *([f"Z{m}", NAMES[m]] for m in range(ZONES))])
        pairs = ([f"Z{m}", NAMES[k], flows[m, k]] for m, k in np.ndindex(flows.shape))
        write_rows(folder / "flows.csv", [["community", "school", "pupils"], *pairs])
        (folder / "city.toml").write_text(
            '[region]\nschools = "schools.csv"\ncommunities = "zones.csv"\nflows = "flows.csv"\n'
            'quality_scale = [0, 100]\ncurrency = "$"\n[households]\ntypes = "us-students"\n'
            "[schools]\nmarginal_cost = 0.3\n[population]\nschool_years = 4\n[government]\n"
            "inequality_aversion = 0.5\nmax_yearly_cut = 0.05\n[simulation]\nhorizon = 8\nburn_in = 2\n"
        )
        return torchedu.anchor(folder / "city.toml", device="cpu", episodes=1)

    return make


@pytest.fixture(scope="module")
def city(calibrated):
    return lambda seed, keys=None, delta=None: load_scenario(
        calibrated(seed, delta).scenario, {"uncertainty": {}} | (keys or {})
    )


def shut(school):
    """A zone's school closes only if its zone goes to another."""
    rezoned = [{"year": 1, "community": school, "school": (school + 1) % 5}] * (school < ZONES)
    return {"region.changes": [{"year": 1, "school": school, "seats": 0}, *rezoned]}


def run(folder, scenario, command, *flags):
    torchedu.save_scenario(scenario, path := folder / "calibrated.toml")
    out = ["--out", folder / "out", "--overwrite"] * (command != "evaluate")
    assert cli(command, "--scenario", path, *out, *flags) == 0


def budget(folder, year=7):
    with (folder / "out" / "budget.csv").open(encoding="utf-8-sig") as file:
        return {row["school"]: row for row in csv.DictReader(file) if row["year"] == str(year)}


def rows_of(folder, name):
    """The cells of each of the page's rows that starts with `name`."""
    rows = re.findall(r"(?s)<tr.*?</tr>", (folder / "out" / "report.html").read_text())
    cells = (
        [re.sub("<.*?>", "", x).strip() for x in re.findall(r"(?s)<t[dh].*?</t[dh]>", row)] for row in rows
    )
    return [row for row in cells if row[:1] == [name]]


@pytest.mark.parametrize("seed", range(5))
def test_rezoning_never_shrinks_the_new_school_or_grows_the_old_one(city, seed):
    before = last_year(city(seed)).pupils.number[0]
    for old, new in [(seed % ZONES, k) for k in range(5) if k != seed % ZONES]:
        keys = {"region.changes": [{"year": 1, "community": old, "school": new}]}
        change = last_year(city(seed, keys)).pupils.number[0] - before
        assert change[new] > 1 and change[old] < -1


@pytest.mark.parametrize("school", range(5))
def test_every_command_finishes_with_any_school_shut_and_pays_it_nothing(city, school, tmp_path):
    scenario = city(school, shut(school) | {"government.min_per_pupil": 8000})
    commands = [
        ["plan"],
        ["report", "--policy", "england", "--policy", "equal", "--episodes", 2],
        ["plan", "--mode", "schedule", "--iterations", 2],
    ]
    for command in commands[school % 2 :: 2]:
        run(tmp_path, scenario, *command)
        row = budget(tmp_path)[NAMES[school]]
        assert (float(row["funding"]), float(row["pupils"]), row["per_pupil"]) == (0, 0, "")
        assert not re.search(r"\b(nan|inf)\b", " ".join(Page(tmp_path / "out/report.html").shown), re.I)
    shutil.rmtree(tmp_path / "out")
    run(tmp_path, scenario, "train", "--steps", 64)
    run(
        tmp_path, scenario, "evaluate", "--policy", "lookahead", "--policy", tmp_path / "out", "--episodes", 2
    )
    assert torchedu.what_if(scenario, "funding", (school + 1) % 5).derivative.quality.isfinite().all()


@pytest.mark.parametrize(
    ("seed", "keys"), [(0, {}), (1, shut(4)), (2, shut(0)), (3, {"government.exempt": ["Birch"]}), (4, {})]
)
def test_no_simple_rule_and_no_steady_tilt_beats_the_ceiling(city, seed, keys):
    model = torchedu.Model.build(city(seed, keys), dtype=torch.float64)
    comparison, today = Comparison(model), model.initial_funding / model.usual_enrollment
    (as_now,) = comparison.central_effects(torchedu.load_policy("status-quo", model))
    ceiling = yardsticks(comparison, as_now)[FREE_PLAN].gain
    steps = torch.cat([size * torch.eye(5) for size in (-0.2, -0.05, 0.05, 0.2)])
    tilts = torch.cat([steps, 0.1 * torch.randn(40, 5, generator=torch.Generator().manual_seed(seed))])

    def tilted(seen):
        money = seen["enrollment"] * today * tilts.exp()
        return money / money.sum(1, keepdim=True)

    rivals = comparison.central_effects(tilted, len(tilts))
    for rule in ("enrollment", "lookahead", "compensatory"):
        rivals += comparison.central_effects(torchedu.load_policy(rule, model))
    assert 0 < max(each.gain for each in rivals) < 1.01 * ceiling


def test_a_page_sets_a_closure_against_the_city_without_it_and_agrees_with_the_budget(city, tmp_path):
    scenario = city(0, shut(3) | {"schools.money_effect": 0, "schools.peer_weight": 0}, delta=20)
    run(tmp_path, scenario, "report", "--policy", "status-quo")
    scores, before = 100 * np.array(scenario.region.quality), np.array(scenario.region.enrollment)
    after = np.array([float(row["pupils"]) for row in budget(tmp_path).values()])
    expected = np.average(scores, weights=after) - np.average(scores, weights=before)
    assert expected > 0.5
    assert float(rows_of(tmp_path, "Scores of all pupils")[0][1]) == pytest.approx(expected, abs=0.011)
    assert "Pupils stay at a school for 4 years" in " ".join(Page(tmp_path / "out/report.html").texts)


def test_a_schools_change_is_the_same_wherever_a_plan_with_a_new_boundary_shows_it(city, tmp_path):
    scenario = city(1, {"region.changes": [{"year": 1, "community": 0, "school": 1}]})
    run(tmp_path, scenario, "report", "--policy", "england")
    for name, today in zip(NAMES, scenario.current_funding, strict=True):
        changes, places = rows_of(tmp_path, name)[:2]
        assert changes[3:5] == places[4:6]
        shown = float(re.sub(r"[$,]", "", changes[3]))
        assert shown == pytest.approx(float(budget(tmp_path)[name]["funding"]) - today, abs=1e-4 * today)
    assert "The largest fall is" in " ".join(Page(tmp_path / "out/report.html").texts)


def test_a_school_that_tuition_has_emptied_gets_nothing_whatever_the_limit_on_cuts(city):
    scenario = city(0, {"choice.tuition": [0, 0, 0, 0, 1e5]})
    model = torchedu.Model.build(scenario, dtype=torch.float64)
    *_, year = torchedu.simulate(RelaxedSimulator(model), torchedu.load_policy("equal", model))
    assert year.schools.funding[0, 4] == 0
    assert float(year.schools.funding.sum()) == pytest.approx(scenario.budgets[-1])


def test_a_cut_to_a_school_at_the_bottom_of_the_scale_costs_as_much_as_any(city):
    scenario = city(0, {"government.inequality_aversion": 0, "government.max_yearly_cut": None}, delta=0)
    model = torchedu.Model.build(scenario, dtype=torch.float64)
    simulator = RelaxedSimulator(model)
    state, shares = simulator.reset(), model.initial_allocation * torch.tensor([1, 1, 1, 0.5, 1])
    state, outcome = simulator.step(state, (shares / shares.sum())[None])
    lost = 0.4 * 0.015 * math.log(0.5 / shares.sum()) / math.log(1.1)
    assert float(outcome.schools.quality[0, 3]) == pytest.approx(0.01 + lost, abs=1e-4) and 0.01 + lost < 0
    assert torchedu.observe(model, state)["quality"][0, 3] == 0.01
    comparison = Comparison(model)
    (as_now,) = comparison.central_effects(torchedu.load_policy("status-quo", model))
    free = yardsticks(comparison, as_now)[FREE_PLAN]
    assert free.long_run["per_pupil"][3] > 0.9 * np.median(free.long_run["per_pupil"])


@pytest.mark.parametrize("aversion", [0.5, 1, 3])
def test_welfare_follows_its_tangent_below_the_bend(aversion):
    def utility(x):
        bent = max(x, 0.1)
        return (math.log(bent) if aversion == 1 else bent ** (1 - aversion) / (1 - aversion)) + (
            x - bent
        ) * 0.1**-aversion

    for quality in ([0.6, 0.3, 0.1], [0.8, 0.5, 0.02], [0.7, 0.4, -0.2], [0.05, 0.02, -0.3]):
        pupils = torch.tensor([5, 3, 2], dtype=torch.float64)
        welfare = float(atkinson(torch.tensor(quality, dtype=torch.float64), pupils, aversion, 0.1))
        assert utility(welfare) == pytest.approx(np.average([*map(utility, quality)], weights=pupils))


@pytest.mark.parametrize("policy", ["equal", "california", "lookahead"])
def test_an_exempt_school_keeps_its_money_for_a_pupil_and_counts_in_no_score(city, policy):
    keys = {"government.exempt": ["Delta"], "government.inequality_aversion": 0}
    scenario = torchedu.with_budget(city(0, keys, delta=2), "+5%")
    model = torchedu.Model.build(scenario, dtype=torch.float64)
    for year in torchedu.simulate(RelaxedSimulator(model), torchedu.load_policy(policy, model)):
        money, pupils, quality = year.schools.funding[0], year.pupils.number[0], year.schools.quality[0]
        assert float(money[3] / pupils[3]) == pytest.approx(scenario.region.spending[3])
        assert float(money.sum()) == pytest.approx(1.05 * sum(scenario.current_funding))
        mean = np.average(np.delete(quality.detach(), 3), weights=np.delete(pupils.detach(), 3))
        assert float(year.welfare) == pytest.approx(mean)


def test_calibrate_points_out_a_school_far_below_the_rest_and_a_page_names_what_its_gain_rests_on(
    calibrated, city, tmp_path
):
    (finding,) = calibrated(0, 2).findings
    keys = torchedu.parse_overrides(["government." + finding.splitlines()[-1]])
    assert keys == {"government.exempt": ["Delta"]} and not calibrated(0).findings

    def to_delta(seen):
        money = seen["enrollment"] * torch.tensor(city(0, delta=2).region.spending)
        money = money * torch.tensor([1, 1, 1, 3, 1])
        return money / money.sum(1, keepdim=True)

    said = " ".join(torchedu.write_board_report(city(0, delta=2), to_delta, tmp_path / "r.html"))
    assert re.search(r"This plan lowers the mean score of all pupils by 0\.\d+ points", said)
    assert re.search(r"This plan owes \d+% of its gains to 1 of the schools, .* 'Delta'", said)
    said = " ".join(torchedu.write_board_report(city(0, keys, delta=2), to_delta, tmp_path / "r.html"))
    assert "This plan lowers" not in said and "owes" not in said


@pytest.mark.parametrize(
    ("exempt", "message"), [(["Delt"], "no 'Delt'.*'Delta'"), ([5], "from 0 to 4"), (NAMES, "every school")]
)
def test_a_wrong_list_of_exempt_schools_is_refused(city, exempt, message):
    with pytest.raises(InputError, match=message):
        city(0, {"government.exempt": exempt})


@pytest.mark.parametrize(
    ("columns", "years"),
    [
        ({"Grades": ["9-12", "9-12", "7-12"]}, 4),
        ({"Grades_Offered": ["PK,K,1,2,3,4,5", "K,1,2,3,4,5", "6,7,8"]}, 6),
        ({"Grade span": ["KG to 08", "PK-8", ""]}, 9),
        ({"GSLO": ["09", "09", "KG"], "GSHI": [12, 12, 5]}, 4),
        ({"Lowest Grade": ["Kindergarten", "K", 6], "Highest Grade": ["4th Grade", 4, 8]}, 5),
        ({"StatutoryLowAge": [11, 11, 4], "StatutoryHighAge": [16, 16, 11]}, 5),
        ({"Grade 5": [0, 0, 9], "Grade 6": [8, 7, 9], "Grade 7": [8, 7, ""], "Grade 8": [5, 6, 0]}, 3),
        ({"Grade 4 math": [50, 60, 70], "Grade": ["A", "B", "A"], "Mean grades": [2.5, 3, 3.5]}, None),
    ],
)
def test_the_years_at_a_school_are_read_from_its_grades(columns, years, tmp_path):
    columns = {"name": NAMES[:3], "enrollment": [300, 900, 500]} | columns
    path = write_rows(tmp_path / "t.csv", [list(columns), *zip(*columns.values(), strict=True)])
    stay = usual_stay(read_table(path, {}, FileOptions()))
    assert (stay and stay.years) == years
    assert cli("init", tmp_path / "a", "--from", path) == 0
    assert load_scenario(tmp_path / "a/scenario.toml").population.school_years == (years or 6)


def test_a_format_6_scenario_keeps_its_exempt_school():
    scenario = load_scenario(DATA / "format-6" / "city.toml")
    year = last_year(scenario)
    assert scenario.exempt_schools == [3] and float(year.welfare) > 0.5 > float(year.schools.quality[0, 3])
