"""One city's flows, in the shapes in which cities publish them."""

import warnings

import numpy as np
import pytest

from tests.helpers import cli, write_rows
from torchedu import DataWarning, load_scenario
from torchedu.scenario.gaps import fill_gaps, todays_flows

ZONES, SCHOOLS = ["North", "Sölden", "East", "West"], ["Ash", "Birch", "Cedar", "Elm", "Delta Charter"]
FLOWS = np.array([[600, 200, 40, 0, 100], [20, 1500, 60, 4, 120], [12, 48, 400, 0, 80], [0, 32, 0, 700, 8]])
PAIRS = [(m, k, int(FLOWS[m, k])) for m, k in np.argwhere(FLOWS)]
NAMED = [[ZONES[m], SCHOOLS[k], n] for m, k, n in PAIRS]


def code(school):
    return f"0{610 + school}"


def init(folder, rows, *flags, zones=True, enrollment=None):
    enrollment = FLOWS.sum(0) if enrollment is None else enrollment
    schools = [[code(k), name, enrollment[k], 50 + 9 * k] for k, name in enumerate(SCHOOLS)]
    write_rows(
        folder / "riverton_schools.csv", [["School ID", "School Name", "Enrollment", "Score"], *schools]
    )
    homes = [[name, SCHOOLS[m], f"Z{m}"] for m, name in enumerate(ZONES)]
    write_rows(folder / "zones.csv", [["name", "school", "Zone code"], *homes])
    write_rows(folder / "f.csv", rows)
    tables = "f", "riverton_schools", *["zones"] * zones
    return cli(
        "init", folder / "a", *(x for name in tables for x in ("--from", folder / f"{name}.csv")), *flags
    )


def read(folder):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return load_scenario(folder / "a" / "scenario.toml")


SHAPES = {
    "own headers": [["Zone of residence", "School attended", "Students"], *NAMED],
    "headers that say nothing": [["a", "b", "c"], *(row[::-1] for row in NAMED)],
    "codes": [["zone", "sch", "n"], *([f"Z{m}", int(code(k)), n] for m, k, n in PAIRS)],
    "zones by their schools": [
        ["Attending ID", "Residing ID", "Count"],
        *([code(k), code(m), n] for m, k, n in PAIRS),
    ],
    "a percent and a total": [
        ["Home", "School", "School total", "Percent of zone", "Kids"],
        *([*row[:2], FLOWS[:, k].sum(), 12.5, row[2]] for row, (_, k, _) in zip(NAMED, PAIRS, strict=True)),
        ["Total", "", "", "", FLOWS.sum()],
    ],
    "rows by grade": [
        ["Zone", "School", "Grade", "Students"],
        *([*row[:2], grade, row[2] // 4] for row in NAMED for grade in (9, 10, 11, 12)),
        *([*row[:2], "All Grades", row[2]] for row in NAMED),
    ],
    "rows by grade, under two rows of headers": [
        ["Places", "", "Details", ""],
        ["Zone", "School", "Grade", "Students"],
        *([*row[:2], grade, row[2] // 4] for row in NAMED for grade in (9, 10, 11, 12)),
    ],
    "columns by grade": [
        ["Zone", "School", "Grade 9", "Grade 10", "Grade 11", "Grade 12"],
        *([*row[:2], *[row[2] // 4] * 4] for row in NAMED),
    ],
    "rows by year": [
        ["School Year", "Zone", "School", "Students"],
        *(
            [year, *row[:2], row[2] + more]
            for year, more in (("2018-19", 0), ("2017-18", 1))
            for row in NAMED
        ),
    ],
    "a matrix": [
        ["Zone", *SCHOOLS, "Total"],
        *([ZONES[m], *(n or "" for n in row), row.sum()] for m, row in enumerate(FLOWS)),
    ],
    "a matrix of schools": [["", *ZONES], *([SCHOOLS[k], *row] for k, row in enumerate(FLOWS.T))],
    "a matrix of codes": [["Zone", *map(code, range(5))], *([f"Z{m}", *row] for m, row in enumerate(FLOWS))],
    "small counts hidden": [
        ["Zone", "School", "Students"],
        *([*row[:2], {4: "*", 8: "<10"}.get(row[2], row[2])] for row in NAMED),
    ],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_flows_are_read_in_any_shape(shape, tmp_path):
    assert init(tmp_path, SHAPES[shape]) == 0
    scenario = read(tmp_path)
    found = np.zeros_like(FLOWS)
    for m, k, pupils in scenario.region.flows:
        found[m, k] = pupils
    assert found.tolist() == FLOWS.tolist() and scenario.region.name == "Riverton"
    assert scenario.population.school_years == (4 if "grade" in shape else 6)


@pytest.mark.parametrize("flags", [["flows.pupils=Spring"], ["pupils=Spring", "community=Area"]])
def test_column_and_where_settle_a_table_of_flows(flags, tmp_path):
    rows = [["Area", "School", "Kind", "Fall", "Spring"]]
    rows += [
        [*row[:2], kind, row[2], row[2] + (row[2] == 600)]
        for row in NAMED
        for kind in ("counted", "projected")
    ]
    assert (
        init(tmp_path, rows, "--where", "Kind=counted", *(x for flag in flags for x in ("--column", flag)))
        == 0
    )
    assert read(tmp_path).region.flows[0] == (0, 0, 601)


@pytest.mark.parametrize("are_enrolled", [True, False])
def test_pupils_from_outside_are_counted_and_named(are_enrolled, tmp_path):
    rows = [*SHAPES["own headers"], ["Out of district", "Ash", 50], ["", "Ash", 7], ["East", "St Mary's", 30]]
    enrollment = FLOWS.sum(0) + np.array([57 * are_enrolled, 0, 0, 0, 0])
    assert init(tmp_path, rows, enrollment=enrollment) == 0
    region = read(tmp_path).region
    np.testing.assert_allclose(todays_flows(region), FLOWS * enrollment / FLOWS.sum(0))
    assert any(
        "57 pupils live outside" in note and "'Out of district', 'a blank'" in note for note in region.notes
    )
    assert any(
        "30 pupils attend schools that no table has" in note and "St Mary's" in note for note in region.notes
    )


@pytest.mark.parametrize("shape", ["own headers", "a matrix"])
def test_without_a_table_of_zones_it_says_what_is_needed(shape, tmp_path, capsys):
    assert init(tmp_path, SHAPES[shape], zones=False) == 2
    assert "Give a table of zones too" in capsys.readouterr().err


def proposed(folder, **columns):
    sizes = [310 + 197 * (i * 7 % 23) for i in range(24)]
    columns = {"Name": [f"Vale {chr(65 + i)}" for i in range(24)], "Enrollment": sizes} | {
        title: [cell(i, size) for i, size in enumerate(sizes)] for title, cell in columns.items()
    }
    write_rows(folder / "t.csv", [list(columns), *zip(*columns.values(), strict=True)])
    assert cli("init", folder / "a", "--from", folder / "t.csv") == 0
    return read(folder).region


@pytest.mark.parametrize(
    "title",
    [
        "SPEC_ED_PCT",
        "Special Ed %",
        "Voc Ed Pct",
        "Poverty aid",
        "Free lunch revenue",
        "Low Income Allocation",
        "Lunch ($)",
    ],
)
def test_special_education_and_a_programmes_money_are_not_poverty(title, tmp_path):
    assert proposed(tmp_path, **{title: lambda i, size: 9 + i % 11}).need is None


def test_a_column_of_levels_is_known_by_its_values(tmp_path):
    region = proposed(tmp_path, **{"Main Category": lambda i, size: ["ES", "ES", "MS", "HS"][i % 4]})
    assert region.level[:4] == ("ES", "ES", "MS", "HS")


def test_a_blank_need_is_filled_from_the_score_and_the_tax_base(tmp_path):
    truth = np.linspace(0.03, 0.9, 24)
    region = proposed(
        tmp_path,
        need=lambda i, size: "" if i == 1 else f"{truth[i]:.3f}",
        score=lambda i, size: f"{85 - 70 * truth[i]:.1f}",
        tax_base=lambda i, size: round(size * 2e6 * (1 - truth[i]) ** 2),
    )
    columns = fill_gaps(region)
    assert region.need_gaps == ("Vale B",) and columns.need[1] == pytest.approx(truth[1], abs=0.03)
    assert any("'Vale B'" in said and "the score and the tax base" in said for said in columns.assumptions)
