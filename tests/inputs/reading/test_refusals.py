import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sgdlm
from sgdlm import InputError, SgdlmWarning, limits, read_returns
from sgdlm.cli import main
from sgdlm.inputs.cells import write_csv
from sgdlm.inputs.quotes import load_quotes
from sgdlm.inputs.tables import read_parents

PRICES = "date,NA,007\n2020-01-01,1,8\n2020-01-02,2,\n2020-01-03,8,4\n2020-01-06,4,2\n"
RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal(0, 0.01, (70, 2)), pd.bdate_range("2023-10-26", periods=70), ["A", "B"]
)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "prices.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / "prices.csv"

    return write


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("8,4", "8,-3.2", "line 4, column 007: price -3.2 is not positive"),
        ("2020-01-03,8", "\n2020-01-03,0", "line 5, column NA: price 0 is not positive"),
        ("8,4", "8,four", "line 4, column 007: 'four'"),
        ("8,4", "inf,4", "line 4, column NA: 'inf'"),
        ("8,4", "8", "line 4: 2 cells"),
        ("01-03", "01-02", "lines 3 and 4: 2020-01-02 is repeated"),
        ("2020-01-03", "soon", "line 4, column date: .* not a date"),
        ("2020-01-01", "2020-1", "line 2.* not a date"),
        ("2020-01-01", "soon", "line 2.* not a date"),
        ("007", "NA", "line 1, column NA: .* repeated"),
        ("007", "", "line 1, column 3: no heading"),
        ("NA,007", "Open,Volume", "--column"),
        (PRICES, "", "empty"),
        (PRICES, "date,A\n2020-01-01,1\n", "too few rows"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(file, old, new, complaint):
    with pytest.raises(InputError, match=f"prices.csv.*{complaint}"):
        read_returns(file(PRICES.replace(old, new)))


def test_missing_and_damaged_files(tmp_path, file):
    with pytest.raises(InputError, match="No such file"):
        read_returns(tmp_path / "none.csv")
    with pytest.raises(InputError, match="cannot read"):
        read_returns(file(gzip.compress(PRICES.encode())[:-12]))


@pytest.mark.parametrize("cut", range(2, 24))
def test_a_cut_off_line_gives_no_price(file, cut):
    text = (100 + RETURNS.abs().cumsum()).to_csv(float_format="%.3f")
    with pytest.warns(SgdlmWarning, match="line 71: left out"):
        assert len(load_quotes(file(text[:-cut])).prices) == 69
    assert len(load_quotes(file(text[:-1])).prices) == 70


@pytest.mark.parametrize(
    ("table", "options", "way_out"),
    [
        (RETURNS, {"values": "prices"}, "--values returns"),
        (50 + RETURNS, {}, "--values prices"),
        (100 * RETURNS, {"values": "log-returns"}, "--percent"),
        (RETURNS.replace(RETURNS.iloc[3, 0], np.inf), {}, "row 4, column A"),
        (RETURNS.reset_index(drop=True), {}, "no dates"),
        (RETURNS[["A", "A"]], {}, "A is repeated"),
        (RETURNS.to_numpy(), {}, "ndarray"),
    ],
)
def test_mistaken_tables(table, options, way_out):
    with pytest.raises(InputError, match=way_out):
        load_quotes(table, **options)


def test_crsp(file):
    path = file("PERMNO,date,PRC,RET\n10001,20200102,-10,C\n10001,20200103,11,0.1\n10001,20200106,0,-99.0\n")
    assert read_returns(path).series.values.tolist() == ["10001"]
    assert_allclose(read_returns(path)[:, 0], np.log([np.nan, 1.1, np.nan]))
    assert_allclose(read_returns(path, values="prices")[:, 0], np.log([1.1, np.nan]))


def test_french_percentages(file):
    path = file("Daily\n\n,Food,Beer\n19260701,  0.50, -99.99\n19260702, -1.00, -999\n\nCopyright 2024\n")
    assert_allclose(read_returns(path), np.log([[1.005, np.nan], [0.99, np.nan]]))


def test_an_empty_row_is_a_closed_day_only_for_several_series(file):
    assert_allclose(
        read_returns(file("date,A,B\n2020-01-06,1,1\n2020-01-07,.,.\n2020-01-08,2,2\n")), np.log(2)
    )
    alone = read_returns(file("date,A\n2020-01-06,1\n2020-01-07,null\n2020-01-08,2\n"))
    assert_allclose(alone.squeeze(), [np.nan, np.log(2)])


def test_a_tail_is_read_as_the_first_file_was(file, tmp_path):
    history = (100 * np.exp(RETURNS.cumsum())).to_csv(date_format="%d/%m/%Y")
    config = sgdlm.Config(parents=1, draws=100, recouple="analytic", device="cpu")
    sgdlm.run(file(history + "01/02/2024,99,98\n"), tmp_path / "store", config)
    store = sgdlm.run(file(",A,B\n01/02/2024,99,98\n02/02/2024,100,99\n"), tmp_path / "store")
    assert store.time[-1] == np.datetime64("2024-02-02")


@pytest.mark.parametrize("limit", ["MAX_SERIES", "MAX_ROWS", "MAX_CELLS", "MAX_UNPACKED_BYTES"])
def test_limits_on_files(file, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1000 if "BYTES" in limit else 1)
    with pytest.raises(InputError, match="above the limit"):
        read_returns(file(gzip.compress((PRICES + "\n" * 1000).encode())))


def test_a_batch_of_draws_that_could_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DRAWN_VALUES", 10**5)
    with pytest.raises(InputError, match=r"series × horizon.*Lower --horizon"):
        sgdlm.run(RETURNS, config=sgdlm.Config(horizon=100))
    with pytest.raises(InputError, match="Lower --draws"):
        sgdlm.run(RETURNS, config=sgdlm.Config(draws=10**6))


def test_formulas_stay_text_and_read_back(file, capsys):
    names = ["=1+1", "'@A", "-B", "../up", 'a,"b"']
    frame = pd.DataFrame(np.arange(1.0, 16).reshape(3, 5), RETURNS.index[:3], names)
    assert main(["read", str(file(write_csv(frame)))]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("date,'=1+1,''@A,'-B,../up,")
    assert (
        load_quotes(file(printed), values="log-returns", percent=True).observed.series.values.tolist()
        == names
    )


def test_side_tables_are_decoded_alike(file):
    assert read_parents(file(" Series ; PARENT;\r\nNA; É;\r\n".encode("utf-16"))) == {"NA": ["É"]}


@pytest.mark.parametrize(
    ("values", "percent", "cell", "expected"),
    [
        ("returns", None, -0.5, np.log(0.5)),
        ("returns", True, -50, np.log(0.5)),
        ("log-returns", True, -200, -2),
    ],
)
def test_one_row_of_returns(file, values, percent, cell, expected):
    quotes = load_quotes(file(f",A\n2020-01-01,{cell}\n"), values=values, percent=percent)
    assert_allclose(quotes.observed, [[expected]])


def test_one_row_of_prices_loads_but_cannot_be_in_percent(file):
    path = file(",A\n2020-01-01,5\n")
    assert load_quotes(path).prices.item() == 5
    with pytest.raises(InputError, match="percent"):
        load_quotes(path, percent=True)


def test_a_row_of_units_is_not_the_header(file):
    returns = read_returns(file(PRICES.replace("007\n", "007\n,USD,EUR\n")))
    assert returns.series.values.tolist() == ["NA", "007"]


def test_a_file_of_many_blocks_keeps_its_line_numbers(file, monkeypatch):
    monkeypatch.setattr("sgdlm.inputs.reading.delimited._BLOCK_BYTES", 256)
    text = (100 + RETURNS).to_csv()
    for footer in ("", "Source: a vendor\n"):
        with pytest.raises(InputError, match="line 73, column B"):
            read_returns(file(text + "\n2024-03-01,1,x\n" + footer))
