"""One night from Python, as a task of any scheduler: python nightly.py PRICES STORE SETTINGS"""

import argparse
import sys

import pandas as pd

import sgdlm


def latest_forecasts(prices: str, store: str, settings: str) -> pd.DataFrame:
    """Bring the store up to date, and give each series' forecast for the next trading day."""
    # Safe to retry: days that the store already has are not done again.
    forecasts = sgdlm.run(prices, store, sgdlm.Config.from_toml(settings))
    latest = forecasts.isel(time=-1).sel(horizon=1)
    table = pd.DataFrame(
        {
            "issued": latest["time"].values,
            "mean": latest["forecast_mean"].to_series(),
            "sd": latest["forecast_sd"].to_series(),
            "quantile_1%": latest["forecast_quantile"].sel(probability=0.01).to_series(),
        }
    )
    return table.dropna()  # Series that are delisted or still warming up have no forecast.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("prices", "store", "settings"):
        parser.add_argument(name)
    try:
        latest_forecasts(**vars(parser.parse_args())).to_csv(sys.stdout)
    except sgdlm.SgdlmError as error:
        # The store is as it was at its last commit. An InputError will recur until the input is mended.
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
