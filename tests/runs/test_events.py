"""Declared splits, renames, bad prices and breaks, against the history that they should restore."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm
from sgdlm.evaluation.health import check_health
from sgdlm.inputs.status import Status
from sgdlm.runs.rewind import rewind_store
from tests.cases import factor_returns, flagged, settings

PRICES = 100 * np.exp(factor_returns(100, 6).cumsum())
DAYS = [str(day.date()) for day in PRICES.index]
BOOK = {"book": {"S1": 0.5, "S2": 0.5}}


@pytest.fixture
def night(tmp_path, no_waiting_for_the_disk):

    def run(prices, *events, store="store", **given):
        if events:
            lines = ["date,series,event,value", *(f"{DAYS[row]},{rest}" for row, rest in events)]
            (given := given | {"events": tmp_path / "events.csv"})["events"].write_text(
                "\n".join(lines) + "\n"
            )
        config = settings(PRICES, 61, "default", **{"values": "prices", "recouple": "analytic"} | given)
        return sgdlm.run(prices, tmp_path / store, config).load()

    return run


def split(prices, row, name, ratio):
    prices = prices.copy()
    prices.loc[prices.index[row] :, name] /= ratio
    return prices


def assert_same_forecasts(found, expected, rtol=1e-4):
    assert_allclose(found["observed"], expected["observed"], atol=1e-12)
    for name in ("forecast_sd", "log_score", "min_variance_weight"):
        assert_allclose(found[name], expected[name], rtol=rtol, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("text", "ratio"), [("2", 2), ("5:4", 1.25), ("1-for-10", 0.1)])
@pytest.mark.parametrize("row", [30, 80], ids=["in training", "later"])
def test_a_declared_split_gives_the_clean_forecasts_and_is_never_applied_twice(night, row, text, ratio):
    clean, event = night(PRICES, store="clean"), (row, f"S1,split,{text}")
    assert_same_forecasts(night(split(PRICES, row, "S1", ratio), event), clean)
    assert_same_forecasts(night(PRICES, event, store="adjusted"), clean, rtol=0)


@pytest.mark.slow
def test_a_split_within_a_gap_and_between_two_nights(night):
    holed = PRICES.copy()
    holed.iloc[78:83, 1] = np.nan
    raw, event = split(holed, 80, "S1", 3), (80, "S1,split,3")
    night(raw[:82], event)
    assert_same_forecasts(night(raw[81:]), night(holed, store="clean"))


@pytest.mark.slow
def test_a_vendor_may_adjust_its_past_after_the_split_was_taken_in(night):
    night(split(PRICES, 80, "S1", 2)[:85], (80, "S1,split,2"))
    assert_same_forecasts(night(split(PRICES, 0, "S1", 2)), night(PRICES, store="clean"))


@pytest.mark.slow
def test_an_undeclared_split_is_warned_of_and_mended_once_declared(night, tmp_path):
    raw = split(PRICES, 90, "S1", 1.25)
    with pytest.warns(sgdlm.SgdlmWarning) as caught:
        night(raw[:91])
    assert any(f"fit a split: S1 5:4 ({DAYS[90]})" in str(each.message) for each in caught)
    findings = check_health(tmp_path / "store", today=PRICES.index[91].date()).findings
    assert [each.series for each in findings if each.attention] == [["S1"]]
    with pytest.warns(sgdlm.SgdlmWarning, match="too late to mend them: split of S1"):
        night(raw[90:92], (90, "S1,split,1.25"))
    assert_same_forecasts(night(raw), night(PRICES, store="clean"))


def in_two_columns(prices, overlap=0):
    rows = np.arange(len(prices))
    return prices.assign(
        A=prices["S1"].where(rows >= 80 - overlap), S1=prices["S1"].where(rows < 80 + overlap)
    )


RENAMED = {
    "with its past": PRICES.rename(columns={"S1": "A"}),
    "in two columns": in_two_columns(PRICES),
    "overlapping": in_two_columns(PRICES, 3),
    "frozen": in_two_columns(PRICES, 2).assign(S1=PRICES["S1"][:80]).ffill(),
    "late in the file": PRICES.assign(A=PRICES["S1"][83:], S1=PRICES["S1"][:83]),
    "not yet in the file": PRICES,
}


@pytest.mark.slow
@pytest.mark.parametrize("form", RENAMED)
@pytest.mark.every(3)
def test_a_declared_rename_changes_the_label_and_no_bit(night, tmp_path, form):
    clean, event = night(PRICES, store="clean", portfolios=BOOK), (80, "S1,rename,A")
    assert "S1" in night(PRICES[:75], event, portfolios=BOOK)["series"]
    nightly = night(RENAMED[form], portfolios=BOOK)
    labels = ["S0", "A", "S2", "S3", "S4", "S5"]
    xr.testing.assert_equal(nightly, clean.assign_coords(series=labels, node=labels))
    xr.testing.assert_identical(night(RENAMED[form], event, store="batch", portfolios=BOOK), nightly)
    assert json.loads(nightly.settings)["portfolios"] == {"book": {"A": 0.5, "S2": 0.5}}
    for day in (DAYS[61], DAYS[90]):
        paths = [sgdlm.simulate(tmp_path / store, as_of=day) for store in ("store", "clean")]
        assert_array_equal(*paths)
        assert paths[0]["series"].values.tolist() == labels


@pytest.mark.slow
def test_a_rewound_store_has_the_names_of_its_day(night, tmp_path):
    event = 80, "S1,rename,A"
    whole = night(RENAMED["with its past"], event, portfolios=BOOK)
    rewind_store(tmp_path / "store", DAYS[74], tmp_path / "copy")
    then = night(PRICES[:75], event, store="then", portfolios=BOOK)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "copy").load(), then)
    xr.testing.assert_identical(night(RENAMED["with its past"], store="copy"), whole)


def test_another_series_may_take_the_old_name(night):
    prices = in_two_columns(PRICES)
    prices.iloc[90:, 1] = 7 * np.exp(0.01 * np.sin(np.arange(10) ** 2))
    night(prices[:85], (80, "S1,rename,A"))
    result = night(prices)
    assert_allclose(result["observed"].sel(series="A"), np.log(PRICES["S1"]).diff()[61:], atol=1e-12)
    assert result["observed"].sel(series="S1").count() == 9


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([(80, "S1,rename,S2")], "S1 cannot be renamed S2"),
        ([(80, "S1,rename,S2"), (80, "S2,rename,S1")], "S1, S2 swap names"),
        ([(79, "S1,rename,T"), (80, "S2,rename,S1"), (81, "T,rename,S2")], "S1, S2 swap names"),
    ],
)
def test_renames_that_would_splice_two_series_are_refused(night, stored, events, message):
    if stored:
        night(PRICES[:75])
    with pytest.raises(sgdlm.InputError, match=message):
        night(PRICES, *events)


def under_each_days_names(prices, events):
    table = prices.stack().rename_axis(["date", "series"]).rename("price").reset_index()
    for row in sorted({row for row, _ in events}):
        names = dict(rest.split(",rename,") for at, rest in events if at == row)
        table["series"] = table["series"].mask(table["date"] >= DAYS[row], table["series"].replace(names))
    return table.pivot(index="date", columns="series", values="price").rename_axis(columns=None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:portfolios")
@pytest.mark.parametrize("form", ["of each day", "last", "first"])
@pytest.mark.parametrize(
    ("events", "labels"),
    [
        ([(70, "S1,rename,A"), (73, "S2,rename,S1")], {"S1": "A", "S2": "S1"}),
        ([(70, "S1,rename,S2"), (70, "S2,rename,Z")], {"S1": "S2", "S2": "Z"}),
        ([(70, "S1,rename,A"), (72, "A,rename,B")], {"S1": "B"}),
        ([(70, "S1,rename,A"), (73, "A,rename,S1")], {}),
        ([(70, "S1,rename,A"), (71, "S2,rename,B"), (73, "B,rename,S1")], {"S1": "A", "S2": "S1"}),
    ],
    ids=["name passed on", "on one day", "chain", "and back", "chain into a name"],
)
@pytest.mark.every(7)
def test_names_that_pass_between_series(night, form, events, labels):
    prices = PRICES[:77].copy()
    if form != "first":  # Two empty rows under a name that has passed on could be either series'.
        prices.iloc[74:76, 1] = np.nan
    forms = {"last": prices.rename(columns=labels), "first": prices}
    source = forms[form] if form in forms else under_each_days_names(prices, events)
    clean, batch = (
        night(x, *e, store=s, portfolios=BOOK)
        for x, e, s in [(prices, [], "clean"), (source, events, "batch")]
    )
    names = [labels.get(name, name) for name in PRICES]
    xr.testing.assert_equal(batch, clean.assign_coords(series=names, node=names))
    night(prices[:69], *events, portfolios=BOOK)
    for row in range(69, 77):
        nightly = night(source[row - 1 : row + 1])
    xr.testing.assert_identical(nightly, batch)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_series_may_take_the_name_of_one_that_has_stopped(night):
    prices = PRICES.assign(S2=PRICES["S2"][:66])
    events = (79, "S2,rename,OLD"), (80, "S1,rename,S2")
    source = under_each_days_names(prices.dropna(axis=1, how="all"), events).drop(
        columns="OLD", errors="ignore"
    )
    with pytest.raises(sgdlm.InputError, match="other's rename too: from S2"):
        night(source, events[1])
    assert_array_equal(night(source, *events)["observed"], night(prices, store="clean")["observed"])


def test_settings_under_present_labels_keep_every_holding(night):
    prices, events = (
        PRICES.rename(columns={"S1": "A", "S2": "S1"}),
        [(70, "S1,rename,A"), (80, "S2,rename,S1")],
    )
    book = {"book": {"A": 0.7, "S1": 0.3}}
    assert json.loads(night(prices[:90], *events, portfolios=book).settings)["portfolios"] == book
    assert json.loads(night(prices, portfolios=book).settings)["portfolios"] == book
    with pytest.raises(sgdlm.InputError, match="S1 in the settings may be"):
        night(prices, *events, store="unclear", portfolios={"book": {"S1": 1}})
    with pytest.raises(sgdlm.InputError, match="name both S1 and A"):
        night(RENAMED["with its past"], events[0], store="twice", portfolios=book)


def test_a_rename_that_lies_ahead_reads_the_new_column_under_the_old_name(night):
    early = night(RENAMED["with its past"], (80, "S1,rename,A"), until=DAYS[75])
    xr.testing.assert_equal(early, night(PRICES[:76], store="clean"))


def test_predictors_may_have_the_name_of_each_day(night, tmp_path):
    events = (70, "S1,rename,B"), (80, "B,rename,C")
    values = np.sin(PRICES[["S1"]])
    for name, table in {"clean": values, "store": under_each_days_names(values, events)}.items():
        table.stack().dropna().rename_axis(["date", "series"]).rename("x").to_csv(tmp_path / f"{name}.csv")
    renamed = night(PRICES, *events, predictors=tmp_path / "store.csv")
    clean = night(PRICES, store="clean", predictors=tmp_path / "clean.csv")
    assert_array_equal(renamed["predictor_value"], clean["predictor_value"])


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 79], ids=["whole file", "last rows"])
def test_an_undeclared_rename_is_offered(night, first):
    night(PRICES[:80])
    with pytest.warns(sgdlm.SgdlmWarning) as caught:
        result = night(RENAMED["with its past"][first:83]).isel(time=slice(-3, None), horizon=0)
    assert any(f"{DAYS[80]},S1,rename,A" in str(each.message) for each in caught)
    assert result["min_variance_weight"].sel(series="S1").isnull().all()
    assert result["forecast_sd"].sel(series="A").count() == (0 if first else 3)


@pytest.mark.slow
def test_a_newcomer_with_a_past_is_forecast_at_once_and_replayed(night, tmp_path):
    night(PRICES[:80].drop(columns="S5"), draws=4000)
    result, clean = (
        night(PRICES[:90], draws=4000).isel(horizon=0),
        night(PRICES[:90], store="clean", draws=4000),
    )
    found, expected = (each["forecast_sd"].sel(series="S5").values.ravel()[-10:] for each in (result, clean))
    assert_allclose(found, expected, rtol=0.2)
    assert (
        sgdlm.covariance(tmp_path / "store", as_of=DAYS[80]).sel(series="S5")[:5].min() > 0.1 * found[0] ** 2
    )
    rewind_store(tmp_path / "store", DAYS[84], tmp_path / "copy")
    xr.testing.assert_equal(night(PRICES[:90], store="copy", draws=4000).isel(horizon=0), result)


@pytest.mark.slow
@pytest.mark.parametrize("values", ["prices", "log-returns"])
def test_an_ignored_price_is_a_missing_one(night, tmp_path, values):
    bad, holed = PRICES.copy(), PRICES.copy()
    bad.iloc[80, 2], holed.iloc[80, 2] = 1.0, np.nan
    (events := tmp_path / "events.csv").write_text(f"date,series,event,value\n{DAYS[80]},S2,ignore,\n")
    source = bad if values == "prices" else np.log(bad).diff()[1:]
    config = settings(PRICES, 61, "default", values=values, recouple="analytic", events=events)
    sgdlm.run(source[: DAYS[80]], tmp_path / "store", config)
    if values != "prices":
        with pytest.raises(sgdlm.InputError, match="begin after the ignore of S2"):
            sgdlm.run(source[DAYS[81] :], tmp_path / "store")
    found, expected = sgdlm.run(source[DAYS[80] :], tmp_path / "store"), night(holed, store="clean")
    if (
        values != "prices"
    ):  # On the day itself, an input of returns does not show that the next will catch up.
        found, expected = (each.drop_sel(time=DAYS[80]) for each in (found, expected))
    assert_same_forecasts(found, expected)


@pytest.mark.slow
def test_the_repeats_of_an_ignored_price_are_ignored_too(night):
    bad, holed = PRICES[:86].copy(), PRICES[:86].copy()
    bad.iloc[80:83, 2], holed.iloc[80:83, 2] = 90.0, np.nan
    night(bad[:80], (80, "S2,ignore,"))
    for row in range(80, 86):
        nightly = night(bad[row - 1 : row + 1])
    xr.testing.assert_equal(nightly, night(holed, store="clean"))
    xr.testing.assert_identical(nightly, night(bad, (80, "S2,ignore,"), store="batch"))


@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_late_ignore_loses_no_move_and_one_of_a_last_return_stops_no_run(night):
    returns = np.log(PRICES).diff()[1:]
    returns.loc[DAYS[71] :, "S3"] = np.nan
    night(returns[: DAYS[80]], (70, "S3,ignore,"), values="log-returns")
    night(returns[: DAYS[90]], (80, "S2,ignore,"), values="log-returns")
    result = night(returns[DAYS[90] :], values="log-returns")
    returns.loc[DAYS[80] : DAYS[81], "S2"] = np.nan, returns["S2"][DAYS[80] : DAYS[81]].sum()
    assert_array_equal(result["observed"].sel(series="S2"), returns["S2"][DAYS[61] :])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jumps of more")
@pytest.mark.parametrize("model", [{}, {"factors": 0}, {"lags": 2}], ids=str)
@pytest.mark.parametrize("change", [20, 0.1])
def test_a_declared_break_is_learnt_within_days_and_replayed(night, tmp_path, model, change):
    returns = np.log(PRICES).diff().fillna(0)
    returns["S3"] = (
        0.002 * np.random.default_rng(0).normal(size=100) * np.where(np.arange(100) >= 80, change, 1)
    )
    prices = 100 * np.exp(returns.cumsum())
    result = night(prices, (80, "S3,break,"), draws=2000, **model)
    assert flagged(result, Status.BREAK).stack().loc[lambda cells: cells].index.tolist() == [
        (PRICES.index[80], "S3")
    ]
    sd = result["forecast_sd"].isel(horizon=0).to_pandas()
    assert_allclose(np.log(sd["S3"][DAYS[86] :] / (0.002 * change)), 0, atol=np.log(2.5))
    assert_allclose(sd.loc[DAYS[86] :, ["S0", "S1", "S2"]], 0.0122, rtol=0.5)
    rewind_store(tmp_path / "store", DAYS[83], tmp_path / "copy")
    xr.testing.assert_identical(night(prices, store="copy", draws=2000, **model), result)


@pytest.mark.slow
def test_a_late_break_acts_again_after_a_rewind(night, tmp_path):
    night(PRICES[:80])
    with pytest.warns(sgdlm.SgdlmWarning, match="declared late"):
        whole = night(PRICES[:90], (75, "S2,break,"))
    rewind_store(tmp_path / "store", DAYS[79], tmp_path / "copy")
    with pytest.warns(sgdlm.SgdlmWarning, match="declared late"):
        xr.testing.assert_identical(night(PRICES[:90], store="copy"), whole)
    assert flagged(night(PRICES), Status.BREAK).sum().sum() == 1


def test_events_without_a_new_day_are_said_to_be_unsaved(night):
    night(PRICES[:80])
    with pytest.warns(sgdlm.SgdlmWarning, match="Give these again then: split of S1"):
        night(PRICES[:80], (80, "S1,split,2"))


def test_an_event_under_a_name_that_is_given_up_is_warned_of(night):
    with pytest.warns(sgdlm.SgdlmWarning, match="name no series.*split of S1"):
        night(PRICES[:70], (63, "S1,rename,A"), (65, "S1,split,2"))


def test_an_event_of_no_series_is_warned_of(night):
    with pytest.warns(sgdlm.SgdlmWarning, match="name no series.*split of S9"):
        night(PRICES[:70], (65, "S9,split,2"))


def test_only_the_events_that_lie_ahead_can_be_withdrawn(night):
    night(PRICES[:70], (65, "S1,break,"), (90, "S2,break,"))
    kept = json.loads(night(PRICES[:72], (95, "S3,break,")).events)
    assert [(each["date"], each["series"]) for each in kept] == [
        (DAYS[65], "S1"),
        (DAYS[95], "S3"),
    ]
