"""The terminal: tables on standard output; progress and notices on standard error."""

import contextlib
import io
import logging
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from torchedu.errors import InputError, NumericalError
from torchedu.reports.tables import TextTable
from torchedu.support import distributed


def say(text: str = "") -> None:
    if distributed.is_leader():
        print(text)


def say_command(*words: object) -> None:
    """Print a `torchedu` command that can be pasted into sh, cmd.exe or PowerShell."""
    say("  torchedu " + " ".join(_quoted(str(word)) for word in words))


def _quoted(word: str) -> str:
    if os.name != "nt" and re.search(r'[$`"!\\]', word):  # sh reads these even within double quotes
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w./:\\-]+", word) else f'"{word}"'


def show(table: TextTable) -> None:
    drawn = RichTable(
        box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=False, show_edge=False, padding=(0, 1, 0, 0)
    )
    for index, title in enumerate(table.header):
        drawn.add_column(Text(title), justify="right" if index else "left", overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(Text, row))
    if distributed.is_leader():
        Console(width=None if sys.stdout.isatty() else 400).print(drawn)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[..., None]]:
    """Gives a function to call with the share of the work that is done and, if there is one, a log record."""
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, disable=not distributed.is_leader()
    ) as bar:
        task = bar.add_task(label, total=1)

        def update(done: float, record: dict[str, float] | None = None) -> None:
            gain = (record or {}).get("validation_gain")
            bar.update(
                task, completed=done, description=None if gain is None else f"{label}, gain {gain:+.4f}"
            )

        yield update
        bar.update(task, completed=1)


@contextlib.contextmanager
def as_a_command() -> Iterator[None]:
    """A context in which a script behaves as the `torchedu` command does.

    Warnings are printed as plain lines, and an expected error ends the script without a traceback.

    Raises:
        SystemExit: with 2 for bad input, 1 for a numerical failure and 130 on an interrupt.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name may not fit the terminal's encoding
    try:
        with _plain_notices():
            yield
    except (InputError, NumericalError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(1 if isinstance(error, NumericalError) else 2) from None
    except torch.OutOfMemoryError:
        print("error: The GPU ran out of memory. Lower --episodes, or use --device cpu.", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise SystemExit(130) from None


@contextlib.contextmanager
def _plain_notices() -> Iterator[None]:
    """Show each distinct warning and log message once, as one line."""
    seen: set[str] = set()

    def notify(line: str) -> None:
        if line not in seen:
            seen.add(line)
            print(line, file=sys.stderr)

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        notify(f"warning: {message}")

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notify(f"note: {record.getMessage()}")

    logger, handler = logging.getLogger("torchedu"), Notes()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
