"""Jumps, wrong prices, a break in all series at once, and volatility that comes by the calendar."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sgdlm
from sgdlm.model.constants import Constants
from sgdlm.model.jumps import Doubts, OwnErrors
from tests.cases import factor_returns, run_analytic

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")


def tails(store, name="S0"):
    return store.forecast_quantile.sel(series=name, horizon=1, probability=[0.01, 0.99]).values


def test_the_next_move_weighs_the_readings_by_bayes_rule():
    doubts, ones = (
        Doubts(np.array([-20.0]), np.zeros(1), np.array([0.5]), np.array([18.0]), 1.0, 10.0),
        np.ones(1),
    )
    errors = OwnErrors(4 * ones, stats.t.logpdf(4 * ones, 5), ones, 5 * ones, 2.0)
    joint = np.array([0.1, 0.45, 0.45]) * stats.t.pdf(4, 5, loc=[20, 0, 0], scale=[1, 10**0.5, 1])
    after = doubts.after(errors, ones > 0, ones, Constants())
    assert_allclose(after.chance, joint[1] / joint.sum(), rtol=1e-3)
    assert_allclose(doubts.log_ratio(errors, ones > 0)[0], np.log(joint.sum() / stats.t.pdf(4, 5)))
    assert not after.reversal.any() and after.misprint_chance < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("series", [2, 12])
def test_a_jump_carries_every_reading_until_the_next_prices_decide(series):
    returns = factor_returns(256, series) / 10
    given = {"training": 250, "draws": 4000}
    quiet = run_analytic(returns, **given)

    def after(*moves):
        changed = returns.copy()
        changed.iloc[252:, 0] += [-0.2, *moves]
        return run_analytic(changed, **given)

    regime, misprint, news = after(0.02, -0.025, 0.02), after(0.2, 0, 0), after(0, 0, 0)
    assert (tails(regime)[2:, 0] < -0.025).all()
    assert tails(regime)[2, 1] > 0.19 > 2 * tails(regime)[3, 1]  # A short position may meet the reversal.
    assert_allclose(tails(misprint)[3:], tails(quiet)[3:], rtol=0.25)
    assert_allclose(tails(after(0, 0.2, 0))[4:], tails(quiet)[4:], rtol=0.25)
    assert_allclose(tails(news)[-1], tails(quiet)[-1], rtol=0.25)
    assert_allclose(tails(misprint, "S1"), tails(quiet, "S1"), rtol=0.25)


@pytest.mark.slow
def test_frequent_wrong_prices_in_a_few_series_do_not_move_the_others():
    returns = factor_returns(400, 24)
    wrong = np.log(100) * (np.random.default_rng(1).random((401, 3)) < 0.04)
    dirty = returns.copy()
    dirty.iloc[:, :3] += np.diff(wrong, axis=0)
    found, clean = (
        run_analytic(each, training=250, draws=1000).forecast_sd.sel(horizon=1, series=returns.columns[3:])
        for each in (dirty, returns)
    )
    assert_allclose((found / clean).median("series"), 1, atol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "days"), [(3, 5), (1 / 3, 8)])
def test_a_break_in_all_series_is_learnt_within_days(ratio, days):
    returns = factor_returns(300, 20)
    returns.iloc[270:] *= ratio
    store = run_analytic(returns, training=270, draws=2000).isel(time=slice(days - 1, None), horizon=0)
    low, high = (
        store.forecast_quantile.sel(probability=p) / (0.01 * ratio * 1.49**0.5) for p in (0.005, 0.995)
    )
    assert ((stats.norm.cdf(high) - stats.norm.cdf(low)).mean(axis=1) > 0.985).all()
    assert (high - low).median("series").max() < 1.6 * 2 * stats.norm.ppf(0.995)


@pytest.mark.slow
def test_one_stocks_crash_is_its_own():
    returns = factor_returns(300, 30)
    store = run_analytic(returns, training=290, draws=100)
    assert abs(sgdlm.simulate(store, given={"S0": -0.2}, draws=4000).drop_sel(series="S0").mean()) < 0.012


@pytest.mark.slow
def test_a_day_that_is_wild_every_quarter_is_foreseen_along_the_paths():
    returns = factor_returns(700, 60)
    reports = (np.arange(712)[:, None] - np.arange(60)) % 65 == 0
    returns += np.random.default_rng(1).normal(0, 0.05, returns.shape) * reports[:700]
    store = run_analytic(
        returns, training=250, forecast_from=returns.index[-1].date(), draws=4000, horizon=12
    )
    sd = store.forecast_sd.isel(time=-1).sel(series=returns.columns).values
    assert sd[reports[700:]].mean() > 1.5 * sd[~reports[700:]].mean()
