"""Hedges keep the small risk that they truly have."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import sgdlm
from sgdlm.model.constants import Constants
from sgdlm.model.followers import find_followers
from tests.cases import frame, run_analytic, run_on_prices

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")

TRACKING = 0.0005
WEIGHTS = np.arange(1, 17) / 136
HEDGE = {f"S{j}": weight for j, weight in enumerate(WEIGHTS)} | {"INDEX": -1}


def market(days=330, seed=0):
    """Sixteen members of an index of unequal weights, and four strangers."""
    rng = np.random.default_rng(seed)
    stocks = frame(0.008 * (rng.standard_t(5, (days, 20)) + rng.normal(size=(days, 1))))
    return stocks.assign(INDEX=stocks.iloc[:, :16] @ WEIGHTS + TRACKING * 0.6**0.5 * rng.standard_t(5, days))


def store_of(returns, blank=None):
    return run_on_prices(returns, blank, forecast_from=returns.index[-1].date(), draws=200)


def log_sd(store, book, **given):
    draws = sgdlm.simulate(store, draws=6000, **given).sum("horizon").to_pandas()
    return (draws[list(book)] @ pd.Series(book)).std()


def followers_of(past):
    return find_followers(past, np.ones(past.shape[1], bool), np.zeros(0, int), Constants())


def test_an_index_is_found_with_its_weights_and_ordinary_stocks_are_not():
    returns = market(750).values
    (series, tie), *others = followers_of(returns).items()
    assert series == 20 and not others and not followers_of(returns[:, :20])
    assert_allclose(tie.weights[:20], np.pad(WEIGHTS, (0, 4)), atol=0.012)


def test_each_follower_comes_after_its_leaders():
    returns, rng = market(750), np.random.default_rng(1)
    ties = followers_of(returns.assign(INVERSE=-2 * returns.INDEX + rng.normal(0, 1e-4, 750)).values)
    first, second = ties
    assert {first, second} == {20, 21} and ties[second].weights[first] and not ties[first].weights[second]


@pytest.mark.slow
def test_a_hedge_has_its_tracking_error_and_the_index_its_own_risk():
    returns = market()
    store = store_of(returns)
    assert 0.85 < log_sd(store, HEDGE) / TRACKING < 1.45
    assert 0.85 < log_sd(store, HEDGE, horizon=10) / TRACKING / 10**0.5 < 1.5
    assert 0.75 < log_sd(store, {"INDEX": 1}) / returns.INDEX.std() < 1.3


@pytest.mark.slow
def test_a_hedge_is_not_lost_in_a_holiday_that_both_sides_share():
    returns = market()
    others = frame(np.random.default_rng(1).normal(0, 0.01, (330, 12))).add_prefix("ABROAD")
    blank = pd.DataFrame(False, returns.index, [*returns, *others])
    blank.loc[blank.index[[-20, -19, -1]], returns.columns] = True
    store = store_of(returns.join(others), blank)
    assert 0.85 < log_sd(store, HEDGE) / TRACKING / 2**0.5 < 1.5


@pytest.mark.slow
def test_a_members_jump_is_no_surprise_to_the_index():
    returns = market()
    calm = log_sd(store_of(returns), HEDGE)
    returns.iloc[-1, [15, 20]] -= 0.4 * np.array([1, WEIGHTS[15]])
    assert log_sd(store_of(returns), HEDGE) < 1.6 * calm


@pytest.mark.slow
@pytest.mark.parametrize(("pegged", "spread"), [(slice(-70, None), 0.0006), (slice(-60), 0.0146)], ids=["begins", "ends"])
def test_a_peg_that_begins_or_ends_is_learnt(pegged, spread):
    returns = market(400).drop(columns="INDEX")
    returns.iloc[pegged, 0] = (returns.S1 + np.random.default_rng(2).normal(0, 0.0006, 400)).values[pegged]
    assert 0.7 < log_sd(store_of(returns), {"S0": 1, "S1": -1}) / spread < 1.5


@pytest.mark.slow
def test_a_scenario_may_name_a_follower():
    store = store_of(market())
    given = sgdlm.simulate(store, given={"INDEX": -0.015}, draws=4000).sel(horizon=1)
    assert_allclose(given.sel(series="INDEX"), -0.015, atol=1e-6)
    free = sgdlm.simulate(store, draws=200_000).sel(horizon=1)
    near = free.isel(draw=abs(free.sel(series="INDEX").values + 0.015) < 0.0005)
    for name in ("S15", "S19"):
        assert stats.ks_2samp(given.sel(series=name), near.sel(series=name)).pvalue > 1e-3


@pytest.mark.slow
def test_the_least_variance_is_that_of_the_returns():
    store = store_of(market())
    weights = store.min_variance_weight.isel(time=-1).values
    covariance = sgdlm.covariance(store, draws=50_000).values
    assert weights @ covariance @ weights < 1.1 / np.linalg.inv(covariance).sum()


@pytest.mark.slow
def test_nights_equal_a_backfill_while_ties_come_and_go(tmp_path):
    returns = market(340)
    returns.iloc[255:, 17] = returns.S18.values[255:] + np.random.default_rng(2).normal(0, 0.0006, 85)
    returns.iloc[300:, 15] = np.nan
    returns.iloc[280:283, 3], returns.iloc[320, 4] = np.nan, -0.5
    given = {"training": 250, "draws": 128, "horizon": 2}
    for last in (270, 281, 309, 321, 340):
        nightly = run_analytic(returns[:last], tmp_path / "s", until=returns.index[last - 1].date(), **given)
    xr.testing.assert_equal(nightly.load(), run_analytic(returns, **given))
