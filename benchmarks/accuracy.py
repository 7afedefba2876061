"""The default preset, what each of its parts adds, and its rivals, on the last 60% of the days."""

import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

import sgdlm
from benchmarks.common import TRAINING_DAYS, WARM_UP_DAYS, Options, load_returns, print_header, print_row
from sgdlm.evaluation.study.baselines import update_baseline

VARIANTS: dict[str, dict[str, Any]] = {
    "Default": {},
    "without factors": {"factors": 0},
    "without parents": {"parents": 0},
    "without heavy tails": {"tail_dof": 0},
    "without common volatility": {"common_volatility": False},
    "with fixed parents": {"reselect_days": 0},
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
