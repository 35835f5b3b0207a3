import random

import numpy as np
import openpyxl
import pytest

import torchedu
from tests.helpers import LAWS, cli, write_table
from tests.programs import recalculated
from tests.random_formulas import draw_formula, draw_table
from torchedu import Formula
from torchedu.formulas.spreadsheet import defined_names

ODD_NAMES = [
    "</script>",
    "=1+1",
    'O\'Neil "East"',
    "@SUM(A1)",
    "007",
    "-2+3",
    "http://example.invalid",
    "{=1}",
    "1e3",
]


def amounts_sheet(path, data_only=True):
    header, *rows = openpyxl.load_workbook(path, data_only=data_only)["Amounts"].values
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def workbook_of(table, formula, out, *flags):
    assert cli("pay", "--table", table, "--formula", formula, "--out", out, *flags) == 0
    return out


def test_an_edited_workbook_recalculates_to_pythons_payments(tmp_path):
    cases, draw = [(law.with_suffix(".csv"), law) for law in sorted(LAWS.glob("*.toml"))], random.Random(0)
    for seed in range(40):
        (tmp_path / f"{seed}.toml").write_text(draw_formula(seed).text)
        cases.append((write_table(tmp_path / f"{seed}.csv", draw_table(seed)), tmp_path / f"{seed}.toml"))
    edited, expected = [], []
    for table, path in cases:
        out, formula = workbook_of(table, path, tmp_path / f"{path.stem}.xlsx"), Formula.load(path)
        np.testing.assert_allclose(amounts_sheet(out)["amount"], torchedu.pay(table, formula).amounts, 1e-12)
        book = openpyxl.load_workbook(out)  # saving it drops the stored results
        values = {name: draw.uniform(*ends) for name, ends in formula.parsed.ranges().items()}
        payroll = torchedu.pay(table, formula.with_terms(values))
        values |= {name: payroll.parameters[name] for name in formula.parsed.conditions}  # as Goal Seek would
        for name, value in values.items():
            ((sheet, cell),) = book.defined_names[name.replace("k12", "k12_")].destinations
            book[sheet][cell] = value
        book.save(out)
        edited.append(out)
        expected.append(payroll.columns)
    for path, columns in zip(recalculated(edited, tmp_path / "again"), expected, strict=True):
        found, parameters = amounts_sheet(path), openpyxl.load_workbook(path, data_only=True)["Parameters"]
        gaps = [row[4] for row in list(parameters.values)[1:] if row[4] is not None]
        assert np.allclose(gaps, 0, atol=0.01) and len(gaps) == (path.name[:4] in ("illi", "mass"))
        for step, values in columns.items():
            np.testing.assert_allclose(found[step], values, 1e-10, 1e-6, err_msg=f"{path.name}: {step}")


def test_no_defined_name_is_a_cell_or_starts_as_one():
    names = defined_names(["r1", "c2_weight", "RC3x", "k12", "rate", "Rate", "c"])
    assert list(names.values()) == ["_r1", "_c2_weight", "_RC3x", "k12_", "rate", "Rate_", "c_"]


def test_names_stay_text_and_every_computed_cell_is_live(tmp_path):
    table = write_table(tmp_path / "t.csv", {"name": ODD_NAMES, "pupils": range(100, 1000, 100)})
    steps = """[steps]\nodd = '''(name == "=1+1") + (name == 'a"&1&"b') + (name == "007")'''"""
    text = f'[parameters]\nbase = 1\n{steps}\n[formula]\npays = "base * pupils + odd"\nsolves = "base"'
    (tmp_path / "f.toml").write_text(text)
    out = workbook_of(table, tmp_path / "f.toml", tmp_path / "t.xlsx", "--budget", 9002)
    book = openpyxl.load_workbook(out)
    for name, *computed in book["Amounts"].iter_rows(min_row=2):
        assert (
            name.data_type == "s"
            and name.hyperlink is None
            and {cell.data_type for cell in computed} == {"f"}
        )
    assert book["Parameters"]["B2"].value == pytest.approx(2)
    book["Parameters"]["B2"] = 3
    book.save(out)
    (again,) = recalculated([out], tmp_path / "again")
    assert amounts_sheet(again)["name"] == tuple(ODD_NAMES)
    assert amounts_sheet(again)["odd"] == (0, 1, 0, 0, 1, 0, 0, 0, 0)
    assert openpyxl.load_workbook(again, data_only=True)["Parameters"]["E2"].value == 4500  # over the budget
