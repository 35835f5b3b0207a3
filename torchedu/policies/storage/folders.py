"""The files of a run folder, and how one run takes the place of another without either being lost.

A run that is to replace another is written in the hidden subfolder `.draft`, while the old one stays whole.
Once it is finished, that subfolder is renamed `.ready`, and from that moment it is the folder's run. Its
files are then copied over the old ones, and it is removed. If the copying is cut short, readers go to
`.ready`, and the next writer completes the work.
"""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TypeGuard

import filelock

from torchedu.errors import InputError
from torchedu.support.files import patiently, write_atomically

MANIFEST, SCENARIO, METRICS = "run.json", "scenario.toml", "metrics.csv"
WEIGHTS, CHECKPOINT = "policy.safetensors", "checkpoint.safetensors"
ALLOCATIONS, PUPIL_WEIGHTS = "allocations.csv", "pupil_weights.csv"
LEARNING_CURVE, BUDGET, REPORT = "learning_curve.png", "budget.csv", "report.html"
FORMULA, NEAREST, WORKBOOK = "formula.toml", "today.toml", "budget.xlsx"
FISCAL_NOTE = "fiscal_note.csv"
_FILES = (MANIFEST, SCENARIO, METRICS, WEIGHTS, CHECKPOINT, ALLOCATIONS, PUPIL_WEIGHTS, LEARNING_CURVE)
_FILES_OF_A_PLAN = (BUDGET, REPORT, FORMULA, NEAREST, WORKBOOK, FISCAL_NOTE)
DRAFT, _READY, _LOCK = ".draft", ".ready", ".lock"


@contextlib.contextmanager
def sole_writer(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Hold `folder` against other writers. The system lets go of it if this process dies."""
    folder = Path(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file; a run needs a folder.")
    lock = filelock.FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is still writing to {folder}. Wait for it, or use another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()  # the file stays, or two later writers could each lock a different one


def is_run(source: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether it is the path of a run folder."""
    return isinstance(source, str | os.PathLike) and (Path(source) / MANIFEST).is_file()


def current_run(folder: Path) -> Path:
    """Where the files of the folder's run are."""
    return folder / _READY if (folder / _READY / MANIFEST).is_file() else folder


def new_draft(folder: Path) -> Path:
    """An empty subfolder for the run that is to replace the one in `folder`."""
    for path in _own_files(folder):
        try:
            patiently(os.replace, path, path)  # changes nothing, but fails on a file that is held open
        except OSError as error:
            raise InputError(
                f"Cannot replace {path}: {error.strerror}. Close it in other programs. Nothing has changed."
            ) from error
    if (folder / DRAFT).exists():
        patiently(shutil.rmtree, folder / DRAFT)
    return folder / DRAFT


def adopt_draft(folder: Path) -> None:
    """Make the finished draft the folder's run."""
    if (folder / _READY).exists():
        patiently(shutil.rmtree, folder / _READY)
    patiently(os.replace, folder / DRAFT, folder / _READY)
    complete_replacement(folder)


def complete_replacement(folder: Path) -> None:
    """Copy a ready run, if there is one, over the old. This can be cut short and repeated at any point."""
    ready = current_run(folder)
    if ready == folder:
        return
    try:
        for path in _own_files(folder):
            if not (ready / path.name).exists():
                patiently(os.remove, path)
        for path in sorted(path for path in ready.rglob("*") if path.is_file()):
            write_atomically(folder / path.relative_to(ready), path.read_bytes())
        patiently(os.remove, ready / MANIFEST)
    except (OSError, InputError) as error:
        raise InputError(
            f"The new run is whole in {ready}, and {folder} loads as that run, but its files could not all "
            f"be moved up. {error}"
        ) from error
    shutil.rmtree(ready, ignore_errors=True)


def _own_files(folder: Path) -> list[Path]:
    return [folder / name for name in _FILES + _FILES_OF_A_PLAN if (folder / name).exists()]
