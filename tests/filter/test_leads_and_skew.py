"""Markets that close at different hours, and returns that lean one way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sgdlm
from sgdlm.model.constants import Constants
from sgdlm.model.leads import find_leads
from sgdlm.model.skew import Skew, find_leans
from tests.cases import factor_returns, frame, run_analytic

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")


def two_zones(days, last=0.0):
    """The first six series close late, and the other six follow half of their news a day later."""
    rng = np.random.default_rng(0)
    news, local = rng.normal(0, 0.012, days + 1), rng.normal(0, 0.004, days)
    news[-1] = last
    common = np.column_stack([news[1:], 0.5 * news[:-1] + local]).repeat(6, axis=1)
    return frame(common + rng.normal(0, 0.005, (days, 12)))


def test_a_lead_is_the_regression_on_the_late_market():
    weights, loadings = find_leads(two_zones(750).values, 0, Constants())
    assert len(weights) == 1
    assert_allclose(np.repeat([1, 0], 6) @ weights.T @ loadings, np.repeat([0, 0.5], 6), atol=0.07)


@pytest.mark.parametrize("seed", range(5))
def test_chance_shows_neither_leads_nor_much_skew(seed):
    past = factor_returns(250, 40, seed).values
    assert not len(find_leads(past, 0, Constants()).weights)
    assert np.count_nonzero(find_leans(past, Constants())) <= 1


@pytest.mark.slow
def test_the_early_market_follows_on_its_next_day_even_after_a_weekend_with_a_coin():
    returns = two_zones(400, last=-0.03)
    assert returns.index[-1].day_of_week == 4
    mixed = returns.asfreq("D").assign(
        COIN=lambda table: np.random.default_rng(1).normal(0, 0.03, len(table))
    )
    store = run_analytic(mixed, training=500, forecast_from=mixed.index[-1].date(), draws=100)
    means = (
        sgdlm.simulate(store, horizon=4, draws=8000)
        .mean("draw")
        .sel(series=returns.columns[6:])
        .mean("series")
    )
    assert_allclose(means, [0, 0, -0.015, 0], atol=0.004)


@pytest.mark.slow
def test_a_book_of_both_markets_has_the_true_growth_of_risk():
    returns = two_zones(500)
    store = run_analytic(returns, training=400, forecast_from=returns.index[-1].date(), draws=100)
    sd = sgdlm.risk(store, dict.fromkeys(returns, 1 / 12), horizon=10, draws=8000).sd.values.ravel()
    noise = 0.002**2 + 0.005**2 / 12
    assert_allclose(
        sd[-1] / sd[0], np.sqrt((9 * 0.009**2 + 0.006**2 + 10 * noise) / (0.006**2 + noise)), rtol=0.12
    )


@pytest.mark.parametrize("lean", [-0.6, 0.0, 0.3])
def test_the_skew_has_its_inverse_and_slope_and_keeps_the_mean(lean):
    skew, values = Skew(lean, 2.0), 2 * 0.6**0.5 * stats.t.ppf(np.linspace(0, 1, 20_001)[1:-1], 5)
    assert_allclose(skew.inverse(skew.of(values)), values, atol=1e-12)
    assert_allclose(skew.slope(values), (skew.of(values + 1e-6) - skew.of(values - 1e-6)) / 2e-6, rtol=1e-6)
    assert abs(skew.of(values).mean()) < 0.015 * skew.sd


def test_the_lean_of_a_skewed_series_is_recovered():
    leans = np.array([-0.4, 0.0, 0.4]).repeat(10)
    past = Skew(leans, 1.0).of(np.random.default_rng(0).normal(size=(750, 30)))
    assert_allclose(find_leans(past, Constants()).reshape(3, 10).mean(axis=1), [-0.4, 0, 0.4], atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_both_tails_of_a_skewed_series_are_right(sign):
    law, returns = stats.gamma(4, loc=-0.04, scale=0.01), factor_returns(600, 8)
    returns["S0"] = sign * law.rvs(600, np.random.default_rng(1))
    store = run_analytic(returns, training=500, draws=2000)
    found = store.forecast_quantile.sel(series="S0", horizon=1, probability=[0.025, 0.975]).mean("time")
    assert_allclose(np.sort(sign * found.values), law.ppf([0.025, 0.975]), rtol=0.2)


@pytest.mark.slow
def test_cash_foretells_nothing_of_stocks():
    rng = np.random.default_rng(1)
    returns = frame(rng.normal(0, 0.01, (600, 1)) + rng.normal(0, 0.012, (600, 12)))
    rate = np.abs(0.03 + rng.normal(0, 0.0004, 600).cumsum()) / 252
    given = {"training": 250, "draws": 200, "forecast_from": returns.index[-1].date()}
    beside, alone = (
        sgdlm.risk(run_analytic(each, **given), dict.fromkeys(returns, 1 / 12), horizon=10).isel(horizon=-1)
        for each in (returns.assign(CASH=rate), returns)
    )
    assert abs(beside["mean"] - alone["mean"]) < 0.15 * alone.sd


@pytest.mark.slow
def test_a_wrong_price_in_a_skewed_series_leaves_no_trace():
    returns = factor_returns(500, 8).assign(FEAR=0.014 * (np.random.default_rng(1).gamma(2, size=500) - 2))
    dirty = returns.copy()
    dirty.iloc[[-5, -4], -1] += np.log([2, 0.5])
    found, clean = (
        run_analytic(each, training=490, draws=8000).forecast_quantile.sel(
            series="FEAR", probability=[0.01, 0.99]
        )[-4:]
        for each in (dirty, returns)
    )
    assert (clean[..., 1] > -1.3 * clean[..., 0]).all()
    assert_allclose(found, clean, rtol=0.3)
