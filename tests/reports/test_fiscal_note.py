"""The fiscal note, a phase-in, a limit on cuts, and what the page says of them."""

import csv
import re

import numpy as np
import openpyxl
import pytest
from selenium.webdriver import Keys

import torchedu
from tests.helpers import TOWNS, Page, cli, write_towns
from tests.reports.test_reading_the_page import PHONE
from tests.reports.test_report_page import LIST, part
from torchedu import Formula, InputError, load_scenario
from torchedu.formulas.transitions import eased
from torchedu.studies.calibration.anchor import solve_anchor

NAMES = ["East St Louis SD 189", "O Fallon CCSD 90", "Chicago SD 299", *TOWNS["name"][3:]]
AID, KEYS = (
    np.array(TOWNS["aid"]),
    {"simulation.horizon": 6, "simulation.burn_in": 1, "region.name": "Vandalia"},
)
LAW = '[formula]\npays = "max(12000 * pupils * (1 + 0.3 * need) - 0.008 * tax_base, today)"'


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    folder = tmp_path_factory.mktemp("towns")
    scenario = solve_anchor(load_scenario(write_towns(folder, name=NAMES), KEYS), "cpu")
    torchedu.save_scenario(scenario, folder / "calibrated.toml")
    (folder / "law.toml").write_text(LAW)
    return folder


def run(towns, command, out, *flags):
    return cli(command, "--scenario", towns / "calibrated.toml", "--out", out, *flags)


@pytest.fixture(scope="module")
def cut(towns):
    flags = (
        "--budget",
        "-8%",
        "--phase-in",
        3,
        "--most-cut",
        "30%",
        "--iterations",
        2,
        "--bound",
        "gap_share=0.1:1",
    )
    assert run(towns, "plan", towns / "cut", *flags) == 0
    return towns / "cut"


def note(folder, column):
    with (folder / "fiscal_note.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["place", "year", "baseline", "plan", "change"]
    return np.array([int(row[column]) for row in rows]).reshape(6, -1)


def paid(towns, formula, out, *flags):
    assert cli("pay", "--table", towns / "towns.csv", "--formula", formula, "--out", out, *flags) == 0
    with out.open(encoding="utf-8-sig") as file:
        return np.array([float(row["amount"]) for row in csv.DictReader(file)])


def text_of(folder):
    return " ".join(" ".join(Page(folder / "report.html").shown).split())


def test_a_phased_cut_moves_each_place_in_equal_steps_and_keeps_to_its_limit(cut):
    change = note(cut, "change")
    np.testing.assert_allclose(note(cut, "baseline"), np.tile(AID, (6, 1)), atol=1)
    np.testing.assert_allclose(change.sum(1), -0.08 * AID.sum() * np.minimum(np.arange(1, 7) / 3, 1), atol=8)
    np.testing.assert_allclose(change[:3], np.outer([1, 2, 3], change[2]) / 3, rtol=0.01, atol=1)
    assert (change / AID).min() == pytest.approx(-0.3, abs=1e-5)


def test_the_note_the_workbook_the_page_and_pay_agree_to_the_dollar(cut, towns, tmp_path, capsys):
    plan, change = note(cut, "plan"), note(cut, "change")
    book = openpyxl.load_workbook(cut / "budget.xlsx", data_only=True)
    _, *rows = book["Fiscal note"].values
    assert [row[3] for row in rows] == plan.ravel().tolist()
    assert [row[5] for row in rows] == ["Exact"] * 8 + ["Assumed"] * 40
    budget = {column[0]: column[1:] for column in zip(*book["Budget"].values, strict=True)}
    np.testing.assert_allclose(budget["Total, phased in"], plan[-1], atol=0.5)
    np.testing.assert_allclose(budget["Change once phased in"], change[-1], atol=1)
    np.testing.assert_allclose(paid(towns, cut / "formula.toml", tmp_path / "0.csv"), plan[0], atol=0.51)
    assert "This pays year 0, of a phase-in over 3 years" in capsys.readouterr().out
    in_full = paid(towns, cut / "formula.toml", tmp_path / "2.csv", "--set", "year=2")
    np.testing.assert_allclose(in_full - AID, 3 * (plan[0] - AID), atol=2)
    text = text_of(cut)
    assert all(f"{name} ${amount:,}" in text for name, amount in zip(NAMES, plan[0], strict=True))
    assert re.search(
        rf"largest loss in any year is [^.]*\.?\d*[^,]*, in {NAMES[change.min(0).argmin()]}, from year 2",
        text,
    )
    assert "would do for Vandalia’s 8 districts" in text and "30.0%" in text


def test_against_a_law_the_note_has_that_baseline_and_the_later_cost_is_assumed(towns, tmp_path):
    flags = "--policy", "adequacy-gap", "--budget", "+5%", "--phase-in", 2, "--against", towns / "law.toml"
    assert run(towns, "report", tmp_path, *flags) == 0
    np.testing.assert_allclose(
        note(tmp_path, "baseline")[0], paid(towns, towns / "law.toml", tmp_path / "p.csv"), atol=0.5
    )
    rises = note(tmp_path, "plan") - AID
    np.testing.assert_allclose(2 * rises[0], rises[1], rtol=0.02)
    text, losses = text_of(tmp_path), -note(tmp_path, "change") / note(tmp_path, "baseline")
    assert re.search(r"State aid \S+( million)? Assumed", text) and f"{losses.max():.1%}" in text


def test_a_phased_cut_is_judged_by_its_steps_and_a_pools_formula_is_phased_too(anchored, tmp_path):
    torchedu.save_scenario(load_scenario(anchored, KEYS | {"uncertainty": {}}), tmp_path / "calibrated.toml")
    flags = "--budget", "-10%", "--phase-in", 5, "--iterations", 2, "--most-cut", "15%"
    assert run(tmp_path, "plan", tmp_path / "out", *flags) == 0
    cuts = 1 - note(tmp_path / "out", "plan") / anchored.current_funding
    np.testing.assert_allclose(5 * cuts[0], cuts[4], atol=0.01)
    assert 0.11 < cuts.max() < 0.15001


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("plan", ["--poor-gain", 0.4, "--least-rise", 300, "--most-rise", "20%"], "nearest .* --least-rise"),
        ("plan", ["--poor-gain", 0.01, "--least-rise", 900, "--iterations", 1], "--least-rise"),
        ("plan", ["--poor-gain", 3, "--most-rise", "1%", "--iterations", 1], "--most-rise"),
        ("plan", ["--budget", "-10%", "--most-cut", "5%"], r"can be met is --most-cut 10\.1%"),
        ("plan", ["--mode", "schedule", "--most-cut", "5%"], "for the mode 'formula'"),
        ("report", ["--policy", "enrollment", "--most-cut", "5%"], "does not hold under 'enrollment'"),
        ("report", ["--policy", "today", "--budget", "5%"], r"\+5%"),
    ],
)
def test_a_condition_that_cannot_hold_is_refused(command, flags, message, towns, tmp_path, capsys):
    assert run(towns, command, tmp_path / "out", *flags) == 2
    assert re.search(message, capsys.readouterr().err) and not (tmp_path / "out" / "report.html").exists()


def test_any_formula_is_eased_in_and_a_name_that_is_taken_is_refused(towns):
    law = Formula(
        text='[steps.each]\nvalue = "1000"\n[steps.own]\nvalue = "each * pupils"\n[formula]\npays = "own"'
    )
    amounts = torchedu.pay(towns / "towns.csv", eased(law, 0.4, 4)).amounts
    np.testing.assert_allclose(
        amounts, AID + (np.maximum(1000 * np.array(TOWNS["enrollment"]), 0.6 * AID) - AID) / 4
    )
    with pytest.raises(InputError, match="--phase-in needs the name 'phase'"):
        eased(Formula(text='[parameters]\nphase = 1\n[formula]\npays = "phase * pupils"'), None, 2)


@pytest.fixture
def phone(browser):
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE)
    yield lambda path: browser.get(path.as_uri()) or browser
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert browser.get_log("browser") == []


def opened(page, name):
    part(page, "find").clear()
    part(page, "find").send_keys(name, Keys.ENTER)
    return part(page, "place-name").text


def test_the_finder_forgives_spelling_and_back_returns_the_reader_to_where_they_were(phone, cut):
    page = phone(cut / "report.html")
    for typed, name in zip(
        ["East St. Louis", "O'Fallon", "Chicago 299", "east saint louis"], [*NAMES[:3], NAMES[0]], strict=True
    ):
        assert opened(page, typed) == name
    page.back()
    assert not part(page, "place").is_displayed() and page.current_url.endswith("report.html")
    part(page, "show-all").click()
    button = part(page, "list").find_elements("tag name", "button")[5]
    page.execute_script("arguments[0].scrollIntoView({block: 'center'})", button)
    before = page.execute_script("return scrollY")
    for close in (page.back, part(page, "close").click):
        button.click()
        assert part(page, "place-name").text == NAMES[5]
        close()
        page.execute_async_script("setTimeout(arguments[0], 100)")
        assert page.execute_script("return scrollY") == pytest.approx(before, abs=2)
        assert page.switch_to.active_element == button


def test_shares_are_percents_in_their_boxes_and_a_moved_slider_prints_alone(phone, cut):
    page = phone(cut / "report.html")
    box = page.find_element("css selector", "[name=spread]").find_element(
        "xpath", "../following-sibling::input"
    )
    assert box.get_attribute("value") == "50"
    shown = [row[4] for row in page.execute_script(LIST)]
    assert [int(re.sub("[$,]", "", x)) for x in shown] == pytest.approx(note(cut, "change")[-1], abs=1)
    box.send_keys(Keys.CONTROL, "a", Keys.NULL, "66.9", Keys.TAB)
    assert float(page.find_element("css selector", "[name=spread]").get_attribute("value")) == pytest.approx(
        0.669
    )
    assert [row[4] for row in page.execute_script(LIST)] != shown
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    answer, notice = (page.find_element("class name", name) for name in ("answer", "moved"))
    assert notice.is_displayed() and not answer.is_displayed()
    page.execute_script("document.querySelector('[data-part=reset]').click()")
    assert answer.is_displayed() and not notice.is_displayed()


def test_a_reason_says_that_a_tax_base_with_the_aid_covers_the_cost(phone, towns, tmp_path):
    assert (
        run(
            towns, "plan", tmp_path, "--budget", "+3M", "--iterations", 1, "--bound", "local_rate=0.007:0.007"
        )
        == 0
    )
    page = phone(tmp_path / "report.html")
    opened(page, "Dunlin")
    said = re.search(
        r"raise itself \(\$([\d,]+)\), with today's payment \(\$([\d,]+)\), already covers "
        r".*? \(\$([\d,]+)\)",
        part(page, "place-reasons").text,
    )
    raised, aid, cost = (int(x.replace(",", "")) for x in said.groups())
    assert (raised, aid) == (11_900_000, 500_000) and cost <= raised + aid


def test_a_districts_page_on_any_policy_gives_its_pupils_its_need_and_the_limit_that_binds(
    phone, anchored, tmp_path
):
    need = [None, *anchored.region.need[1:]]
    scenario = load_scenario(anchored, {"uncertainty": {}, "simulation.horizon": 12, "region.need": need})
    law, names = Formula(weights={"need": 2}), scenario.region.school_names
    said = torchedu.write_board_report(
        scenario, law, tmp_path / "r.html", others={"equal": "equal"}, workbook=tmp_path / "b.xlsx"
    )
    page = phone(tmp_path / "r.html")
    full, name = re.search(
        r"In full it is (\S+) a pupil, in (.*?)\.$", next(x for x in said if "In full" in x)
    ).groups()
    opened(page, name)
    assert f"-{full}" in part(page, "place-years").text.splitlines()[-1]
    reasons = part(page, "place-reasons").text
    assert "as no budget may fall by more than 5% a year" in reasons and "lump sum" not in reasons
    assert re.search(
        r"its pupils \([\d,]+\) times \[1 plus weight on a poor pupil \(2\) times the share .*%\)\]", reasons
    )
    opened(page, names[0])
    assert (
        "poor* (filled in" in part(page, "place-facts").text
        and "filled in*" in part(page, "place-steps").text
    )
    assert [row[-2].endswith("%*") for row in page.execute_script(LIST)] == [x is None for x in need]
    book = openpyxl.load_workbook(tmp_path / "b.xlsx")
    assert all(
        any("filled in" in str(cell.value) for cell in book[sheet][2]) for sheet in ("Budget", "Table")
    )
    part(page, "option").send_keys("equal")
    scores = re.findall(r"Scores of .* pupils (\S+)", part(page, "summary").text)
    assert len(scores) == 3 and all(np.isfinite(float(x)) for x in scores)

    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE | {"width": 680})  # of a sheet's text
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    page.back()
    sizes = "return [...document.querySelectorAll('svg text')]"
    sizes += ".map(x => parseFloat(getComputedStyle(x).fontSize) * x.getScreenCTM().a)"
    assert min(page.execute_script(sizes)) > 12  # pixels, or nine points
