"""How the archives were made: `python -m tests.formats.make_store MODEL OUT.zip`.

They stand for the stores that users already have. Never replace one: a new format or model gets a new one.
"""

import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import sgdlm
from sgdlm.evaluation.study.simulated_market import simulate_market

TRAINING_DAYS, STORED_DAYS, LATER_DAYS = 50, 6, 5
MODELS = {
    "factors": {
        "factors": 2,
        "sectors": {f"SIM01_00{j}": "first" for j in (1, 2, 3)},
    },  # version-1-factors.zip
    "default": {},  # version-1.zip, when the default was the market parent; version-2.zip and version-3.zip
}


def make(model, archive):
    """Holds the store, and prices that go on beyond its last day."""
    prices = simulate_market(9, 1 + TRAINING_DAYS + STORED_DAYS + LATER_DAYS).to_pandas()
    config = sgdlm.Config(
        train_until=prices.index[TRAINING_DAYS].date(),
        until=prices.index[TRAINING_DAYS + STORED_DAYS].date(),
        parents=2,
        lags=1,
        horizon=2,
        draws=2000,
        portfolios={"pair": {"SIM01_001": 0.6, "SIM01_002": 0.4}},
        device="cpu",
        **MODELS[model],
    )
    write(prices, config, archive)


def make_with_seven_days(archive):
    """version-1-seven-days.zip, by the release that lost the return after each gap. It ends on a Saturday."""
    stocks = simulate_market(9, 100).to_pandas()
    prices = stocks.asfreq("D")
    prices["COIN"] = 100 * np.exp(0.03 * np.random.default_rng(0).normal(size=len(prices)).cumsum())
    saturday = prices.index[prices.index.day_of_week == 5][-3]
    dates = {"train_until": prices.index[90].date(), "until": saturday.date()}
    write(prices, sgdlm.Config(parents=2, draws=500, recouple="analytic", device="cpu", **dates), archive)


def make_of_levels(archive):
    """version-2-levels.zip"""
    sales = pd.read_csv(Path(__file__).parents[2] / "data/sales.csv", index_col=0, parse_dates=True)
    dates = {"train_until": sales.index[-12].date(), "until": sales.index[-1 - LATER_DAYS].date()}
    write(sales, sgdlm.Config(values="levels", horizon=2, parents=2, device="cpu", **dates), archive)


def write(prices, config, archive):
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(archive, "x", zipfile.ZIP_DEFLATED) as out:
        prices.to_csv(Path(folder, "prices.csv"), index_label="date", float_format="%.4f")
        sgdlm.run(Path(folder, "prices.csv"), Path(folder, "store.zarr"), config)
        for path in sorted(Path(folder).rglob("*")):
            out.write(path, path.relative_to(folder))


if __name__ == "__main__":
    name, archive = sys.argv[1:]
    {"seven-days": make_with_seven_days, "levels": make_of_levels}.get(name, partial(make, name))(archive)
