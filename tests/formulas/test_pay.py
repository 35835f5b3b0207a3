import csv
import re
import subprocess
import sys

import openpyxl
import pytest

import torchedu
from tests.helpers import LAWS, ROOT, TOWNS, cli, write_table

TABLE = """Town,Students,Low income %,Tax Base ($),State aid,Population
Ash,"1,000",20%,"$900,000,000","$2,000,000",7000
=Birch,400,50%,"$100,000,000","$3,000,000",2000
Cedar,2000,75%,"$600,000,000","$9,000,000",15000
Total,3400,56%,"$1,600,000,000","$14,000,000",24000
"""
FORMULA = """format_version = 2
[parameters]
foundation = 8000
need_weight = { value = 0.4, range = [0, 1] }
[steps]
weighted = "pupils * (1 + need_weight * need)"
[formula]
pays = "foundation * weighted - 0.005 * tax_base"
solves = "foundation"
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "towns.csv").write_text(TABLE)
    (tmp_path / "law.toml").write_text(FORMULA)
    return ["--table", tmp_path / "towns.csv", "--formula", tmp_path / "law.toml"]


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_pay_writes_each_step_and_compares_with_today(files, tmp_path, capsys):
    with pytest.warns(torchedu.errors.DataWarning, match="not places"):
        assert torchedu.pay(files[1], files[3]).amounts.tolist() == pytest.approx([4.14e6, 3.34e6, 17.8e6])
    assert (
        cli("pay", *files, "--set", "need_weight=0", "--set", "foundation=5000", "--out", tmp_path / "x.csv")
        == 0
    )
    assert rows_of(tmp_path / "x.csv") == [
        {"name": "Ash", "amount": "500000", "weighted": "1000"},
        {"name": "'=Birch", "amount": "1500000", "weighted": "400"},
        {"name": "Cedar", "amount": "7000000", "weighted": "2000"},
    ]
    said = " ".join(capsys.readouterr().out.split())
    assert "Total: $9,000,000 for 3 places" in said and "0 gain $0, 3 lose $5,000,000" in said


def test_pay_meets_a_budget_and_compares_with_another_formula(files, tmp_path, capsys):
    out = tmp_path / "x.csv"
    assert cli("pay", *files, "--budget", "+2.96M", "--against", "today", "--out", out) == 0
    assert "foundation = 6000 meets the budget" in capsys.readouterr().out  # (16.96M + 8M) / 4,160 pupils
    assert [float(row["amount_change"]) for row in rows_of(out)] == pytest.approx([-20e3, -620e3, 3.6e6])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "need_wieght=1"], "Did you mean 'need_weight'"),
        (["--set", "need_weight=high"], "needs a number"),
        (["--set", "foundation=100"], "is negative for 'Ash'"),
        (["--column", "enrollment=Pupil"], "there is no column 'Pupil'"),
        (["--out", "x.txt"], "ends in .csv or .xlsx"),
    ],
)
def test_pay_refuses_with_the_cause(files, flags, message, capsys):
    assert cli("pay", *files, *flags) != 0
    assert message in " ".join(capsys.readouterr().err.split())


def test_pay_loads_no_simulator_and_no_plotting(files, tmp_path):
    heavy = "{'torchrl', 'tensordict', 'numba', 'matplotlib'}"
    program = "import sys; from torchedu.cli.main import main; main(sys.argv[1:]); "
    program += f"print({heavy} & set(sys.modules))"
    command = [sys.executable, "-c", program, "pay", *files, "--out", tmp_path / "x.xlsx"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.endswith("set()\n")


def test_californias_example_gives_the_statutes_arithmetic():
    rows, law = rows_of(LAWS / "california_lcff.csv"), LAWS / "california_lcff.toml"
    rates = {"ada_tk_3": 11068, "ada_4_6": 10177, "ada_7_8": 10478, "ada_9_12": 12460}  # as published
    for row, amount in zip(rows, torchedu.pay(law.with_suffix(".csv"), law).amounts, strict=True):
        base, share = (
            sum(rate * float(row[span]) for span, rate in rates.items()),
            float(row["unduplicated_share"]),
        )
        owed = base * (1 + 0.2 * share + 0.65 * max(share - 0.55, 0)) - float(row["property_tax"])
        assert amount == pytest.approx(max(owed, 0), abs=0.51)


def test_massachusetts_example_funds_every_foundation_and_caps_the_local_share():
    law = LAWS / "massachusetts_chapter_70.toml"
    payroll, rows = torchedu.pay(law.with_suffix(".csv"), law), rows_of(law.with_suffix(".csv"))
    foundations = [float(row["foundation_budget"]) for row in rows]
    assert payroll.columns["requires"].sum() == pytest.approx(0.59 * sum(foundations), abs=len(rows))
    assert payroll.columns["combined_effort_yield"].sum() > 0.6 * sum(foundations)
    assert max(payroll.columns["requires"] / foundations) == pytest.approx(0.825)
    assert min((payroll.amounts + payroll.columns["requires"]) / foundations) == pytest.approx(1)


def test_connecticuts_example_holds_towns_harmless():
    law = LAWS / "connecticut_ecs.toml"
    payroll, rows = torchedu.pay(law.with_suffix(".csv"), law), rows_of(law.with_suffix(".csv"))
    rises = payroll.amounts - [float(row["prior_entitlement"]) for row in rows]
    assert rises.min() == 0 < rises.max()


def test_the_law_that_the_manual_builds_pays_what_it_says(tmp_path):
    page = (ROOT / "docs" / "formulas.md").read_text()
    (tmp_path / "towns.csv").write_text(re.search(r"```csv\n(.*?)```", page, re.S)[1])
    steps = re.findall(r"```toml\n([^`]*)```\n\nThe total is \$([\d,]+\d)", page)
    assert len(steps) == 3
    for text, total in steps:
        assert (
            f"{torchedu.pay(tmp_path / 'towns.csv', torchedu.Formula(text=text)).amounts.sum():,.0f}" == total
        )


def test_a_guessed_code_page_is_never_silent(tmp_path):
    (tmp_path / "towns.csv").write_bytes("town,pupils\n잦줬살,10\nAsh,20\n".encode("cp949"))
    formula = torchedu.Formula(text='[formula]\npays = "pupils"')
    with pytest.warns(torchedu.DataWarning, match="set files.encoding"):
        torchedu.pay(tmp_path / "towns.csv", formula)
    assert torchedu.pay(tmp_path / "towns.csv", formula, files={"encoding": "cp949"}).names[0] == "잦줬살"


def test_the_formula_for_levels_runs_on_the_table_that_it_was_planned_from(tmp_path):
    rows = ["A,Elementary,300,10%,3000000", "B,ELEMENTARY,500,80%,5000000", "C,High,900,40%,13000000"]
    path = tmp_path / "t.csv"
    path.write_text("\n".join(["School,Grade Level,Enrollment,Free lunch,Total expenditure", *rows]))
    a, b, c = torchedu.pay(path, "by-level").amounts
    assert (a + b, c) == pytest.approx((8e6, 13e6)) and a < 3e6


def test_a_sum_under_any_name_is_noticed(tmp_path):
    (tmp_path / "t.csv").write_text(TABLE.replace("Total,", "Elm County,"))
    with pytest.warns(torchedu.DataWarning, match="'Elm County' has the pupils of other rows together"):
        torchedu.pay(tmp_path / "t.csv", "today")


def test_a_column_that_is_named_as_today_keeps_the_unit_of_its_header(tmp_path):
    (tmp_path / "t.csv").write_text("Town,Pupils,Paid ($000)\nAsh,900,2500\nBirch,400,730")
    with pytest.warns(torchedu.DataWarning, match="as `today`.*multiplied by 1,000"):
        payroll = torchedu.pay(tmp_path / "t.csv", "today", columns={"today": "Paid ($000)"})
    assert payroll.amounts.tolist() == [2_500_000, 730_000]


def test_illinois_example_shares_out_its_tiers_as_a_plain_bisection_does():
    law = LAWS / "illinois_ebf.toml"
    payroll, rows = torchedu.pay(law.with_suffix(".csv"), law), rows_of(law.with_suffix(".csv"))
    low, high = 0.0, 1.0
    for _ in range(60):
        ratio = (low + high) / 2
        gaps = (ratio * float(row["adequacy_target"]) - float(row["final_resources"]) for row in rows)
        low, high = (ratio, high) if 0.3 * sum(max(gap, 0) for gap in gaps) < 150e6 else (low, ratio)
    assert payroll.parameters["tier_1_ratio"] == pytest.approx(ratio, rel=1e-11)
    totals = [payroll.columns[f"tier_{tier}"].sum() for tier in (1, 2, 3, 4)]
    assert totals == pytest.approx([150e6, 147e6, 2.7e6, 0.3e6])


def test_pay_adds_up_each_group(tmp_path, capsys):
    (tmp_path / "t.csv").write_text(
        "Town,Pupils,State aid,County\nAsh,10,50,=Elm\nBirch,20,70,Oak\nCedar,5,9,=Elm"
    )
    (tmp_path / "f.toml").write_text('[formula]\npays = "4 * pupils"')
    flags = ["--table", tmp_path / "t.csv", "--formula", tmp_path / "f.toml", "--out", tmp_path / "x.xlsx"]
    assert cli("pay", *flags, "--by", "County", "--column", "today=State aid") == 0
    assert "=Elm 2 60 59 +1 Oak 1 80 70 +10" in " ".join(capsys.readouterr().out.split())
    sheet = openpyxl.load_workbook(tmp_path / "x.xlsx")["Groups"]
    assert list(sheet.values)[1] == ("=Elm", 2, 60, 59, 1) and sheet["A2"].data_type == "s"
    assert cli("pay", *flags, "--by", "Conty") == 2 and "Did you mean 'county'" in capsys.readouterr().err


@pytest.mark.parametrize("pays", ["round(rate) * pupils", "rate * pupils / 3", "floor(rate * pupils / 7)"])
def test_a_printed_solved_value_pays_the_same_again(pays, tmp_path, capsys):
    (tmp_path / "t.csv").write_text("name,pupils\nAsh,5000\nBirch,9001\nCedar,24000\n")
    (tmp_path / "f.toml").write_text(
        f'[parameters]\nrate = 9000\n[formula]\npays = "{pays}"\nsolves = "rate"'
    )
    flags = ["--table", tmp_path / "t.csv", "--formula", tmp_path / "f.toml", "--out"]
    assert cli("pay", *flags, tmp_path / "a.csv", "--budget", "300M") == 0
    rate = re.search(r"rate = ([\d.]+)", capsys.readouterr().out)[1]
    assert cli("pay", *flags, tmp_path / "b.csv", "--set", f"rate={rate}") == 0
    assert rows_of(tmp_path / "a.csv") == rows_of(tmp_path / "b.csv")
    assert 299.9e6 < sum(float(row["amount"]) for row in rows_of(tmp_path / "a.csv")) < 300e6 + 0.01


EACH = torchedu.Formula(text='[formula]\npays = "pupils"')
PANEL = """District,Year,State,Enrollment
Ash,2023,09,400\nAsh,2024,09,420\nBirch,2023,09,900\nCedar,2023,25,70\nCedar,2024,25,75\n"""


def test_pay_takes_one_years_places_and_the_rows_that_are_asked_for(tmp_path, capsys):
    (path := tmp_path / "t.csv").write_text(PANEL)
    with pytest.warns(torchedu.DataWarning, match="no row in 2024 for 'Birch'.*--year"):
        assert torchedu.pay(path, EACH).amounts.tolist() == [420, 75]
    assert torchedu.pay(path, EACH, year=2023, exclude="birch").amounts.tolist() == [400, 70]
    assert torchedu.pay(path, EACH, year=2023, files={"where": ["state=9"]}).names == ["Ash", "Birch"]
    EACH.save(tmp_path / "f.toml")
    refused = {
        ("--year", 2020): "It has '2023', '2024'",
        ("--exclude", "Brich"): "Did you mean 'Birch'",
        ("--where", "State=7"): "no row has '7' under 'State'",
        ("--where", "Stat=9"): "no column 'Stat'",
        ("--where", "Ohio"): "COLUMN=VALUE",
    }
    for flags, message in refused.items():
        assert cli("pay", "--table", path, "--formula", tmp_path / "f.toml", *flags) == 2
        assert message in " ".join(capsys.readouterr().err.split())


def test_init_writes_its_choice_of_rows_into_the_scenario(tmp_path):
    columns = {name: TOWNS[name] for name in ("name", "quality", "enrollment", "spending")}
    table = write_table(tmp_path / "t.csv", columns | {"State": ["Ohio", "Iowa"] * 4})
    assert cli("init", tmp_path / "s", "--from", table, "--where", "state=ohio") == 0
    assert (
        list(torchedu.load_scenario(tmp_path / "s/scenario.toml").region.school_names) == TOWNS["name"][::2]
    )


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("District,Weighted ADM,ADM\nAsh,491.4,420\nBirch,2164.5,1850", {}),
        (",,Pupils,\n,,2020-21,2021-22\nArea name,Area code,,\nAsh,301,410,420\nBirch,302,1840,1850", {}),
        ("a b,c d,e f,g h,i j\n,,,,\nname,enrol,,,\nAsh,420,,,\nBirch,1850,,,", {"enrollment": "enrol"}),
    ],
    ids=["weighted pupils", "three rows of headers", "notes above a named header"],
)
def test_the_real_pupils_are_found(text, columns, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    assert torchedu.pay(tmp_path / "t.csv", EACH, columns=columns).amounts.tolist() == [420, 1850]


def test_the_states_share_of_a_gap_is_not_todays_aid(tmp_path):
    (tmp_path / "t.csv").write_text(
        "District,Enrollment,state_share_of_gap\nAsh,420,900000\nBirch,1850,7600000"
    )
    with pytest.raises(torchedu.InputError, match="uses 'today'"):
        torchedu.pay(tmp_path / "t.csv", "today")
