"""What a nightly run accepts, refuses and warns of."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.inputs.status import Status
from tests.cases import factor_returns, flagged, settings

# From 2021-01-04. New York traded on every weekday from row 65 to row 99.
PRICES = 100 * np.exp(factor_returns(90, 8).cumsum())
RETURNS = np.log(PRICES).diff()


@pytest.fixture
def night(tmp_path):
    def run(prices, **given):
        prices.to_csv(tmp_path / "prices.csv")
        config = settings(PRICES, 66, "default", **given)
        return sgdlm.run(tmp_path / "prices.csv", tmp_path / "store.zarr", config).load()

    return run


def test_a_repeat_changes_no_file(night, tmp_path):
    def files():
        return {path: path.read_bytes() for path in (tmp_path / "store.zarr").rglob("*") if path.is_file()}

    night(PRICES[:70])
    before = files()
    for prices in (PRICES[:70], PRICES[69:70], PRICES[:68]):
        night(prices)
    assert files() == before


def test_prices_must_overlap_unless_that_is_waived(night):
    night(PRICES[:70])
    with pytest.raises(sgdlm.InputError, match="--allow-gap"):
        night(PRICES[70:72])
    assert_allclose(night(PRICES.iloc[70:72, ::-1], allow_gap=True)["observed"], RETURNS[66:72], atol=1e-12)


def test_rescaled_and_rounded_prices_cause_no_jump_and_no_warning(night):
    night(PRICES[:70].round(2))
    result = night((PRICES * np.linspace(0.1, 0.99, 8)).round(2))
    assert_allclose(result["observed"], RETURNS[66:], atol=2e-3)
    assert not result["status"].any()


def test_a_revised_return_is_named_and_taken(night, caplog):
    night(PRICES[:70])
    revised = PRICES.copy()
    revised.iloc[:68, 2] *= 1.01
    with caplog.at_level("INFO", "sgdlm"):
        assert_allclose(night(revised[:72])["observed"], np.log(revised).diff()[66:72], atol=1e-12)
    assert f"revises 1 log-return (S2 on {PRICES.index[68].date()})" in caplog.text


def test_a_gap_that_is_filled_later_is_taken(night):
    holed = PRICES[:70].copy()
    holed.iloc[67, 2] = np.nan
    night(holed)
    after = night(PRICES[:72])
    assert_allclose(after["observed"], RETURNS[66:72], atol=1e-12)
    assert not after["status"].any()


@pytest.mark.slow
def test_a_calendar_catches_a_skipped_day(night):
    night(PRICES[:70], calendar="XNYS")
    skipped = PRICES.index[72]
    with pytest.raises(sgdlm.InputError, match=f"skips {skipped.date()}"):
        night(PRICES.drop(skipped))
    with pytest.warns(sgdlm.SgdlmWarning, match="skips"):
        result = night(PRICES.drop(skipped), allow_gap=True)
    assert_allclose(result["observed"].sel(time=PRICES.index[73]), RETURNS[72:74].sum(), atol=1e-12)
    assert flagged(result, Status.SPANS_GAP).sum(axis=1).loc[lambda n: n > 0].to_dict() == {
        PRICES.index[73]: 8
    }
    night(PRICES.drop(skipped))  # The move across the gap is no revision, so nothing warns.


def test_a_long_gap_is_warned_about(night):
    night(PRICES[:70])
    with pytest.warns(sgdlm.SgdlmWarning, match=f"long gap comes before {PRICES.index[80].date()}"):
        night(PRICES.drop(PRICES.index[70:80]))


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 69])
@pytest.mark.parametrize("values", [np.nan, PRICES.values[69, :4]], ids=["empty", "unchanged"])
def test_a_half_delivered_row_waits(night, values, first):
    before, partial = night(PRICES[:70]), PRICES[first:71].copy()
    partial.iloc[-1, :4] = values
    with pytest.warns(sgdlm.SgdlmWarning, match="half delivered"):
        xr.testing.assert_equal(night(partial), before)
    assert_allclose(night(PRICES[first:71])["observed"], RETURNS[66:71], atol=1e-12)


def test_a_lost_column_is_missing_and_warned_about(night):
    night(PRICES[:70])
    with pytest.warns(sgdlm.SgdlmWarning, match="no column for S3"):
        assert night(PRICES[:71].drop(columns="S3"))["observed_count"][-1] == 7


@pytest.mark.parametrize("change", [{"seed": 1}, {"lags": 1}, {"horizon": 2}, {"jump_limit": 7}], ids=str)
def test_another_model_is_refused_by_name(night, change):
    night(PRICES[:68])
    with pytest.raises(sgdlm.InputError, match=f"{next(iter(change))} is .* in the store"):
        night(PRICES, **change)
