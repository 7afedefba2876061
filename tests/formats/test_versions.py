"""A store that a release wrote must stay usable by every later one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.store.schema import FORMAT_VERSION
from tests.formats.make_store import LATER_DAYS, STORED_DAYS

# As the release that wrote each extended it. Another processor's rounding can change draws, but hardly these.
LATER_LOG_SCORES = {
    "version-1.zip": [27.216, 22.277, 28.306, 30.196, 31.204],
    "version-1-factors.zip": [27.349, 22.504, 28.011, 30.167, 30.544],
    "version-2.zip": [27.193, 22.399, 28.162, 30.273, 30.804],
}


@pytest.fixture(params=LATER_LOG_SCORES)
def archive(request):
    return request.param


@pytest.fixture
def stored(archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(Path(__file__).with_name(archive))
    return xr.open_zarr("store.zarr").load()


def test_it_opens_and_holds_the_returns_of_its_prices(stored, archive):
    returns = np.log(pd.read_csv("prices.csv", index_col=0, parse_dates=True)).diff()
    assert (stored.format_version, stored.sizes["time"]) == (1 + ("-2" in archive), STORED_DAYS)
    has_market = (stored.node.values[stored.parent.values[..., 0]] == "(market)").all()
    assert has_market == (archive == "version-1.zip")
    assert_allclose(stored.observed, returns.loc[stored.time.values], atol=1e-12)
    assert_allclose(sgdlm.evaluate("store.zarr").log_score, stored.log_score[1:].mean())


@pytest.mark.parametrize("row", [-1, 2], ids=["from the last state", "replayed from a checkpoint"])
def test_it_gives_draws_that_agree_with_its_forecasts(stored, row):
    day = stored.isel(time=row)
    paths = sgdlm.simulate("store.zarr", as_of=day.time.values)
    quartiles = day.forecast_quantile.sel(probability=[0.25, 0.75]).transpose("probability", ...)
    assert_allclose(paths.quantile([0.25, 0.75], "draw"), quartiles, atol=0.1 * day.forecast_sd.min().item())


def test_it_is_extended_as_its_release_did(stored, archive):
    extended = sgdlm.run("prices.csv", "store.zarr").load()
    later = extended.isel(time=slice(STORED_DAYS, None))
    xr.testing.assert_equal(extended.isel(time=slice(STORED_DAYS)), stored)
    assert (extended.format_version, later.sizes["time"]) == (FORMAT_VERSION, LATER_DAYS)
    assert_allclose(later.log_score, LATER_LOG_SCORES[archive], atol=0.05)
    assert np.isfinite(later[["pit", "value_at_risk", "portfolio_return"]]).all().to_array().all()


@pytest.mark.parametrize("archive", ["version-2-levels.zip"])
def test_a_store_of_levels_is_queried_and_extended_as_its_release_did(stored):
    sales = pd.read_csv("prices.csv", index_col=0, parse_dates=True)
    assert_allclose(stored.observed, sales.loc[stored.time.values, stored.series.values])
    median = stored.forecast_quantile.isel(time=-1).sel(probability=0.5)
    assert_allclose(sgdlm.simulate("store.zarr").median("draw"), median, rtol=1e-3)
    extended = sgdlm.run("prices.csv", "store.zarr").load()
    xr.testing.assert_equal(extended.isel(time=slice(STORED_DAYS)), stored)
    assert_allclose(
        extended.log_score[STORED_DAYS:], [-26.265, -25.198, -26.203, -24.225, -22.259], atol=0.05
    )
