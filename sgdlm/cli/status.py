"""`sgdlm status`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sgdlm.cli import options
from sgdlm.wording import describe_settings

if TYPE_CHECKING:
    from sgdlm.evaluation.health import Health

_UNHEALTHY = 3
_MAX_AGE_HELP = (
    "Rows that the store may lack. Default: for daily data 1 with a calendar and 3 without; else 2."
)


def status(
    store: options.Store,
    max_age: Annotated[int | None, typer.Option(metavar="ROWS", min=0, help=_MAX_AGE_HELP)] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show a store's last row, settings and health. Exit status 3 means that it needs attention."""
    from sgdlm.evaluation.health import check_health

    health = check_health(store, max_age=max_age)
    if as_json:
        print(json.dumps({"healthy": health.healthy} | asdict(health), allow_nan=False))
    else:
        _print_health(store, health)
    raise typer.Exit(0 if health.healthy else _UNHEALTHY)


def _print_health(store: Path, health: "Health") -> None:
    from sgdlm.inputs.spacing import row_name
    from sgdlm.runs.migration import open_any_format

    print(f"{store}: {'healthy' if health.healthy else 'NEEDS ATTENTION'}")
    print(f"Last {row_name(open_any_format(store).attrs)}: {health.last_day}")
    print(f"Holds: {health.days:,} rows from {health.first_day}, {health.series:,} series")
    print(f"Settings: model={health.model}, {describe_settings(health.settings)}")
    for heading, attention in (("Needs attention", True), ("For information", False)):
        if findings := [finding for finding in health.findings if finding.attention == attention]:
            print(f"\n{heading}")
            for finding in findings:
                print(f"  {finding.subject}: {finding.text}")
