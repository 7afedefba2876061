import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sgdlm import InputError
from sgdlm.inputs.portfolios import as_portfolios
from sgdlm.inputs.tables import read_parents, read_predictors


@pytest.fixture
def table(tmp_path):
    def write(*lines):
        (tmp_path / "table.csv").write_text("\n".join(lines))
        return tmp_path / "table.csv"

    return write


def test_parents_keep_their_order_and_stay_text(table):
    parents = read_parents(table("series,parent", "NA,Z", "1,NA", "NA,1"))
    assert list(parents.items()) == [("NA", ["Z", "1"]), ("1", ["NA"])]


def test_common_predictors_are_sorted(table):
    predictors = read_predictors(table("date,vix,oil", "2020-01-02,1,", "2020-01-01,3,4"))
    assert predictors.dims == ("time", "predictor")
    assert predictors.predictor.values.tolist() == ["oil", "vix"]
    assert predictors.time.dt.day.values.tolist() == [1, 2]
    assert_array_equal(predictors, [[4, 3], [np.nan, 1]])


def test_predictors_per_series(table):
    predictors = read_predictors(
        table("date,series,x", "2020-01-01,NA,1", "2020-01-01,A,2", "2020-01-02,A,3")
    )
    assert predictors.dims == ("time", "series", "predictor")
    assert predictors.series.values.tolist() == ["A", "NA"]
    assert_array_equal(predictors.sel(predictor="x"), [[2, 1], [3, np.nan]])


@pytest.mark.parametrize(
    ("read", "lines", "complaint"),
    [
        (read_parents, ["series,parent", "A,B", "B,B"], "line 3: B is its own parent"),
        (read_parents, ["series,parent", "A,B", "A,B"], "line 3: B is already a parent of A"),
        (read_parents, ["series,parent", "A,"], "line 2: a name is missing"),
        (read_parents, ["A,B"], "must be series,parent"),
        (read_predictors, ["date,x", "2020-01-01,1", "2020-01-01,2"], "line 3: 2020-01-01 is repeated"),
        (read_predictors, ["date,x", "2020-01-01,high"], "line 2, column x"),
        (read_predictors, ["date,series,x", "2020-01-01,,1"], "line 2, column series"),
        (read_predictors, ["date;x;y", "2020-01-01;987,5;1.234"], "line 2, column y: the mark in 1.234"),
        (as_portfolios, ["series;weight", "A;250.5", "B;1,000"], "line 3, column weight: the mark in 1,000"),
        (read_predictors, ["date,series", "2020-01-01,A"], "no predictors"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(table, read, lines, complaint):
    with pytest.raises(InputError, match=f"table.csv.*{complaint}"):
        read(table(*lines))


def test_decimal_commas_are_read_in_numbers_and_left_in_names(table):
    weights = as_portfolios(table("series;weight", "1,5;1,125", "600.519;-0,5"))
    assert weights == {"portfolio": {"1,5": 1.125, "600.519": -0.5}}


def test_a_position_without_a_portfolio_is_not_dropped():
    book = pd.DataFrame({"portfolio": ["a", None, "a"], "series": [*"ABC"], "weight": [0.5, 0.25, 0.125]})
    with pytest.raises(InputError, match="B has no portfolio"):
        as_portfolios(book)
    assert as_portfolios(book.fillna("b")) == {"a": {"A": 0.5, "C": 0.125}, "b": {"B": 0.25}}
    assert as_portfolios(book.drop(columns="portfolio")) == {"portfolio": {"A": 0.5, "B": 0.25, "C": 0.125}}
