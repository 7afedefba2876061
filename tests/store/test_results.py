import numpy as np
import pytest
import xarray as xr

from sgdlm import InputError
from sgdlm.store.results import write_results

RESULTS = xr.Dataset({"x": ("name", [1.0, np.nan]), "log_likelihood": -np.inf}, {"name": ["a", "é"]})


def test_round_trip_and_refusal(tmp_path):
    path = tmp_path / "new" / "out.zarr"
    write_results(RESULTS, path)
    with pytest.raises(InputError, match="already exists"):
        write_results(RESULTS * 2, path)
    xr.testing.assert_equal(xr.open_zarr(path).load(), RESULTS)
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_leaves_nothing(tmp_path):
    with pytest.raises(TypeError):
        write_results(RESULTS.assign_attrs(bad=object()), tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())
