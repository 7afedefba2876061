"""Gaps, listings and bad prices, against the same market without them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.inputs.status import Status
from tests.cases import assert_forecasts_follow_status, factor_returns, flagged, settings

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
both_presets = pytest.mark.parametrize("preset", ["default", "paper"])


def run(returns, preset="default", **given):
    return sgdlm.run(returns, config=settings(returns, 60, preset, **{"recouple": "analytic"} | given))


def parents_of(result, day, child):
    nodes = result["parent"].sel(time=day, series=child).values
    return set(result["node"].values[nodes[nodes >= 0]])


def days_with(result, flag, name, returns):
    return np.flatnonzero(flagged(result, flag)[name].reindex(returns.index, fill_value=False)).tolist()


def width(result):
    bounds = result["forecast_quantile"].sel(horizon=1)
    return (bounds.sel(probability=0.9) - bounds.sel(probability=0.1)).to_pandas()


@both_presets
def test_a_missing_price_is_spanned_by_the_next_return(preset, tmp_path):
    prices = np.exp(factor_returns().cumsum())
    prices.iloc[70, 1] = np.nan
    prices.to_csv(tmp_path / "prices.csv")
    result = sgdlm.run(tmp_path / "prices.csv", config=settings(prices, 60, preset))
    assert days_with(result, Status.MISSING, "S1", prices) == [70]
    assert days_with(result, Status.SPANS_GAP, "S1", prices) == [71]
    gap = result.sel(time=prices.index[69:72], series="S1")
    assert gap["observed_count"].values.tolist() == [4, 3, 4]
    assert np.isnan([gap["observed"][1], gap["pit"][1]]).all()
    assert gap["observed"][2] == pytest.approx(np.log(prices.iloc[71, 1] / prices.iloc[69, 1]))
    assert (gap["coefficient"][1] != gap["coefficient"][2]).any()
    assert_forecasts_follow_status(result)


@pytest.mark.slow
@both_presets
def test_a_series_lists_delists_and_returns_years_later(preset):
    returns = factor_returns(720, 5)
    days = returns.index
    returns.iloc[:70, 4] = returns.iloc[130:660, 0] = np.nan
    result = run(returns, preset, parents={"S1": ["S0", "S2"], "S0": ["S1"]}, draws=100)
    assert_forecasts_follow_status(result)
    assert days_with(result, Status.NOT_LISTED, "S4", returns) == [*range(60, 70)]
    assert days_with(result, Status.WARMING_UP, "S4", returns) == [*range(70, 109)]
    assert parents_of(result, days[110], "S4")
    assert days_with(result, Status.DELISTED, "S0", returns) == [*range(139, 660)]
    assert days_with(result, Status.WARMING_UP, "S0", returns) == [*range(660, 699)]
    before, during, after = (parents_of(result, days[day], "S1") for day in (129, 140, 719))
    assert "S0" in (before & after) - during
    assert len(during) == len(before)


def test_no_forecast_is_made_between_the_last_delisting_and_the_next_listing():
    returns = factor_returns(130, 2)
    returns.iloc[75:, 0] = returns.iloc[:70, 1] = np.nan
    result = run(returns)
    assert_forecasts_follow_status(result)
    assert np.isnan(result["forecast_sd"].sel(time=returns.index[90])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "flag", "report"),
    [
        ("peg", Status.STALE, "stale prices.*S1"),
        ("duplicate", Status.DUPLICATE, "duplicate another.*S1"),
        ("holiday", Status.STALE, "no price changed"),
        ("bad print", Status.JUMP, "jumps.*S1"),
        ("split", Status.JUMP, "jumps.*S1"),
    ],
)
@both_presets
def test_a_fault_is_reported_and_does_no_lasting_damage(preset, fault, flag, report):
    returns = factor_returns(230, 6)
    given = {"forecast_from": returns.index[200].date(), "draws": 4000}
    clean = run(returns, preset, **given)
    cells, values = {
        "peg": (np.s_[100:160, 1], 0),
        "duplicate": (np.s_[100:160, 1], returns.values[100:160, 0]),
        "holiday": (np.s_[150:158], 0),
        "bad print": (np.s_[170:172, 1], [9, -9]),
        "split": (np.s_[170, 1], -2.3),
    }[fault]
    returns.iloc[cells] = values
    with pytest.warns(sgdlm.SgdlmWarning, match=report):
        result = run(returns, preset, **given)
    assert flagged(result, flag)["S1"].any()
    assert np.isfinite(result["log_score"]).all()
    assert_allclose((width(result) / width(clean))[-30:].drop(columns="S1").mean(skipna=False), 1, atol=0.15)
    assert abs((result["log_score"] - clean["log_score"])[-30:].mean()) < 0.5


def ragged_returns():
    returns = factor_returns(130, 6)
    returns.iloc[:65, 5] = returns.iloc[90:, 0] = returns.iloc[70:72, 2] = np.nan
    returns.iloc[80:100, 3], returns.iloc[110, 4] = 0, 3
    return returns


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["correlation", "regression"])
@pytest.mark.parametrize("scale", [1e-4, 100, [1, 1e-3, 50, 0.1, 7, 1e3]], ids=str)
def test_units_do_not_matter(scale, rule):
    returns = ragged_returns()
    plain, scaled = (run(table, lags=1, parent_rule=rule, draws=1000) for table in (returns, returns * scale))
    xr.testing.assert_equal(plain[["status", "parent"]], scaled[["status", "parent"]])
    assert_allclose(width(scaled) / scale, width(plain), rtol=0.01)
    assert_allclose(scaled["pit"], plain["pit"], atol=0.011)


@pytest.mark.slow
@both_presets
def test_column_order_does_not_matter(preset):
    returns = ragged_returns().assign(A=lambda table: table["S1"])
    xr.testing.assert_equal(run(returns, preset), run(returns.iloc[:, ::-1], preset))
