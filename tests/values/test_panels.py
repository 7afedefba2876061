"""Levels of every spacing and kind."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm
from tests.values.panels import run, sales


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "periods", "rows", "training", "seasons"),
    [
        ("YS", (), 60, 20, []),
        ("QS", (4,), 60, 20, [4]),
        ("ME", (12,), 70, 20, [12]),
        ("W-SUN", (52.1775,), 210, 160, [52.1775]),
        ("B", (5,), 150, 100, [5]),
        ("D", (7, 365.2425), 860, 800, [7, 365.2425]),
    ],
)
def test_each_spacing_finds_its_seasons_and_dates(rule, periods, rows, training, seasons):
    values = sales(rows + 3, 5, rule, periods)
    result = run(values[:rows], training=training, horizon=3)
    assert json.loads(result.settings)["seasons"] == seasons
    assert_array_equal(result["target_time"][-1], values.index[-3:])
    median = result["forecast_quantile"].sel(horizon=3, probability=0.5).shift(time=3)
    assert abs(np.log(median / result["observed"])).mean() < (
        0.036 if training > 20 else 0.05
    )  # The noise alone gives 0.024.
    assert 0.88 < sgdlm.evaluate(result)["coverage"].sel(horizon=1, level=0.95) < 0.995


@pytest.mark.slow
def test_the_total_is_calibrated_where_separate_models_are_not():
    values = sales(200, 20)
    joint, apart = (
        sgdlm.evaluate(run(values, **given))["sum_coverage"].sel(level=0.9).item()
        for given in ({}, {"factors": 0, "parents": 0, "common_volatility": False})
    )
    assert apart < 0.6 and joint == pytest.approx(0.9, abs=0.06)


@pytest.mark.slow
def test_subtotals_among_the_series_leave_the_intervals_as_they_are():
    values = sales(120, 6)
    alone, beside = (
        run(values),
        run(values.assign(A=values.S0 + values.S1, T=values.sum(axis=1), U=values.S2)),
    )
    assert_allclose((beside["forecast_sd"] / alone["forecast_sd"]).mean("time"), 1, atol=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_counts_with_zeros_and_rates_of_either_sign():
    rng, days = np.random.default_rng(0), pd.bdate_range("2022-01-03", periods=320)
    counts = pd.DataFrame(rng.poisson([0.5, 3, 20], (320, 3)), days, list("ABC"), float)
    rates = pd.DataFrame(
        rng.normal(0, 0.1, (320, 3)).cumsum(axis=0) + np.array([5, 0, -1]), days, list("DEF")
    )
    result = run(counts.join(rates), training=200).isel(horizon=0)
    assert result["forecast_quantile"].sel(series=list("ABC")).min() == 0
    assert_allclose(result["forecast_mean"].sel(series=list("ABC")).mean("time"), [0.5, 3, 20], rtol=0.25)
    # A continuous forecast gives too few zeros to a count that is mostly zero.
    assert (abs(result["pit"].mean("time") - 0.5) < [0.12, *[0.05] * 5]).all()
    error, last = (
        abs(each.shift(time=1) - result["observed"]) for each in (result["forecast_mean"], result["observed"])
    )
    assert (error.mean("time") / last.mean("time")).max() < 1.1
    assert np.isfinite(result["log_score"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize("value", [0.0, -5.0])
def test_a_value_beyond_the_transform_changes_it_or_is_refused(tmp_path, value):
    values = sales(noise=0.2) * np.exp(np.arange(96) / 50)[:, None]
    clean = run(values)
    values.iloc[70, 0] = value
    result = run(values)
    assert np.isfinite(result[["log_score", "forecast_sd"]].to_array()).all()
    assert_allclose((result["forecast_mean"] / clean["forecast_mean"])[-10:].mean("time"), 1, atol=0.3)
    run(values[:65], tmp_path / "s", transform="log")
    with pytest.raises(sgdlm.InputError, match=f"S0 is {value:g} on 1995-11-01, which transform 'log'"):
        sgdlm.run(values, tmp_path / "s")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_gaps_skipped_rows_and_late_starts_keep_the_seasons_in_time():
    values = sales(140)
    ragged = values.copy()
    ragged.iloc[:30, 1] = ragged.iloc[:70, 2] = ragged.iloc[[20, 21, 100, 101], 3] = np.nan
    result = run(ragged.drop(values.index[[40, 41, 42, 110]])).isel(time=slice(-25, None), horizon=0)
    errors = abs(np.log(result["forecast_mean"].shift(time=1) / result["observed"]))
    assert errors.count() == 24 * 5 and errors.mean("time").max() < 0.045


@pytest.mark.slow
def test_known_future_predictors_move_the_forecasts_of_their_days(tmp_path):
    values, rng = sales(204, 3, "D", (7,)), np.random.default_rng(1)
    known = pd.DataFrame(
        {"holiday": rng.random(204) < 0.1, "heat": 20 + rng.normal(size=204).cumsum()}, values.index
    )
    known.iloc[200:, 0] = [False, False, True, False]
    known.astype(float).to_csv(tmp_path / "known.csv", index_label="date")
    values = values.mul(np.exp(-0.5 * known["holiday"] + 0.05 * known["heat"]), axis=0)
    given = {"training": 150, "horizon": 4, "predictors": tmp_path / "known.csv"}
    result = run(values[:200], tmp_path / "s", **given)
    assert_allclose(result["forecast_mean"][-1], values[200:], rtol=0.12)
    assert_allclose(
        sgdlm.simulate(tmp_path / "s", as_of=values.index[195]).mean("draw"),
        result["forecast_mean"][-5],
        rtol=1e-3,
    )
    with pytest.raises(sgdlm.InputError, match="predictors for 4 rows ahead"):
        sgdlm.simulate(tmp_path / "s", horizon=5)
    with pytest.raises(sgdlm.InputError, match=r"predictors end on .* before the last forecast's day"):
        sgdlm.run(values[:201], tmp_path / "s")


@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_declared_break_takes_the_new_level_at_once(tmp_path):
    values = sales()
    values.iloc[80:, 0] *= 2
    (events := tmp_path / "events.csv").write_text(
        f"date,series,event,value\n{values.index[80].date()},S0,break,\n"
    )
    result = run(values, events=events, transform="log")
    assert_allclose(
        result["forecast_quantile"].sel(probability=0.5)[20:26, 0, 0], values["S0"][81:87], rtol=0.15
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_intervals_outlast_a_run_of_equal_values():
    values = pd.DataFrame(
        np.random.default_rng(0).poisson(0.3, (150, 6)), sales(150).index, dtype=float
    ).add_prefix("S")
    coverage = sgdlm.evaluate(run(values, training=96), by="series")["coverage"].sel(level=0.95)
    assert coverage.min() > 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize("declared", [None, 85, 86, 87])
@pytest.mark.parametrize(("ratio", "columns"), [(3, ["S1"]), (1.3, ["S1"]), (0.5, ["S0", "S1", "S2"])])
@pytest.mark.every(3)
def test_a_step_moves_the_level_and_leaves_the_spread(tmp_path, declared, ratio, columns):
    clean = sales(100, 3)
    values = clean.copy()
    values.loc[values.index[85:], columns] *= ratio
    line = f"{values.index[declared].date()},S1,break,\n" if declared else ""
    (events := tmp_path / "events.csv").write_text(f"date,series,event,value\n{line}")
    given = {"training": 80, "horizon": 3, "lags": 2, "transform": "log"}
    result, expected = (
        each.sel(series="S1", time=values.index[87:])
        for each in (run(values, events=events, **given), run(clean, **given))
    )
    assert_allclose(result["forecast_mean"], ratio * expected["forecast_mean"], rtol=0.12)
    assert (result["forecast_sd"] / expected["forecast_sd"]).max() < 2.5 * ratio


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_bad_print_leaves_little_echo():
    clean = sales(100, 3)
    values = clean.copy()
    values.iloc[85, 0] *= 3
    assert_allclose(*(run(each, training=80)["forecast_mean"] for each in (values, clean)), rtol=0.07)


@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_series_that_ends_in_zeros_is_forecast_near_zero():
    values = sales(100, 3)
    values.iloc[85:, 0] = 0
    result = run(values, training=80).sel(series="S0", time=values.index[86:])
    assert result["forecast_quantile"].sel(probability=0.95).max() < 0.2 * values["S0"][:85].mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
@pytest.mark.parametrize(
    ("rule", "period", "gaps"),
    [("D", 7, [85, 92]), ("D", 7, range(82, 93)), ("MS", 12, [74, 86]), ("MS", 12, range(62, 86))],
)
def test_a_gap_closes_nothing(rule, period, gaps):
    values = sales(125, 3, rule, (period,))
    ragged = values.copy()
    ragged.iloc[list(gaps), 0] = np.nan
    forecasts = run(ragged).sel(series="S0", horizon=1)["forecast_mean"].shift(time=1)[1:]
    assert forecasts.count() > 20 and abs(np.log(forecasts / values["S0"].values[61:])).max() < 0.2


@pytest.mark.slow
def test_months_are_the_calendars_whatever_their_day():
    values = sales()
    days = pd.to_timedelta(np.r_[np.zeros(70), np.random.default_rng(0).integers(28, size=26)], "D")
    first, any_day = (
        sgdlm.evaluate(run(each, draws=4000)) for each in (values, values.set_axis(values.index + days))
    )
    assert any_day["days"] == first["days"] and any_day["pit_histogram"].notnull().all()
    assert_allclose(any_day["mase"], first["mase"], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "days", "message"),
    [("MS", 14, "same month"), ("W-SUN", 1, "same week"), ("B", 1, "day of the week")],
)
def test_a_row_without_a_place_of_its_own_is_refused(tmp_path, rule, days, message):
    values = sales(70, rule=rule, periods=())
    run(values, tmp_path / "s")
    longer = pd.concat([values, values[-1:].shift(days, "D")])
    for action in (lambda: run(longer), lambda: sgdlm.run(longer, tmp_path / "s")):
        with pytest.raises(sgdlm.InputError, match=message):
            action()


@pytest.mark.parametrize(("rule", "discount"), [("MS", 0.7), ("W-SUN", 0.9)])
def test_a_discount_under_which_nothing_settles_is_refused(rule, discount):
    with pytest.raises(sgdlm.InputError, match="forgotten faster"):
        run(sales(170, 2, rule), training=160, delta_phi=discount)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_shop_that_is_closed_on_sundays_adds_nothing_then():
    values = sales(560, 3, "D", (7,))
    shut = values.assign(S0=values["S0"].where(values.index.day_of_week < 6))
    always, result = (run(each, training=500, seasons=[7]).isel(horizon=0) for each in (values, shut))
    sunday = result["target_time"].dt.dayofweek == 6
    assert not result["forecast_quantile"][sunday, 0].any()
    assert_allclose(result["sum_mean"][:, 0], result["forecast_mean"].sum("series"), rtol=1e-3)
    assert_allclose((result["forecast_sd"] / always["forecast_sd"])[~sunday].mean("time"), 1, atol=0.2)


@pytest.mark.slow
def test_a_holiday_without_a_row_shifts_no_outcome():
    values = sales(160, 3, "B", (5,))
    result = run(values.drop(values.index[105::9]), training=100, horizon=3)
    assert sgdlm.evaluate(result)["coverage"].sel(level=0.95).min() > 0.88
    assert result["pit"].sel(time=values.index[106::9]).isnull().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_predictor_far_from_zero_through_a_newcomer_and_a_new_transform(tmp_path):
    values, price = (
        sales(101, 3),
        pd.Series(100 + 5 * np.random.default_rng(0).normal(size=101), name="price"),
    )
    price.set_axis(values.index).to_csv(tmp_path / "price.csv", index_label="date")
    values = (values.mul(np.exp(-0.05 * (price.values - 100)), axis=0))[:100]
    values.iloc[85, 0], values.iloc[:30, 2] = -3, np.nan
    run(values[:80].drop(columns="S2"), tmp_path / "s", predictors=tmp_path / "price.csv")
    result = sgdlm.run(values, tmp_path / "s").isel(horizon=0)
    assert_allclose(result["forecast_mean"][-8:-1], values[-7:], rtol=0.5)


def test_the_total_says_what_it_leaves_out():
    with pytest.warns(sgdlm.SgdlmWarning) as caught:
        run(sales().assign(FLAT=5000.0))
    assert any("FLAT were too new or too still" in str(each.message) for each in caught)


@pytest.mark.slow
def test_units_do_not_matter():
    values = sales()
    small, large = run(values * 1e-6), run(values * 1e9)
    assert_allclose(small["forecast_quantile"] * 1e15, large["forecast_quantile"], rtol=1e-3)
