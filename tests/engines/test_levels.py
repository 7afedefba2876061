"""A store of levels on each engine."""

import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.values.panels import run, sales

pytestmark = pytest.mark.slow

VALUES = sales(68, 4).assign(S3=lambda table: table["S3"] - 400, S2=lambda table: (table["S2"] - 230).clip(0))
GIVEN = {"horizon": 3, "draws": 700, "portfolios": {"gap": {"S1": 1, "S0": -2}}}


def test_cuda_gives_the_cpus_forecasts(cuda_engine):
    found, expected = run(VALUES, device="cuda", **GIVEN), run(VALUES, **GIVEN)
    assert not found["forecast_mean"].equals(expected["forecast_mean"])
    for name in ("forecast_mean", "forecast_sd", "forecast_quantile", "sum_sd", "sum_quantile"):
        assert_allclose(found[name], expected[name], rtol=1e-3, atol=0.02)
    assert_allclose(found["pit"], expected["pit"], atol=0.003)


def test_a_cluster_changes_no_bit_in_a_backfill_or_a_night(tmp_path):
    for rows in (67, 68):
        found = run(VALUES[:rows], tmp_path / "s", workers=2, **GIVEN)
    xr.testing.assert_equal(found, run(VALUES, **GIVEN))
