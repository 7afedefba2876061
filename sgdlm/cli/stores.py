"""The commands that keep a store: `run`, `read`, `status` and `rewind`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import day_progress, print_csv, say, show
from sgdlm.wording import describe_settings

if TYPE_CHECKING:
    import xarray as xr

    from sgdlm.evaluation.health import Health

_UNHEALTHY = 3
_MAX_AGE_HELP = (
    "Rows that the store may lack. Default: for daily data 1 with a calendar and 3 without; else 2."
)


@options.setting_flags(*options.EVERY_SETTING)
def run(
    source: options.Input,
    store: Annotated[Path, typer.Option(metavar="PATH", help="The Zarr store to create or extend.")],
    config_file: options.ConfigFile = None,
    **settings: Any,
) -> None:
    """Create a store of forecasts, or bring it up to date."""
    config = options.build_config(config_file, settings)

    from sgdlm.runs.update import update_store

    with day_progress() as progress:
        update_store(source, store, config, progress=progress)


@options.setting_flags(*options.READING)
def read(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A file, folder or pattern of prices.")],
    **settings: Any,
) -> None:
    """Print an input's log-returns as CSV, and tell how it was read."""
    from sgdlm.inputs.quotes import read_history
    from sgdlm.inputs.reading.options import ReadOptions
    from sgdlm.values.kinds import kind_named

    quotes = read_history(source, ReadOptions(**settings))
    for note in (*quotes.notes, *_extent(quotes.observed, kind_named(quotes.found.values).wording.nouns)):
        say(note)
    print_csv(quotes.observed.to_pandas().rename_axis("date"))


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


def status(
    store: options.Store,
    max_age: Annotated[int | None, typer.Option(metavar="ROWS", min=0, help=_MAX_AGE_HELP)] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show a store's last row, settings and health. Exit status 3 means that it needs attention."""
    from sgdlm.evaluation.health import check_health

    health = check_health(store, max_age=max_age)
    if as_json:
        show(json.dumps({"healthy": health.healthy} | asdict(health), allow_nan=False))
    else:
        _print_health(store, health)
    raise typer.Exit(0 if health.healthy else _UNHEALTHY)


def _print_health(store: Path, health: "Health") -> None:
    from sgdlm.inputs.spacing import row_name
    from sgdlm.runs.migration import open_any_format

    show(f"{store}: {'healthy' if health.healthy else 'NEEDS ATTENTION'}")
    show(f"Last {row_name(open_any_format(store).attrs)}: {health.last_day}")
    show(f"Holds: {health.days:,} rows from {health.first_day}, {health.series:,} series")
    show(f"Settings: model={health.model}, {describe_settings(health.settings)}")
    for heading, attention in (("Needs attention", True), ("For information", False)):
        if findings := [finding for finding in health.findings if finding.attention == attention]:
            show("", f"{heading}")
            for finding in findings:
                show(f"  {finding.subject}: {finding.text}")


def rewind(
    store: options.Store,
    to: Annotated[str, typer.Option(metavar="DATE", help="The last day to keep.")],
    out: Annotated[Path, typer.Option(metavar="NEW", help="Where to put the copy; must not exist.")],
) -> None:
    """Copy a store as it stood on a past day, to carry on from there with corrected data."""
    from sgdlm.inputs.spacing import row_name
    from sgdlm.runs.rewind import rewind_store
    from sgdlm.store.root import local_path, read_root

    last_day = rewind_store(store, to, out)
    row = row_name(read_root(local_path(out)).attrs)
    say(f"{out} ends on {last_day}. Carry on with `sgdlm run`, on an input that includes that {row}.")
