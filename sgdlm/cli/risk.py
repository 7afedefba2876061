"""`sgdlm risk`."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import print_json, print_table, show
from sgdlm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_POSITIONS_SHOWN = 10
_CONTRIBUTIONS_AT = 0.025
_TOTAL_HEADINGS = ["Days", "Mean", "SD", "Probability", "Value at risk", "Expected shortfall", "Until"]


@options.setting_flags(*options.HARDWARE)
def risk(
    store: options.Store,
    weights: Annotated[
        Path, typer.Option(metavar="FILE", help="CSV with columns series,weight and perhaps portfolio.")
    ],
    given: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="A series' next log-return, or their average's as in '(market)=-0.1'; may be repeated.",
        ),
    ] = None,
    as_of: Annotated[str | None, typer.Option(metavar="DATE", help="A past close; default the last.")] = None,
    horizon: Annotated[
        int | None, typer.Option(metavar="H", help="Trading days held; default the store's.")
    ] = None,
    draws: Annotated[int | None, typer.Option(metavar="R", help="Sample size; default the store's.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with returns as fractions.")] = False,
    **settings: Any,
) -> None:
    """Value at risk and expected shortfall of portfolios, and what each position adds."""
    from sgdlm.queries.risk import risk as compute

    scenario = _scenario(given or [])
    result = compute(store, weights, given=scenario, horizon=horizon, as_of=as_of, draws=draws, **settings)
    day = str(result["time"].values)[:10]
    if as_json:
        print_json(result, time=day, target_time=_targets(result))
        return
    show(f"From the close of {day}, in % of capital, ± one Monte Carlo error of {result.draws:,} draws")
    if given:
        chance = f"A day this far out has probability {result.given_probability:.2g}"
        show(f"Given {', '.join(given)}. {chance}; the effective sample is {result.ess:,.0f}.")
    # Selecting from a Dataset for each of thousands of portfolios would take longer than their figures do.
    invested = 100 * result["weight"].values.sum(axis=1)
    books = zip(result["portfolio"].values, invested, _totals(result), _positions(result), strict=True)
    headings = list(_position_columns(result).values())
    for name, share, totals, positions in books:
        show("", f"{name}: {share:.1f}% invested")
        print_table(_TOTAL_HEADINGS, totals)
        show("", f"Contributions at {_CONTRIBUTIONS_AT:.1%}, to day {result.sizes['horizon']}")
        print_table(["Series", *headings], positions)


def _scenario(conditions: list[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for condition in conditions:
        name, _, text = (part.strip() for part in condition.rpartition("="))  # A name may hold one: EURUSD=X.
        try:
            value = float(text if name else "")
        except ValueError:
            raise InputError(f"--given {condition}: write a name and a number, as in XOM=-0.08.") from None
        if name in values:
            raise InputError(f"--given {name} is repeated. Keep one.")
        values[name] = value
    return values


def _targets(figures: "xr.Dataset") -> list[Any]:
    """List the days on which the horizons end, for each portfolio if they differ."""
    return figures["target_time"].values.astype("datetime64[D]").astype(str).tolist()


def _totals(result: "xr.Dataset") -> Iterator[list[list[str]]]:
    """Yield each portfolio's rows, one for each horizon and probability."""
    names = ["mean", "sd", "value_at_risk", "expected_shortfall"]
    names += ["value_at_risk_error", "expected_shortfall_error"]
    table = 100 * result[names].to_dataarray().transpose("portfolio", "horizon", "probability", "variable")
    targets = _targets(result) if result["target_time"].ndim > 1 else [_targets(result)] * len(table)
    probabilities = result["probability"].values
    for book, dates in zip(table.values.reshape(len(table), -1, len(names)), targets, strict=True):
        rows, labels = [], product(enumerate(dates, start=1), probabilities)
        for ((days, target), probability), figures in zip(labels, book, strict=True):
            mean, sd, loss, shortfall, loss_error, shortfall_error = (f"{each:.2f}" for each in figures)
            tails = f"{loss} ± {loss_error}", f"{shortfall} ± {shortfall_error}"
            rows.append([str(days), mean, sd, f"{probability:.1%}", *tails, target])
        yield rows


def _position_columns(result: "xr.Dataset") -> dict[str, str]:
    """Give each variable's heading. Without a scenario the mean is next to nothing, and is left out."""
    return {
        "weight": "Weight",
        **({"mean_contribution": "Mean"} if "given" in result.attrs else {}),
        "value_at_risk_contribution": "Value at risk",
        "expected_shortfall_contribution": "Expected shortfall",
    }


def _positions(result: "xr.Dataset") -> Iterator[list[list[str]]]:
    """Yield each portfolio's rows: the positions that add most to its shortfall, and the rest in one."""
    shown = result[list(_position_columns(result))].isel(horizon=-1).sel(probability=_CONTRIBUTIONS_AT)
    names = result["series"].values
    for book in 100 * shown.to_dataarray().transpose("portfolio", "series", "variable").values:
        order = (-abs(book[:, -1])).argsort(kind="stable")
        held = order[book[order, 0] != 0]
        rows = [(names[position], book[position]) for position in held[:_POSITIONS_SHOWN]]
        if len(rest := book[held[_POSITIONS_SHOWN:]]):
            rows.append((f"{len(rest):,} more", rest.sum(axis=0)))
        yield [[name, *(f"{value:.2f}" for value in row)] for name, row in rows]
