"""`sgdlm evaluate`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sgdlm.cli.console import print_table

if TYPE_CHECKING:
    import xarray as xr

# Heading, multiplier and decimals.
_SHOWN = {
    "log_score": ("Log score a day", 1, 2),
    "pinball_loss": ("Pinball loss, bp", 1e4, 3),
    "min_variance_volatility": ("Min-variance volatility, %", 100, 2),
}
_SCALED = {
    "scaled_pinball_loss": "Pinball loss",
    "naive_scaled_pinball_loss": "Naive loss",
    "mase": "MASE",
    "naive_mase": "Naive MASE",
}


def evaluate(
    store: Annotated[Path, typer.Argument(metavar="STORE", help="A store made by sgdlm run.")],
    start: Annotated[str | None, typer.Option("--from", metavar="DATE", help="First outcome scored.")] = None,
    until: Annotated[str | None, typer.Option(metavar="DATE", help="Last outcome scored.")] = None,
    by: Annotated[Literal["series", "year", "month"] | None, typer.Option(help="Split the scores.")] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="STORE", help="Add the differences from this store's scores.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with shares as fractions.")] = False,
) -> None:
    """Score a store's forecasts against what happened."""
    from sgdlm.analysis import scores

    result = scores.evaluate(store, start=start, until=until, by=by, against=against)
    if as_json:
        print(_as_json(result))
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


def _as_json(scores: "xr.Dataset") -> str:
    fields = scores.attrs | {name: variable.values.tolist() for name, variable in scores.variables.items()}
    # Strict JSON has no NaN or infinity; the round trip turns them into null.
    return json.dumps(json.loads(json.dumps(fields), parse_constant=lambda _: None))


def print_scores(scores: "xr.Dataset") -> None:
    print(f"Days scored: {scores['days'].item():,} ({scores.first_day} to {scores.last_day})")
    print(f"Log score a day: {scores['log_score'].item():,.2f}")
    print(f"Minimum-variance volatility, % a year: {_percent(scores['min_variance_volatility'].item())}")
    print("\nOutcomes inside the centred forecast intervals, %")
    rows = [[f"Series, day {h}", *coverage_cells(scores.sel(horizon=h))] for h in scores["horizon"].values]
    market = ["Market, day 1", *map(_percent, scores["market_coverage"].values)]
    print_table(["Interval", *coverage_headings(scores)], [*rows, market])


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
            [f"{name}, {label} ahead", *map(_percent, each)]
            for label, each in zip(parts, shares, strict=True)
        ]
    print_table(["Interval", *coverage_headings(scores)], rows)


def _scaled_cells(scores: "xr.Dataset") -> list[str]:
    return ["n/a" if math.isnan(value := scores[name].item()) else f"{value:.3f}" for name in _SCALED]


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
        [name, f"{level:.1%}", f"{hits}/{days}", *("n/a" if math.isnan(p) else f"{p:.3f}" for p in tests)]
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
            counts = [f"{hits}/{origins}", _percent(share), "n/a" if math.isnan(p) else f"{p:.3f}"]
            rows.append([name, str(period), f"{level:.1%}", *counts])
    print("\nLosses beyond the value at risk when bought and held; the market has equal weights")
    print_table(["Portfolio", "Days held", "Probability", "Origins", "Share, %", "p-value"], rows)
    print("The periods overlap, so exceedances come in runs. The p-value allows for that.")


def _print_lacking_periods(scores: "xr.Dataset") -> None:
    from sgdlm.io.schema import HOLDING_PERIODS

    kept = scores["holding_period"].values if "holding_period" in scores.coords else ()
    if lacking := [str(period) for period in HOLDING_PERIODS if period not in kept]:
        print(
            f"\nTo score the portfolios over {', '.join(lacking)} days too, "
            f"run the same input into a new store with --horizon {lacking[-1]}."
        )


def coverage_headings(scores: "xr.Dataset") -> list[str]:
    return [*(f"{level:.0%}" for level in scores["level"].values), "Mean gap"]


def coverage_cells(scores: "xr.Dataset") -> list[str]:
    return [*map(_percent, scores["coverage"].values), _percent(scores["coverage_error"].item())]


def score_headings() -> list[str]:
    return [heading for heading, _, _ in _SHOWN.values()]


def score_cells(scores: "xr.Dataset") -> list[str]:
    return [_formatted(name, scores[name].item()) for name in _SHOWN]


def score_differences(comparison: "xr.Dataset") -> list[str]:
    difference, error = comparison["difference"].to_series(), comparison["standard_error"].to_series()
    return [f"{_formatted(name, difference[name], '+')} ± {_formatted(name, error[name])}" for name in _SHOWN]


def _formatted(score: str, value: float, sign: str = "") -> str:
    _, multiplier, decimals = _SHOWN[score]
    return "n/a" if math.isnan(value) else f"{multiplier * value:{sign},.{decimals}f}"


def _percent(share: float) -> str:
    return "n/a" if math.isnan(share) else f"{100 * share:.1f}"
