"""A later input is never stored a hundred times too large or too small in silence."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sgdlm
from sgdlm import InputError, SgdlmWarning

DAYS = pd.bdate_range("2020-01-01", periods=62, name="date")
RETURNS = pd.DataFrame(np.random.default_rng(1).normal(0, 0.004, (62, 12)).round(5), DAYS, [*"ABCDEFGHIJKL"])
NEW, OVERLAPPING = RETURNS[61:], RETURNS[60:]
QUICK = {"values": "returns", "recouple": "analytic", "draws": 100, "parents": 1, "train_until": "2020-03-20"}


def written(returns, form):
    return {"signs": returns.map("{:.3%}".format), "percent": 100 * returns, "decimal": returns}[form]


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scale")
    for form in ("signs", "percent", "decimal"):
        written(RETURNS[:61], form).to_csv(folder / "first.csv")
        sgdlm.run(folder / "first.csv", folder / form, QUICK | {"percent": form == "percent" or None})
    return folder


@pytest.fixture
def night(stores, tmp_path):
    def last_returns(first, table, in_memory=False, **settings):
        store = tmp_path / first
        if not store.exists():
            shutil.copytree(stores / first, store)
        table.to_csv(tmp_path / "later.csv")
        result = sgdlm.run(table if in_memory else tmp_path / "later.csv", store, settings)
        assert result.sizes["time"] == 4
        return np.expm1(result["observed"].values[-1])

    return last_returns


def contents(store):
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


@pytest.mark.parametrize("later", ["signs", "percent", "decimal"])
@pytest.mark.parametrize("first", ["signs", "percent", "decimal"])
@pytest.mark.slow
def test_a_stored_day_in_the_input_settles_its_scale(night, first, later):
    assert_allclose(night(first, written(OVERLAPPING, later)), NEW.values[0], rtol=1e-5)


@pytest.mark.parametrize(("first", "later"), [("signs", "percent"), ("decimal", "signs")])
def test_a_lone_row_of_the_usual_size_is_taken(night, first, later):
    assert_allclose(night(first, written(NEW, later)), NEW.values[0], rtol=1e-5)


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("first", "later", "rows", "percent", "complaint"),
    [
        ("signs", "decimal", NEW, None, "times smaller.*percent = false"),
        ("percent", "decimal", NEW, None, "times smaller.*percent = false"),
        ("decimal", "percent", NEW, None, "times larger.*--percent"),
        ("decimal", "decimal", OVERLAPPING, True, "100 times smaller.*drop --percent"),
        ("signs", "percent", OVERLAPPING, False, "100 times larger.*drop percent = false"),
    ],
)
@pytest.mark.slow
def test_the_other_scale_is_refused(
    night, stores, tmp_path, first, later, rows, percent, complaint, in_memory
):
    with pytest.raises(InputError, match=complaint):
        night(first, written(rows, later), in_memory, percent=percent)
    assert contents(tmp_path / first) == contents(stores / first)
    mended = night(first, written(rows, later), in_memory, percent=later == "percent")
    assert_allclose(mended, NEW.values[0], rtol=1e-5)


def test_decimals_under_percentages_in_one_file_are_refused(night):
    with pytest.raises(InputError, match="as the earlier rows are"):
        night("percent", pd.concat([100 * RETURNS[:61], NEW]))


def test_gains_in_percent_are_not_taken_for_prices(night):
    with pytest.raises(InputError, match="If they are in percent"):
        night("decimal", 100 * OVERLAPPING.abs() + 0.6)


def test_a_crash_whose_scale_is_known_is_stored(night):
    with pytest.warns(SgdlmWarning, match="times larger.*taken as read"):
        stored = night("decimal", pd.concat([RETURNS[60:61], NEW - 0.2]))
    assert_allclose(stored, NEW.values[0] - 0.2, rtol=1e-5)


def test_a_stated_scale_is_doubted_but_not_overruled(night):
    with pytest.warns(SgdlmWarning, match="times smaller.*taken as read"):
        stored = night("signs", NEW, percent=True)
    assert_allclose(stored, NEW.values[0] / 100, rtol=1e-5)


@pytest.mark.parametrize(("form", "move"), [("percent", 2e-5), ("decimal", -0.19)])
def test_a_few_series_may_stand_still_or_crash(tmp_path, form, move):
    store, few = tmp_path / "store", RETURNS[["A", "B"]]
    sgdlm.run(written(few[:61], form), store, QUICK | {"percent": form == "percent" or None})
    with pytest.warns(SgdlmWarning) as caught:  # A crash brings others too.
        result = sgdlm.run(written(0 * few[61:] + move, form), store)
    assert any("taken as read" in str(each.message) for each in caught)
    assert_allclose(np.expm1(result["observed"].values[-1]), move, rtol=1e-5)


def test_a_short_file_without_signs_among_files_with_them_is_refused(tmp_path):
    written(RETURNS[:61], "signs").to_csv(tmp_path / "1.csv")
    written(NEW, "percent").to_csv(tmp_path / "2.csv")
    with pytest.raises(InputError, match=r"2\.csv: the values have no percent signs"):
        sgdlm.read_returns(tmp_path, values="returns")
    assert_allclose(sgdlm.read_returns(tmp_path, values="returns", percent=True), np.log1p(RETURNS))
