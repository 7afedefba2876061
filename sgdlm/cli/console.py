"""Results go to stdout, and everything else to stderr: logs, warnings and progress.

Commands print only through this module. Any text may quote a user's, so its control characters are escaped.
"""

import json
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table

from sgdlm.errors import SgdlmWarning
from sgdlm.wording import printable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SECONDS_BETWEEN_LINES = 10.0

# Messages quote file names and tickers, in which brackets and colons must stay as they are.
_stderr = Console(stderr=True, markup=False, emoji=False, highlight=False)


def say(message: str) -> None:
    _stderr.print(printable(message), soft_wrap=True)


def show(*lines: str) -> None:
    """Print a result. A line break within a line may be a name's, so it is escaped too."""
    print(*map(printable, lines), sep="\n", flush=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    first, *others = map(printable, headings)
    table = Table(first, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in others:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*map(printable, row))
    Console(markup=False, emoji=False).print(table)


def print_csv(frame: "pd.DataFrame") -> None:
    """Print data. A file or a pipe gets the names as they are, and in UTF-8, so that they read back."""
    from sgdlm.inputs.cells import write_csv

    write_csv(frame.rename(columns=printable) if sys.stdout.isatty() else frame, sys.stdout.buffer)


def print_json(result: "xr.Dataset", **replaced: object) -> None:
    fields = result.attrs | {name: variable.values.tolist() for name, variable in result.variables.items()}
    # Strict JSON has no NaN or infinity; the round trip turns them into null.
    print(json.dumps(json.loads(json.dumps(fields | replaced), parse_constant=lambda _: None)))


class _PlainHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"warning: {message}")


@contextmanager
def messages_on_stderr() -> Iterator[None]:
    """Show the package's log and warnings as plain lines."""
    logger, handler = logging.getLogger("sgdlm"), _PlainHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="default", category=SgdlmWarning):
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def day_progress() -> Iterator[Callable[[int, int], None]]:
    """Yield a callback (done, total) that draws a bar on a terminal, and writes a few lines elsewhere."""
    if not sys.stderr.isatty():
        yield _progress_lines()
        return
    bar = Progress(BarColumn(), MofNCompleteColumn(), "rows", TimeRemainingColumn(), console=_stderr)
    task = bar.add_task("")

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()  # Not before the first day, so that a refusal stays one line.

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


def _progress_lines() -> Callable[[int, int], None]:
    last_line = time.monotonic()

    def advance(done: int, total: int) -> None:
        nonlocal last_line
        if done == total or time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            say(f"{done:,} of {total:,} rows done")
            last_line = time.monotonic()

    return advance
