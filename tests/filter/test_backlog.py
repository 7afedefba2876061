"""Halts, outages and thin trading: a price catches up when it trades, and its risk says so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sgdlm
from sgdlm.model.missing import one_factor
from tests.cases import frame, run_analytic, run_on_prices

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")

SD = 0.01  # of the market, and of each series' own moves


def market(days=300, series=16, seed=0):
    moves = np.random.default_rng(seed).standard_t(5, (days, 1 + series)) * SD * 0.6**0.5
    return frame(moves[:, :1] + moves[:, 1:])


def last_days(returns, days, series):
    flags = pd.DataFrame(False, returns.index, returns.columns)
    flags.iloc[-days:, :series] = True
    return flags


def last_close(store):
    return store.isel(time=-1, horizon=0)


def test_one_factor_recovers_the_loadings_that_made_a_covariance():
    loadings, own = np.array([1.0, -2.0, 30.0, 1.0, 0.5]), np.array([1.0, 2.0, 30.0, 1.0, 0.5])
    variance, found = one_factor(np.column_stack([loadings, np.diag(own)]))
    assert_allclose(
        np.outer(found, found) + np.diag(variance), np.outer(loadings, loadings) + np.diag(own**2), rtol=0.02
    )
    assert_allclose(one_factor(np.diag(own))[1], 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["blank", "still"])
def test_a_halted_series_has_its_own_moves_to_catch_up(kind):
    returns = market()
    given = {"forecast_from": returns.index[-1].date(), "draws": 8000}
    halted, whole = (
        last_close(run_on_prices(returns, **each | given)) for each in ({kind: last_days(returns, 8, 1)}, {})
    )
    added = (halted.forecast_sd**2 - whole.forecast_sd**2).sel(series="S0") / SD**2
    assert 0.6 * 8 < added < 1.5 * 8
    assert_allclose(
        halted.forecast_sd.drop_sel(series="S0"), whole.forecast_sd.drop_sel(series="S0"), rtol=0.1
    )


@pytest.mark.slow
def test_a_halt_counts_from_its_first_unchanged_price():
    returns = market()
    returns.iloc[-8:-6] -= 0.04
    given = {"forecast_from": returns.index[-1].date(), "draws": 8000}
    still, blank = (
        last_close(run_on_prices(returns, **{kind: last_days(returns, 8, 1)} | given)).forecast_mean.sel(
            series="S0"
        )
        for kind in ("still", "blank")
    )
    assert blank < -0.04 and abs(still - blank) < 0.02


@pytest.mark.slow
def test_a_price_that_has_stood_still_for_a_quarter_is_taken_for_pegged_with_a_warning():
    returns = market(340)
    store = run_on_prices(returns, still=last_days(returns, 70, 1), forecast_from=returns.index[-1].date())
    with pytest.warns(sgdlm.SgdlmWarning, match="S0 stood still for over 63 days.*leave out all"):
        assert sgdlm.risk(store, {"S0": 1}).sd < 3 * SD


@pytest.mark.slow
@pytest.mark.parametrize("move", [-0.08, 0.08])
def test_an_expected_loss_counts_as_risk_and_an_expected_gain_is_no_cushion(move):
    returns = market()
    returns.iloc[-4:] += move / 4 - returns.iloc[-4:].mean(axis=1).mean()
    given = {"forecast_from": returns.index[-1].date(), "draws": 8000, "portfolios": {"book": {"S0": 1}}}
    store, whole = (run_on_prices(returns, blank, **given) for blank in (last_days(returns, 4, 1), None))
    assert_allclose(last_close(store).forecast_mean.sel(series="S0"), move, rtol=0.3)
    stored, usual = (last_close(each).value_at_risk.sel(probability=0.01).item() for each in (store, whole))
    assert usual + 0.7 * max(-move, 0) < stored < 1.8 * usual + 1.3 * max(-move, 0)
    asked = sgdlm.risk(store, {"S0": 1}).sel(probability=0.01)
    assert_allclose(asked.value_at_risk, stored, rtol=1e-4)
    assert_allclose(asked.value_at_risk_contribution.sum(), stored, rtol=1e-4)


@pytest.mark.slow
def test_a_gap_in_an_input_of_returns_leaves_nothing_to_catch_up():
    returns = market()
    given = {"training": 250, "forecast_from": returns.index[-1].date(), "draws": 4000}
    holed, whole = (run_analytic(each, **given) for each in (returns.mask(last_days(returns, 5, 1)), returns))
    assert_allclose(last_close(holed).forecast_sd, last_close(whole).forecast_sd, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.2, 0.6])
def test_thin_series_are_calibrated(share):
    returns = market(700)
    still = last_days(returns, 700, 5) & (np.random.default_rng(1).random(returns.shape) > share)
    store = run_on_prices(returns, still=still, draws=500, horizon=5)
    thin = store.sel(series=returns.columns[:5])
    assert store.forecast_sd.isel(horizon=-1).notnull().all()
    assert stats.kstest(thin.pit.values[1:].ravel(), "uniform").statistic < 0.04
    low = thin.forecast_quantile.sel(horizon=1, probability=0.025).shift(time=1)
    assert 0.015 < (thin.observed < low).mean() < 0.035


@pytest.mark.slow
def test_a_scenario_is_met_exactly_by_halted_and_thin_series():
    returns = market()
    still = last_days(returns, 300, 3) & (np.random.default_rng(1).random(returns.shape) > 0.3)
    store = run_on_prices(returns, last_days(returns, 3, 5) & ~last_days(returns, 3, 3), still, draws=100)
    paths = sgdlm.simulate(store, given={"S0": -0.02, "S3": -0.03, "(market)": -0.02}, draws=4000).sel(
        horizon=1
    )
    assert_allclose(paths.sel(series=["S0", "S3"]) - [-0.02, -0.03], 0, atol=1e-6)
    assert_allclose(paths.mean("series"), -0.02, atol=1e-6)
    assert paths.sel(series="S4").std() > 1.5 * paths.sel(series="S9").std()
