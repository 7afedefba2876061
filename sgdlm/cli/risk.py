"""`sgdlm risk`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import print_json, print_table
from sgdlm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_POSITIONS_SHOWN = 10
_CONTRIBUTIONS_AT = 0.025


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
    horizon: Annotated[int | None, typer.Option(metavar="H", help="Days held; default the store's.")] = None,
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
    print(f"From the close of {day}, in % of capital, ± one Monte Carlo error of {result.draws:,} draws")
    if given:
        chance = f"A day this far out has probability {result.given_probability:.2g}"
        print(f"Given {', '.join(given)}. {chance}; the effective sample is {result.ess:,.0f}.")
    for name in result["portfolio"].values:
        figures = result.sel(portfolio=name)
        print(f"\n{name}: {100 * figures['weight'].values.sum():.1f}% invested")
        _print_totals(figures)
        _print_positions(figures.isel(horizon=-1).sel(probability=_CONTRIBUTIONS_AT))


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


def _targets(figures: "xr.Dataset") -> list[str]:
    return [str(time)[:10] for time in figures["target_time"].values]


def _print_totals(figures: "xr.Dataset") -> None:
    table = 100 * figures.drop_dims(["series", "cumulative"]).to_dataframe(["horizon", "probability"]).drop(
        columns=["time", "target_time", "portfolio"]
    )
    targets = _targets(figures)
    rows = [
        [
            str(days),
            f"{row['mean']:.2f}",
            f"{row['sd']:.2f}",
            f"{probability:.1%}",
            *(f"{row[n]:.2f} ± {row[n + '_error']:.2f}" for n in ("value_at_risk", "expected_shortfall")),
            targets[days - 1],
        ]
        for (days, probability), row in table.iterrows()
    ]
    print_table(["Days", "Mean", "SD", "Probability", "Value at risk", "Expected shortfall", "Until"], rows)


def _print_positions(figures: "xr.Dataset") -> None:
    columns = ["weight", "mean_contribution", "value_at_risk_contribution", "expected_shortfall_contribution"]
    headings = ["Weight", "Mean", "Value at risk", "Expected shortfall"]
    if "given" not in figures.attrs:  # The mean is then next to nothing.
        del columns[1], headings[1]
    table = 100 * figures[columns].to_dataframe()[columns].query("weight != 0")
    table = table.sort_values(columns[-1], key=abs, ascending=False)
    rows = list(table[:_POSITIONS_SHOWN].iterrows())
    if len(rest := table[_POSITIONS_SHOWN:]):
        rows.append((f"{len(rest):,} more", rest.sum()))
    print(f"\nContributions at {_CONTRIBUTIONS_AT:.1%}, to day {figures['horizon'].item()}")
    print_table(["Series", *headings], [[name, *(f"{value:.2f}" for value in row)] for name, row in rows])
