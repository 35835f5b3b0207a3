import csv
import json

import pytest
import torch

from tests.helpers import SHORT_FLAGS, cli
from torchedu.reports.reproduction import published
from torchedu.studies.experiments import trials
from torchedu.studies.paper.design import STUDIES


def test_train_then_evaluate_as_json_on_the_real_records(tmp_path, capsys):
    flags = [*SHORT_FLAGS, "--set", "households.types=us-students"]
    assert cli("train", "--scenario", "paper", "--out", tmp_path, "--steps", 32, *flags) == 0
    saved = {"run.json", "scenario.toml", "metrics.csv", "policy.safetensors", "learning_curve.png"}
    assert {path.name for path in tmp_path.iterdir()} - {".lock"} == saved
    capsys.readouterr()
    assert cli("evaluate", "--policy", tmp_path, "enrollment", "--episodes", 3, "--json", *flags) == 0
    policies = json.loads(capsys.readouterr().out)["policies"]
    assert list(policies) == [str(tmp_path), "enrollment"]
    assert list(policies["enrollment"]) == [
        "MA",
        "HC",
        "GA",
        "IA",
        "ID",
        "IQ",
        "pupils",
        "price",
        "churn",
        "return",
        "gain",
    ]
    assert policies["enrollment"]["gain"] == {"mean": 0, "std": 0, "stderr": 0}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "households.temprature=1"], "Did you mean"),
        (["--set", "households.temperature"], "section.key=value"),
        (["--set", "households.temperature=warm"], "valid number"),
        (["--scenario", "contestd"], "Did you mean 'contested'"),
        (["--policy", "enrolment"], "Did you mean 'enrollment'"),
        (["--policy", "status-quo"], "spending"),
        (["--policy", "."], "not a run folder"),
        (["--device", "abacus"], "Unknown device"),
        (["--device", f"cuda:{torch.cuda.device_count()}"], "not available"),
        (["--report", "notes.txt"], ".html"),
        (["--episodes", "1e30"], "whole number from 1"),
        (["--episodes", "1e11"], "at most 10,000,000"),
    ],
)
def test_bad_input_exits_2_with_one_line(arguments, message, capsys):
    assert cli("evaluate", "--policy", "equal", *arguments) == 2
    out, err = capsys.readouterr()
    err = err.removeprefix("note: Running on the CPU, as it is faster for this job.\n")  # in a CUDA build
    assert out == "" and message in err and err.count("\n") == 1


@pytest.mark.filterwarnings("ignore:The fit was still improving")
def test_from_init_to_a_budget_table_without_the_anchor(tmp_path, capsys):
    assert cli("init", tmp_path) == 0
    unanchored = [
        "--no-anchor",
        "--iterations",
        4,
        "--set",
        "government.budget=75448000",
        "--set",
        "schools.saturation_spending=40000",
    ]
    assert cli("calibrate", "--scenario", tmp_path / "scenario.toml", *unanchored, *SHORT_FLAGS) == 0
    assert cli("calibrate", "--scenario", tmp_path / "scenario.toml") == 2
    plan = [
        "plan",
        "--scenario",
        tmp_path / "calibrated.toml",
        "--out",
        tmp_path / "plan",
        "--mode",
        "schedule",
    ]
    assert cli(*plan, "--iterations", 3, "--episodes", 4) == 0
    assert "relaxed return" in capsys.readouterr().out and (tmp_path / "calibrated.png").exists()
    schools = {row["name"]: row for row in csv.DictReader((tmp_path / "schools.csv").open())}
    first_year = [
        row for row in csv.DictReader((tmp_path / "plan" / "budget.csv").open()) if row["year"] == "0"
    ]
    assert [row["school"] for row in first_year] == list(schools)
    for row in first_year:
        today = schools[row["school"]]
        assert float(row["funding"]) >= 0.95 * float(today["spending"]) * float(today["enrollment"]) * (
            1 - 1e-6
        )
    header, *years = csv.reader((tmp_path / "plan" / "allocations.csv").open())
    assert header == ["year", *schools] and [sum(map(float, row[1:])) for row in years] == pytest.approx(
        [1] * 8
    )


def test_an_interrupted_sweep_keeps_its_cells_and_ends_with_the_same_table(tmp_path, monkeypatch):
    sweep = [
        "sweep",
        "--vary",
        "government.budget=100,400",
        "--policy",
        "equal",
        "ppo",
        "--steps",
        16,
        "--episodes",
        3,
        *SHORT_FLAGS,
    ]
    assert cli(*sweep, "--out", tmp_path / "whole") == 0
    compute, calls = trials._compute, []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return compute(*arguments)

    monkeypatch.setattr(trials, "_compute", interrupted)
    assert cli(*sweep, "--out", tmp_path / "broken") == 130 and cli(*sweep, "--out", tmp_path / "broken") == 0
    table = (tmp_path / "broken" / "sweep.csv").read_text()
    assert len(calls) == 5 and table == (tmp_path / "whole" / "sweep.csv").read_text()
    access = [float(row["mean"]) for row in csv.DictReader(table.splitlines()) if row["metric"] == "MA"]
    assert access[2] > access[0] + 0.2


def test_a_cell_does_not_outlive_a_change_of_version(short, tmp_path, monkeypatch):
    cell = trials.Trial(short, "ppo", trials.Effort())
    before = cell.result_path(tmp_path), cell.run_folder(tmp_path)
    monkeypatch.setattr(trials, "versions", lambda: {"torchedu": "9"})
    assert not {cell.result_path(tmp_path), cell.run_folder(tmp_path)} & set(before)


def test_reproduce_sets_a_study_beside_the_published_values(tmp_path):
    assert (
        cli(
            "reproduce",
            "--study",
            "ablation",
            "--quick",
            "--steps",
            8,
            "--episodes",
            2,
            "--out",
            tmp_path,
            *SHORT_FLAGS,
        )
        == 0
    )
    rows = [row for row in csv.DictReader((tmp_path / "tables" / "ablation.csv").open()) if row["published"]]
    assert len(rows) == 24 and rows[-6]["published"] == "0.4641"
    for row in rows[::6]:  # mean access, which the paper prints to four decimals
        low, high, value = (round(float(row[key]), 4) for key in ("low", "high", "published"))
        assert row["inside"] == str(low <= value <= high)
    assert "published values lie inside" in (tmp_path / "report.html").read_text()


def test_every_published_value_belongs_to_a_cell():
    settings = {(e.name, setting.name) for study in STUDIES.values() for e in study for setting in e.settings}
    assert len(published()) == 6 * (4 + 4 + 25 + 6) and {key[:2] for key in published()} <= settings


def test_on_the_frontier_more_aversion_buys_equality(tmp_path):
    frontier = [
        "frontier",
        "--aversion",
        0,
        8,
        "--gap-penalty",
        "--method",
        "schedule",
        "--iterations",
        12,
        "--episodes",
        10,
    ]
    assert cli(*frontier, "--out", tmp_path, *SHORT_FLAGS) == 0
    gini = [
        float(row["mean"])
        for row in csv.DictReader((tmp_path / "frontier.csv").open())
        if row["metric"] == "GA"
    ]
    assert gini[1] < gini[0] and (tmp_path / "frontier.png").exists()
