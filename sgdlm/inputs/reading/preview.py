"""Refuse a file with too many cells from its first lines, before the rest is held or parsed."""

import warnings
from contextlib import suppress

from sgdlm import limits
from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.inputs.reading.delimited import grids_of_text
from sgdlm.inputs.reading.encodings import to_utf8
from sgdlm.inputs.reading.layout import find_layout
from sgdlm.inputs.reading.options import ReadOptions


def check_preview(source: str, options: ReadOptions, fallback: ReadOptions, start: bytes, lines: int) -> None:
    """Check the size of a table that begins with `start`, and goes on alike for so many lines."""
    rows = series = 0
    # Any other fault is left to the reading of the whole file, which knows more.
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=SgdlmWarning):
        text, _ = to_utf8(_whole_lines(start), source, options.encoding, fallback)
        grids = grids_of_text(text, source, "series")
        if grids[0].unit == "column":
            rows, series = len(grids[0].lines), lines - 1
        elif grids := [grid for grid in grids if len(grid.lines)]:
            rows = lines - grids[0].head[-1][0]
            series = sum(len(find_layout(grid, options, fallback).values) for grid in grids)
    limits.check_table(source, rows, series)


def _whole_lines(start: bytes) -> bytes:
    """Cut at the last line end, unless that could split a character of UTF-16 or UTF-32."""
    return start if b"\0" in start else start[: max(start.rfind(b"\n"), start.rfind(b"\r")) + 1]
