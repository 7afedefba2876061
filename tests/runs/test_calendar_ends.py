"""Days outside a calendar's table, with a made-up exchange whose table does not move with any release."""

from datetime import date

import exchange_calendars
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exchange_calendars.weekday_calendar import WeekdayCalendar
from numpy.testing import assert_array_equal

import sgdlm
from sgdlm.evaluation.health import check_health
from sgdlm.inputs.spacing import Clock
from tests import cases

NAME, FIRST, LAST = "MADE-UP", "2021-02-03", "2021-05-31"
HOLIDAYS = pd.to_datetime(["2021-02-04", "2021-05-28"])
# The exchange was shut on 2021-06-04 too, which its table does not know.
DAYS = pd.bdate_range("2021-01-04", "2021-06-18").drop([*HOLIDAYS, pd.Timestamp("2021-06-04")])
RETURNS = cases.factor_returns(len(DAYS)).set_axis(DAYS)
ADVICE = f"calendar {NAME} knows its holidays only from {FIRST} until {LAST}.*Upgrade exchange-calendars"


class MadeUp(WeekdayCalendar):
    name = NAME
    adhoc_holidays = tuple(HOLIDAYS)
    bound_min = default_start = classmethod(lambda _: pd.Timestamp(FIRST))
    bound_max = default_end = classmethod(lambda _: pd.Timestamp(LAST))


@pytest.fixture(autouse=True, scope="module")
def _registered():
    exchange_calendars.register_calendar_type(NAME, MadeUp)
    yield
    exchange_calendars.deregister_calendar(NAME)


def run(returns, store=None, **given):
    settings = {"calendar": NAME, "horizon": 3, "draws": 200, "parents": 2, "device": "cpu"} | given
    return cases.run_analytic(returns, store, training=70, **settings).load()


def run_warned(returns, store=None, **given):
    with pytest.warns(sgdlm.SgdlmWarning, match=ADVICE) as caught:
        result = run(returns, store, **given)
    assert len(caught) == 1
    return result


def days(*names):
    return np.array([f"2021-{name}" for name in names], "datetime64[ns]")


@pytest.mark.parametrize(
    ("close", "due"),
    [
        ("01-05", ["01-06", "01-07", "01-08"]),
        ("02-01", ["02-02", "02-03", "02-05"]),
        ("05-26", ["05-27", "05-31", "06-01"]),
        ("05-31", ["06-01", "06-02", "06-03"]),
        ("06-03", ["06-04", "06-07", "06-08"]),
    ],
)
def test_the_next_days_follow_the_table_where_there_is_one_and_the_week_elsewhere(close, due):
    assert_array_equal(Clock.of(DAYS.values).following(days(close)[0], 3, NAME), days(*due))


def test_a_horizon_may_span_the_whole_table_from_years_before():
    expected = pd.bdate_range("2018-01-02", "2023-12-29").drop(HOLIDAYS)
    found = Clock.of(DAYS.values).following(np.datetime64("2018-01-01", "ns"), len(expected), NAME)
    assert_array_equal(found, expected)


def test_days_before_and_after_the_table_are_stored_as_without_a_calendar():
    found, plain = run_warned(RETURNS), run(RETURNS, calendar=None)
    assert_array_equal(found["time"], DAYS[70:])
    xr.testing.assert_equal(found.drop_vars("target_time"), plain.drop_vars("target_time"))
    assert_array_equal(*(each["target_time"].sel(time=slice(LAST, None)) for each in (found, plain)))
    assert found["forecast_sd"][-1].notnull().all()


@pytest.mark.parametrize("values", ["log-returns", "levels"])
@pytest.mark.slow
def test_nights_across_the_end_equal_the_batch(tmp_path, values):
    table = (RETURNS if values == "log-returns" else 100 + RETURNS.cumsum())[FIRST:]
    run(table[:"2021-05-25"], tmp_path / "s", values=values)  # Its horizon ends on the table's last day.
    for night in ("2021-05-26", "2021-06-01", "2021-06-18"):
        nightly = run_warned(table[:night], tmp_path / "s", values=values)
        assert nightly["time"][-1] == np.datetime64(night)
    xr.testing.assert_equal(nightly, run_warned(table, values=values))


def test_gaps_are_refused_within_the_table_and_warned_of_beyond_it():
    with pytest.raises(sgdlm.InputError, match="skips 2021-05-31, when"), pytest.warns(match=ADVICE):
        run(RETURNS.drop(pd.to_datetime([LAST, "2021-06-01"])))
    with pytest.warns(match="long gap comes before 2021-06-14"), pytest.warns(match=ADVICE):
        run(RETURNS.drop(RETURNS["2021-06-07":"2021-06-11"].index))


def test_a_query_forecasts_past_the_end():
    result = run(RETURNS[FIRST:"2021-05-25"])
    with pytest.warns(sgdlm.SgdlmWarning, match=ADVICE):
        paths = sgdlm.simulate(result, horizon=5, device="cpu")
    assert_array_equal(paths["target_time"], days("05-26", "05-27", "05-31", "06-01", "06-02"))
    assert (paths.std("draw") > 0).all()


def test_status_counts_the_rows_that_are_due_past_the_end(tmp_path):
    run(RETURNS[FIRST:"2021-05-25"], tmp_path / "s")
    health = check_health(tmp_path / "s", today=date(2021, 6, 3))
    assert (health.age, health.healthy) == (5, False)
    assert [NAME in finding.text for finding in health.findings if finding.subject == "calendar"] == [True]
