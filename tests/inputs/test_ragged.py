"""Properties that hold for any ragged panel, however it is split into nights."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from tests.cases import assert_forecasts_follow_status, factor_returns, settings

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
DAYS = 150
SEEDS = [pytest.param(seed, marks=() if seed in (1, 3) else pytest.mark.slow) for seed in range(15)]


def ragged(rng, series):
    returns = factor_returns(DAYS, series, rng.integers(1000))
    values = returns.values.copy()
    for fault, j in enumerate(rng.permutation(series)[:6], start=rng.integers(6)):
        start = rng.integers(35, 80)
        match fault % 6:
            case 0 if series > 1:
                values[:start, j] = np.nan
            case 1:
                values[start:, j] = np.nan
            case 2:
                values[start : start + rng.integers(8, 50), j] = np.nan
            case 3:
                values[start : start + rng.integers(4, 60), j] = 0
            case 4:
                values[start : start + 50, j] = values[start : start + 50, j - 1]
            case 5:
                values[start : start + 2, j] = 4.6, -4.6
    values[rng.random(values.shape) < 0.02] = np.nan
    values[rng.integers(5, DAYS, 2)] = 0
    values[rng.integers(5, DAYS, 2)] = np.nan
    return pd.DataFrame(values, returns.index, returns.columns)


def model(rng, seed, returns, folder):
    given = {"lags": seed % 3, "horizon": 1 + seed % 2, "recouple": ["analytic", "importance"][seed % 2]}
    if seed % 2:
        table = pd.DataFrame({"x": rng.normal(size=DAYS)}, returns.index.rename("date"))
        given["predictors"] = folder / "predictors.csv"
        table.to_csv(given["predictors"])
    if seed % 5 in (3, 4):
        given["aggregates"] = {"basket": dict.fromkeys(returns.columns[:5], 0.2)}
        given["parents"] = folder / "parents.csv"
        lines = [f"S{j},{parent}" for j in range(6) for parent in ("basket", f"S{(j + 1) % 7}")]
        given["parents"].write_text("\n".join(["series,parent", *lines]))
    return given


def as_delivered(rng, table, folder, prices):
    """Columns shuffled. Prices are rescaled by powers of two, which leaves every bit of their ratios."""
    table = table[rng.permutation(table.columns)]
    if not prices:
        return table
    (table * 2.0 ** rng.integers(-3, 4, table.shape[1])).to_csv(folder / "prices.csv")
    return folder / "prices.csv"


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.every(8)
def test_nights_equal_one_run(preset, seed, tmp_path):
    rng, store = np.random.default_rng([seed, len(preset)]), tmp_path / "store.zarr"
    returns, prices = ragged(rng, [1, 2, 8, 11, 13][seed % 5]), (seed + len(preset) // 2) % 2
    table = 100 * np.exp(returns.fillna(0).cumsum()).where(returns.notna()) if prices else returns
    given = model(rng, seed, returns, tmp_path) | {"preset": preset}
    if preset == "default":
        given["reselect_days"] = 25

    def run(first, last, store):
        source = as_delivered(rng, table[first:last], tmp_path, prices)
        return sgdlm.run(source, store, settings(returns, until=table.index[last - 1].date(), **given)).load()

    whole = run(0, DAYS, None)
    assert_forecasts_follow_status(whole)
    cuts = rng.integers(32, DAYS - 1, 2)
    done = 0
    for last in sorted({*cuts, cuts[0] + 1, DAYS}):
        first = rng.integers(done) if done else 0
        # Rescaled prices must reach back to where a series that resumes left off.
        left_off = table[:done].loc[:, table[done:last].notna().any()].reset_index(drop=True)
        if prices and done:
            first = min(
                [first, *(left_off[name].last_valid_index() for name in left_off.dropna(axis=1, how="all"))]
            )
        night = run(first, last, store)
        xr.testing.assert_equal(night, whole.sel({dim: night[dim] for dim in night.dims}))
        done = last
    xr.testing.assert_equal(night, whole)

    for row in rng.choice(np.flatnonzero(whole["forecast_sd"].notnull().any(["horizon", "series"])), 2):
        day = whole.isel(time=row)
        paths = sgdlm.simulate(store, as_of=day["time"].values)
        stored = day["forecast_quantile"].dropna("series")
        assert paths["series"].values.tolist() == stored["series"].values.tolist()
        quantiles = np.quantile(paths, stored["probability"], axis=0, method="weibull")
        assert_allclose(stored, np.moveaxis(quantiles, 0, -1), rtol=1e-4, atol=1e-6)
