"""Every command goes on working after xarray has written to the store."""

import shutil

import numpy as np
import pytest
import xarray as xr

import sgdlm
from sgdlm.cli import main
from sgdlm.evaluation.study.baselines import update_baseline
from tests.cases import factor_returns, settings

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning", "ignore::sgdlm.SgdlmWarning")

RETURNS = factor_returns(70, 5)
RETURNS.iloc[:55, 4] = np.nan
CONFIG = settings(RETURNS, preset="default", recouple="analytic")


def load(store):
    return xr.open_zarr(store).load()


def rewind(store, rows):
    copy = store.with_name("copy")
    assert main(["rewind", str(store), "--to", str(RETURNS.index[29 + rows].date()), "--out", str(copy)]) == 0
    return copy


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    store = tmp_path_factory.mktemp("users") / "untouched"
    sgdlm.run(RETURNS[:60], store, CONFIG)
    return store


@pytest.fixture(scope="module")
def whole():
    return sgdlm.run(RETURNS, config=CONFIG)


@pytest.fixture
def store(untouched, tmp_path):
    return shutil.copytree(untouched, tmp_path / "store")


@pytest.mark.slow
@pytest.mark.parametrize("consolidated", [None, False])
def test_every_command_works_after_an_append(store, untouched, whole, consolidated):
    sd = xr.open_zarr(store).forecast_sd
    # Names that other stores use, and a coordinate that the scores use.
    mine = xr.Dataset({"yearly_sd": 16 * sd, "value_at_risk": 2 * sd, "predictor_value": sd}, {"level": 3})
    mine.to_zarr(store, mode="a", consolidated=consolidated)
    for forecasts in (store, xr.open_zarr(store, consolidated=False)):
        xr.testing.assert_identical(sgdlm.evaluate(forecasts), sgdlm.evaluate(untouched))
    risks = [sgdlm.risk(each, {"S0": 1.0}, as_of=RETURNS.index[50].date()) for each in (store, untouched)]
    xr.testing.assert_identical(*risks)
    assert main(["status", str(store), "--max-age", "100000"]) == 0
    assert main(["report", str(store), "--out", str(store.with_name("report.html"))]) == 0
    sgdlm.run(RETURNS, store)
    grown = load(store)
    xr.testing.assert_identical(grown.drop_vars([*mine.data_vars, "level"]), whole)
    np.testing.assert_array_equal(grown.yearly_sd[:30], 16 * whole.forecast_sd[:30])
    assert grown.yearly_sd[30:].isnull().all()


@pytest.mark.slow
def test_a_rewound_copy_keeps_additions_only_up_to_its_day(store, whole):
    ds = load(store)
    mine = xr.Dataset({"up": ds.observed > 0, "size": abs(ds.observed), "scalar": 2}, attrs={"owner": "desk"})
    mine.to_zarr(store, mode="a")
    mine.to_zarr(store, mode="a", group="desk")
    copy = rewind(store, 20)
    kept = mine.isel(time=slice(20), series=slice(4))
    xr.testing.assert_equal(load(copy)[list(mine)], kept)
    xr.testing.assert_equal(xr.open_zarr(copy, group="desk").load(), mine)
    sgdlm.run(RETURNS, copy)
    xr.testing.assert_identical(load(copy).drop_vars(list(mine)), whole.assign_attrs(owner="desk"))
    xr.testing.assert_equal(load(copy)[list(mine)], kept.astype(float).reindex_like(whole.observed))


def append_a_day(store):
    last = load(store).isel(time=[-1])
    last.assign_coords(time=RETURNS.index[[60]]).to_zarr(store, append_dim="time")


def rechunk(store):
    observed = load(store).observed.drop_encoding()
    shutil.rmtree(store / "observed")
    observed.to_zarr(store, mode="a")


def overwrite_a_day(store):
    (2 * load(store).observed[-1:]).to_zarr(store, region="auto")


@pytest.mark.slow
@pytest.mark.parametrize(("meddle", "rows"), [(append_a_day, 30), (rechunk, 30), (overwrite_a_day, 29)])
def test_the_rewind_that_a_refusal_advises_is_a_way_out(store, whole, meddle, rows):
    meddle(store)
    with pytest.raises(sgdlm.InputError, match="sgdlm rewind"):
        sgdlm.run(RETURNS, store)
    assert main(["status", str(store), "--max-age", "100000"]) in (2, 3)
    xr.testing.assert_identical(sgdlm.run(RETURNS, rewind(store, rows)).load(), whole)


def test_a_baseline_goes_on_too(tmp_path):
    update_baseline("ewma", RETURNS, tmp_path / "whole", CONFIG)
    update_baseline("ewma", RETURNS[:60], tmp_path / "s", CONFIG)
    load(tmp_path / "s").observed.rename("mine").to_zarr(tmp_path / "s", mode="a")
    update_baseline("ewma", RETURNS, tmp_path / "s", CONFIG)
    xr.testing.assert_identical(load(tmp_path / "s").drop_vars("mine"), load(tmp_path / "whole"))
