import re

import numpy as np
import pytest
import xarray as xr

import sgdlm
from sgdlm.cli import main
from sgdlm.evaluation.health import check_health
from tests.cases import factor_returns, settings

RETURNS = factor_returns(days=75)
BOOK = {"S0": 0.5, "S1": -0.5}


def named_horizon(call, *args, **given):
    with pytest.raises(sgdlm.InputError, match="run wild") as refusal:
        call(*args, **given)
    return int(re.search(r"longest horizon that holds is (\d+)", str(refusal.value))[1])


@pytest.fixture(scope="module", params=[{"beta": 0.6}, {"evolution": [[1.3]], "delta_phi": 0.9}], ids=str)
def wild(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("wild") / "store.zarr"
    start = RETURNS.index[65].date()
    config = settings(RETURNS, horizon=60, forecast_from=start, portfolios={"book": BOOK}, **request.param)
    with pytest.warns(
        sgdlm.SgdlmWarning, match=f"10 days from {start}.*longest horizon that holds"
    ) as caught:
        sgdlm.run(RETURNS, path, config)
    assert sum("wild" in str(warning.message) for warning in caught) == 1
    return path


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [60, 2000])  # The second overflows.
def test_queries_name_the_longest_horizon_and_then_give_it(wild, horizon):
    longest = named_horizon(sgdlm.simulate, wild, horizon=horizon)
    assert np.isfinite(sgdlm.simulate(wild, horizon=longest)).all()
    assert named_horizon(sgdlm.simulate, wild, horizon=longest + 1) == longest
    held = named_horizon(sgdlm.risk, wild, BOOK, horizon=horizon)
    assert np.isfinite(sgdlm.risk(wild, BOOK, horizon=held)["sd"]).all()
    assert named_horizon(sgdlm.risk, wild, BOOK, horizon=held + 1) == held


def test_the_store_withholds_what_queries_refuse(wild):
    last, longest = xr.open_zarr(wild).isel(time=-1), named_horizon(sgdlm.simulate, wild)
    for name in ("forecast_mean", "forecast_sd", "forecast_quantile"):
        assert np.isfinite(last[name][:longest]).all()
        assert np.isnan(last[name][longest:]).all()
    assert np.isnan(last["holding_value_at_risk"].sel(holding_period=slice(longest + 1, None))).all()
    found = {finding.subject: finding for finding in check_health(wild).findings}
    assert not found["forecasts"].attention
    assert not found["horizons"].attention
    assert f"holds is {longest} of 60" in found["horizons"].text


@pytest.mark.slow
def test_scores_and_the_report_cope(wild, tmp_path):
    assert np.isfinite(sgdlm.evaluate(wild)["coverage"].sel(horizon=1)).all()
    assert main(["evaluate", str(wild)]) == main(["evaluate", str(wild), "--by", "series", "--json"]) == 0
    assert main(["report", str(wild), "--out", str(tmp_path / "report.html")]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("factors", [0, 1])
def test_a_portfolio_that_compounds_wildly_is_refused_but_keeps_its_stored_quantiles(tmp_path, factors):
    returns = RETURNS * [30, 1, 1, 1]
    books = {"calm": {"S1": 1.0}, "short": {"S0": -1.0}}
    given = {"parents": 0, "horizon": 20, "draws": 2000, "priors": "scaled", "factors": factors}
    stored = sgdlm.run(returns, tmp_path / "store", settings(returns, 73, portfolios=books, **given))
    assert np.isfinite(stored["holding_value_at_risk"]).all() and np.isfinite(stored["forecast_sd"]).all()
    longest = named_horizon(sgdlm.risk, tmp_path / "store", books, horizon=60)
    assert (longest >= 20) == bool(factors)
    sgdlm.risk(tmp_path / "store", books, horizon=longest)
