import base64
import csv
import io
import random
import re
import time

import numpy as np
import pypdf
import pytest
import torch
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

import torchedu
from tests.helpers import LAWS, TOWNS, cli, write_towns
from tests.random_formulas import draw_formula, draw_table
from torchedu import Formula
from torchedu.formulas.payroll import Payroll
from torchedu.studies.calibration.anchor import solve_anchor
from torchedu.studies.impact.effects import measure_effects

NAMES = ["</script><b>", "=1+1", 'O\'Neil "East"', "<img src=x>", "A & B", "__proto__", "Gorse", "Hazel"]
BUDGET = sum(TOWNS["aid"]) + 12e6
MOVE = """for (const [name, value] of Object.entries(arguments[0])) {
  const slider = document.querySelector(`form:not([hidden]) input[type=range][name="${name}"]`);
  slider.value = value;
  slider.dispatchEvent(new Event("input"));
}"""
LIST = """return [...document.querySelectorAll("[data-part=list] tr")]
  .map((row) => [...row.cells].map((cell) => cell.textContent));"""


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    """The towns under odd names, with the columns of the example laws and of the random formulas."""
    columns = draw_table(0, 8)
    for table in LAWS.glob("*.csv"):
        rows = list(csv.DictReader(table.read_text().splitlines())) * 8
        columns |= {
            title: [row[title] for row in rows[:8]] for title in list(rows[0])[1:] if title != "pupils"
        }
    for title in ("adequacy_target", "final_resources", "base_minimum"):  # Illinois', at these towns' size
        columns[title] = [float(cell) / 100 for cell in columns[title]]
    path = write_towns(tmp_path_factory.mktemp("odd"), **columns | {"name": NAMES})
    anchored = solve_anchor(torchedu.load_scenario(path), "cpu")
    return torchedu.load_scenario(anchored, {"government.budget": BUDGET})


@pytest.fixture(scope="module")
def report(region, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    torchedu.save_scenario(region, folder / "scenario.toml")
    policies = ["--policy", "foundation", "status-quo", "--episodes", 2]
    assert cli("report", "--scenario", folder / "scenario.toml", *policies, "--out", folder) == 0
    return folder / "report.html"


@pytest.fixture
def page(browser, report):
    browser.set_window_size(1200, 900)
    browser.get(report.as_uri())
    yield browser
    assert browser.get_log("browser") == []


def part(page, name):
    return page.find_element("css selector", f"[data-part={name}]")


def column(page, index):
    return np.array([float(re.sub(r"[^-\d.]", "", row[index])) for row in page.execute_script(LIST)])


def policy_of(region, formula, budget=BUDGET):
    scenario = torchedu.load_scenario(region, {"government.budget": budget})
    model = torchedu.Model.build(scenario, dtype=torch.float64)
    return model, torchedu.load_policy(formula, model)


def test_the_pages_payments_are_pythons_at_random_slider_positions(browser, region, tmp_path):
    formulas = {law.stem: Formula.load(law) for law in LAWS.glob("*.toml")}
    formulas |= {name: Formula.load(name) for name in ("foundation", "california")}
    formulas |= {f"random {seed}": Formula(text=draw_formula(seed).text) for seed in range(12)}
    short = torchedu.load_scenario(region, {"simulation.horizon": 2, "simulation.burn_in": 0})
    torchedu.write_board_report(short, "today", tmp_path / "page.html", others=formulas, device="cpu")
    browser.get((tmp_path / "page.html").as_uri())
    draw = random.Random(0)
    for name, formula in formulas.items():
        Select(part(browser, "option")).select_by_visible_text(name)
        columns = policy_of(region, formula)[1].columns
        for _ in range(4):
            values = {key: round(draw.uniform(*ends), 5) for key, ends in formula.parsed.ranges().items()}
            budget = round(BUDGET * draw.uniform(0.92, 1.08))
            browser.execute_script(MOVE, values | ({"budget": budget} if formula.parsed.solves else {}))
            terms = {term: values[key] for term, key in formula.parameter_names().items() if key in values}
            expected = Payroll.compute(formula.with_terms(terms).parsed, NAMES, columns, budget).amounts
            assert np.abs(column(browser, 1) - expected).max() <= 0.501, name
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("moved", [{"need_weight": 2}, {"local_rate": 0.02}, {"budget": BUDGET + 12e6}])
def test_the_pages_effects_are_within_the_error_that_it_states(page, region, moved):
    assert_effects_are_as_stated(page, region, Formula.load("foundation"), moved)


@pytest.mark.parametrize("moved", [{"local_rate": 0.02}, {"local_rate": 0}, {"budget": BUDGET - 12e6}])
def test_the_pages_effects_follow_a_levy_that_the_formula_requires(browser, region, tmp_path, moved):
    text = Formula.load("foundation").text + 'requires = "local_rate * tax_base"'
    formula, central = Formula(text=text).with_terms({"local_rate": 0.014}), {"uncertainty": {}}
    with torch.inference_mode():  # as a caller's may be
        torchedu.write_board_report(
            torchedu.load_scenario(region, central), formula, tmp_path / "page.html", device="cpu"
        )
    browser.get((tmp_path / "page.html").as_uri())
    assert_effects_are_as_stated(browser, region, formula, moved)


def assert_effects_are_as_stated(page, region, formula, moved):
    stated = re.search(r"was (\d+)% for scores, (\d+)% for tax rates, (\d+)% for house", page.page_source)
    page.execute_script(MOVE, moved)
    terms = {name: value for name, value in moved.items() if name != "budget"}
    full = measure_effects(*policy_of(region, formula.with_terms(terms), moved.get("budget", BUDGET))).changes
    planned = measure_effects(*policy_of(region, formula)).changes
    for at, (name, unit) in enumerate({"quality": 1, "tax_rate": 1000, "school_prices": 100}.items()):
        exact, least = unit * full[name].central, unit * planned[name].central / 10
        size = max(TOWNS["enrollment"] @ exact**2, TOWNS["enrollment"] @ least**2)
        own = unit * np.array(page.execute_script(f"return view.effects.{name}"))
        miss = np.sqrt(TOWNS["enrollment"] @ (own - exact) ** 2 / size)
        assert miss < int(stated[at + 1]) / 100 + 0.006 <= 0.206  # it is stated in whole percent
        np.testing.assert_allclose(column(page, 5 + at), own, atol=0.0501)
    assert "approximately" in part(page, "summary").text


def test_an_effect_that_is_too_rough_is_withheld_once_a_slider_moves(browser, region, tmp_path, monkeypatch):
    monkeypatch.setattr("torchedu.reports.explorer.LARGEST_ERROR", 1e-6)
    torchedu.write_board_report(region, "foundation", tmp_path / "page.html", device="cpu")
    browser.get((tmp_path / "page.html").as_uri())
    assert "withheld" not in browser.execute_script(LIST)[0]
    browser.execute_script(MOVE, {"need_weight": 1})
    assert browser.execute_script(LIST)[0][5:8] == ["withheld"] * 3


def test_the_keyboard_moves_saves_and_resets(page, region):
    planned = column(page, 1)
    page.find_element("name", "need_weight").send_keys(Keys.ARROW_RIGHT * 15)
    moved = column(page, 1)
    part(page, "save").send_keys(Keys.ENTER)
    part(page, "reset").send_keys(Keys.ENTER)
    assert (column(page, 1) == planned).all() and np.abs(moved - planned).max() > 1000
    saved, deadline = page.downloads / "formula.toml", time.monotonic() + 30
    while not saved.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert "# set each year to spend the budget" in saved.read_text()
    assert np.abs(policy_of(region, saved)[1].first_year().amounts - moved).max() <= 0.501


def test_names_stay_text_and_a_places_page_prints_on_one_sheet(page):
    assert [row[0] for row in page.execute_script(LIST)] == NAMES
    assert not page.find_elements("css selector", "b, img[src=x]")
    assert page.execute_script("return performance.getEntriesByType('resource').map(r => r.name)") == []
    part(page, "find").send_keys("o'neil", Keys.ENTER)
    (sheet,) = pypdf.PdfReader(io.BytesIO(base64.b64decode(page.print_page()))).pages
    assert all(text in sheet.extract_text() for text in (NAMES[2], "local_share", "House prices"))


def test_a_policy_that_is_no_formula_has_no_sliders(page):
    Select(part(page, "option")).select_by_visible_text("status-quo")
    assert not any(slider.is_displayed() for slider in page.find_elements("css selector", "[type=range]"))
    np.testing.assert_allclose(column(page, 1), np.array(TOWNS["aid"]) * BUDGET / (BUDGET - 12e6), 1e-6)


def test_the_page_fits_a_phone(page):
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    part(page, "find").send_keys("Gorse")
    width = page.execute_script("return document.documentElement.scrollWidth")
    page.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert width <= 360


def test_without_its_script_the_page_has_the_planned_figures(report, region):
    static = re.sub(r'(?s)<script>.*</script>|data-page="[^"]*"', "", report.read_text(encoding="utf-8"))
    for amount in policy_of(region, "foundation")[1].first_year().amounts:
        assert f"${amount:,.0f}" in static
    assert "$12 million a year more than today" in static and static.count("Gorse</button>") == 1


def test_the_script_leaves_the_planned_table_as_it_was_written(page, report):
    written = re.findall(r"</button></th>(.*?)</tr>", report.read_text(encoding="utf-8"))
    assert [re.findall("<td>(.*?)</td>", row) for row in written] == [
        row[1:] for row in page.execute_script(LIST)
    ]


def test_the_budgets_box_is_in_millions_above_today(page):
    box = page.find_element("css selector", "[aria-label^=Budget]")
    assert box.get_attribute("value") == "12"
    box.send_keys(Keys.CONTROL, "a")
    box.send_keys("20", Keys.TAB)
    assert column(page, 2).sum() == pytest.approx(20e6, abs=8)
