"""Replacing a run leaves the old one or the new one, whole, whatever goes wrong and whenever."""

import functools
import itertools
import os
import shutil
from pathlib import Path

import pytest

from tests.helpers import SHORT_FLAGS, cli
from torchedu import InputError, PlanSettings, PPOSettings, Run, load_policy, plan, train
from torchedu.cli import reporting
from torchedu.support import files

QUICK = PlanSettings("schedule", iterations=1)


@pytest.fixture
def folder(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_PAUSES", (0, 0, 0))
    folder = shutil.copytree(trained.folder, tmp_path / "run")
    (folder / "budget.xlsx").write_text("old")
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def failing(monkeypatch, error_for):
    """Renames and removals raise whatever `error_for` gives for their paths."""

    def operation(real, *paths):
        if error := error_for([Path(path).name for path in paths]):
            raise error
        return real(*paths)

    for name in ("replace", "remove"):
        monkeypatch.setattr(os, name, functools.partial(operation, getattr(os, name)))


def test_a_file_that_stays_open_stops_the_replacement_before_it_starts(short, folder, monkeypatch):
    before = contents(folder)
    failing(monkeypatch, lambda names: "budget.xlsx" in names and PermissionError(13, "In use"))
    with pytest.raises(InputError, match="budget.xlsx: In use.*Nothing has changed"):
        plan(short, folder, QUICK, overwrite=True)
    assert contents(folder) == before


def test_a_file_that_is_held_briefly_is_retried(short, folder, monkeypatch):
    tries = itertools.count()
    failing(monkeypatch, lambda names: next(tries) % 3 < 2 and PermissionError(13, "In use"))
    assert plan(short, folder, QUICK, overwrite=True).folder == folder
    assert Run.open(folder).manifest["method"] == "schedule" and not (folder / "budget.xlsx").exists()


def test_a_file_that_is_opened_meanwhile_costs_neither_run(short, folder, monkeypatch):
    def open_it(*_):
        failing(monkeypatch, lambda names: "budget.xlsx" in names and PermissionError(13, "In use"))

    with pytest.raises(InputError, match="The new run is whole"):
        plan(short, folder, QUICK, overwrite=True, on_progress=open_it)
    assert type(load_policy(folder, short)).__name__ == "Schedule"


def test_a_crash_at_any_operation_leaves_one_run_or_the_other(short, folder, monkeypatch):
    before, found = contents(folder), []
    for crash_at in range(100):
        copy, operations = (
            shutil.copytree(folder, folder.with_name(str(crash_at))),
            itertools.count(-crash_at),
        )
        with monkeypatch.context() as patch:
            failing(patch, lambda _, operations=operations: next(operations) >= 0 and KeyboardInterrupt())
            try:
                plan(short, copy, QUICK, overwrite=True)
                break
            except KeyboardInterrupt:
                pass
        found.append(type(load_policy(copy, short)).__name__)
        if found[-1] == "SharedPolicy":
            assert contents(copy) == before
        else:
            with pytest.raises(InputError, match="already holds a run"):
                plan(short, copy, QUICK)
            assert Run.open(copy).folder == copy and "allocations.csv" in contents(copy)
    assert [kind for kind, _ in itertools.groupby(found)] == ["SharedPolicy", "Schedule"]


def test_the_old_run_stays_until_the_new_ones_report_is_written(folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = contents(folder)
    monkeypatch.setattr(reporting, "write_report", interrupt)
    flags = ["--mode", "schedule", "--iterations", 1, "--episodes", 2, *SHORT_FLAGS]
    assert cli("plan", "--out", folder, "--overwrite", *flags) == 130 and contents(folder) == before


def test_an_interrupted_replacement_can_be_resumed(short, folder, tmp_path):
    def interrupt(done, record):
        if done > 0.5:
            raise KeyboardInterrupt

    before, settings = contents(folder), PPOSettings(steps=96, epochs=1, seed=5)
    with pytest.raises(KeyboardInterrupt):
        train(short, folder, settings, overwrite=True, on_progress=interrupt)
    assert contents(folder) == before
    resumed, whole = train(short, folder, settings, resume=True), train(short, tmp_path / "whole", settings)
    assert resumed.folder == folder and Run.open(folder).manifest["sha256"] == whole.manifest["sha256"]
