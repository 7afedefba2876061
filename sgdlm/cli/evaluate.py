"""`sgdlm evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sgdlm.cli import options
from sgdlm.cli.console import print_json, print_table
from sgdlm.cli.scores import (
    coverage_cells,
    coverage_headings,
    figure,
    percent,
    print_scores,
    score_cells,
    score_differences,
    score_headings,
)

if TYPE_CHECKING:
    import xarray as xr

_SCALED = {
    "scaled_pinball_loss": "Pinball loss",
    "naive_scaled_pinball_loss": "Naive loss",
    "mase": "MASE",
    "naive_mase": "Naive MASE",
}


def evaluate(
    store: options.Store,
    start: Annotated[str | None, typer.Option("--from", metavar="DATE", help="First outcome scored.")] = None,
    until: Annotated[str | None, typer.Option(metavar="DATE", help="Last outcome scored.")] = None,
    by: Annotated[Literal["series", "year", "month"] | None, typer.Option(help="Split the scores.")] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="STORE", help="Add the differences from this store's scores.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with shares as fractions.")] = False,
) -> None:
    """Score a store's forecasts against what happened."""
    from sgdlm.evaluation import scores

    result = scores.evaluate(store, start=start, until=until, by=by, against=against)
    if as_json:
        print_json(result)
        return
    if by:
        _print_split(result, "series" if by == "series" else "period")
    elif "mase" in result:
        _print_level_scores(result)
    else:
        print_scores(result)
    if "exceedances" in result:
        _print_backtest(result)
    if "holding_period" in result.coords:
        _print_holding_backtest(result)
    if "exceedances" in result:
        _print_lacking_periods(result)
    if against:
        print(f"\nLess the scores of {against}, ± one standard error")
        print_table(score_headings(), [score_differences(result)])


def _print_level_scores(scores: "xr.Dataset") -> None:
    print(f"Rows scored: {scores['days'].item():,} ({scores.first_day} to {scores.last_day})")
    print(f"Log score a row: {scores['log_score'].item():,.2f}")
    print("\nScaled errors, beside those of the seasonal naive forecast; lower is better")
    parts = {str(horizon): scores.sel(horizon=horizon) for horizon in scores["horizon"].values}
    print_table(
        ["Rows ahead", *_SCALED.values()], [[label, *_scaled_cells(part)] for label, part in parts.items()]
    )
    print("\nOutcomes inside the centred forecast intervals, %")
    rows = [[f"Series, {label} ahead", *coverage_cells(part)] for label, part in parts.items()]
    for name in scores["portfolio"].values:
        shares = scores["sum_coverage"].sel(portfolio=name).values
        rows += [
            [f"{name}, {label} ahead", *map(percent, each)] for label, each in zip(parts, shares, strict=True)
        ]
    print_table(["Interval", *coverage_headings(scores)], rows)


def _scaled_cells(scores: "xr.Dataset") -> list[str]:
    return [figure(scores[name].item()) for name in _SCALED]


def _print_split(scores: "xr.Dataset", dim: str) -> None:
    parts = {str(label): scores.isel(horizon=0).sel({dim: label}) for label in scores[dim].values}
    print(f"Outcomes inside the centred one-step intervals, %, {scores.first_day} to {scores.last_day}")
    rows = [[label, *coverage_cells(part)] for label, part in parts.items()]
    print_table([dim.capitalize(), *coverage_headings(scores)], rows)
    if "mase" in scores:
        print()
        print_table(
            [dim.capitalize(), *_SCALED.values()],
            [[label, *_scaled_cells(part)] for label, part in parts.items()],
        )
    elif dim == "period":
        print()
        rows = [[label, *score_cells(part)] for label, part in parts.items()]
        print_table(["Period", *score_headings()], rows)


def _print_backtest(scores: "xr.Dataset") -> None:
    names = ["backtest_days", "exceedances", "kupiec_p", "independence_p", "christoffersen_p"]
    table = scores[names].to_dataframe(["portfolio", "probability"])[names]
    rows = [
        [name, f"{level:.1%}", f"{hits}/{days}", *map(figure, tests)]
        for (name, level), days, hits, *tests in table.itertuples()
    ]
    print("\nLosses beyond the value at risk, and p-values; a small one rejects the forecasts")
    print_table(["Portfolio", "Probability", "Days", "Kupiec", "Independence", "Christoffersen"], rows)


def _print_holding_backtest(scores: "xr.Dataset") -> None:
    books = (
        [(name, "holding", scores.sel(portfolio=name)) for name in scores["portfolio"].values]
        if "holding_p" in scores
        else []
    )
    rows = []
    for name, prefix, book in [*books, ("Market", "market_holding", scores)]:
        columns = [f"{prefix}_{score}" for score in ("origins", "exceedances", "exceedance_share", "p")]
        table = book[columns].to_dataframe(["holding_period", "probability"])[columns]
        for (period, level), origins, hits, share, p in table.itertuples():
            counts = [f"{hits}/{origins}", percent(share), figure(p)]
            rows.append([name, str(period), f"{level:.1%}", *counts])
    print("\nLosses beyond the value at risk when bought and held; the market has equal weights")
    print_table(["Portfolio", "Days held", "Probability", "Origins", "Share, %", "p-value"], rows)
    print("The periods overlap, so exceedances come in runs. The p-value allows for that.")


def _print_lacking_periods(scores: "xr.Dataset") -> None:
    from sgdlm.forecasts.probabilities import HOLDING_PERIODS

    kept = scores["holding_period"].values if "holding_period" in scores.coords else ()
    if lacking := [str(period) for period in HOLDING_PERIODS if period not in kept]:
        print(
            f"\nTo score the portfolios over {', '.join(lacking)} days too, "
            f"run the same input into a new store with --horizon {lacking[-1]}."
        )
