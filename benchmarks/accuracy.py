"""The default preset, what each of its parts adds, and its rivals, on the last 60% of the days."""

import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

import sgdlm
from benchmarks.common import TRAINING_DAYS, WARM_UP_DAYS, Options, load_returns, print_header, print_row
from benchmarks.covariance_rivals import forecast_of, in_place_of
from benchmarks.iterated_ewma import LARGE_UNIVERSE, QUICK_VOLATILITY, Recipe, covariances
from sgdlm.evaluation.study.baselines import update_baseline

VARIANTS: dict[str, dict[str, Any]] = {
    "Default": {},
    "without factors": {"factors": 0},
    "without parents": {"parents": 0},
    "without heavy tails": {"tail_dof": 0},
    "without common volatility": {"common_volatility": False},
    "with fixed parents": {"reselect_days": 0},
}
# As `python -m benchmarks iewma` chooses them, on the days up to 2009.
_IEWMA = Recipe(LARGE_UNIVERSE, rank=10, shrinkage=0.8, each_expert=True, clip=4.2)
_IEWMAS = {
    "cm-iewma": (_IEWMA, False),
    "with heavy tails": (_IEWMA, True),
    "and quicker volatilities": (_IEWMA._replace(pairs=QUICK_VOLATILITY), True),
}


def _print_scores(label: str, forecasts: xr.Dataset | Path) -> None:
    scores = sgdlm.evaluate(forecasts)
    market = 100 * scores["market_coverage"].sel(level=[0.99, 0.95]).values
    print_row(
        label,
        f"{scores['log_score'].item():,.1f}",
        f"{100 * scores['coverage_error'].item():.2f}",
        f"{market[0]:.1f} / {market[1]:.1f}",
        f"{scores['min_variance_volatility'].item():.1%}",
    )


def _print_iewmas(returns: xr.DataArray, store: Path) -> None:
    """Score the combined iterated EWMA on the outcomes of another rival's store."""
    first = TRAINING_DAYS + WARM_UP_DAYS - 1
    rows = xr.load_dataset(store, engine="zarr").sel(time=returns["time"][first:])
    for label, (recipe, heavy_tails) in _IEWMAS.items():
        matrices = covariances(returns.sel(series=rows["series"]).values, first, recipe)
        _print_scores(label, in_place_of(rows, (forecast_of(each, heavy_tails) for each in matrices)))


def main(options: Options) -> None:
    returns = load_returns(options.prices)
    days = returns["time"].values.astype("datetime64[D]").tolist()
    dates = {"train_until": days[TRAINING_DAYS - 1], "forecast_from": days[TRAINING_DAYS + WARM_UP_DAYS - 1]}
    print_header(
        "Model", "Log score", "Coverage error", "Portfolio inside 99% / 95%", "Minimum-variance volatility"
    )
    with tempfile.TemporaryDirectory() as folder:
        for label, changes in VARIANTS.items():
            # The closed form and few draws: over some 800,000 outcomes, more would change little.
            _print_scores(
                label,
                sgdlm.run(returns, None, sgdlm.Config(recouple="analytic", draws=256, **dates, **changes)),
            )
        for rival in ("ewma-t", "garch-dcc", "ewma"):
            update_baseline(rival, returns, Path(folder, rival), sgdlm.Config(**dates))
            _print_scores(rival, Path(folder, rival))
        _print_iewmas(returns, Path(folder, "ewma"))
