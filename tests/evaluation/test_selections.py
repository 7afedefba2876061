"""`evaluate` on parts of a store."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from tests.cases import factor_returns
from tests.values.panels import run, sales

SETTINGS = {"recouple": "analytic", "draws": 200, "threads": 1, "horizon": 2, "portfolios": {"a": {"S0": 1}}}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    sgdlm.run(factor_returns(120, 4), path := tmp_path_factory.mktemp("selections") / "s", SETTINGS)
    return path


@pytest.fixture(params=["opened", "in memory"])
def store(path, request):
    return (
        xr.open_zarr(path)
        if request.param == "opened"
        else sgdlm.run(factor_returns(120, 4), config=SETTINGS)
    )


@pytest.mark.slow
def test_some_series_have_their_own_scores_and_no_joint_ones(store):
    each = sgdlm.evaluate(store, by="series")
    for chosen in ("S1", ["S2", "S0"]):
        scores = sgdlm.evaluate(store.sel(series=chosen))
        assert_allclose(
            scores["pinball_loss"], each["pinball_loss"].sel(series=np.ravel(chosen)).mean("series")
        )
        assert all(
            scores[name].isnull().all()
            for name in ("log_score", "market_coverage", "min_variance_volatility")
        )
    xr.testing.assert_allclose(sgdlm.evaluate(store.isel(series=[3, 1, 0, 2])), sgdlm.evaluate(store))


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 2])
def test_one_horizon(store, horizon):
    xr.testing.assert_allclose(
        sgdlm.evaluate(store.sel(horizon=horizon))["coverage"],
        sgdlm.evaluate(store)["coverage"].sel(horizon=[horizon]),
    )


@pytest.mark.slow
def test_fridays_meet_thursdays_forecasts(store):
    store, fridays = store.load(), store["time"].dt.weekday.values == 4
    edges = store["forecast_quantile"].sel(horizon=1).shift(time=1)
    inside = (store["observed"] >= edges.sel(probability=0.25)) & (
        store["observed"] <= edges.sel(probability=0.75)
    )
    scored = fridays & (np.arange(len(fridays)) > fridays.argmax())
    scores = sgdlm.evaluate(store.sel(time=fridays))
    assert_allclose(scores["coverage"].sel(horizon=1, level=0.5), inside[scored].mean())
    gains = (store["min_variance_weight"].shift(time=1) * store["observed"]).sum("series")[scored]
    assert_allclose(scores["min_variance_volatility"], gains.std(ddof=1) * np.sqrt(252), rtol=1e-6)
    losses = -store["portfolio_return"] > store["value_at_risk"].sel(probability=0.05).shift(time=1)
    assert scores["exceedances"].sel(probability=0.05) == losses[scored].sum()


def test_a_saved_copy_is_scored_unless_it_lacks_days(path, tmp_path):
    store = xr.open_zarr(path, chunks=None)
    for name, rows in {"later": slice(10, None), "sparse": slice(None, None, 5)}.items():
        store.isel(time=rows).to_zarr(tmp_path / name, consolidated=False)
    xr.testing.assert_allclose(
        sgdlm.evaluate(tmp_path / "later"), sgdlm.evaluate(store.isel(time=slice(10, None)))
    )
    with pytest.raises(sgdlm.InputError, match="days have been left out"):
        sgdlm.evaluate(tmp_path / "sparse")


def test_levels(tmp_path):
    run(sales(64, 3), tmp_path / "s", horizon=2)
    store = xr.open_zarr(tmp_path / "s", chunks=None)
    scores, each = sgdlm.evaluate(store.sel(series="S1", horizon=2)), sgdlm.evaluate(store, by="series")
    assert_allclose(scores["mase"], each["mase"].sel(series="S1", horizon=2))
    assert scores["log_score"].isnull() and each["log_score"].notnull()


@pytest.mark.parametrize("chosen", [{"series": ["S2", "S0"]}, {"horizon": [2]}])
def test_pinball_losses_are_compared_only_for_the_same_series_and_horizon(path, chosen):
    whole = xr.open_zarr(path, chunks=None)
    part = whole.sel(chosen)
    for ours, theirs, expected in ((part, part, 0), (part, whole, np.nan), (whole, part, np.nan)):
        found = sgdlm.evaluate(ours, against=theirs).sel(score="pinball_loss")
        assert_allclose([found["difference"], found["standard_error"]], expected)
