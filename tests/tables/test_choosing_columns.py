"""`init --from` takes the right column or shows its doubt, and keeps every school."""

import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.helpers import TOWNS, cli, write_table
from torchedu import DataWarning, Formula, InputError, load_scenario, pay
from torchedu.reports.maps import change_map
from torchedu.tables.proposal import propose
from torchedu.tables.roles import stated_unit
from torchedu.tables.text import FileOptions

NAMES, PUPILS, SCORES, SPENDING = (TOWNS[c] for c in ("name", "enrollment", "quality", "spending"))
PLAIN = {"School": NAMES, "Enrollment": PUPILS, "Proficient %": SCORES}
PERCENTS = [31.4, 22.0, 52.8, 12.9, 25.5, 30.1, 41.0, 18.3]


def started(folder, *tables, flags=()):
    paths = [
        t if not isinstance(t, dict) else write_table(folder / f"{i}.csv", t) for i, t in enumerate(tables)
    ]
    if cli("init", folder / "new", *(part for path in paths for part in ("--from", path)), *flags):
        return None
    return load_scenario(folder / "new" / "scenario.toml").region


def said(capsys):
    return " ".join("".join(capsys.readouterr()).split())


def draw_with_decoys(seed):
    """Columns in a random order, and the right header for each role."""
    rng = np.random.default_rng(seed)
    size, pick = int(rng.integers(8, 60)), lambda *headers: str(rng.choice(headers))
    pupils, need = np.exp(rng.normal(7, 0.9, size)).round() + 20, rng.uniform(5, 90, size).round(1)
    score, each = (85 - 0.6 * need + rng.normal(0, 4, size)).round(1), rng.uniform(1e4, 2e4, size).round()
    right = {
        "enrollment": (
            pick("Enrollment", "# of students", "Total Enrollment 2024", "Pupils", "ADM", "Size"),
            pupils,
        ),
        "need": (pick("% free lunch", "Poverty rate", "Low income %", "Econ. Disadvantaged 2024"), need),
        "quality": (pick("Proficient %", "Pass rate 2024", "Math score", "Performance index"), score),
        "spending": (
            pick("Spending per pupil", "Total expenditure per pupil FY24", "PPE", "Cost per pupil"),
            each,
        ),
    }

    def part(whole):
        return (whole * rng.uniform(0.1, 0.6, size)).round()

    def earlier(now):
        return (now * rng.uniform(0.95, 1.05, size)).round()

    decoys = [
        (pick("% enrolled under 2 years", "Enrollment rate", "Students with a car (%)"), part(100)),
        (pick("Enrollment change", "Pupils +/-", "Enrollment vs last year"), rng.normal(0, 40, size).round()),
        (
            pick("Female enrollment", "Enrollment, K-5", "Students bused", "Vocational enrollment"),
            part(pupils),
        ),
        (pick("Enrollment 2019", "Prior enrollment", "Students FY19"), earlier(pupils)),
        (pick("Limited English proficiency %", "Not proficient %", "Failing math"), (100 - score).round(1)),
        (pick("Students proficient", "Number passing", "Score count"), (pupils * score / 100).round()),
        (pick("Pass rate 2019", "Proficient %, last year"), earlier(score)),
        (pick("Score growth", "Math score change"), rng.normal(0, 3, size).round(1)),
        (
            pick("Instruction spending per pupil", "Food expenditure per pupil", "State revenue per pupil"),
            part(each),
        ),
        (pick("Spending per pupil 2019", "Previous spending per pupil"), earlier(each)),
        (pick("Spending change %", "Share of spending on staff"), part(100)),
        (pick("Not low income %", "Reduced lunch %", "Poverty rate 2010"), part(need)),
    ]
    columns = [*right.values(), *(decoy for decoy in decoys if rng.random() < 0.45)]
    table = dict(columns[at] for at in rng.permutation(len(columns)))
    return {"District": [f"Place {at}" for at in range(size)]} | table, {r: c[0] for r, c in right.items()}


def test_among_decoys_the_right_column_is_taken_or_the_doubt_is_shown(tmp_path):
    taken, silent = 0, []
    for seed in range(300):
        table, right = draw_with_decoys(seed)
        proposal = propose([write_table(tmp_path / "t.csv", table)], FileOptions(), {}, ["name"])
        for role, header in right.items():
            title = proposal.chosen[role].title if role in proposal.chosen else None
            taken += proposal.columns.get(role) == header
            if (
                title
                and proposal.columns.get(role) != header
                and not any(f"'{title}'" in d for d in proposal.doubts.values())
            ):
                silent.append((seed, header, title))
    assert silent == [] and taken > 0.85 * 1200


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"% enrolled under 2 years": PERCENTS, "# of students": PUPILS}, {"enrollment": PUPILS}),
        (
            {"size": PUPILS, "budget": np.multiply(PUPILS, SPENDING)},
            {"enrollment": PUPILS, "spending": SPENDING},
        ),
        (
            {
                "Enrollment": PUPILS,
                "State Revenue Per Pupil": [4000] * 8,
                "Total Expenditure Per Pupil": SPENDING,
            },
            {"spending": SPENDING, "aid": [4000 * n for n in PUPILS]},
        ),
    ],
)
def test_values_decide_between_headers(tmp_path, columns, expected):
    region = started(tmp_path, {"School": NAMES, "Pass rate": SCORES} | columns)
    assert {name: list(getattr(region, name)) for name in expected} == expected


@pytest.mark.parametrize(
    ("columns", "missing"),
    [
        ({"Enrollment": PUPILS, "Limited English Proficiency %": PERCENTS}, "a score"),
        ({"Pass rate": SCORES, "Grade 4 - All Students": PUPILS}, "the number of pupils"),
    ],
)
def test_no_guess_is_better_than_a_wrong_one(tmp_path, capsys, columns, missing):
    region = started(tmp_path, {"School": NAMES} | columns)
    assert not region.has_scores if missing == "a score" else region is None
    assert f"looks like {missing}" in said(capsys)


def test_a_refusal_shows_the_flag_and_values_and_the_flag_settles_it(tmp_path, capsys):
    table = {"dname": NAMES, "n24": PUPILS, "pp_all": SCORES}
    assert started(tmp_path, table) is None
    refusal = said(capsys)
    assert "--column enrollment=HEADER" in refusal and "'n24' (1400, 900, 3200)" in refusal
    region = started(tmp_path, table, flags=["--column", "enrollment=n24", "--column", "quality=pp_all"])
    assert list(region.enrollment) == PUPILS and said(capsys).count("No column looks like") == 3


def test_two_tables_join_on_a_code_that_has_lost_its_leading_zero(tmp_path):
    money = {
        "IRN": range(4007, 3999, -1),
        "Agency Name": [f"SD {n}" for n in range(8)],
        "Operating EPP": SPENDING[::-1],
    }
    region = started(tmp_path, money, {"District IRN": [f"0{4000 + n}" for n in range(8)]} | PLAIN)
    assert list(region.spending) == SPENDING and list(region.school_names) == NAMES


def test_the_long_form_reads_like_the_wide(tmp_path):
    kinds = ["Enrollment", "Percent proficient", "Spending per pupil"]
    long = {"Location": NAMES * 3, "Indicator": np.repeat(kinds, 8), "Data": PUPILS + SCORES + SPENDING}
    region = started(tmp_path, long)
    assert (list(region.enrollment), list(region.spending), region.quality[0]) == (PUPILS, SPENDING, 0.71)


def test_a_school_that_opened_stays_and_init_leaves_out_one_that_closed(tmp_path):
    table = {title: cells[1:] + cells[:-1] for title, cells in PLAIN.items()} | {
        "Year": [2022] * 7 + [2023] * 7
    }
    assert [tuple(dict(place).values()) for place in started(tmp_path, table).excluded] == [
        ("Hazel", 1800, "no pupils in 2023")
    ]
    region = load_scenario(tmp_path / "new" / "scenario.toml", {"region.exclude": []}).region
    assert dict(zip(region.school_names, region.enrollment, strict=True)) == dict(
        zip(NAMES, PUPILS, strict=True)
    )
    assert any("no row in 2023 for 'Hazel'" in note for note in region.notes)


def workbook(folder, edit):
    book = openpyxl.Workbook()
    for row in [[*PLAIN, "County", "Poverty"], *zip(*PLAIN.values(), "NSNSNSNS", TOWNS["need"], strict=True)]:
        book.active.append(list(row))
    edit(book, book.active)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def test_a_workbooks_hidden_parts_merged_cells_and_padded_percentages(tmp_path):
    def edit(book, sheet):
        old = book.copy_worksheet(sheet)
        old.sheet_state, old["B2"], sheet["A2"] = "hidden", 1, "Ash_x000D_\nGrove"
        book.move_sheet(old, -1)
        book.active, sheet.row_dimensions[3].hidden = 1, True
        sheet.merge_cells("D2:D4")
        for (cell,) in sheet["C2:C9"]:
            cell.value, cell.number_format = cell.value / 100, "0.0%_)"

    region = started(tmp_path, workbook(tmp_path, edit))
    assert list(region.enrollment) == PUPILS and region.school_names[0] == "Ash Grove"
    assert region.table["county"][:4] == ("N", "N", "N", "S") and region.quality_scale == (0, 100)
    assert any("hidden" in note for note in region.notes)


def test_a_formula_with_no_stored_result_is_named_as_that(tmp_path, capsys):
    assert started(tmp_path, workbook(tmp_path, lambda book, sheet: sheet.cell(3, 2, "=450*2"))) is None
    assert "formula" in said(capsys)


def test_init_can_be_told_the_sheet(tmp_path, capsys):
    path = workbook(tmp_path, lambda book, sheet: book.copy_worksheet(sheet).cell(2, 2, 777))
    assert started(tmp_path, path, flags=["--set", "files.sheet=Sheet Copy"]).enrollment[0] == 777


def test_a_nested_parquet_column_and_repeated_stata_labels_do_no_harm(tmp_path):
    frame = pd.DataFrame({"name": NAMES, "quality": SCORES, "enrollment": PUPILS})
    frame.assign(grades=[[1, 2]] * 8).to_parquet(tmp_path / "t.parquet")
    frame.assign(kind=[1, 2] * 4).to_stata(tmp_path / "t.dta", value_labels={"kind": {1: "town", 2: "town"}})
    for name in ("t.parquet", "t.dta"):
        assert list(load_scenario("paper", {"region.schools": tmp_path / name}).region.enrollment) == PUPILS


def mapped(folder, *polygons):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": rings},
        }
        for name, rings in zip(NAMES, polygons, strict=False)
    ]
    (folder / "m.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    table = write_table(
        folder / "t.csv", {"name": NAMES[:2], "quality": SCORES[:2], "enrollment": PUPILS[:2]}
    )
    region = load_scenario("paper", {"region.schools": table, "region.map": folder / "m.geojson"}).region
    return change_map(region, np.array([0.1, -0.1]), "")


def square(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def test_a_map_across_the_antimeridian_stays_whole_and_a_label_stays_out_of_a_hole(tmp_path):
    across = mapped(tmp_path, [square(179, 0, 1)], [square(-180, 0, 1)])
    assert across.width / across.height == pytest.approx(2, rel=0.05)
    ring, town = mapped(tmp_path, [square(0, 0, 3), square(1, 1, 1)], [square(1, 1, 1)]).shapes
    assert np.abs(np.subtract(ring.label_at, town.label_at)).max() > across.width / 20


def test_a_district_of_three_levels_keeps_its_total_and_each_levels_money(tmp_path):
    levels = np.array(["Elementary"] * 5 + ["Middle", "High", "High"])
    each = np.array([11000, 11500, 12000, 10800, 11200, 14000, 17500, 18000])
    scores = [71, "", 39, 80, 55, 68, "", 75]
    table = PLAIN | {
        "Proficient %": scores,
        "Level": levels,
        "Per pupil spending": each,
        "Poverty": TOWNS["need"],
    }
    assert started(tmp_path, table).unscored == ("Birch", "Gorse")
    short = ["--set", "simulation.horizon=6", "--set", "simulation.burn_in=2"]
    assert cli("calibrate", "--scenario", tmp_path / "new" / "scenario.toml", *short) == 0
    assert cli("plan", "--scenario", tmp_path / "new" / "calibrated.toml", "--out", tmp_path / "plan") == 0
    rows = [
        row
        for row in csv.DictReader((tmp_path / "plan" / "budget.csv").open(encoding="utf-8-sig"))
        if row["year"] == "0"
    ]
    paid, today = np.array([float(row["funding"]) for row in rows]), each * PUPILS
    for level in set(levels):
        assert paid[levels == level].sum() == pytest.approx(today[levels == level].sum(), rel=0.002)
    assert paid.sum() == pytest.approx(today.sum()) and paid[2] > 1.02 * today[2]
    assert "filled from need" in (tmp_path / "plan" / "report.html").read_text(encoding="utf-8")


def test_our_own_headers_are_known_under_a_row_of_group_labels(tmp_path):
    (tmp_path / "towns.csv").write_text("Details,Values,\nname,quality,enrollment\nAsh,59,264\nElm,40,900\n")
    assert cli("init", tmp_path / "region", "--from", tmp_path / "towns.csv") == 0
    assert load_scenario(tmp_path / "region" / "scenario.toml").region.quality == (0.59, 0.4)


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        *(
            (t, 1000)
            for t in ("Aid ($000)", "Aid (in thousands)", "Aid £'000s", "Aid, 2024 (000s)", "aid_thousands")
        ),
        *((t, 1000) for t in ("Aid 2024 thousands", "Aid ($1,000s)", "Aid FY24 $K")),
        *(
            (t, 10**6)
            for t in ("Grand list (millions)", "Aid, $m", "Aid 2023-24 ($ million)", "Aid 2023-24 millions")
        ),
        *((t, 1) for t in ("Tax per thousand", "Homes over $1 million", "Income under $50,000", "Mills")),
        *((t, 1) for t in ("Aid FY2000", "Aid ($)", "Income $ median", "Levy per $1,000")),
    ],
)
def test_a_header_states_a_unit_and_a_size_or_a_rate_is_none(title, unit):
    assert stated_unit(title) == unit


def money_in_large_units():
    spending = np.multiply(PUPILS, SPENDING)
    return spending, PLAIN | {
        "Total expenditure ($000)": spending / 1000,
        "State aid (in thousands)": spending / 4000,
        "Tax base (millions)": spending / 20_000,
    }


def test_money_in_thousands_and_millions_is_read_in_whole_units_and_says_so(tmp_path, capsys):
    spending, table = money_in_large_units()
    region = started(tmp_path, table)
    assert region.spending == pytest.approx(SPENDING)
    assert region.aid == pytest.approx(spending / 4) and region.tax_base == pytest.approx(50 * spending)
    text = said(capsys)
    halved = load_scenario(tmp_path / "new" / "scenario.toml", {"region.units.aid": 500}).region
    assert halved.aid == pytest.approx(spending / 8) and halved.tax_base == region.tax_base
    assert "'Tax base (millions)' is multiplied by 1,000,000" in text and "settles that" not in text


def test_pay_scales_a_live_name_and_leaves_a_column_under_its_own_header(tmp_path):
    spending, table = money_in_large_units()
    formula = Formula(
        text='[steps]\nprinted = "tax_base_millions"\n[formula]\npays = "today + tax_base / 100"'
    )
    with pytest.warns(DataWarning, match="multiplied by 1,000"):
        payroll = pay(write_table(tmp_path / "t.csv", table), formula)
    assert payroll.amounts == pytest.approx(0.75 * spending)
    assert payroll.columns["printed"] == pytest.approx(spending / 20_000)


def test_thousands_that_no_header_states_are_doubted_and_a_key_settles_them(tmp_path, capsys):
    totals = {"Total expenditure": np.multiply(PUPILS, SPENDING) / 1000, "Income": [60_000] * len(PUPILS)}
    started(tmp_path, PLAIN | totals)
    text, path = said(capsys), tmp_path / "new" / "scenario.toml"
    assert "may be in thousands" in text and "say so in region.units" in text
    assert load_scenario(path, {"region.units.total_spending": 1000}).region.spending == pytest.approx(
        SPENDING
    )
    with pytest.raises(InputError, match="region.units has 'spending', but .*'total_spending'"):
        load_scenario(path, {"region.units.spending": 1000})


def test_columns_are_judged_by_the_files_own_decimal_mark(tmp_path):
    rows = ["A;2.000;0,7;15.000;26", "B;1.500;0,3;6.000;55", "C;1.000;0,1;500;78", "D;420;0,45;2.200;49"]
    (tmp_path / "t.csv").write_text("\n".join(["Town;Pupils;Need;State aid ($000);Pass rate", *rows]))
    assert pay(tmp_path / "t.csv", "today").amounts.tolist() == [15e6, 6e6, 0.5e6, 2.2e6]


@pytest.mark.parametrize(("header", "is_shown"), [("pp_all", True), ("Limited English %", False)])
def test_init_shows_a_likely_scores_values_unless_its_header_plainly_rules_it_out(
    tmp_path, capsys, header, is_shown
):
    assert not started(tmp_path, {"School": NAMES, "Enrollment": PUPILS, header: PERCENTS}).has_scores
    assert (f"'{header}' (31.4, 22.0, 52.8)" in said(capsys).split("looks like a score")[1]) == is_shown


def test_a_row_for_each_subgroup_is_not_silently_a_place_of_its_own(tmp_path, capsys):
    groups = {"Subgroup": ["English learners"] * 8 + ["Low income"] * 8}
    started(tmp_path, {title: 2 * cells for title, cells in PLAIN.items()} | groups)
    assert "most names have several rows, which 'Subgroup'" in said(capsys)


def test_unlabelled_names_are_preferred_to_unlabelled_codes(tmp_path):
    names = [*NAMES[:-1], NAMES[0]]
    table = {"GISJOIN": [f"G3600{i}" for i in range(8)], "SDUNI": names, "Enrollment": PUPILS}
    proposal = propose([write_table(tmp_path / "t.csv", table)], FileOptions(), {}, ["name"])
    assert proposal.columns["name"] == ["SDUNI", "GISJOIN"]


@pytest.mark.parametrize(
    ("title", "values", "role"),
    [
        ("Not Economically Disadvantaged Percent", PERCENTS, None),
        ("% Below Proficient", PERCENTS, None),
        ("Exp per equivalent pupil", SPENDING, "spending"),
        ("Property Value", np.multiply(PUPILS, 400_000), "tax_base"),
        ("Property Value", TOWNS["home_value"], "home_value"),
        ("Total income", np.multiply(PUPILS, 9000), None),
    ],
)
def test_a_complement_is_not_its_opposite_and_a_sum_is_not_a_price(tmp_path, title, values, role):
    table = write_table(tmp_path / "t.csv", {"School": NAMES, "ADM": PUPILS, title: values})
    taken = propose([table], FileOptions(), {}, ["name"]).columns
    assert taken == {"name": "School", "enrollment": "ADM"} | ({role: title} if role else {})


def test_a_column_under_a_roles_own_name_can_be_kept_from_that_role(tmp_path):
    table = PLAIN | {"level": ["gold", "silver"] * 4, "need": TOWNS["need"]}
    region = started(tmp_path, table, flags=("--column", "level=", "--column", "need="))
    assert region.level is None and region.need is None and len(region.district) == 8
