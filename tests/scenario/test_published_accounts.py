"""Finance tables as published: with gaps, without scores, on several sheets, or for a whole country."""

import re
import shlex

import numpy as np
import openpyxl
import pytest
import torch

import torchedu
from tests.helpers import TOWNS, cli, write_table, write_towns
from torchedu import Formula, InputError, load_scenario
from torchedu.studies.calibration.anchor import solve_anchor
from torchedu.studies.impact.effects import measure_effects

NAMES, PUPILS, AID, LEVY = (np.array(TOWNS[name]) for name in ("name", "enrollment", "aid", "levy"))
SPENT = PUPILS * TOWNS["spending"]
FINANCE = {"District": NAMES, "Enrollment": PUPILS, "Total spending": SPENT, "State aid": AID, "Levy": LEVY}
RISE = Formula(text='[formula]\npays = "today + 1000 * pupils"')
BY_NEED = '[formula]\npays = "pupils * (1 + need)"'


def started(folder, table, *flags):
    path = write_table(folder / "t.csv", table) if isinstance(table, dict) else table
    assert cli("init", folder, "--from", path, *flags) == 0
    return load_scenario(folder / "scenario.toml")


def write_sheets(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, columns in sheets.items():
        sheet = book.create_sheet(name)
        for row in [list(columns), *zip(*(np.array(x).tolist() for x in columns.values()), strict=True)]:
            sheet.append(row)
    book.save(path)
    return path


def visible_text(scenario, folder):
    scenario = load_scenario(
        solve_anchor(scenario, "cpu"), {"simulation.horizon": 4, "simulation.burn_in": 0}
    )
    torchedu.write_board_report(scenario, RISE, folder / "r.html", device="cpu")
    page = re.sub(r"(?s)<(script|style|pre)>.*?</\1>", "", (folder / "r.html").read_text(encoding="utf-8"))
    return " ".join(re.sub(r"<[^>]*>", " ", page).split())


def test_sheets_are_joined_and_the_unread_ones_are_named(tmp_path, capsys):
    scores = {
        "District": NAMES[::-1],
        "% Proficient": TOWNS["quality"][::-1],
        "# Students tested": PUPILS // 2,
    }
    scores["% Participation - Low Income"] = np.linspace(96, 99, 8)
    staff = {"Title": ["Teacher", "Aide"], "Pay": [1, 2]}
    region = started(tmp_path, write_sheets(tmp_path / "t.xlsx", A=FINANCE, B=scores, Staff=staff)).region
    assert region.enrollment == tuple(PUPILS[::-1]) and region.aid == tuple(AID[::-1]) and region.need is None
    np.testing.assert_allclose(region.quality, np.divide(TOWNS["quality"][::-1], 100))
    assert "not from 'Staff'" in capsys.readouterr().err
    with pytest.warns(torchedu.DataWarning, match="not from 'B', 'Staff'"):
        np.testing.assert_allclose(torchedu.pay(tmp_path / "t.xlsx", RISE).amounts, AID + 1000 * PUPILS)


def test_rows_with_gaps_are_left_out_and_the_report_lists_them_with_their_pupils(tmp_path):
    gaps = {"State aid": ["", *AID[1:]], "Total spending": [SPENT[0], 0, *SPENT[2:]], "Levy": [*LEVY[:7], -5]}
    scenario = started(tmp_path, FINANCE | gaps, "--exclude", "Fir")
    assert scenario.region.school_names == ("Cedar", "Dunlin", "Elm", "Gorse", "Hazel")
    text = visible_text(scenario, tmp_path)
    assert "leaves out 3 of the table&#39;s places, with 2,910 pupils" in text
    assert "Ash 1,400 no aid Birch 900 no spending Fir 610 by choice" in text


@pytest.mark.parametrize(
    ("columns", "shown"),
    [
        ({}, []),
        ({"Tax base": TOWNS["tax_base"]}, ["tax rates", "house prices"]),
        ({"Low income": TOWNS["need"]}, ["poor pupils"]),
        ({"Pass rate": TOWNS["quality"]}, ["score, as planned"]),
    ],
)
def test_a_column_brings_the_figures_that_depend_on_it_and_no_others(tmp_path, columns, shown):
    text = (
        visible_text(started(tmp_path, FINANCE | columns), tmp_path)
        .split("What the model assumes")[0]
        .lower()
    )
    figures = ["tax rates", "house prices", "poor pupils", "score, as planned"]
    assert [figure for figure in figures if figure in text] == shown
    assert "local taxes" in text


def test_without_a_tax_base_aid_is_still_answered_by_levies(tmp_path):
    scenario = solve_anchor(load_scenario(write_towns(tmp_path, tax_base=None)), "cpu")
    model = torchedu.Model.build(scenario, dtype=torch.float64)
    aid, spending, levy = (
        measure_effects(model, torchedu.load_policy(RISE, model)).changes["money"].central[:3]
    )
    np.testing.assert_allclose([aid, spending, levy], np.array([1, 0.6, -0.4]) * 1000 * PUPILS.sum(), 0.01)
    with pytest.raises(InputError, match="no tax base"):
        torchedu.load_policy("foundation", model)


def test_an_earlier_formats_aid_without_a_tax_base_stays_one_pool(tmp_path):
    path = write_towns(tmp_path, tax_base=None)
    path.write_text("format_version = 3\n" + path.read_text())
    torchedu.save_scenario(load_scenario(path), tmp_path / "saved.toml")
    np.testing.assert_allclose(load_scenario(tmp_path / "saved.toml").current_funding, SPENT)


def test_aid_above_one_districts_spending_balances_through_other_money(tmp_path):
    scenario = solve_anchor(load_scenario(write_towns(tmp_path, aid=[30e6, *AID[1:]])), "cpu")
    model = torchedu.Model.build(scenario)
    assert float(model.other_money[0]) == pytest.approx(SPENT[0] - 30e6 - LEVY[0])


@pytest.mark.parametrize("unit", [1000, 1])  # the Census Bureau's, and NCES's
def test_the_f33_is_known_in_either_unit(tmp_path, unit):
    table = {
        "FIPST": ["09"] * 6 + ["10"] * 2,
        "NAME": NAMES,
        "ENROLL": PUPILS,
        "TOTALEXP": 1.2 * SPENT / unit,
    }
    table |= {"TSTREV": AID / unit, "TLOCREV": LEVY / unit, "TCURSPND": SPENT / unit}
    region = started(tmp_path, table, "--where", "FIPST=9").region
    np.testing.assert_allclose(
        [region.aid, region.levy, region.spending], [AID[:6], LEVY[:6], TOWNS["spending"][:6]]
    )
    np.testing.assert_allclose(torchedu.pay(tmp_path / "t.csv", RISE).amounts, AID + 1000 * PUPILS)


def test_edfinr_is_known_and_a_flag_overrules_it(tmp_path):
    table = {"dist_name": NAMES, "enroll": PUPILS, "rev_state_pp": AID / PUPILS, "rev_state": AID}
    table |= {"rev_local": LEVY, "exp_cur_pp": TOWNS["spending"], "stpov_pct": TOWNS["need"]}
    table |= {"mhi": TOWNS["income"], "mpv": TOWNS["home_value"]}
    region = started(tmp_path, table, "--column", "levy=").region
    for role in ("aid", "spending", "need", "income", "home_value"):
        np.testing.assert_allclose(getattr(region, role), TOWNS[role])
    assert region.levy is None and region.quality[6] < region.quality[0] < region.quality[3]


MANY = {"State": ["A"] * 8 + ["B"] * 4100, "District": [f"D{i}" for i in range(4108)]}
COUNTS = {"District": NAMES, "Enrollment": PUPILS, "need": PUPILS // 2}
# The command, its table, the remedy that it should offer, and what a user would make of that.
REMEDIES = [
    ("init", {"District": NAMES, "n24": PUPILS}, "--column enrollment=HEADER", "--column enrollment=n24"),
    ("init", MANY | {"Pupils": range(100, 4208)}, "--where COLUMN=VALUE", "--where State=A"),
    ("init", {"One": FINANCE, "Two": FINANCE}, "--set files.sheet=NAME", "--set files.sheet=Two"),
    (
        "pay",
        {"One": COUNTS | {"need": TOWNS["need"]}} | {"Two": COUNTS},
        "--set files.sheet=NAME",
        "--set files.sheet=One",
    ),
    (
        "pay",
        {"District": NAMES, "n24": PUPILS, "need": TOWNS["need"]},
        "--column enrollment=HEADER",
        "--column enrollment=n24",
    ),
    ("pay --column need=need", COUNTS, "--column need_count=HEADER", "--column need_count=need"),
    (
        "pay",
        COUNTS | {"Enrollment": ["1.050"] * 8, "need": [0, 1] * 4},
        "files.decimal",
        "--set files.decimal=,",
    ),
]


@pytest.mark.parametrize(("command", "table", "remedy", "flags"), REMEDIES)
def test_a_remedy_works_in_the_command_that_offers_it(tmp_path, capsys, command, table, remedy, flags):
    is_workbook = "One" in table
    path = (
        write_sheets(tmp_path / "t.xlsx", **table) if is_workbook else write_table(tmp_path / "t.csv", table)
    )
    (tmp_path / "f.toml").write_text(BY_NEED)
    given = (
        [tmp_path / "new", "--from", path]
        if command == "init"
        else ["--table", path, "--formula", tmp_path / "f.toml"]
    )
    assert cli(*command.split(), *given) == 2
    message = capsys.readouterr().err
    assert remedy in message and "region." not in message
    assert cli(command.split()[0], *given, *shlex.split(flags)) == 0


def test_the_flag_that_settles_a_doubt_works_on_the_folder_that_init_has_written(tmp_path, capsys):
    table = FINANCE | {"Maths score": TOWNS["quality"], "Reading score": np.add(TOWNS["quality"], 5)}
    started(tmp_path, table)
    said = "".join(capsys.readouterr())
    assert "--column quality=HEADER" in said and "--overwrite" in said
    assert (
        started(tmp_path, table, "--column", "quality=Reading score", "--overwrite").region.quality[0] == 0.76
    )


def test_a_column_of_aid_is_no_code_that_could_stand_for_names(tmp_path, capsys):
    path = write_table(tmp_path / "t.csv", {"Enrollment": PUPILS, "State aid": AID})
    assert cli("init", tmp_path, "--from", path) == 2 and "names of places" in capsys.readouterr().err
