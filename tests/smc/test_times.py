"""Results are labelled as the observations were, time zone and all."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sgdlm import smc

TIMES = pd.date_range("2024-01-01", periods=12, tz="Asia/Tokyo", name="time")
Y = pd.Series(np.random.default_rng(0).normal(size=12), TIMES)
MODEL = smc.LocalLevel(1, 1)
SHORT = {"draws": 4, "warmup": 0, "chains": 1, "particles": 50}
CALLS = {
    "learning": lambda y: smc.particle_learning(y, particles=50),
    "filter": lambda y: smc.particle_filter(MODEL, y, particles=50),
    "pimh": lambda y: smc.pimh(MODEL, y, **SHORT),
    "refit": lambda y: smc.refit(smc.Filter(MODEL, particles=50), y, paths=True, **SHORT),
}


@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize("y", [Y, xr.DataArray(Y.rename_axis("date"))], ids=["pandas", "xarray"])
@pytest.mark.parametrize("name", CALLS)
def test_the_time_zone_is_kept(name, y):
    expected = TIMES[1:] if name == "refit" else TIMES  # Its first value only starts the level.
    pd.testing.assert_index_equal(CALLS[name](y).indexes["time"], expected)
