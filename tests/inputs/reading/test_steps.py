import pyarrow as pa
import pytest

from sgdlm import InputError
from sgdlm.inputs.reading.dates import parse_dates
from sgdlm.inputs.reading.numbers import find_decimal, parse_numbers
from sgdlm.inputs.reading.text import find_delimiter


@pytest.mark.parametrize(
    ("texts", "fallback", "first"),
    [
        (["01/02/2024", "13/02/2024"], "month-first", "2024-02-01"),
        (["01/02/2024", "01/13/2024"], "day-first", "2024-01-02"),
        (["01/02/2024", "02/02/2024"], "day-first", "2024-02-01"),
        (["01.02.2024"], None, "2024-02-01"),
        (["12/31/99", "01/03/00"], None, "1999-12-31"),
        (["24/02/12", "24/02/13", "24/02/14"], None, "2024-02-12"),
        (["45323"], None, "2024-02-01"),
        (["2024-02-01T00:00:00+09:00"], None, "2024-02-01"),
    ],
)
def test_all_rows_decide_the_order_of_dates(texts, fallback, first):
    assert str(parse_dates(texts, str, fallback=fallback)[0][0]) == first


@pytest.mark.parametrize("texts", [["01/02/2024", "02/02/2024"], ["13/01/2024", "01/14/2024"]])
def test_an_open_or_mixed_order_is_refused(texts):
    with pytest.raises(InputError, match="--date-order"):
        parse_dates(texts, str)


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["1.234", "9,5"], 1234),
        (["1.234", "9.893,26"], 1234),
        (["1.234", "9.5"], 1.234),
        (["1,234", "1,234,567"], 1234),
        (["(1.5%)"], -1.5),
    ],
)
def test_any_number_can_show_the_decimal_mark(cells, first):
    column = pa.chunked_array([cells])
    assert parse_numbers(column, find_decimal([column], ";", None, ""), str)[0] == first


@pytest.mark.parametrize("cells", [["1,234", "2,345"], ["1.5", "2.5", "1,5"]])
def test_an_open_or_mixed_decimal_mark_is_refused(cells):
    column = pa.chunked_array([cells])
    with pytest.raises(InputError, match=r"--decimal"):
        parse_numbers(column, find_decimal([column], ";", None, ""), str)


def test_decimal_commas_are_not_delimiters():
    assert find_delimiter(b"date;A, Inc.\n2024-01-02;1,5\n2024-01-03;1,6\n") == ";"
