"""Series with trading days of their own, gaps, flat holidays and bad prints."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sgdlm
from sgdlm.evaluation.health import check_health
from sgdlm.inputs.status import Status
from tests.cases import factor_returns, flagged, frame

MODELS = {"factors": {}, "paper": {"preset": "paper"}}
EVERY_DAY = pd.date_range("2021-01-04", periods=280)
WEEKDAYS = EVERY_DAY[EVERY_DAY.day_of_week < 5]
STOCKS = 100 * np.exp(factor_returns(len(WEEKDAYS), 10).cumsum())


def walk(seed, sd, days):
    return pd.Series(100 * np.exp(sd * np.random.default_rng(seed).normal(size=len(days)).cumsum()), days)


MIXED = STOCKS.reindex(EVERY_DAY).assign(
    COIN=walk(1, 0.03, EVERY_DAY), GULF=walk(2, 0.01, EVERY_DAY[~EVERY_DAY.day_of_week.isin([4, 5])])
)


def run(prices, store=None, **given):
    small = {"train_until": "2021-06-30", "recouple": "analytic", "parents": 3, "draws": 1000, "threads": 1}
    return sgdlm.run(prices, store, sgdlm.Config(**{"values": "prices"} | small | given)).load()


def deviations(result):
    return result["forecast_sd"].isel(horizon=0).to_pandas()


def assert_no_return_is_lost(result, prices):
    logs = np.log(prices).ffill()
    whole = logs.iloc[-1] - logs[: result["time"].values[0]].iloc[-2]
    assert_allclose(result["observed"].sum("time").to_pandas()[whole.index], whole, atol=1e-12)


@pytest.fixture(scope="module")
def mixed_store(tmp_path_factory):
    run(
        MIXED,
        store := tmp_path_factory.mktemp("mixed") / "store",
        horizon=5,
        portfolios={"b": {"S0": 1, "COIN": 1}},
    )
    return store


@pytest.mark.slow
def test_closed_days_are_no_gaps(mixed_store):
    result = xr.open_zarr(mixed_store).load()
    assert_no_return_is_lost(result, MIXED)
    closed = MIXED.isna().loc[result["time"].values, result["series"].values]
    assert_array_equal(result["status"], closed * Status.CLOSED.value)


def test_forecasts_are_dated_and_closed_markets_stand_still(mixed_store):
    result = xr.open_zarr(mixed_store).load().isel(time=slice(-5))
    assert_array_equal(result["target_time"], result["time"] + result["horizon"] * np.timedelta64(1, "D"))
    closed = MIXED.isna()[result["series"].values].loc[result["target_time"].values.ravel()]
    assert_array_equal(result["forecast_sd"].values.reshape(closed.shape) == 0, closed)
    assert np.isfinite(result["forecast_sd"]).all()


@pytest.mark.slow
def test_risk_from_a_friday_waits_for_monday(mixed_store):
    weights = {"stocks": dict.fromkeys(STOCKS, 0.1), "all": dict.fromkeys(STOCKS, 0.1) | {"COIN": 0.001}}
    risk = sgdlm.risk(mixed_store, weights, as_of="2021-09-03", horizon=25).sel(portfolio="stocks")
    assert str(risk["target_time"].values[0])[:10] == "2021-09-06"
    assert_allclose(risk["sd"][:5], 0.0077 * np.sqrt([1, 2, 3, 4, 5]), rtol=0.25)
    assert np.linalg.eigvalsh(sgdlm.covariance(mixed_store, as_of="2021-09-03")).min() > 0


def test_a_weekend_is_healthy_and_counts_towards_staleness(mixed_store):
    assert check_health(mixed_store, today=pd.Timestamp("2021-10-11").date()).healthy
    assert check_health(mixed_store, today=pd.Timestamp("2021-10-18").date()).age == 7


@pytest.mark.slow
def test_nights_of_two_rows_equal_the_batch_and_its_replay(tmp_path):
    prices = MIXED[:"2021-07-20"].copy()
    prices.loc["2021-07-08":"2021-07-12", "S1"] = np.nan
    run(prices[:"2021-07-02"], tmp_path / "s")
    for day in range(len(prices[:"2021-07-02"]), len(prices)):
        nightly = run(prices[day - 1 : day + 1], tmp_path / "s")
    xr.testing.assert_identical(nightly, run(prices, tmp_path / "batch"))
    day = nightly.sel(time="2021-07-14", horizon=1)
    paths = sgdlm.simulate(tmp_path / "s", as_of="2021-07-14").sel(horizon=1)
    assert_allclose(np.quantile(paths, 0.5, axis=0), day["forecast_quantile"].sel(probability=0.5), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_weekend_rows_leave_the_stocks_risk_as_it_was(tmp_path, model):
    def wednesdays(prices, store):
        book = {"stocks": dict.fromkeys(STOCKS, 0.1)}
        losses = run(prices, store, portfolios=book, draws=4000, **MODELS[model])["value_at_risk"]
        return losses.sel(probability=0.05, time=WEEKDAYS[(WEEKDAYS.day_of_week == 2) & (WEEKDAYS.month > 7)])

    ratios = wednesdays(MIXED, tmp_path / "mixed") / wednesdays(
        MIXED.loc[WEEKDAYS].drop(columns="GULF"), None
    )
    assert abs(ratios.mean() - 1) < 0.1


@pytest.mark.slow
def test_a_calendar_folds_other_days_into_its_own():
    prices = MIXED.drop(columns="GULF")
    result = run(prices[:"2021-10-08"], calendar="XNYS")
    assert "2021-07-05" not in result["time"].to_index() and result["time"].dt.dayofweek.max() == 4
    assert_no_return_is_lost(result, prices[:"2021-10-08"])
    from_returns = run(sgdlm.read_returns(prices[:"2021-10-08"]), calendar="XNYS", values="log-returns")
    assert_allclose(from_returns["observed"], result["observed"], atol=1e-12)


@pytest.mark.slow
def test_moves_over_gaps_are_calibrated_and_give_one_days_deviation():
    # Tails as heavy as the model's, or it would overstate the variance that adds up over a gap.
    moves = np.random.default_rng(3).standard_t(4.5, (700, 13))
    prices = 100 * np.exp(frame(0.007 * (moves[:, 1:] + 0.7 * moves[:, :1])).cumsum())
    holed = prices.copy()
    for j in range(4):
        holed.iloc[(np.arange(700) + j) % 9 % 5 != 0, j] = np.nan
    result = run(holed, draws=400)
    # As many returns, each truly of one day.
    single = np.log(prices).diff().where(holed.notna())[1:]
    whole = run(single, values="log-returns", draws=400)
    pits = result["pit"].values[flagged(result, Status.SPANS_GAP)]
    assert len(pits) > 400 and stats.kstest(pits[~np.isnan(pits)], "uniform").pvalue > 0.01
    ratios = (deviations(result) / deviations(whole)).where(holed.notna())[200:].mean()
    print(f"gaps multiply the deviations by {ratios[prices.columns[:4]].mean():.2f}")
    # Coefficients are learnt more slowly over gaps, which adds to the risk. As one day's, these would give 2.
    assert 0.9 < ratios[prices.columns[:4]].mean() < 1.15
    assert_allclose(ratios[prices.columns[4:]], 1, atol=0.1)


BOOK = {"stocks": dict.fromkeys(STOCKS, 0.1)}


def test_a_stray_weekend_price_opens_no_market():
    prices = STOCKS.reindex(WEEKDAYS.union([pd.Timestamp("2021-07-17")]))
    prices.loc["2021-07-17", "S0"] = 1.01 * prices.loc["2021-07-16", "S0"]
    result = run(prices, portfolios=BOOK)
    assert result["target_time"].dt.dayofweek.max() == 4
    assert result["value_at_risk"].sel(probability=0.01).min() > 0.01
    assert_no_return_is_lost(result, prices)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_no_forecast_is_judged_by_a_day_that_it_was_not_for():
    prices = MIXED.drop(columns="GULF")
    prices.loc["2021-08-07":, "COIN"] = np.nan
    result = run(prices.dropna(how="all"), portfolios=BOOK | {"mixed": {"S0": 1, "COIN": 1}})
    assert result["target_time"].sel(time="2021-08-06").dt.dayofweek == 5
    assert result["pit"].sel(time="2021-08-09").isnull().all()
    # The stocks' own figure was for that Monday, and the mixed book's for the Saturday.
    judged = sgdlm.evaluate(result, start="2021-08-09", until="2021-08-10")["backtest_days"].max(
        "probability"
    )
    assert judged.to_series().to_dict() == {"mixed": 1, "stocks": 2}
    assert result["target_time"].sel(time=slice("2021-08-13", None)).dt.dayofweek.max() == 4
    scores = sgdlm.evaluate(result, start="2021-08-09", until="2021-08-10")
    assert scores["days"] == 1 and scores["coverage"].sel(level=0.99) > 0.8


@pytest.mark.slow
def test_filled_closed_days_are_as_empty_ones():
    empty, filled = (
        run(each, portfolios=BOOK)
        for each in (MIXED.drop(columns="GULF"), MIXED.drop(columns="GULF").ffill())
    )
    assert_array_equal(filled["portfolio_return"], empty["portfolio_return"])
    assert (deviations(filled) / deviations(empty)).stack().dropna().between(0.9, 1.1).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize("closed", [6, 14])
def test_a_filled_closure_of_one_market_is_a_gap(closed):
    empty = 100 * np.exp(factor_returns(160, 20).cumsum())
    empty.iloc[145:150, :closed] = np.nan
    found, expected = run(empty.ffill()), run(empty)
    assert_array_equal(flagged(found, Status.STALE), flagged(expected, Status.MISSING))
    assert_array_equal(flagged(found, Status.SPANS_GAP), flagged(expected, Status.SPANS_GAP))
    assert_allclose(deviations(found), deviations(expected), rtol=0.1)


@pytest.mark.filterwarnings("ignore:stale prices")
def test_series_that_often_stand_still_have_no_holidays():
    returns = factor_returns(160, 20).mask(np.random.default_rng(0).random((160, 20)) < 0.3, 0)
    result = run(returns, values="log-returns", until=returns.index[-1].date())
    assert flagged(result, Status.STALE).sum(axis=1).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("holidays", [[], [14, 27, 51, 66]])
def test_a_weekly_series_among_daily_ones_is_forecast_for_its_week(holidays):
    prices = 100 * np.exp(factor_returns(400, 4).cumsum())
    fridays = prices.index[prices.index.day_of_week == 4]
    days = fridays - pd.to_timedelta(np.isin(np.arange(len(fridays)), holidays).astype(int), "D")
    moves = 0.02 * stats.zscore(np.random.default_rng(0).normal(size=len(days)))
    result = run(
        prices.assign(W=pd.Series(np.exp(moves.cumsum()), days)), tail_dof=8
    )  # The moves are normal.
    sd = deviations(result)["W"].dropna()
    assert set(sd[sd > 0].index.day_of_week) == {3}
    assert_allclose(sd[sd > 0][:20].mean(), 0.02, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["factors", "paper"])
def test_mondays_lag_is_fridays_return(model):
    returns = factor_returns(len(WEEKDAYS), 6).ewm(alpha=0.4, adjust=False).mean()
    stocks = 100 * np.exp(returns.cumsum())
    given = {"lags": 1, "horizon": 3, "priors": "scaled", **MODELS[model]}
    alone, mixed = run(stocks, **given), run(stocks.reindex(EVERY_DAY).assign(COIN=MIXED["COIN"]), **given)
    fridays = WEEKDAYS[(WEEKDAYS.day_of_week == 4) & (WEEKDAYS.month > 6)][:-1]

    def slope(result, days_later, horizon):
        means = result["forecast_mean"].sel(time=fridays + pd.Timedelta(days=days_later), horizon=horizon)
        moves = returns.loc[fridays].values
        return (means.sel(series=list(stocks)).values * moves).sum() / (moves**2).sum()

    assert slope(alone, 0, 1) > 0.3
    assert_allclose([slope(mixed, 0, 3), slope(mixed, 2, 1)], slope(alone, 0, 1), rtol=0.35)


def test_risk_says_that_a_halted_holding_has_a_move_to_catch_up(tmp_path):
    run(STOCKS[:140].assign(S1=STOCKS["S1"][:138]), tmp_path / "s")
    with pytest.warns(sgdlm.SgdlmWarning, match="^S1 did not trade on"):
        sgdlm.risk(tmp_path / "s", {"S0": 1, "S1": 1})


def test_the_score_of_a_lone_series_gap_is_that_of_a_longer_move():
    prices = STOCKS[["S0"]][:140].copy()
    prices.iloc[135:138] = np.nan
    result = run(prices, preset="paper", priors="scaled", draws=20_000).isel(series=0, horizon=0)
    eve, day = result.sel(time=WEEKDAYS[134]), result.sel(time=WEEKDAYS[138])
    longer = stats.norm(4 * eve["forecast_mean"], 2 * eve["forecast_sd"])
    assert day["log_score"] == pytest.approx(longer.logpdf(day["observed"]), abs=0.1)
    assert day["pit"] == pytest.approx(longer.cdf(day["observed"]), abs=0.03)


@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_market_that_reopens_after_a_crash_is_no_surprise():
    prices = STOCKS.copy()
    prices.iloc[150:] *= 0.92
    prices.iloc[150, :3] = np.nan
    pits = run(prices)["pit"].sel(time=WEEKDAYS[151])[:3]
    assert pits.min() > 0.01 and pits.max() < 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize("others", ["flat", "missing"])
def test_bad_prints_on_a_holiday_do_not_excuse_each_other(others):
    prices = 100 * np.exp(factor_returns(160, 30).cumsum())
    prices.iloc[150] = prices.iloc[149] if others == "flat" else np.nan
    clean, prices = run(prices), prices.copy()
    prices.iloc[150, :5] = prices.iloc[149, :5] * [0.5, 0.4, 0.3, 0.1, 0.06]
    result = run(prices)
    assert flagged(result, Status.JUMP).sum()[prices.columns].tolist() == [2] * 5 + [0] * 25
    assert_allclose(deviations(result).iloc[-5:], deviations(clean).iloc[-5:], rtol=0.2)
    assert result["log_score"].min() > -200


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.every(3)
def test_random_calendars_gaps_and_bad_prints(seed):
    rng = np.random.default_rng(seed)
    stocks = 100 * np.exp(factor_returns(len(WEEKDAYS), 14, seed).cumsum())
    prices, clean = stocks.reindex(EVERY_DAY), stocks.columns[:7]
    for other in range(rng.integers(1, 4)):
        week = rng.permutation(7)[: rng.integers(4, 8)]
        prices[f"X{other}"] = walk(
            100 * seed + other, rng.uniform(0.01, 0.04), EVERY_DAY[EVERY_DAY.day_of_week.isin(week)]
        )
    for name in stocks.columns[7:]:
        for start in rng.choice(len(EVERY_DAY) - 20, 4):
            prices.loc[EVERY_DAY[start + 5 : start + 5 + rng.integers(1, 9)], name] = np.nan
        prices.loc[rng.choice(WEEKDAYS[40:-5], 2), name] *= rng.choice([0.1, 0.5, 3, 100], 2)
    prices = prices.dropna(how="all")
    result, alone = run(prices, draws=2000, until=prices.index[-1].date()), run(stocks, draws=2000)
    assert_no_return_is_lost(result, prices)
    midweek = [day for day in alone["time"].to_index() if day.day_of_week < 4]
    ratios = deviations(result).loc[midweek, clean] / deviations(alone).loc[midweek, clean]
    assert_allclose(ratios.mean(), 1, atol=0.1)
    assert_allclose(ratios, 1, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "rows", "warm_up"), [("W-FRI", 52, 26), ("ME", 12, 20), ("D", 365, 40)])
def test_the_spacing_sets_the_year_the_targets_the_warm_up_and_the_age(tmp_path, rule, rows, warm_up):
    times = pd.date_range("1995-01-01", periods=125, freq=rule)
    returns = factor_returns(120).set_axis(times[:120])
    returns.iloc[:70, 3] = np.nan
    result = run(returns, tmp_path / "s", values="log-returns", train_until=times[59].date(), horizon=2)
    realised = (result["min_variance_weight"].shift(time=1) * result["observed"]).sum("series")[1:]
    volatility = realised.std(ddof=1) * rows**0.5
    assert sgdlm.evaluate(result)["min_variance_volatility"].item() == pytest.approx(
        volatility.item(), rel=1e-5
    )
    assert_array_equal(result["target_time"].sel(horizon=2), times[62:122])
    assert flagged(result, Status.WARMING_UP)["S3"].sum() == warm_up - 1
    assert check_health(tmp_path / "s", today=times[122].date()).age == 2
