"""24 real stocks, alone and beside a seven-day series and a Sunday-to-Thursday market."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import sgdlm
from benchmarks.common import draw_paths
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.filter.day import filter_day
from sgdlm.inputs.spacing import weekday_of
from sgdlm.runs.new_store import first_state, read_split
from sgdlm.runs.specification import specify

PERIODS = {"calm": ("2003-01-01", "2006-12-31"), "storm": ("2006-01-01", "2009-06-30")}


def with_other_calendars(stocks, others):
    """The other market is of real stocks too, and catches up with their Friday on its Sunday."""
    days = pd.date_range(stocks.index[0], stocks.index[-1])
    coin = np.exp(0.025 * np.random.default_rng(0).standard_t(4, len(days)).cumsum())
    market = others.reindex(days).ffill()[~days.day_of_week.isin([4, 5])]
    return stocks.reindex(days).join(market.add_prefix("GULF ")).assign(COIN=coin)


@threadpool_limits.wrap(limits=1)
def wednesdays_risk(prices, stocks, config):
    """The stocks' 1% value at risk, and their summed returns. A store's 10,000 draws would err by 3%."""
    split = read_split(prices, config)
    spec, engine, losses = specify(split.config), CpuEngine(2), {}
    state, total = first_state(split, spec), 0
    for close in split.later:
        state, day = filter_day(state, close, spec, engine)
        total += pd.Series(day.observed.values, close.series)[stocks].fillna(0)
        if weekday_of(close.time) == 2:
            held = np.isin(state.member_names, stocks)
            returns = np.expm1(draw_paths(state, spec, engine, 1, 50_000)[0, held]).mean(axis=0)
            losses[close.time] = -np.quantile(returns, 0.01)
    return pd.Series(losses), total


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize("period", PERIODS)
def test_other_calendars_leave_the_stocks_returns_and_risk(reference_dir, period):
    prices = pd.read_csv(reference_dir / "data/sp500_2000_2013.csv.gz", index_col=0, parse_dates=True)
    prices = prices[slice(*PERIODS[period])]
    stocks, others = prices.iloc[:, ::16].iloc[:, :24], prices.iloc[:, 5::70]
    dates = {"train_until": stocks.index[300].date(), "until": stocks.index[-1].date()}
    config = sgdlm.Config(values="prices", recouple="analytic", **dates)
    (alone, total), (mixed, mixed_total) = (
        wednesdays_risk(each, list(stocks), config) for each in (stocks, with_other_calendars(stocks, others))
    )
    assert_allclose(mixed_total, total, atol=1e-12)
    ratios = (mixed / alone).dropna()
    print(f"{period}: totals differ by {(mixed_total - total).abs().max():.1g}")
    print(f"{(abs(ratios - 1) < 0.1).sum()} of {len(ratios)} ratios are within 10%")
    print("least, median and largest:", ratios.quantile([0, 0.5, 1]).round(3).tolist())
    # The same series on weekdays alone move it as far, to 0.905, by what they add to the factors.
    assert (abs(ratios - 1) < 0.1).mean() > 0.98
    assert_allclose(ratios, 1, atol=0.12)
