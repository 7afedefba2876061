import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.cli import main
from sgdlm.runs.rewind import rewind_store
from tests.cases import factor_returns, settings

BOOKS = {"long": {"B": 0.4, "A": 0.6}, "hedged": {"A": 1.0, "B": -1.0}}
RETURNS = factor_returns(days=130).set_axis(list("ABCD"), axis=1)
CONFIG = settings(RETURNS, training=60, parents=1, portfolios=BOOKS, horizon=20, draws=500)
KEPT = ["holding_value_at_risk", "holding_return", "market_holding_value_at_risk", "market_holding_return"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("holding") / "store.zarr"
    for days in (61, 62, 70, 100, 101, 130):
        sgdlm.run(RETURNS[:days], path, CONFIG)
    return path


@pytest.mark.slow
def test_night_by_night_and_rewound_equal_at_once(store, tmp_path):
    whole = sgdlm.run(RETURNS, config=CONFIG)[KEPT]
    xr.testing.assert_equal(xr.open_zarr(store)[KEPT], whole)
    rewind_store(store, RETURNS.index[90], tmp_path / "copy")
    xr.testing.assert_equal(sgdlm.run(RETURNS, tmp_path / "copy")[KEPT], whole)


def test_the_value_at_risk_is_that_of_risk(store):
    day = RETURNS.index[100]
    stored = xr.open_zarr(store).sel(time=day, probability=[0.01, 0.025, 0.05])
    asked = sgdlm.risk(store, BOOKS | {"market": dict.fromkeys("ABCD", 0.25)}, as_of=day)["value_at_risk"]
    asked = asked.sel(horizon=[5, 10, 20])
    assert_allclose(stored["holding_value_at_risk"], asked.sel(portfolio=["hedged", "long"]), rtol=1e-12)
    assert_allclose(stored["market_holding_value_at_risk"], asked.sel(portfolio="market"), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("period", [5, 10, 20])
@pytest.mark.parametrize(
    ("prefix", "weights"), [("holding", [0.6, 0.4, 0, 0]), ("market_holding", [0.25] * 4)]
)
def test_the_backtest_against_prices(store, period, prefix, weights):
    chosen = {"portfolio": "long", "holding_period": period, "probability": 0.05}
    stored, prices = xr.open_zarr(store).sel(chosen).load(), np.exp(RETURNS.cumsum())[60:]
    gains = (prices / prices.shift(period) - 1) @ weights
    assert_allclose(stored[f"{prefix}_return"], gains, atol=1e-12)
    # Tighter limits, so that there are exceedances to count.
    tight = xr.open_zarr(store).load()
    tight[f"{prefix}_value_at_risk"] *= 0.1
    hits = -gains > 0.1 * stored[f"{prefix}_value_at_risk"].to_series().shift(period)
    for first in (0, 30):
        scores = sgdlm.evaluate(tight, start=prices.index[first].date()).sel(chosen)
        assert scores[f"{prefix}_origins"] == 70 - max(period, first)
        assert scores[f"{prefix}_exceedances"] == hits[first:].sum()
        assert scores[f"{prefix}_exceedance_share"] == hits[max(period, first) :].mean()
    assert hits.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_gaps_add_nothing_and_holdings_without_a_forecast_are_cash(tmp_path):
    returns = RETURNS.copy()
    returns.iloc[72, 0] = returns.iloc[:66, 3] = returns.iloc[80:87, 2] = np.nan
    books = {"gappy": {"A": 0.5, "D": 0.5}, "halted": {"C": 1.0}, "late": {"D": 1.0}}
    config = settings(returns, training=60, parents=1, portfolios=books, horizon=5)
    sgdlm.run(returns[:73], tmp_path / "store", config)
    stored = sgdlm.run(returns, tmp_path / "store")
    xr.testing.assert_equal(stored[KEPT], sgdlm.run(returns, config=config)[KEPT])
    gains = stored["holding_return"].sel(holding_period=5).to_pandas()
    growth = np.expm1(returns[70:75].sum())
    assert gains["gappy"][returns.index[74]] == pytest.approx(0.5 * growth["A"])
    assert stored["market_holding_return"].sel(time=returns.index[74]) == pytest.approx(growth[:3].mean())
    assert np.isnan([gains["late"][returns.index[74]], gains["halted"][returns.index[85]]]).all()
    assert sgdlm.evaluate(stored)["holding_origins"].sel(portfolio="halted").max() == 65 - 3


def test_the_command_prints_the_scores(store, capsys):
    assert main(["evaluate", str(store), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["market_holding_origins"] == [[65] * 3, [60] * 3, [50] * 3]
    assert main(["evaluate", str(store), "--by", "month"]) == 0
    out = capsys.readouterr().out
    assert "Days held" in out
    assert "/50" in out
    assert "new store" not in out


def test_a_short_horizon_keeps_the_periods_that_it_reaches(tmp_path, capsys):
    assert not set(KEPT) & set(sgdlm.run(RETURNS[:35], config=settings(RETURNS, horizon=4)))
    stored = sgdlm.run(RETURNS[:64], tmp_path / "s", settings(RETURNS, 60, portfolios=BOOKS, horizon=12))
    assert stored["holding_period"].values.tolist() == [5, 10]
    assert main(["evaluate", str(tmp_path / "s")]) == 0
    assert "over 20 days too" in capsys.readouterr().out
