"""Every way of saving a table gives the clean file's scenario, or a message that says where it went wrong."""

import csv
import io

import openpyxl
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import modelled
from torchedu import DataWarning, InputError, load_scenario
from torchedu.tables import sheets, text
from torchedu.tables.numbers import read_number

# The clean prices are far above the incomes, to have thousands separators.
pytestmark = pytest.mark.filterwarnings("ignore:The price column")

CLEAN = {
    "communities": [
        ["name", "school", "capacity", "amenity", "price", "income"],
        ["Élm Park", "007", 1200, 0.5, 250000.5, 61000],
        ["Mill, North", "007", 80, -0.25, 180000.25, 43000],
        ["NA", "East", 1500, 1.125, 1320000, 88000],
    ],
    "schools": [
        ["name", "quality", "enrollment", "spending"],
        ["007", 61.5, 1050, 9200.5],
        ["East", 78, 560, 11000],
    ],
    "records": [
        ["income", "education", "ability", "weight"],
        [20000.5, 9, 41.5, 1],
        [55000, 12, 60, 2.5],
        [1200000, 16, 50, 1],
    ],
}
MONEY = {"price", "income", "spending"}


def delimited(rows, delimiter=",", number=lambda value, column: str(value), **options):
    header = next(row for row in rows if len(row) > 1)
    buffer = io.StringIO()
    cells = [[x if isinstance(x, str) else number(x, header[i]) for i, x in enumerate(row)] for row in rows]
    csv.writer(buffer, delimiter=delimiter, **options).writerows(cells)
    return buffer.getvalue()


def european(value, column):
    return f"{value:,}".translate(str.maketrans(",.", ".,")) + " €" * (column in MONEY)


def workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in [["District data"], [], *rows]:
        sheet.append(row)
    for cell in (cell for row in sheet for cell in row if cell.value == "007"):
        cell.value, cell.number_format = 7, "000"
    book.save(buffer)
    return buffer.getvalue()


SAVED_AS = {
    "bom": lambda rows: delimited(rows).encode("utf-8-sig"),
    "utf-16 tabs": lambda rows: delimited(rows, "\t").encode("utf-16"),
    "utf-16 without a mark": lambda rows: delimited(rows).encode("utf-16-le"),
    "old mac lines": lambda rows: delimited(rows, lineterminator="\r").encode(),
    "decimal commas": lambda rows: delimited(rows, ";", lambda x, _: str(x).replace(".", ",")).encode(),
    "european money": lambda rows: delimited(rows, ";", european).encode(),
    "dollars": lambda rows: delimited(
        rows, number=lambda x, column: "$" * (column in MONEY) + f"{x:,}"
    ).encode(),
    "spaced thousands": lambda rows: delimited(
        rows, number=lambda x, _: f"{x:,}".replace(",", "\u202f")
    ).encode(),
    "sep line": lambda rows: ("sep=;\n" + delimited(rows, ";")).encode(),
    "all quoted": lambda rows: delimited(rows, quoting=csv.QUOTE_ALL).encode(),
    "headers": lambda rows: delimited([[f" {title.upper()} " for title in rows[0]], *rows[1:]]).encode(),
    "title and gaps": lambda rows: delimited(
        [["Report, 2026"], [], *rows[:2], [""] * 3, *rows[2:], []]
    ).encode(),
    "other columns": lambda rows: delimited([["note", *row[::-1], ""] for row in rows]).encode(),
    "xlsx": workbook,
}


def load(folder, replaced=None, **overrides):
    for name, rows in CLEAN.items():
        (folder / f"{name}.csv").write_bytes((replaced or {}).get(name, delimited(rows).encode()))
    (folder / "s.toml").write_text(
        '[region]\ncommunities = "communities.csv"\nschools = "schools.csv"\nquality_scale = [0, 100]\n'
        '[households]\ntypes = "records.csv"\n[government]\nbudget = 16e6\n'
    )
    return load_scenario(
        folder / "s.toml", {key.replace("__", "."): value for key, value in overrides.items()}
    )


def assert_alike(first, second):
    assert modelled(first.region) == modelled(second.region)
    assert first.model_dump(exclude={"region"}) == second.model_dump(exclude={"region"})


def edited(table, old, new):
    clean = delimited(CLEAN[table])
    assert old in clean
    return {table: clean.replace(old, new, 1).encode()}


def test_a_school_without_a_score_stays_and_is_marked(tmp_path):
    with pytest.warns(DataWarning, match="no score for 'East'"):
        assert load(tmp_path, edited("schools", ",78,", ",,")).region.unscored == ("East",)


def test_the_clean_tables_give_these_values(tmp_path):
    scenario = load(tmp_path)
    region, types = scenario.region, scenario.households.types
    assert region.community_names == ("Élm Park", "Mill, North", "NA") and region.school_names == (
        "007",
        "East",
    )
    assert (
        region.district == (0, 0, 1)
        and region.capacity == (1200, 80, 1500)
        and region.amenity == (0.5, -0.25, 1.125)
    )
    assert (
        region.quality == (0.615, 0.78) and region.spending == (9200.5, 11000) and region.price[2] == 1320000
    )
    assert types.income == pytest.approx((20000.5, 55000, 1200000)) and types.education == pytest.approx(
        (0, 3 / 7, 1)
    )
    assert types.ability == pytest.approx((0.5 / 4.5, 1.5 / 4.5, 3.25 / 4.5))


@pytest.mark.parametrize("table", CLEAN)
@pytest.mark.parametrize("form", SAVED_AS)
def test_each_saved_form_reads_like_the_clean_file(tmp_path, table, form):
    assert_alike(load(tmp_path, {table: SAVED_AS[form](CLEAN[table])}), load(tmp_path))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Élm Park"),
        ("cp1252", "Peña Müller’s"),
        ("cp1250", "Łódź Śląska"),
        ("cp1251", "Северный"),
        ("gb18030", "朝阳区"),
        ("big5", "中山區"),
        ("cp932", "さくら町"),
        ("mac_roman", "École José"),
    ],
)
def test_a_legacy_code_page_is_found_from_the_names_and_noted(tmp_path, caplog, encoding, name):
    saved = {"communities": delimited(CLEAN["communities"]).replace("Élm Park", name).encode(encoding)}
    with caplog.at_level("INFO", "torchedu"):
        assert load(tmp_path, saved).region.community_names[0] == name
    assert f"communities.csv is read as {encoding}" in caplog.text


def test_real_doubt_about_a_code_page_is_settled_by_the_other_table_or_the_user(tmp_path):
    def saved(table, old, encoding):
        return {table: delimited(CLEAN[table]).replace("Élm", "Elm").replace(old, "강남").encode(encoding)}

    with pytest.raises(InputError, match="row 4, column 'name'.*'강남' in cp949.*files.encoding"):
        load(tmp_path, saved("communities", "NA", "cp949"))
    assert (
        load(tmp_path, saved("communities", "NA", "cp949"), files__encoding="cp949").region.community_names[2]
        == "강남"
    )
    both = saved("schools", "East", "cp949") | saved("communities", "East", "utf-8")
    assert load(tmp_path, both).region.school_names[1] == "강남"


@pytest.mark.parametrize("table", ["schools", "records"])
@pytest.mark.parametrize(("encoding", "sign"), [("cp1252", "€"), ("gb18030", "元")])
def test_a_legacy_code_page_that_changes_no_value_needs_no_question(tmp_path, table, encoding, sign):
    saved = delimited(CLEAN[table], number=lambda x, column: str(x) + sign * (column in MONEY)).encode(
        encoding
    )
    assert_alike(load(tmp_path, {table: saved}), load(tmp_path))


def test_an_ambiguous_number_is_asked_about(tmp_path):
    saved = {"schools": b"name;quality;enrollment\n007;61;1.050\nEast;78;560\n"}
    with pytest.raises(InputError, match="row 2, column 'enrollment': '1.050' could be 1.05 or 1050"):
        load(tmp_path, saved)
    assert load(tmp_path, saved, files__decimal=",").region.enrollment == (1050, 560)


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("communities", "NA,", "élm  park,", "row 4, column 'name': 'élm park' is already the name in row 2"),
        ("communities", "NA,East", "NA,Eats", "row 4, column 'school'.*Did you mean 'East'"),
        ("communities", "Park,007", "Park,7", "row 2, column 'school'.*Did you mean '007'"),
        ("communities", ",80,", ",80.5,", "row 3, column 'capacity'.*whole number"),
        ("communities", "43000", "43k", "row 3, column 'income': '43k' is not a number"),
        ("communities", "43000", "43,000", "row 3: there are 7 cells under 6 headers"),
        ("communities", "-0.25", '"0,25"', "row 3, column 'amenity'.*decimal mark"),
        ("schools", "name", "nmae", "no column 'name'.*Did you mean 'nmae'"),
        ("communities", "amenity", "Price", "'price' appears twice"),
        ("communities", "NA,", "Total,", "summary row"),
        ("schools", "11000", "11000\nWest,50,,1", "row 4, column 'name': 'West' has no community"),
        ("schools", "61.5", "161.5", "row 2, column 'quality'.*quality_scale"),
        ("schools", "9200.5\r\nEast,78,560,11000", "$9200.5\nEast,78,560,€11000", "row 3.*currency"),
        ("records", "55000", "lots", "row 3, column 'income': 'lots' is not a number"),
        ("records", "2.5", "-2.5", "row 3, column 'weight'"),
        ("records", "55000", '"55000', "row 3.*quote"),
    ],
)
def test_a_faulty_table_is_refused_with_file_row_column_and_cause(tmp_path, table, old, new, message):
    with pytest.raises(InputError, match=f"{table}.csv.*{message}"):
        load(tmp_path, edited(table, old, new))


@pytest.mark.parametrize(
    "content", [b"", b"name,quality\n", b"PK\x03\x04junk", b"\xd0\xcf\x11\xe0", bytes(range(256))]
)
def test_a_file_that_holds_no_table_is_named(tmp_path, content):
    with pytest.raises(InputError, match="schools.csv"):
        load(tmp_path, {"schools": content})


def test_size_limits_are_enforced(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES + 10**6)
    with pytest.raises(InputError, match="the limit is 50 MB"):
        load(tmp_path, households__types=str(tmp_path / "huge.csv"))
    monkeypatch.setattr(sheets, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 rows"):
        load(tmp_path)


def test_scores_without_a_scale_span_the_papers_range(tmp_path):
    assert load(tmp_path, region__quality_scale=None).region.quality == pytest.approx((0.1, 0.9))


def test_a_near_miss_of_an_optional_column_is_pointed_out(tmp_path):
    with pytest.warns(DataWarning, match="'Enrolment' is not used"):
        load(tmp_path, edited("schools", "enrollment", "Enrolment"))


def test_stata_records_load_under_other_names_and_dropped_rows_are_reported(tmp_path):
    rows = [*CLEAN["records"][1:], [None, 9, 40, 1], [0, 9, 40, 1]]
    frame = pandas.DataFrame(rows, columns=["faminc", "pared", "score", "w"])
    frame.to_stata(tmp_path / "survey.dta", value_labels={"pared": {9: "lower", 12: "high", 16: "college"}})
    columns = dict(zip(CLEAN["records"][0], frame.columns, strict=True))
    with pytest.warns(
        DataWarning, match=r"used 3 rows, dropped 1 with a missing value \(first in row 5\), 1 with an income"
    ):
        scenario = load(tmp_path, households__types=str(tmp_path / "survey.dta"), households__columns=columns)
    assert scenario == load(tmp_path)


@given(
    st.integers(-(10**11), 10**11),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["{}", "$ {}", "{} €"]),
)
def test_any_printed_amount_reads_back(cents, marks, template):
    printed = template.format(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert read_number(printed).values == {marks[1]: cents / 100}
