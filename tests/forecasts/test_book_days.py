"""Portfolios count their own trading days, whatever else the file holds."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm
from sgdlm.cli import main
from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.samples.request import HeldPortfolios, View
from sgdlm.evaluation.backtest import backtest, exceedance_tests
from sgdlm.forecasts.book_days import days_past, resting
from sgdlm.forecasts.probabilities import TAIL_PROBABILITIES
from sgdlm.inputs.status import Status
from sgdlm.report.stress import stress_section
from tests.inputs.test_calendars import MIXED, STOCKS, run

pytestmark = pytest.mark.filterwarnings("ignore:.*counted as cash")  # on the holiday

HOLIDAY, FRIDAY = pd.Timestamp("2021-07-05"), "2021-08-06"
PRICES = MIXED[:"2021-08-20"].copy()
PRICES.loc[HOLIDAY, list(STOCKS)] = np.nan
BOOKS = {
    "coin": {"COIN": 1.0},
    "gulf": {"GULF": 1.0},
    "pair": {"GULF": 0.5, "S0": -0.5},
    "stocks": dict.fromkeys(STOCKS, 0.1),
}
run_books = partial(run, portfolios=BOOKS, horizon=10, draws=500)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    run_books(PRICES, path := tmp_path_factory.mktemp("books") / "store")
    return path


def test_each_book_is_held_for_its_own_steps():
    paths = np.random.default_rng(0).normal(0, 0.1, (4, 2, 50)).astype(np.float32)
    sample = sample_of(paths, HeldPortfolios(np.eye(2), (1, 2), np.array([[1, 2], [3, 4]])))
    gains = np.expm1(paths.cumsum(axis=0, dtype=float))[[0, 1, 2, 3], [0, 0, 1, 1]]
    assert_allclose(sample.order_statistics(View.RETURNS, np.arange(50)), np.sort(gains))


def test_weekends_and_holidays_are_no_trading_days_but_halts_are():
    closed, missing, stale = Status.CLOSED, Status.MISSING, Status.STALE
    rows = {
        "weekend": [closed] * 4 + [0],
        "holiday": [missing] * 4 + [0],
        "filled holiday": [stale] * 4 + [0],
        "halt": [missing] + [0] * 4,
        "thin trading": [stale] * 2 + [0] * 3,
        "nothing moved": [stale] * 5,
    }
    status = np.array(list(rows.values()))
    own = days_past(np.array([[1, 0, 0, 0, 0], [1, 0, 0, 0, 1]]), status, resting(status))
    assert own.tolist() == [[False] * 3 + [True] * 3, [True] * 6]


@pytest.mark.parametrize("day", ["2021-08-05", FRIDAY, "2021-08-07"])
def test_the_figures_are_those_of_the_paths_up_to_each_books_days(store, day):
    paths = sgdlm.simulate(store, as_of=day, horizon=16).swap_dims(horizon="target_time")
    gains = np.expm1(paths.astype(float).cumsum("target_time"))
    asked, stored = sgdlm.risk(store, BOOKS, as_of=day), xr.open_zarr(store).sel(time=day)
    for name, weights in BOOKS.items():
        days = MIXED[list(weights)].dropna(how="all")[pd.Timestamp(day) + pd.Timedelta(days=1) :].index[:10]
        returns = sum(weight * gains.sel(series=each, target_time=days) for each, weight in weights.items())
        expected = -np.quantile(returns, TAIL_PROBABILITIES, axis=0, method="weibull").T
        assert_array_equal(asked["target_time"].sel(portfolio=name), days)
        assert_allclose(asked["value_at_risk"].sel(portfolio=name), expected, rtol=1e-9)
        own = stored.sel(portfolio=name, probability=list(TAIL_PROBABILITIES))
        assert_allclose(own["value_at_risk"], expected[0], rtol=1e-9)
        assert_allclose(own["holding_value_at_risk"], expected[[4, 9]], rtol=1e-9)


def test_a_book_has_the_figures_that_it_would_have_alone(store):
    for given in (None, {"(market)": -0.02}):
        ask = partial(sgdlm.risk, store, as_of=FRIDAY, horizon=2, draws=11_000, given=given)
        together = ask(BOOKS)
        for name in ("coin", "stocks"):
            alone = ask(BOOKS[name])
            assert alone["target_time"].dims == ("horizon",)
            assert_array_equal(alone["value_at_risk"][0], together["value_at_risk"].sel(portfolio=name))


def test_a_scenario_is_for_the_books_next_day(store):
    fall = sgdlm.risk(store, {"S0": 1}, as_of=FRIDAY, horizon=1, given={"S0": -0.02})
    assert_allclose(fall["value_at_risk"], -np.expm1(-0.02), rtol=1e-4)
    with pytest.raises(sgdlm.InputError, match="S0: it is closed on 2021-08-08"):
        sgdlm.risk(store, BOOKS["gulf"], as_of=FRIDAY, given={"S0": -0.02})


@pytest.mark.parametrize("name", BOOKS)
def test_each_own_day_and_period_is_judged_once_by_the_figure_before_it(store, name):
    stored = xr.open_zarr(store).load()
    for variable in ("value_at_risk", "holding_value_at_risk"):
        stored[variable] *= 0.1  # so that there are exceedances to count
    own, scores = (each.sel(portfolio=name, probability=0.05) for each in (stored, sgdlm.evaluate(stored)))
    prices = PRICES[list(BOOKS[name])].dropna(how="all").ffill()
    for period in (1, 5, 10):
        prefix, chosen = ("holding_", {"holding_period": period}) if period > 1 else ("", {})
        gains = (prices / prices.shift(period) - 1) @ pd.Series(BOOKS[name])
        eves = prices.index.to_series().shift(period - 1) - pd.Timedelta(days=1)
        limits = own[f"{prefix}value_at_risk"].sel(chosen).to_series().reindex(eves).set_axis(prices.index)
        gains = gains[limits.notna()]
        found = own["holding_return" if chosen else "portfolio_return"].sel(chosen).to_series().dropna()
        pd.testing.assert_series_equal(
            found, gains, check_names=False, check_freq=False, check_index_type=False
        )
        assert scores["holding_origins" if chosen else "backtest_days"].sel(chosen) == len(gains)
        assert scores[f"{prefix}exceedances"].sel(chosen) == (-gains > limits.dropna()).sum()


def test_a_monday_follows_a_friday_in_the_test_of_independence():
    days = pd.date_range("2021-01-03", periods=43)
    hits = pd.Series(days.day_of_week.isin([0, 4]), days, float)[days.day_of_week < 5]
    stored = xr.Dataset(
        {
            "value_at_risk": (("time", "probability"), np.full((len(days), 3), 0.5)),
            "portfolio_return": ("time", -hits.reindex(days)),
        },
        {"time": days, "probability": list(TAIL_PROBABILITIES)},
    )
    found = backtest(stored, days.values).sel(probability=0.05)
    assert_allclose(found.to_dataarray(), exceedance_tests(hits.values, 0.05))


def test_the_command_and_the_report_date_each_book(store, tmp_path, capsys):
    (tmp_path / "w.csv").write_text("portfolio,series,weight\na,COIN,1\nb,S0,1\n")
    line = ["risk", str(store), "--weights", str(tmp_path / "w.csv"), "--horizon", "1"]
    assert main([*line, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["target_time"] == [["2021-08-21"], ["2021-08-23"]]
    assert main(line) == 0
    coin, stock = capsys.readouterr().out.split("b: ")
    assert "2021-08-21" in coin and "2021-08-23" in stock
    rows = stress_section(store).tables[0].rows
    fall = rows[[row.label for row in rows].index("stocks") + 1]
    assert -4 < float(fall.cells[0].replace("−", "-")) < -2


@pytest.mark.slow
def test_nights_and_threads_change_no_bit(store, tmp_path):
    for last in ("07-02", "07-03", "07-04", "07-05", "07-06", "07-23", "07-24", "07-25", "07-26", "08-20"):
        nightly = run_books(PRICES[: f"2021-{last}"], tmp_path / "s", threads=2, until=f"2021-{last}")
    xr.testing.assert_equal(nightly, xr.open_zarr(store))


@pytest.mark.slow
def test_other_calendars_leave_a_books_figures_and_backtest():
    given = {"portfolios": {"stocks": BOOKS["stocks"]}, "draws": 4000}
    alone, mixed = (run_books(each, **given) for each in (PRICES[list(STOCKS)].dropna(), PRICES))
    for name in ("value_at_risk", "holding_value_at_risk"):
        ratios = (mixed[name] / alone[name]).sel(probability=0.05)
        assert_allclose(ratios.groupby("time.dayofweek").mean(skipna=False), 1, atol=0.15)
    for name in ("backtest_days", "holding_origins"):
        assert_array_equal(sgdlm.evaluate(mixed)[name], sgdlm.evaluate(alone)[name])


@pytest.mark.slow
def test_longer_paths_leave_the_series_forecasts():
    with_books, without = run(PRICES, portfolios=BOOKS), run(PRICES)
    xr.testing.assert_equal(with_books[list(without)], without[list(without)])
