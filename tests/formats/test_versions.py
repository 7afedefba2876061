"""A store that a release wrote must stay usable by every later one."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.evaluation.health import check_health
from sgdlm.runs.rewind import rewind_store
from sgdlm.store.schema import FORMAT_VERSION, leading
from tests.formats.make_store import STORED_DAYS
from tests.store.test_store import files

ARCHIVES = sorted(path.name for path in Path(__file__).parent.glob("*.zip"))
# As the release that wrote each extended it. Another processor's rounding can change draws, but hardly these.
LATER_LOG_SCORES = {
    "version-1-factors.zip": [27.349, 22.504, 28.011, 30.167, 30.544],
    "version-2.zip": [27.193, 22.399, 28.162, 30.273, 30.804],
    "version-2-levels.zip": [-26.265, -25.198, -26.203, -24.225, -22.259],
    "version-3.zip": [27.325, 22.671, 28.008, 30.031, 30.464],
}
# These take the present model from their next row, which on so ordinary a market scores nearly alike.
WITH_AN_EARLIER_MODEL = {"version-1-factors.zip", "version-2.zip"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unpack(archive):
    shutil.unpack_archive(Path(__file__).with_name(archive))
    return load()


def load(store="store.zarr"):
    return xr.open_zarr(store, chunks=None).load()


def assert_kept(now, before):
    """Check that every value of `before` is where it was, in the same type."""
    for name, variable in before.variables.items():
        kept = now[name].variable[leading(variable.shape)]
        assert kept.equals(variable) and (kept.dtype == variable.dtype or variable.dtype.kind in "OT"), name


@pytest.mark.filterwarnings("ignore:.*earlier model:sgdlm.SgdlmWarning")
@pytest.mark.parametrize("archive", ARCHIVES)
def test_it_is_read_whole_without_a_write(archive):
    stored, before = unpack(archive), files(Path("store.zarr"))
    assert not any(each.attention for each in check_health("store.zarr").findings if each.subject == "state")
    assert sgdlm.evaluate("store.zarr").log_score == sgdlm.evaluate(stored).log_score
    xr.testing.assert_identical(sgdlm.simulate(stored), sgdlm.simulate("store.zarr"))
    rewind_store("store.zarr", stored.time.values[-2], "copy.zarr")
    assert load("copy.zarr").format_version == FORMAT_VERSION
    assert_kept(load("copy.zarr"), stored.isel(time=slice(-1)))
    assert files(Path("store.zarr")) == before


@pytest.mark.parametrize("archive", LATER_LOG_SCORES)
def test_it_gives_draws_that_agree_with_its_forecasts(archive):
    stored = unpack(archive)
    for row in (-1, 2):  # from the last state, and replayed from a checkpoint
        day = stored.isel(time=row)
        drawn = sgdlm.simulate("store.zarr", as_of=day.time.values).quantile([0.25, 0.75], "draw")
        quartiles = day.forecast_quantile.sel(probability=[0.25, 0.75]).transpose("probability", ...)
        tolerance = 0.2 if row > 0 and archive in WITH_AN_EARLIER_MODEL else 0.1  # A replay is of today's.
        assert (abs(drawn.values - quartiles) < tolerance * day.forecast_sd).all()


@pytest.mark.parametrize("archive", LATER_LOG_SCORES)
def test_it_is_extended_as_its_release_did_and_ends_like_a_new_store(archive):
    stored = unpack(archive)
    extended = sgdlm.run("prices.csv", "store.zarr").load()
    assert_kept(load(), stored)
    tolerance = 0.15 if archive in WITH_AN_EARLIER_MODEL else 0.05
    assert_allclose(extended.log_score[STORED_DAYS:], LATER_LOG_SCORES[archive], atol=tolerance)
    new = sgdlm.run("prices.csv", None, json.loads(extended.settings))
    assert (extended.attrs.keys(), extended.settings) == (new.attrs.keys(), new.settings)
    xr.testing.assert_equal(*(each.isel(time=-1).notnull() for each in (extended, new)))
    # A Dataset that xarray opened before the upgrade still finds its store.
    xr.testing.assert_identical(
        sgdlm.simulate(stored), sgdlm.simulate(extended, as_of=stored.time.values[-1])
    )
