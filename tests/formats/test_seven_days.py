"""A released store that lost its Mondays keeps its rows, and is corrected from its next day on."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.inputs.status import Status
from sgdlm.runs.rewind import rewind_store
from tests.formats.test_versions import assert_kept

pytestmark = pytest.mark.filterwarnings("ignore:.*(refitted|earlier model):sgdlm.SgdlmWarning")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(Path(__file__).with_name("version-1-seven-days.zip"))
    return xr.open_zarr("store.zarr").load()


def test_its_next_monday_runs_from_friday(stored):
    stocks, rows = stored.series.values[stored.series != "COIN"], stored.sizes["time"]
    assert stored.time.dt.dayofweek[-1] == 5
    assert stored.observed.sel(series=stocks, time=stored.time.dt.dayofweek == 0).isnull().all()
    extended = sgdlm.run("prices.csv", "store.zarr").load()
    assert_kept(extended, stored)
    assert extended.status.flag_meanings.endswith("spans_gap closed break")
    later = extended.isel(time=slice(rows, None)).sel(series=stocks)
    returns = np.log(pd.read_csv("prices.csv", index_col=0, parse_dates=True)[stocks].dropna()).diff()
    assert_allclose(later.observed, returns.reindex(later.time.values), atol=1e-12)
    assert (later.status == Status.CLOSED * (later.time.dt.dayofweek > 4)).all()
    assert (later.forecast_sd[0] > 0).all()


@pytest.mark.slow
def test_its_new_rows_replay_as_they_were_made(stored):
    extended = sgdlm.run("prices.csv", "store.zarr").load()
    later = extended.time > stored.time[-1]
    for row in np.flatnonzero(later & extended.time.dt.dayofweek.isin([2, 4, 5])):
        day = extended.isel(time=row, horizon=0)
        paths = sgdlm.simulate("store.zarr", as_of=day.time.values).isel(horizon=0)
        assert_allclose(paths.median("draw"), day.forecast_quantile.sel(probability=0.5), atol=1e-5)

    def redone_after(rows):
        rewind_store("store.zarr", extended.time.values[rows - 1], f"{rows}.zarr")
        return sgdlm.run("prices.csv", f"{rows}.zarr").load()

    for rows in (stored.sizes["time"], extended.sizes["time"] - 2):
        xr.testing.assert_equal(redone_after(rows), extended)


def test_no_tail_takes_the_lost_mondays_for_a_correction(stored):
    prices = pd.read_csv("prices.csv", index_col=0, parse_dates=True)[: stored.time.values[-1]]
    for rows in range(2, 12):
        assert_kept(sgdlm.run(prices[-rows:], "store.zarr", {"values": "prices"}).load(), stored)
    assert sgdlm.revisions("store.zarr").empty
