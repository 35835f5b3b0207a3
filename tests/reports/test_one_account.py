"""Every route pays the same dollars, against one baseline."""

import csv
import random
import re
import warnings

import numpy as np
import openpyxl
import pytest
import torch

import torchedu
from tests.helpers import TOWNS, cli, write_towns
from tests.programs import recalculated
from torchedu import DataWarning, Formula, InputError, PlanSettings, load_scenario
from torchedu.reports.tables import Money
from torchedu.studies.calibration.anchor import solve_anchor

WEIGHTED = "pupils * (1 + need_weight * need + {ell} * share_of_pct_ell)"
TARGETS = [
    f"rate * {WEIGHTED}",
    f"round(rate, 2) * {WEIGHTED}",
    f"round(rate * {WEIGHTED}, -2)",
    f"rate * {WEIGHTED} + where(need >= {{cliff}}, 50000, 0) + 1e4 * (pupils >= 1.1 * prior)",
    f"rate * {WEIGHTED} * (1 - normal_cdf(log(wealth / median(wealth)))) + floor(today_spending / 1000)",
]
GUARANTEES = ["{0}", "max({0}, {kept} * today)", "clip({0}, {kept} * last, 1.3 * last)"]


def draw_law(draw):
    """The text of a formula, in any of the three formats."""
    version = draw.choice([1, 2, 3])
    if version == 1:
        keys = {"lump_sum": draw.choice([0, 2e4]), "max_loss": draw.choice([0.01, 0.1]), "max_gain": 0.15}
        lines = [f"{key} = {value}" for key, value in keys.items() if draw.random() < 0.6]
        weights = f"weights = {{ need = {draw.random():.2f}, pct_ell = {draw.random():.2f} }}"
        return "\n".join(["format_version = 1", "[formula]", weights, *lines])
    target = draw.choice(TARGETS[: 4 if version == 2 else 5]).format(
        ell=draw.random(), cliff=draw.choice(TOWNS["need"])
    )
    pays = draw.choice(GUARANTEES).format("target + top_up", kept=draw.choice([0.9, 1]))
    condition = (
        f'[conditions]\nlevel = "sum(top_up) == {draw.choice(["3e5", "40 * rate"])}"' if version == 3 else ""
    )
    return f"""format_version = {version}
[parameters]
rate = 5000
level = 80000
need_weight = {{ value = {draw.random():.2f}, range = [0, 2] }}
[steps]
target = "{target}"
top_up = "max(level - wealth, 0) * pupils / 1000"
{condition}
[formula]
pays = "{pays}"
solves = "rate"
"""


def draw_region(draw, folder, is_state):
    pupils = [round(draw.uniform(0.7, 1.3) * count, 1) for count in TOWNS["enrollment"]]
    columns = {
        "enrollment": pupils,
        "prior": [round(count / draw.choice([1, 1.1, 1.2]), 9) for count in pupils],
        "pct_ell": [round(draw.uniform(2, 40), 1) for _ in pupils],
        "wealth": [draw.randrange(30_000, 130_000) for _ in pupils],
        "county": ["North", "South"] * 4,
        "levy": None,
    }
    path = write_towns(folder, **columns | ({} if is_state else {"aid": None, "tax_base": None}))
    scenario = solve_anchor(load_scenario(path, {"simulation.horizon": 2, "simulation.burn_in": 0}), "cpu")
    torchedu.save_scenario(load_scenario(scenario, {"uncertainty": {}}), folder / "anchored.toml")
    return sum(scenario.current_funding)


def sheet_column(path, sheet, title):
    header, *rows = openpyxl.load_workbook(path, data_only=True)[sheet].values
    return np.array([row[header.index(title)] for row in rows])


def number(text):
    return float(re.sub(r"[^-\d.]", "", text))


FIRST_TABLE = 'return [...document.querySelector("table").rows].map((row) => row.innerText);'


def assert_words_match_table(browser, amounts, today):
    opening = browser.find_element("tag name", "body").text
    gains, losses = (amounts - today >= 0.5).sum(), (amounts - today <= -0.5).sum()
    if "so it changes nothing" in opening:
        assert gains == losses == 0
        return
    more, less = re.search(r"gives more to (\w+) of the 8 \w+ and less to (\w+)", opening).groups()
    assert (more, less) == (str(gains or "none"), str(losses or "none"))
    extra = amounts.sum() - today.sum()
    cost = f"{Money('$').rough(abs(extra))} a year {'more' if extra > 0 else 'less'} than today"
    assert f"This plan costs {cost}" in opening
    header, first = (row.split("\t") for row in browser.execute_script(FIRST_TABLE)[:2])
    counts = [cell for title, cell in zip(header, first, strict=True) if "hat get" in title]
    assert counts == [str(gains), str(losses)]


@pytest.mark.filterwarnings("ignore::torchedu.DataWarning")
@pytest.mark.parametrize("is_state", [True, False], ids=["state", "district"])
def test_every_route_pays_the_same_to_the_dollar_or_all_refuse(
    is_state, browser, tmp_path, capsys, monkeypatch
):
    # Nothing here reads a picture, and drawing them would take a third of the time.
    monkeypatch.setattr(
        "torchedu.reports.page.render", lambda *_: b'<svg xmlns="http://www.w3.org/2000/svg"/>'
    )
    draw, books, refused = random.Random(int(is_state)), {}, 0
    for case in range(8):
        if case % 4 == 0:
            (region := tmp_path / f"region {case}").mkdir()
            total = draw_region(draw, region, is_state)
        text, change = draw_law(draw), draw.choice([0.85, 0.995, 1.04, 1.12])
        while case == 0 and "max_loss" not in text:  # so that some guarantee meets a cut that breaks it
            text = draw_law(draw)
        (law := tmp_path / f"{case}.toml").write_text(text)
        budget, out = round(total * (0.85 if case == 0 else change)), tmp_path / str(case)
        scenario = load_scenario(region / "anchored.toml", {"government.budget": budget})
        model = torchedu.Model.build(scenario, dtype=torch.float64)
        flags = ["--scenario", region / "anchored.toml", "--policy", law, "--budget", budget, "--out", out]
        try:
            paid = torchedu.pay(region / "towns.csv", law, budget).amounts
        except InputError:
            with pytest.raises(InputError):
                next(torchedu.simulate(torchedu.RelaxedSimulator(model), torchedu.load_policy(law, model)))
            assert cli("report", *flags) == 2
            refused += 1
            continue
        year = next(torchedu.simulate(torchedu.RelaxedSimulator(model), torchedu.load_policy(law, model)))
        assert cli("report", *flags, "--episodes", 1, "--by", "county") == 0, capsys.readouterr().err
        browser.get((out / "report.html").as_uri())
        rows = browser.find_elements("css selector", "[data-part=list] tr td:first-of-type")
        routes = {
            "policy": year.schools.funding[0].detach().numpy(),
            "csv": [float(row["funding"]) for row in csv.DictReader((out / "budget.csv").open())][:8],
            "table": sheet_column(out / "budget.xlsx", "Budget", "Total, year 0"),
            "page": [number(row.get_attribute("textContent")) for row in rows],
        }
        for route, amounts in routes.items():
            np.testing.assert_allclose(amounts, paid, 0, 0.51, err_msg=f"{route}\n{law.read_text()}")
        assert budget * 0.999 < paid.sum() < budget + 0.01
        grouped = sheet_column(out / "budget.xlsx", "Groups", "Amount")
        np.testing.assert_allclose(grouped, [paid[::2].sum(), paid[1::2].sum()], 0, 0.51)
        assert_words_match_table(browser, paid, sheet_column(out / "budget.xlsx", "Budget", "Total, today"))
        openpyxl.load_workbook(out / "budget.xlsx").save(
            book := tmp_path / f"{case}.xlsx"
        )  # drops the results
        books[book] = paid
    for path, paid in zip(recalculated(list(books), tmp_path / "again"), books.values(), strict=True):
        np.testing.assert_allclose(sheet_column(path, "Amounts", "amount"), paid, 0, 0.51, err_msg=path.name)
    assert 0 < refused < 5 and browser.get_log("browser") == []


@pytest.mark.parametrize("knows_spending", [True, False])
def test_a_district_with_more_money_is_measured_against_todays_budget(anchored, knows_spending, tmp_path):
    changes = {"uncertainty": {}, "simulation.horizon": 12} | (
        {} if knows_spending else {"region.spending": None}
    )
    scenario = torchedu.with_budget(load_scenario(anchored, changes), "+15M")
    opening = " ".join(torchedu.write_board_report(scenario, "status-quo", tmp_path / "r.html", device="cpu"))
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    points = float(re.search(r"Scores of all pupils</th><td>\+([\d.]+)", page)[1])
    rise = scenario.budgets[0] / (scenario.budgets[0] - 15e6)
    lasting = 100 * scenario.schools.money_effect * np.log(rise) / np.log(1.1)
    assert "$15 million a year more than today" in opening and 0.8 * lasting < points < lasting + 0.05


def test_what_if_starts_from_today_and_a_budget_still_has_an_effect(state):
    level, slope = torchedu.what_if(state, "budget")
    np.testing.assert_allclose(level.quality, state.region.quality, atol=1e-4)
    assert (slope.quality > 0).all()


def test_an_anchored_region_cannot_be_rezoned_in_silence(anchored):
    with pytest.raises(InputError, match="anchor fixes region.district"):
        load_scenario(anchored, {"region.district": anchored.region.district[::-1]})


def test_a_budget_that_a_formula_ignores_is_pointed_out(tmp_path, capsys):
    (tmp_path / "f.toml").write_text('[formula]\npays = "0.2 * pupils"')
    assert cli("evaluate", "--policy", tmp_path / "f.toml", "--budget", "+5", "--episodes", 1) == 0
    assert "sets its own cost" in capsys.readouterr().err


def test_one_planner_gives_every_format_a_goal_a_trade_off_and_plain_values(anchored, tmp_path):
    scenario = load_scenario(anchored, {"uncertainty": {}, "simulation.horizon": 12})
    law = '[parameters]\nrate = 9000\n{}\n[formula]\nsolves = "rate"\npays = "rate * pupils * (1 + {})"'
    ranges = "need_weight = { value = 0.2, range = [0, 3] }\nharm = { value = 0.7, range = [0, 1] }"
    written = Formula(text=law.format(ranges, "need_weight * need + harm * 9 * (1 - need)"))
    for name, formula in {"keys": Formula(), "written": written}.items():
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            run = torchedu.plan(scenario, tmp_path / name, PlanSettings(formula=formula, poor_gain=3))
            opening = torchedu.write_board_report(
                run.scenario(), run.folder, tmp_path / "r.html", device="cpu"
            )
        assert float(
            re.search(r"\+([\d.]+) points in the scores of poor", " ".join(opening))[1]
        ) == pytest.approx(3, abs=0.1)
        assert "value judgement" in (tmp_path / "r.html").read_text() and run.manifest["free_gain"] > 0
    harm = Formula.load(run.folder / "formula.toml").terms()["harm"]
    assert harm == 0 or harm > 1e-6
    run = torchedu.plan(
        scenario, tmp_path / "one", PlanSettings(formula=Formula(text=law.format("", "need")))
    )
    assert run.finished and not run.manifest["at_bounds"]
