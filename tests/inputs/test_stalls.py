"""Odd dates and blank rows never freeze a store, and a run that leaves it behind is reported by `status`."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sgdlm
from sgdlm.evaluation.health import check_health
from sgdlm.inputs.spacing import Spacing
from sgdlm.inputs.status import Status
from tests.cases import factor_returns, flagged, settings

PRICES = 100 * np.exp(factor_returns(90, 6).cumsum())
THIS_MONTH = pd.Timestamp(date.today()).replace(day=1)
SALES = (5000 * np.exp(3 * factor_returns(72, 6))).set_axis(
    pd.date_range(end=THIS_MONTH + pd.DateOffset(months=6), periods=72, freq="MS")
)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def night(store, no_waiting_for_the_disk):
    def run(table, values="prices", **given):
        first = {} if store.exists() else dict(settings(table, 60, "default", recouple="analytic"))
        asked = {name: each for name, each in first.items() if each is not None} | given
        return sgdlm.run(table, store, asked | {"values": values}).load()

    return run


def alarms(store):
    findings = check_health(store, max_age=10**6).findings
    return {each.subject: each.text for each in findings if each.attention}


def redated(table, **days):
    return table.rename(index={table.index[int(row[1:])]: pd.Timestamp(day) for row, day in days.items()})


@pytest.mark.parametrize(
    "days",
    [{"_70": "2102-04-12"}, {"_70": "2022-04-12"}, {"_70": "2102-04-12", "_71": "2102-04-13"}],
    ids=str,
)
def test_a_mistyped_date_is_left_out_until_it_is_corrected(night, store, days):
    before = night(PRICES[:70])
    with pytest.warns(sgdlm.SgdlmWarning, match=f"{days['_70']} comes .* may be mistyped"):
        xr.testing.assert_equal(night(redated(PRICES[: 70 + len(days)], **days)), before)
    assert days["_70"] in alarms(store)["last run"]
    assert night(PRICES[:73])["time"][-1] == PRICES.index[72]
    assert not alarms(store)
    assert [path.name for path in store.parent.iterdir()] == ["store"]


@pytest.mark.parametrize("years", [1, 100])
def test_a_year_that_is_too_early_overwrites_nothing(night, store, years):
    sales = SALES.shift(-24, "MS")
    night(sales[:61], "levels", train_until=sales.index[40].date())
    day = sales.index[61] - pd.DateOffset(years=years)
    with pytest.warns(sgdlm.SgdlmWarning, match=f"{day.date()} lies .* may be mistyped"):
        night(redated(sales, _61=day)[59:62], "levels")
    assert "last run" in alarms(store)
    with pytest.warns(sgdlm.SgdlmWarning, match="may be mistyped|skips a month"):
        night(redated(sales, _61=day)[59:63], "levels")
    assert sgdlm.revisions(store).empty


def test_a_first_run_leaves_out_a_mistyped_date_too(night):
    with pytest.warns(sgdlm.SgdlmWarning, match="2102-04-12 comes"):
        assert night(redated(PRICES[:71], _70="2102-04-12"))["time"][-1] == PRICES.index[69]


@pytest.mark.filterwarnings("ignore:an unusually long gap")
def test_a_store_that_took_a_future_row_says_so_and_refuses_to_stand_still(night, store):
    night(redated(PRICES[:71], _70="2102-04-12"), until="2102-04-12")
    assert "2102-04-12" in alarms(store)["dates"]
    with pytest.raises(sgdlm.InputError, match=r"store on 2102-04-12.* If that is misdated, `sgdlm rewind`"):
        night(PRICES[:73])


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_a_templates_months_to_come_wait_for_their_values(night, store, blank):
    template = SALES.mask(SALES.index.to_series() > THIS_MONTH, blank, axis=0)
    for _ in range(2):
        assert night(template, "levels")["time"][-1] == THIS_MONTH
    assert not alarms(store)


def test_blank_months_that_were_stored_take_their_values(night):
    template, last = SALES.mask(SALES.index.to_series() > SALES.index[62], axis=0), SALES.index[-1].date()
    assert night(template, "levels", until=last).sizes["time"] == 12
    found = night(SALES.mask(SALES.index.to_series() > SALES.index[64], axis=0), "levels")
    np.testing.assert_array_equal(found["observed"], SALES[60:65])


@pytest.mark.parametrize("rule", ["W-FRI", "ME", "BME", "MS", "QE"])
def test_a_skipped_period_is_no_single_move(night, store, rule):
    prices = PRICES[:68].set_axis(pd.date_range("2001-01-01", periods=68, freq=rule))
    night(prices[:66])
    with pytest.warns(sgdlm.SgdlmWarning, match=f"skips a .* before {prices.index[67].date()}"):
        found = night(prices.drop(prices.index[66]))
    assert flagged(found, Status.SPANS_GAP).sum(axis=1).tolist() == [0] * 6 + [6]
    assert "is skipped" in alarms(store)["gaps"]


def test_rows_near_their_usual_day_skip_nothing():
    for name, days in {
        "weekly": ["2024-03-22", "2024-03-27", "2024-04-05", "2024-04-15", "2024-04-19"],
        "monthly": ["2024-01-31", "2024-03-01", "2024-03-28", "2024-05-02", "2024-05-31"],
    }.items():
        times = np.array(days, "datetime64[ns]")
        assert not Spacing(name).rows_skipped(times[0], times[1:], None).any()


HALF = PRICES[:71].mask(PRICES.isin(PRICES.iloc[70, :3].values))
ON_A_SATURDAY = redated(PRICES[:71], _70="2021-04-10")


@pytest.mark.parametrize(("table", "why"), [(HALF, "half delivered"), (ON_A_SATURDAY, "XNYS was shut")])
def test_a_run_that_adds_none_of_its_new_values_is_reported(night, store, table, why):
    night(PRICES[:70], calendar="XNYS")
    with pytest.warns(sgdlm.SgdlmWarning, match=why):
        night(table)
    assert why in alarms(store)["last run"]
    night(PRICES[:70])
    assert not alarms(store)


def test_a_refused_run_is_reported_until_one_succeeds(night, store):
    night(PRICES[:70])
    with pytest.raises(sgdlm.InputError):
        night(PRICES[72:75])
    assert "--allow-gap" in alarms(store)["last run"]
    night(PRICES[:75])
    assert not alarms(store)


def test_a_holiday_that_the_vendor_filled_in_is_no_alarm(night, store):
    night(PRICES[:70], calendar="XNYS")
    night(PRICES[:70].reindex(ON_A_SATURDAY.index).ffill())
    assert not alarms(store)
