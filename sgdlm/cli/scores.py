"""The commands that judge forecasts, `evaluate`, `report` and `study`, and their scores as text."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from sgdlm.cli import options
from sgdlm.cli.console import day_progress, print_json, print_table, show
from sgdlm.config import STUDY_MODELS, Preset, StudyConfig

if TYPE_CHECKING:
    import xarray as xr

_SCALED = {
    "scaled_pinball_loss": "Pinball loss",
    "naive_scaled_pinball_loss": "Naive loss",
    "mase": "MASE",
    "naive_mase": "Naive MASE",
}
_DATES = "events", "train_until", "tune_until", "until", "calendar", "allow_gap"
_MODEL = "parents", "horizon", "importance_draws", "draws", "seed"
# Heading, multiplier and decimals.
_SHOWN = {
    "log_score": ("Log score a day", 1, 2),
    "pinball_loss": ("Pinball loss, bp", 1e4, 3),
    "min_variance_volatility": ("Min-variance volatility, %", 100, 2),
}
_HEADINGS = [heading for heading, _, _ in _SHOWN.values()]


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
        show("", f"Less the scores of {against}, ± one standard error")
        print_table(_HEADINGS, [_score_differences(result)])


def _print_level_scores(scores: "xr.Dataset") -> None:
    show(f"Rows scored: {scores['days'].item():,} ({scores.first_day} to {scores.last_day})")
    show(f"Log score a row: {scores['log_score'].item():,.2f}")
    show("", "Scaled errors, beside those of the seasonal naive forecast; lower is better")
    parts = {str(horizon): scores.sel(horizon=horizon) for horizon in scores["horizon"].values}
    _print_parts(["Rows ahead", *_SCALED.values()], parts, _scaled_cells)
    show("", "Outcomes inside the centred forecast intervals, %")
    rows = [[f"Series, {label} ahead", *_coverage_cells(part)] for label, part in parts.items()]
    for name in scores["portfolio"].values:
        shares = scores["sum_coverage"].sel(portfolio=name).values
        rows += [
            [f"{name}, {label} ahead", *map(_percent, each)]
            for label, each in zip(parts, shares, strict=True)
        ]
    print_table(["Interval", *_coverage_headings(scores)], rows)


def _scaled_cells(scores: "xr.Dataset") -> list[str]:
    return [_figure(scores[name].item()) for name in _SCALED]


def _print_split(scores: "xr.Dataset", dim: str) -> None:
    parts = {str(label): scores.isel(horizon=0).sel({dim: label}) for label in scores[dim].values}
    show(f"Outcomes inside the centred one-step intervals, %, {scores.first_day} to {scores.last_day}")
    _print_parts([dim.capitalize(), *_coverage_headings(scores)], parts, _coverage_cells)
    if "mase" in scores:
        show("")
        _print_parts([dim.capitalize(), *_SCALED.values()], parts, _scaled_cells)
    elif dim == "period":
        show("")
        _print_parts(["Period", *_HEADINGS], parts, _score_cells)


def _print_parts(
    headings: list[str], parts: "dict[str, xr.Dataset]", cells: Callable[..., list[str]]
) -> None:
    print_table(headings, [[label, *cells(part)] for label, part in parts.items()])


def _print_backtest(scores: "xr.Dataset") -> None:
    names = ["backtest_days", "exceedances", "kupiec_p", "independence_p", "christoffersen_p"]
    table = scores[names].to_dataframe(["portfolio", "probability"])[names]
    rows = [
        [name, f"{level:.1%}", f"{hits}/{days}", *map(_figure, tests)]
        for (name, level), days, hits, *tests in table.itertuples()
    ]
    show("", "Losses beyond the value at risk, and p-values; a small one rejects the forecasts")
    print_table(["Portfolio", "Probability", "Days", "Kupiec", "Independence", "Christoffersen"], rows)


def _print_holding_backtest(scores: "xr.Dataset") -> None:
    market = scores.drop_dims("portfolio", errors="ignore").expand_dims(portfolio=["Market"])
    rows = []
    for prefix, books in (("holding", scores), ("market_holding", market)):
        if f"{prefix}_p" not in books:
            continue
        columns = [f"{prefix}_{score}" for score in ("origins", "exceedances", "exceedance_share", "p")]
        table = books[columns].to_dataframe(["portfolio", "holding_period", "probability"])[columns]
        for (name, period, level), origins, hits, share, p in table.itertuples():
            counts = [f"{hits}/{origins}", _percent(share), _figure(p)]
            rows.append([name, str(period), f"{level:.1%}", *counts])
    show("", "Losses beyond the value at risk when bought and held; the market has equal weights")
    print_table(["Portfolio", "Days held", "Probability", "Origins", "Share, %", "p-value"], rows)
    show("The periods overlap, so exceedances come in runs. The p-value allows for that.")


def _print_lacking_periods(scores: "xr.Dataset") -> None:
    from sgdlm.forecasts.probabilities import HOLDING_PERIODS

    kept = scores["holding_period"].values if "holding_period" in scores.coords else ()
    if lacking := [str(period) for period in HOLDING_PERIODS if period not in kept]:
        show(
            "",
            f"To score the portfolios over {', '.join(lacking)} days too, "
            f"run the same input into a new store with --horizon {lacking[-1]}.",
        )


def report(
    store: Annotated[Path, typer.Argument(metavar="STORE", help="A store, or the folder of a study.")],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")] = Path("report.html"),
    historical: Annotated[
        bool, typer.Option("--historical", help="Do not warn that the store is out of date.")
    ] = False,
) -> None:
    """Write one self-contained HTML page about a store or a study."""
    from sgdlm.report import write_report

    write_report(store, out, historical=historical)
    show(f"The report is in {out}; open it in a browser.")


@options.setting_flags(*options.READING, *_DATES, *_MODEL, *options.HARDWARE)
def study(
    source: options.Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the stores and the report.")],
    config_file: options.ConfigFile = None,
    models: Annotated[
        str | None, typer.Option(metavar="A,B", help=f"Run only some of {', '.join(STUDY_MODELS)}.")
    ] = None,
    preset: Annotated[Preset | None, typer.Option(help="The model to study. Default: paper.")] = None,
    **settings: Any,
) -> None:
    """Run the paper's evaluation: choose parents, tune, and compare the models on the remaining days."""
    config = options.build_config(config_file, settings | {"models": models, "preset": preset}, StudyConfig)

    from sgdlm.evaluation.study.paper import run_study
    from sgdlm.report import write_report

    _print_study(out, run_study(source, out, config, day_progress))
    write_report(out, out / "report.html")
    show("", f"Report: {out / 'report.html'}")


def _print_study(folder: Path, manifest: dict[str, Any]) -> None:
    from sgdlm.evaluation import comparison, scores

    stores = {name: folder / model["store"] for name, model in manifest["models"].items()}
    pooled = {name: scores.evaluate(store).isel(horizon=0) for name, store in stores.items()}
    reference = next(iter(stores))
    first = pooled[reference]
    show(f"Days scored: {first['days'].item():,} ({first.first_day} to {first.last_day})")
    show("", "Outcomes inside the centred one-step intervals, %")
    _print_parts(["Model", *_coverage_headings(first)], pooled, _coverage_cells)
    show("", "Scores")
    headings = ["Model", *_HEADINGS]
    _print_parts(headings, pooled, _score_cells)
    if others := list(stores)[1:]:
        compared = comparison.compare(stores, reference=reference)
        show("", f"Less the scores of {reference}, ± one standard error")
        _print_parts(headings, {name: compared.sel(model=name) for name in others}, _score_differences)


def print_scores(scores: "xr.Dataset") -> None:
    show(f"Days scored: {scores['days'].item():,} ({scores.first_day} to {scores.last_day})")
    show(f"Log score a day: {scores['log_score'].item():,.2f}")
    show(f"Minimum-variance volatility, % a year: {_percent(scores['min_variance_volatility'].item())}")
    show("", "Outcomes inside the centred forecast intervals, %")
    rows = [[f"Series, day {h}", *_coverage_cells(scores.sel(horizon=h))] for h in scores["horizon"].values]
    market = ["Market, day 1", *map(_percent, scores["market_coverage"].values)]
    print_table(["Interval", *_coverage_headings(scores)], [*rows, market])


def _coverage_headings(scores: "xr.Dataset") -> list[str]:
    return [*(f"{level:.0%}" for level in scores["level"].values), "Mean gap"]


def _coverage_cells(scores: "xr.Dataset") -> list[str]:
    return [*map(_percent, scores["coverage"].values), _percent(scores["coverage_error"].item())]


def _score_cells(scores: "xr.Dataset") -> list[str]:
    return [_formatted(name, scores[name].item()) for name in _SHOWN]


def _score_differences(comparison: "xr.Dataset") -> list[str]:
    difference, error = comparison["difference"].to_series(), comparison["standard_error"].to_series()
    return [f"{_formatted(name, difference[name], '+')} ± {_formatted(name, error[name])}" for name in _SHOWN]


def _formatted(score: str, value: float, sign: str = "") -> str:
    _, multiplier, decimals = _SHOWN[score]
    return _figure(multiplier * value, f"{sign},.{decimals}f")


def _percent(share: float) -> str:
    return _figure(100 * share, ".1f")


def _figure(value: float, form: str = ".3f") -> str:
    return "n/a" if math.isnan(value) else format(value, form)
