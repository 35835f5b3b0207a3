"""`init --from` on tables in the shapes that agencies publish."""

import warnings

import pytest

import torchedu
from tests.helpers import cli, write_rows
from torchedu import DataWarning, Formula, load_scenario
from torchedu.studies.calibration.anchor import solve_anchor

TOWNS = [
    ("Alder", 31, 900, 0.7, 41000),
    ("Birch", 44, 1250, 0.5, 56000),
    ("Cove", 58, 700, 0.3, 75000),
    ("Dune", 66, 1100, 0.2, 88000),
    ("Elm", 79, 820, 0.06, 121000),
]
NCES = [
    ["ELSI Export"],
    [],
    ["National Center for Education Statistics"],
    [],
    ["This is a District based table"],
    [],
    [
        "Agency Name",
        "State Name [District] Latest available year",
        "Agency ID - NCES Assigned [District] Latest available year",
        "Total Students All Grades (Excludes AE) [District] 2022-23",
        "Free and Reduced Lunch Students [Public School] 2022-23",
        "Pupil/Teacher Ratio [District] 2022-23",
        "Total Current Expenditures per Pupil (TCURELSC/V33) [District Finance] 2020-21",
    ],
    *(
        [
            f"{n.upper()} SCHOOL DISTRICT",
            "ELMLAND",
            f'="09{i:05}"',
            pupils,
            "‡" if n == "Cove" else round(need * pupils),
            13.5,
            f'="{14000 + 300 * i}"',
        ]
        for i, (n, _, pupils, need, _) in enumerate(TOWNS)
    ),
    ["FERN REGIONAL OFFICE", "ELMLAND", '="0900009"', "†", "†", "–", "†"],
    [],
    ["Totals:", "n/a", "n/a", 4770, 1500, "n/a", "n/a"],
    [],
    ["Data Source: made up", " Common Core of Data", " 2022-23 v.1a"],
    [],
    ["† indicates that the data are not applicable."],
]
ACS = [
    ["GEO_ID", "NAME", "B14001_002E", "B14001_002M", "B19013_001E", "B19013_001M", "B25077_001E", ""],
    [
        "Geography",
        "Geographic Area Name",
        "Estimate!!Total:!!Enrolled in school:",
        "Margin of Error!!Total:!!Enrolled in school:",
        "Estimate!!Median household income in the past 12 months",
        "Margin of Error!!Median household income in the past 12 months",
        "Estimate!!Median value (dollars)",
        "",
    ],
    *(
        [
            f"0600000US09{i}",
            f"{n} town, Elm County, Elmland",
            pupils,
            55,
            "-" if n == "Cove" else income,
            "***",
            f"{3 * income:,}" + "+" * (n == "Elm"),
            "",
        ]
        for i, (n, _, pupils, _, income) in enumerate(TOWNS)
    ),
]
ENGLAND = [
    [
        "RECTYPE",
        "LEA",
        "URN",
        "SCHNAME",
        "TOWN",
        "TOTPUPS",
        "TELIG",
        "TFSM6CLA1A",
        "PTFSM6CLA1A",
        "PTNOTFSM6CLA1A",
        "PTRWM_EXP",
        "PTRWM_HIGH",
        "PTRWM_EXP_FSM6CLA1A",
        "READ_AVERAGE",
    ],
    *(
        [
            1,
            999,
            100000 + i,
            "St Anne's Primary" if i < 2 else f"{n} Primary",
            n,
            pupils,
            60,
            round(60 * need),
            f"{need:.0%}",
            f"{1 - need:.0%}",
            "SUPP" if n == "Cove" else f"{score}%",
            "8%",
            "SUPP",
            104,
        ]
        for i, (n, score, pupils, need, _) in enumerate(TOWNS)
    ),
    [2, 999, 100009, "Fern Special School", "Elm", 40, 3, "", "", "", "", "", "", ""],
    [4, 999, "", "", "", "", 303, 110, "36%", "64%", "57%", "7%", "41%", 105],
]


def with_scores(rows, header_rows):
    """The table with a column of pass rates added, as its user would: neither agency publishes one."""

    def score(row):
        return next(
            (town[1] for town in TOWNS for cell in row[:2] if cell.title().startswith(f"{town[0]} ")), "†"
        )

    return [
        [*row, "Percent Proficient" if index in header_rows else score(row)] if len(row) > 5 else row
        for index, row in enumerate(rows)
    ]


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        (
            [with_scores(NCES, [6])],
            {"need": (0.7, 0.5, None, 0.2, 49 / 820), "spending": (14000, 14300, 14600, 14900, 15200)},
        ),
        (
            [with_scores([row[:-1] for row in ACS], [0, 1])],
            {
                "income": (41000, 56000, None, 88000, 121000),
                "home_value": (123000, 168000, 225000, 264000, 363000),
            },
        ),
        (
            [ENGLAND],
            {
                "need": (0.7, 0.5, 0.3, 0.2, 0.06),
                "school_names": (
                    "St Anne's Primary (100000)",
                    "St Anne's Primary (100001)",
                    "Cove Primary",
                    "Dune Primary",
                    "Elm Primary",
                ),
            },
        ),
        (
            [ACS, [["District", "Pass rate"], *(town[:2] for town in TOWNS)]],
            {"income": (41000, 56000, None, 88000, 121000)},
        ),
    ],
    ids=["NCES", "ACS", "England", "ACS beside scores"],
)
def test_an_agencys_table_goes_from_init_to_a_plan_unedited(tmp_path, tables, expected):
    paths = [write_rows(tmp_path / f"{index}.csv", rows) for index, rows in enumerate(tables)]
    assert cli("init", tmp_path / "d", *(part for path in paths for part in ("--from", path))) == 0
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        scenario = load_scenario(
            tmp_path / "d/scenario.toml", {"simulation.horizon": 4, "simulation.burn_in": 1}
        )
    region = scenario.region
    assert region.enrollment[:5] == tuple(town[2] for town in TOWNS) and region.quality[::4] == (0.31, 0.79)
    assert region.school_names[5:] == ("Fern Special School",) * ("SCHNAME" in tables[0][0])
    assert {name: getattr(region, name)[:5] for name in expected} == {
        name: pytest.approx(v) for name, v in expected.items()
    }
    run = torchedu.plan(solve_anchor(scenario, "cpu"), tmp_path / "plan")
    assert Formula.load(run.folder / "formula.toml").weights["need"] > 0.1


def test_init_names_both_of_two_candidates_and_says_when_a_table_has_no_scores(tmp_path, capsys):
    path = write_rows(
        tmp_path / "t.csv",
        [["School", "Maths score", "Reading score", "Pupils"], ["A", 40, 50, 300], ["B", 70, 60, 200]],
    )
    assert cli("init", tmp_path / "d", "--from", path) == 0
    assert "could also be 'Reading score'" in capsys.readouterr().err
    assert (
        '# CHECK: this could also be\n# quality = "Reading score"'
        in (tmp_path / "d/scenario.toml").read_text()
    )
    assert (
        cli("init", tmp_path / "e", "--from", write_rows(path, NCES)) == 0
        and "looks like a score" in capsys.readouterr().out
    )
