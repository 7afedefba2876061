"""`sgdlm read`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import say

if TYPE_CHECKING:
    import xarray as xr


@options.setting_flags(*options.READING)
def read(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A file, folder or pattern of prices.")],
    **settings: Any,
) -> None:
    """Print an input's log-returns as CSV, and tell how it was read."""
    from sgdlm.inputs.cells import write_csv
    from sgdlm.inputs.quotes import read_history
    from sgdlm.inputs.reading.options import ReadOptions
    from sgdlm.values.kinds import kind_named

    quotes = read_history(source, ReadOptions(**settings))
    for note in (*quotes.notes, *_extent(quotes.observed, kind_named(quotes.found.values).wording.nouns)):
        say(note)
    # As bytes in UTF-8: whatever the locale, names must read back.
    write_csv(quotes.observed.to_pandas().rename_axis("date"), sys.stdout.buffer)


def _extent(observed: "xr.DataArray", nouns: str) -> list[str]:
    days, missing = observed["time"].values.astype("datetime64[D]"), observed.isnull().values
    gaps = f"{missing.sum():,} missing {nouns} in {missing.any(axis=0).sum():,} series"
    if len(days) > 1:
        steps = (days[1:] - days[:-1]).astype(int)
        gaps += f"; the longest step is {steps.max()} days, to {days[steps.argmax() + 1]}"
    return [
        f"range: {missing.shape[1]:,} series, {len(days):,} {nouns}, {days[0]} to {days[-1]}",
        f"gaps: {gaps}",
    ]
