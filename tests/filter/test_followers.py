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
    return stocks.assign(INDEX=index_of(stocks) + TRACKING * 0.6**0.5 * rng.standard_t(5, days))


def index_of(stocks):
    return np.log1p(np.expm1(stocks.iloc[:, :16]) @ WEIGHTS)


def store_of(returns, blank=None):
    return run_on_prices(returns, blank, forecast_from=returns.index[-1].date(), draws=200)


def sd_of(store, book, **given):
    draws = sgdlm.simulate(store, draws=6000, **given).sum("horizon").to_pandas()
    return (np.expm1(draws[list(book)]) @ pd.Series(book)).std()


def stored_sd(returns, days):
    store = run_on_prices(returns, forecast_from=returns.index[-days].date(), draws=4000)
    return store.forecast_sd.sel(horizon=1).isel(time=slice(-days, None)).to_pandas()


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
    assert 0.85 < sd_of(store, HEDGE) / TRACKING < 1.45
    assert 0.85 < sd_of(store, HEDGE, horizon=10) / TRACKING / 10**0.5 < 1.5
    assert 0.75 < sd_of(store, {"INDEX": 1}) / returns.INDEX.std() < 1.3


@pytest.mark.slow
def test_a_hedge_is_not_lost_in_a_holiday_that_both_sides_share():
    returns = market()
    others = frame(np.random.default_rng(1).normal(0, 0.01, (330, 12))).add_prefix("ABROAD")
    blank = pd.DataFrame(False, returns.index, [*returns, *others])
    blank.loc[blank.index[[-20, -19, -1]], returns.columns] = True
    store = store_of(returns.join(others), blank)
    assert 0.85 < sd_of(store, HEDGE) / TRACKING / 2**0.5 < 1.5


@pytest.mark.slow
def test_a_members_jump_is_no_surprise_to_the_index():
    returns = market()
    calm = sd_of(store_of(returns), HEDGE)
    returns.iloc[-1, 15] -= 0.4
    returns.iloc[-1, 20] = index_of(returns).iloc[-1]
    assert sd_of(store_of(returns), HEDGE) < 1.6 * calm


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pegged", "spread"), [(slice(-70, None), 0.0006), (slice(-60), 0.0146)], ids=["begins", "ends"]
)
def test_a_peg_that_begins_or_ends_is_learnt(pegged, spread):
    returns = market(400).drop(columns="INDEX")
    returns.iloc[pegged, 0] = (returns.S1 + np.random.default_rng(2).normal(0, 0.0006, 400)).values[pegged]
    assert 0.7 < sd_of(store_of(returns), {"S0": 1, "S1": -1}) / spread < 1.5


@pytest.mark.parametrize(
    ("weights", "noise"), [([0.55, 0.3, 0.15], 0.0005), ([1.0], 0.003)], ids=["basket", "loose"]
)
@pytest.mark.parametrize("days", [45, 200])
def test_a_new_peg_is_found_with_its_weights(weights, noise, days):
    returns = market(750).values[:, :20]
    pegged = returns[-days:, 1 : 1 + len(weights)] @ weights + np.random.default_rng(2).normal(0, noise, days)
    returns = np.column_stack([np.append(returns[:-days, 0], pegged), returns[:, 1:]])
    ((series, tie),) = followers_of(returns).items()
    found = np.eye(20)[series] - tie.weights
    assert_allclose(-found[1:] / found[0], np.pad(weights, (0, 19 - len(weights))), atol=0.1)


def test_a_storm_is_no_peg():
    rng = np.random.default_rng(0)
    common = np.append(np.full(700, 0.005), np.full(50, 0.04)) * rng.normal(size=750)
    own = np.append(np.full(700, 0.03), np.full(50, 0.01))[:, None] * rng.normal(size=(750, 100))
    assert not followers_of(common[:, None] + own)


@pytest.mark.slow
def test_a_leveraged_fund_is_hedged_in_simple_returns():
    returns = market()
    noise = np.random.default_rng(1).normal(0, 0.0002, len(returns))
    returns *= 2
    store = store_of(returns.assign(FUND=np.log1p(-3 * np.expm1(returns.INDEX) + noise)))
    assert 0.8 < sd_of(store, {"FUND": 1, "INDEX": 3}) / 0.0002 < 1.4


@pytest.mark.slow
def test_exact_sums_and_a_fixed_rate_leave_the_others_as_they_are():
    stocks = market().drop(columns="INDEX")
    exact = stocks.assign(INDEX=index_of(stocks), TURNED=-stocks.S0, CROSS=stocks.S1 - stocks.S2, RATE=1e-4)
    found, alone = stored_sd(exact, 20), stored_sd(stocks, 20)
    assert_allclose((found[stocks.columns] / alone).median(axis=1), 1, atol=0.1)
    assert_allclose(found.INDEX.mean(), exact.INDEX.std(), rtol=0.3)
    assert (found.RATE < 1e-5).all()


@pytest.mark.slow
@pytest.mark.parametrize(("wrong", "clean"), [("S0", "TWIN"), ("TWIN", "S0"), ("S15", "INDEX")])
def test_a_wrong_price_does_not_reach_the_other_side_of_a_tie(wrong, clean):
    returns = market()
    returns["TWIN"] = returns.S0 + np.random.default_rng(1).normal(0, 0.001, len(returns))
    dirty = returns.copy()
    dirty.loc[dirty.index[[-6, -4]], wrong] += np.log([0.1, 10])
    assert_allclose(stored_sd(dirty, 7)[clean], stored_sd(returns, 7)[clean], rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("leaving", "anchor"), [("S0", "S1"), ("S1", "S0")])
def test_a_broken_peg_leaves_its_anchor_as_it_was(leaving, anchor):
    returns, rng = market().drop(columns="INDEX"), np.random.default_rng(1)
    returns["S0"] = returns.S1 + rng.normal(0, 0.0005, len(returns))
    broken = returns.copy()
    broken.loc[broken.index[-20:], leaving] += np.append(-0.2, rng.normal(0, 0.03, 19))
    found = stored_sd(broken, 20)
    assert_allclose(found[anchor], stored_sd(returns, 20)[anchor], rtol=0.35)
    assert found[leaving].min() > 0.02


@pytest.mark.slow
def test_a_frozen_index_is_no_tracking_error():
    returns = market()
    still = pd.DataFrame(False, returns.index, returns.columns)
    still.iloc[-6:-2, -1] = True
    frozen = run_on_prices(returns, still=still, forecast_from=returns.index[-1].date(), draws=200)
    assert_allclose(sd_of(frozen, HEDGE), sd_of(store_of(returns), HEDGE), rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("dof", "least", "most"), [(100, 1.4, 1.6), (2.5, 1.7, 2.1)])
def test_a_followers_tails_are_learnt(dof, least, most):
    returns = market(750).iloc[:, :8]
    returns["TWIN"] = returns.S0 + 0.0005 * np.random.default_rng(1).standard_t(dof, 750)
    draws = sgdlm.simulate(store_of(returns), draws=40_000).sel(horizon=1).to_pandas()
    near, far = (draws.TWIN - draws.S0).abs().quantile([0.9, 0.98])
    assert least < far / near < most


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
