"""Corrections and revisions, against a new store that is made from the corrected input."""

import json
import os
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm
from sgdlm.evaluation.health import check_health
from sgdlm.evaluation.study.baselines import update_baseline
from sgdlm.runs.rewind import rewind_store
from sgdlm.store import publishing
from sgdlm.store.reader import open_store
from sgdlm.store.root import read_root
from tests.cases import factor_returns, settings

# From 2021-01-04. New York traded on every weekday from row 65 to row 99.
PRICES = (100 * np.exp(factor_returns(90, 6).cumsum())).round(4)
DAYS = [str(day.date()) for day in PRICES.index]
MONTHS = pd.date_range("2015-01-01", periods=90, freq="MS")
SALES = pd.DataFrame(5000 * np.exp(3 * factor_returns(90, 6).values), MONTHS, PRICES.columns).round()
pytestmark = pytest.mark.filterwarnings("ignore:jumps of more", "ignore:moves that fit a split")


def config(**given):
    return settings(
        PRICES, 67, "default", **{"values": "prices", "recouple": "analytic", "draws": 100} | given
    )


def config_of(table, **given):
    if table.index[0].day == 1 and table.index[-1].day == 1:
        return settings(SALES, 67, "default", values="levels", recouple="analytic", draws=100, **given)
    return config(**given)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def night(store, no_waiting_for_the_disk):
    return lambda table, **given: sgdlm.run(table, store, config_of(table, **given)).load()


def anew(table, **given):
    return sgdlm.run(table, None, config_of(table, **given))


def spoilt(table, row, factor, column="S2"):
    table = table.copy()
    table.loc[table.index[row], column] = np.round(table[column].iloc[row] * factor, 4)
    return table


def assert_close(found, expected):
    assert_allclose(found["observed"], expected["observed"], atol=1e-12)
    assert_allclose(found["forecast_sd"], expected["forecast_sd"], rtol=1e-5)
    assert_array_equal(found["status"], expected["status"])


def files(store):
    return {file: file.read_bytes() for file in store.rglob("*") if file.is_file()}


def test_a_corrected_close_is_learnt_recorded_and_scored(night, store):
    model = {"recouple": "importance", "horizon": 5, "portfolios": {"book": {"S1": 0.5, "S2": 0.5}}}
    wrong, began = spoilt(PRICES, 79, 0.91), pd.Timestamp.now("UTC").floor("s")
    issued, clean = night(wrong[:80], **model), anew(PRICES[:81], **model)
    xr.testing.assert_identical(night(PRICES[75:81], **model), clean)
    xr.testing.assert_equal(sgdlm.evaluate(store), sgdlm.evaluate(clean))

    (change,) = sgdlm.revisions(store).itertuples()
    assert (change.revision, change.time, change.series) == (1, PRICES.index[79], "S2")
    assert_allclose([change.old, change.new], [np.log(x["S2"]).diff().iloc[79] for x in (wrong, PRICES)])
    assert began <= change.made <= pd.Timestamp.now("UTC")
    kept = sgdlm.as_issued(store)
    xr.testing.assert_equal(kept.isel(time=slice(-1)), issued[list(kept)])
    xr.testing.assert_equal(kept.isel(time=-1), clean[list(kept)].isel(time=-1))
    health = check_health(store, today=PRICES.index[81].date())
    assert health.healthy
    assert [(each.series, each.days) for each in health.findings if each.subject == "revisions"] == [
        (["S2"], [DAYS[79]])
    ]


def test_every_issue_of_a_row_is_kept_and_no_other_version(night, store, tmp_path):
    issues = [night(spoilt(PRICES, 75, factor)[:80]) for factor in (0.97, 0.98, 0.99)]
    for number, issue in enumerate(issues):
        found = sgdlm.as_issued(store, DAYS[79], after_revision=number)
        xr.testing.assert_equal(found["forecast_sd"], issue["forecast_sd"][-1:])
    assert sgdlm.revisions(store)["revision"].tolist() == [1, 1, 2, 2]
    sizes = [(store / f"state/{each.issued[0]}.npz").stat().st_size for each in read_root(store).revisions]
    assert sizes[1] < 0.8 * sizes[0]
    with pytest.raises(sgdlm.InputError, match="has had 2 revisions"):
        sgdlm.as_issued(store, after_revision=3)

    rewind_store(store, DAYS[75], copy := tmp_path / "copy")
    later = sgdlm.run(PRICES[75:82].mask(PRICES["S2"].iloc[75] == PRICES, 0.99 * PRICES).round(4), copy)
    expected = xr.concat([issues[0]["forecast_sd"][:9], later["forecast_sd"][9:]], "time")
    xr.testing.assert_equal(sgdlm.as_issued(copy)["forecast_sd"], expected)
    assert sgdlm.revisions(copy)["time"].unique().tolist() == [PRICES.index[75]]


def test_what_was_issued_follows_a_rename(night, store, tmp_path):
    issued = night(spoilt(PRICES, 75, 0.97)[:78])
    night(PRICES[:79])
    (events := tmp_path / "events.csv").write_text(f"date,series,event,value\n{DAYS[80]},S2,rename,A\n")
    night(PRICES[:82], events=events)
    assert set(sgdlm.revisions(store)["series"]) == {"A"}
    assert_array_equal(sgdlm.as_issued(store, end=DAYS[77])["pit"].sel(series="A"), issued["pit"][:, 2])


@pytest.mark.parametrize(("factor", "first"), [(0.91, 79), (1.1, 79), (0.99, 79), (1.004, 78), (0.996, 78)])
def test_a_correction_of_the_inputs_first_close(night, factor, first):
    night(spoilt(PRICES, first, factor)[:80])
    assert_close(night(PRICES[first:81]), anew(PRICES[:81]))


def test_a_first_close_that_a_dividend_could_explain_is_said_to_be_in_doubt(night):
    before = night(PRICES[:80])
    with pytest.warns(sgdlm.SgdlmWarning, match=f"S2 on {DAYS[79]}. It is taken as adjusted for a dividend"):
        after = night(spoilt(PRICES, 79, 0.995)[79:81])
    xr.testing.assert_equal(after.isel(time=slice(-1)), before)


@pytest.mark.parametrize(("move", "first"), [(1.08, 79), (0.92, 79), (0.92, 78)])
def test_a_stale_first_close_takes_its_large_move(night, move, first):
    true = PRICES[:81].copy()
    true.iloc[first:, 2] *= move
    stale = true[:80].copy()
    stale.iloc[first, 2] = stale.iloc[first - 1, 2]
    night(stale)
    assert_close(night(true[first:]), anew(true))


def test_a_dividend_erases_no_move_that_it_happens_to_match(night):
    true = PRICES[:81].copy()
    true.iloc[72:, 2] *= 1.08
    before, adjusted = night(true[:80]), true[72:].copy()
    adjusted.iloc[:-1, 2] *= 0.93
    with pytest.warns(sgdlm.SgdlmWarning, match="taken as adjusted"):
        xr.testing.assert_equal(night(adjusted).isel(time=slice(-1)), before)


def test_a_small_split_that_is_declared_late_is_taken_out_once(night, tmp_path):
    raw = PRICES[:81].copy()
    raw.iloc[79:, 2] /= 1.02
    (events := tmp_path / "events.csv").write_text(f"date,series,event,value\n{DAYS[79]},S2,split,1.02\n")
    night(raw[:80])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*which fits badly")
        assert_close(night(raw[78:], events=events), anew(raw, events=events))


def test_a_tail_that_still_holds_a_day_from_before_a_dividend_is_no_revision(night, store):
    cents = PRICES.round(2)
    night(cents[:75])
    cents.iloc[:75, 2] = (0.99 * cents.iloc[:75, 2]).round(2)
    for rows in range(76, 80):
        night(cents[rows - 5 : rows])
    assert sgdlm.revisions(store).empty


@pytest.mark.parametrize(
    "change", [np.full(12, 0.002), 0.001 * (-1.0) ** np.arange(12)], ids=["drift", "noise"]
)
def test_many_small_revisions_are_no_rounding(night, change):
    early = PRICES[:80].copy()
    early.iloc[68:, 2] *= np.exp(change.cumsum())
    night(early.round(4))
    xr.testing.assert_equal(night(PRICES[:81]), anew(PRICES[:81]))


def test_rows_whose_dates_are_in_doubt_are_refused(night, store):
    night(PRICES[:80].drop(PRICES.index[30]))
    before = files(store)
    for day, factor in (("2021-02-07", 1), (DAYS[30], 1.4)):
        misdated = (factor * PRICES[80:81] * PRICES.iloc[24] / PRICES.iloc[80]).set_axis([pd.Timestamp(day)])
        with pytest.raises(sgdlm.InputError, match=f"row for {day} .* may be mistyped"):
            night(pd.concat([PRICES[:80].drop(PRICES.index[30]), misdated]))
    assert files(store) == before
    xr.testing.assert_equal(night(PRICES[:80]), anew(PRICES[:80]))


def test_months_that_are_dated_otherwise_are_not_added_again(night, store):
    night(SALES[:80])
    with pytest.raises(sgdlm.InputError, match="rows are monthly, and the input has others between them"):
        sgdlm.run(SALES[:81].shift(1, "ME"), store, {"values": "levels"})


def test_a_reissued_row_outlasts_later_nights(night, store):
    night(spoilt(PRICES, 78, 0.97)[:79])
    reissued = night(PRICES[:79])
    night(PRICES[:80])
    night(spoilt(PRICES, 75, 0.97)[:81])
    found = sgdlm.as_issued(store, DAYS[78], DAYS[78], after_revision=1)
    xr.testing.assert_equal(found["forecast_sd"], reissued["forecast_sd"][-1:])


def test_a_fix_of_one_cent_counts(night):
    cents = PRICES.round(2)
    night(cents[:80].mask(cents == cents["S2"].iloc[76], cents + 0.01))
    xr.testing.assert_equal(night(cents[:81]), anew(cents[:81]))


RESCALED = {
    "a split": lambda prices: prices * [1, 1, 0.5, 1, 1, 10],
    "another currency": lambda prices: prices * 1.013,
    "fewer digits": lambda prices: prices.round(1),
    "float32": lambda prices: prices.astype("float32").astype(float),
    "rescaled and rounded": lambda prices: (prices * np.linspace(0.1, 2, 6)).round(2),
}


@pytest.mark.parametrize("first", [0, 76, 79])
@pytest.mark.parametrize("change", RESCALED)
@pytest.mark.every(2)
def test_rescaled_or_rounded_prices_are_no_revision(night, store, change, first):
    before = night(PRICES[:80])
    xr.testing.assert_equal(night(RESCALED[change](PRICES)[first:81]).isel(time=slice(-1)), before)
    assert sgdlm.revisions(store).empty


def test_more_digits_are_no_revision_on_any_later_night(night, store):
    night((PRICES / 10).round(2)[:78])
    for rows in (80, 88):
        night(PRICES[:rows])
    assert sgdlm.revisions(store).empty


@pytest.mark.parametrize("first", [76, 77], ids=["with the day before", "as the first row"])
@pytest.mark.parametrize("late", ["price", "row"])
def test_a_late_price_fills_its_gap(night, late, first):
    night(spoilt(PRICES, 77, np.nan)[:80] if late == "price" else PRICES[:80].drop(PRICES.index[77]))
    assert_close(night(PRICES[first:81]), anew(PRICES[:81]))


PARTIAL = {
    "a lost column": lambda table: table.drop(columns="S2"),
    "a blank column": lambda table: table.assign(S2=np.nan),
    "a shorter past": lambda table: table.assign(S2=table["S2"][76:]),
    "an early end": lambda table: table.assign(S2=table["S2"][:76]),
    "a long hole": lambda table: table.drop(table.index[68:77]),
    "every fourth row": lambda table: table[3::4],
}


@pytest.mark.parametrize("part", PARTIAL)
@pytest.mark.parametrize("table", [PRICES, SALES], ids=["prices", "levels"])
@pytest.mark.every(3)
def test_a_part_of_the_history_erases_nothing(night, table, part):
    before = night(table[:80])
    xr.testing.assert_equal(night(PARTIAL[part](table[:80])), before)


def test_a_series_that_the_input_lacks_keeps_its_values_and_its_price(night):
    night(spoilt(PRICES, 75, 0.97)[:80])
    xr.testing.assert_equal(night(PRICES[:80].drop(columns="S4")), anew(PRICES[:80]))
    assert_close(night(PRICES[80:82], allow_gap=True), anew(PRICES[:82]))


def test_a_trading_day_that_the_input_lacks_stays(night):
    night(PRICES[:80], calendar="XNYS")
    found = night(PRICES[:81].drop(PRICES.index[75]))
    xr.testing.assert_equal(found, anew(PRICES[:81], calendar="XNYS"))


def test_an_old_copy_undoes_no_correction(night, store):
    night(PRICES[:80])
    before = files(store)
    with pytest.raises(sgdlm.InputError, match=f"S2 on {DAYS[77]}.* may be an old copy"):
        night(spoilt(PRICES, 77, 0.9)[:78])
    assert files(store) == before


def test_nor_does_an_old_copy_of_a_template(night):
    night(SALES[:80])
    with pytest.raises(sgdlm.InputError, match="may be an old copy"):
        night(spoilt(SALES, 77, 2)[:78].reindex(MONTHS))


@pytest.mark.parametrize("event", ["ignore,", "split,2"])
@pytest.mark.parametrize("values", ["prices", "log-returns"])
def test_an_event_that_is_declared_late_mends_the_store(night, tmp_path, event, values):
    bad = PRICES[:80].copy()
    bad.iloc[79, 2] /= 2
    table = bad if values == "prices" else np.log(bad).diff()[1:]
    (events := tmp_path / "events.csv").write_text(f"date,series,event,value\n{DAYS[79]},S2,{event}\n")
    night(table, values=values)
    found = night(table[-3:], values=values, events=events, until=DAYS[79])
    xr.testing.assert_identical(found, anew(table, values=values, events=events, until=DAYS[79]))
    assert not abs(found["observed"][-1, 2]) > 0.1


@pytest.mark.filterwarnings("ignore:the input's first value differs")
def test_a_return_that_took_in_an_ignored_move_keeps_it(night, tmp_path):
    returns = np.log(PRICES).diff()[1:]
    (events := tmp_path / "events.csv").write_text(f"date,series,event,value\n{DAYS[77]},S2,ignore,\n")
    before = night(returns[: DAYS[79]], values="log-returns", events=events)
    xr.testing.assert_equal(night(returns[DAYS[78] : DAYS[79]], values="log-returns"), before)


@pytest.mark.parametrize("table", [PRICES, SALES], ids=["prices", "levels"])
def test_a_revision_of_the_training_data_trains_the_model_again(night, table):
    night(spoilt(table, 60, 1.05)[:75])
    xr.testing.assert_identical(night(table[55:76]), anew(table[:76]))


def test_rescaled_levels_are_a_revision_that_needs_their_whole_history(night):
    night(SALES[:80])
    for factor, first in ((1000, 79), (1e-3, 77), (1.1, 76)):
        with pytest.raises(sgdlm.InputError, match=r"rescaled S0, S1.* whole history"):
            night(factor * SALES[first:81])
    xr.testing.assert_identical(night(SALES[:81] / 1000), anew(SALES[:81] / 1000))


def test_levels_that_are_revised_from_a_tails_first_row_are_taken(night):
    early = spoilt(SALES[:80], 77, 10)
    early.iloc[77:] = (0.85 * early.iloc[77:]).round()
    night(early)
    with pytest.warns(sgdlm.SgdlmWarning, match="revised by a factor of 1.18"):
        found = night(SALES[77:81])
    xr.testing.assert_equal(found, anew(SALES[:81]))


def without_training_data(store):
    """As stores are that an earlier release began."""
    publishing.publish(store, replace(read_root(store), pasts={}))


def test_a_store_without_its_training_data_takes_them_from_the_input(night, store):
    night(SALES[:80])
    without_training_data(store)
    with pytest.raises(sgdlm.InputError, match=r"did not keep. Give the whole history"):
        night(SALES[50:81] / 1000)
    xr.testing.assert_identical(night(SALES[:81] / 1000), anew(SALES[:81] / 1000))
    assert 0 in read_root(store).pasts


def test_a_newcomer_keeps_its_past_through_a_correction_before_it_came(night, store):
    night(spoilt(PRICES, 75, 0.97)[:77].drop(columns="S5"))
    night(spoilt(PRICES, 75, 0.97)[:80])
    found = night(PRICES[73:81])
    assert found["forecast_sd"].sel(series="S5", time=slice(DAYS[75], None)).notnull().all()
    assert_allclose(found["observed"][8:], np.log(PRICES).diff()[75:81], atol=1e-12)
    night(PRICES[:82])
    assert sgdlm.revisions(store)["revision"].max() == 1


def test_predictors_need_reach_back_only_to_train_again(night, tmp_path):
    table, path = pd.DataFrame({"x": np.sin(np.arange(90))}, PRICES.index.rename("date")), tmp_path / "x.csv"
    table.to_csv(path)
    night(spoilt(PRICES, 75, 0.97)[:80], predictors=path)
    clean = anew(PRICES[:81], predictors=path)
    table[79:].to_csv(path)
    xr.testing.assert_equal(night(PRICES[:81]), clean)
    with pytest.raises(sgdlm.InputError, match=f"needs the predictors from {DAYS[1]} on"):
        night(spoilt(PRICES, 30, 0.97)[:81])


def test_added_variables_stay_and_never_slip(night, store):
    mine = night(spoilt(PRICES, 72, 0.97)[:80].drop(PRICES.index[77]))["observed"].drop_encoding()
    mine.to_dataset(name="mine").to_zarr(store, mode="a", consolidated=False)
    assert_array_equal(night(PRICES[:81].drop(PRICES.index[77]))["mine"][:-1], mine)
    with pytest.raises(sgdlm.InputError, match="variable mine would no longer line up"):
        night(PRICES[:81])
    shutil.rmtree(store / "mine")
    xr.testing.assert_equal(night(PRICES[:81]), anew(PRICES[:81]))


def test_a_dataset_that_was_opened_before_gives_no_mixture(night, store):
    night(spoilt(PRICES, 75, 0.97)[:80])
    opened, loaded = open_store(store), open_store(store).load()
    night(PRICES[:81])
    with pytest.raises(sgdlm.SgdlmError, match="revised the store since it was opened"):
        opened["forecast_sd"].load()
    with pytest.raises(sgdlm.InputError, match="revised or replaced"):
        sgdlm.simulate(loaded)


def test_a_disk_without_links_and_a_lost_recent_state(night, store, monkeypatch):
    def refuse(*_):
        raise PermissionError

    night(spoilt(PRICES, 78, 0.97)[:80])
    for digest in read_root(store).recent.values():
        (store / f"state/{digest}.npz").unlink()
    monkeypatch.setattr(os, "link", refuse)
    xr.testing.assert_equal(night(PRICES[:81]), anew(PRICES[:81]))


@pytest.mark.parametrize("model", ["ewma-t", "wdlm"])
def test_a_baseline_learns_from_a_correction_too(store, tmp_path, no_waiting_for_the_disk, model):
    for table, path in (
        (spoilt(PRICES, 75, 0.97)[:80], store),
        (PRICES[70:81], store),
        (PRICES[:81], "clean"),
    ):
        update_baseline(model, table, tmp_path / path, config())
    xr.testing.assert_identical(open_store(store).load(), open_store(tmp_path / "clean").load())
    assert json.loads(open_store(store).settings)["train_until"] == DAYS[66]


@pytest.mark.parametrize("lost", ["training data", "revision"])
def test_a_lost_record_is_reported_and_a_rewind_goes_on_without_it(night, store, tmp_path, lost):
    night(spoilt(PRICES, 75, 0.97)[:80])
    night(PRICES[:81])
    root = read_root(store)
    (store / f"state/{root.revisions[0].issued[0] if lost == 'revision' else root.pasts[0]}.npz").unlink()
    (alarm,) = (each for each in check_health(store, max_age=10**6).findings if each.attention)
    assert f"--to {DAYS[79]}" in alarm.text
    with pytest.warns(sgdlm.SgdlmWarning, match=f"{lost} .* damaged"):
        rewind_store(store, DAYS[79], tmp_path / "copy")
    xr.testing.assert_equal(sgdlm.run(PRICES[:82], tmp_path / "copy", config()).load(), anew(PRICES[:82]))
