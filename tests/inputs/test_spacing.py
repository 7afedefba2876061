"""Against pandas' own calendars."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sgdlm.inputs.spacing import Spacing, rows_a_year

A_YEAR = {
    "B": 252,
    "W-FRI": 52,
    "W-SUN": 52,
    "ME": 12,
    "BME": 12,
    "MS": 12,
    "BMS": 12,
    "QE": 4,
    "QS-FEB": 4,
    "YE": 1,
}


@pytest.mark.parametrize(("rule", "rows"), [*A_YEAR.items(), ("14D", 365 / 14)])
def test_the_next_rows_and_a_years_worth(rule, rows):
    times = pd.date_range("1990-01-01", periods=60, freq=rule).values.astype("datetime64[ns]")
    assert_array_equal(Spacing.of(times[:30]).following(times[29], 30), times[30:])
    assert rows_a_year(times) == pytest.approx(rows)


def test_a_week_that_ends_early_is_followed_by_an_ordinary_one():
    times = np.append(
        pd.date_range("2024-01-05", periods=12, freq="W-FRI").values, np.datetime64("2024-03-28")
    )
    assert Spacing.of(times).following(times[-1], 1) == np.datetime64("2024-04-05")


@pytest.mark.parametrize(("week", "rows"), [("1111111", 365), ("1111001", 252), ("0100100", 104)])
def test_daily_rows_make_a_year_by_their_days_of_the_week(week, rows):
    times = np.busday_offset("2024-01-02", np.arange(200), weekmask=week)
    assert rows_a_year(times) == pytest.approx(rows, rel=0.01)


@pytest.mark.parametrize("week", ["1111100", "1111111", "1111001", "0010000"])
@pytest.mark.parametrize("first", ["1969-12-27T18", "2024-02-24"])
def test_following_days_are_those_of_numpy(week, first):
    mask = np.array([day == "1" for day in week])
    for time in np.datetime64(first, "ns") + np.arange(7).astype("timedelta64[D]"):
        days = np.busday_offset(time.astype("datetime64[D]"), np.arange(1, 13), "backward", week)
        assert_array_equal(Spacing().following(time, 12, mask), days.astype("datetime64[ns]"), strict=True)


def test_days_that_nanoseconds_cannot_hold_are_unknown():
    days = Spacing().following(np.datetime64("2261-12-30", "ns"), 2)
    assert_array_equal(days, np.array(["2261-12-31", "NaT"], "datetime64[ns]"))
