"""`sgdlm evaluate`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    import xarray as xr


def evaluate(
    store: Annotated[Path, typer.Argument(metavar="STORE", help="A store made by sgdlm run.")],
    start: Annotated[str | None, typer.Option("--from", metavar="DATE", help="First outcome scored.")] = None,
    until: Annotated[str | None, typer.Option(metavar="DATE", help="Last outcome scored.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with shares as fractions.")] = False,
) -> None:
    """Score a store's forecasts against what happened."""
    from sgdlm.analysis import scores

    result = scores.evaluate(store, start=start, until=until)
    if as_json:
        print(_as_json(result))
    else:
        print_scores(result)


def _as_json(scores: "xr.Dataset") -> str:
    fields = scores.attrs | {name: variable.values.tolist() for name, variable in scores.variables.items()}
    # Strict JSON has no NaN or infinity; the round trip turns them into null.
    return json.dumps(json.loads(json.dumps(fields), parse_constant=lambda _: None))


def print_scores(scores: "xr.Dataset") -> None:
    print(f"Days scored: {scores['days'].item():,} ({scores.first_day} to {scores.last_day})")
    print(f"Log score a day: {scores['log_score'].item():,.2f}")
    print(f"Minimum-variance volatility, % a year: {_percent(scores['min_variance_volatility'].item())}")
    print("\nOutcomes inside the centred forecast intervals, %")
    Console().print(_coverage_table(scores))


def _coverage_table(scores: "xr.Dataset") -> Table:
    table = Table("Interval", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in [*(f"{level:.0%}" for level in scores["level"].values), "Mean error"]:
        table.add_column(heading, justify="right")
    for horizon in scores["horizon"].values:
        row = scores.sel(horizon=horizon)
        shares = [*row["coverage"].values, row["coverage_error"].item()]
        table.add_row(f"Series, day {horizon}", *map(_percent, shares))
    table.add_row("Market, day 1", *map(_percent, scores["market_coverage"].values))
    return table


def _percent(share: float) -> str:
    return "n/a" if math.isnan(share) else f"{100 * share:.1f}"
