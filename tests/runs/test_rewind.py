import numpy as np
import pytest
import xarray as xr

from sgdlm import Config, InputError, run
from sgdlm.cli import main
from sgdlm.evaluation.study.simulated_market import simulate_market
from sgdlm.runs.rewind import rewind_store
from sgdlm.store import writer
from sgdlm.store.root import read_root

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")

RETURNS = np.log(simulate_market(6, 251)).diff("time").to_pandas()
RETURNS.iloc[:195, 5] = np.nan  # Listed in row 145 of the store.
RETURNS.iloc[170:173, 1] = np.nan
DAYS = RETURNS.index.date[50:]
CONFIG = Config(train_until=RETURNS.index.date[49], parents=5, lags=1, draws=100, importance_draws=200)


def load(store):
    return xr.open_zarr(store, chunks=None).load()


@pytest.fixture(scope="module")
def spoilt(tmp_path_factory):
    store, returns = tmp_path_factory.mktemp("rewind") / "spoilt", RETURNS.copy()
    returns.loc[str(DAYS[195])] *= 3
    run(returns, store, CONFIG)
    return store


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 128, 140, 195])
@pytest.mark.every(2)
def test_the_copy_is_the_store_of_that_day_and_carries_on_alike(spoilt, tmp_path, rows):
    copy, undisturbed = tmp_path / "copy", tmp_path / "undisturbed"
    assert main(["rewind", str(spoilt), "--to", str(DAYS[rows - 1]), "--out", str(copy)]) == 0
    run(RETURNS.iloc[: 50 + rows], undisturbed, CONFIG)
    xr.testing.assert_identical(load(copy), load(undisturbed))
    for store in (copy, undisturbed):
        run(RETURNS, store)
    xr.testing.assert_identical(load(copy), load(undisturbed))
    assert read_root(copy).document()["consolidated_metadata"]["metadata"]["state"] == (
        read_root(undisturbed).state_group()
    )


def test_nothing_is_overwritten(spoilt, tmp_path):
    (tmp_path / "notes").write_text("mine")
    for out in (spoilt, spoilt / "inner", tmp_path, tmp_path / "notes"):
        with pytest.raises(InputError, match=r"exists|inside"):
            rewind_store(spoilt, DAYS[5], out)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    assert read_root(spoilt).rows == len(DAYS)


def test_a_failure_after_the_first_slab_leaves_nothing(spoilt, tmp_path, monkeypatch):
    def first_slab_only(store, old, *rest, real=writer._write_commit):
        assert not (tmp_path / "copy").exists()
        if old:
            raise KeyboardInterrupt
        real(store, old, *rest)

    monkeypatch.setattr(writer, "_write_commit", first_slab_only)
    with pytest.raises(KeyboardInterrupt):
        rewind_store(spoilt, DAYS[150], tmp_path / "copy")
    assert not list(tmp_path.iterdir())
