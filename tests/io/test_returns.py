import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from sgdlm import InputError, read_returns
from sgdlm.io.returns import load_quotes

PRICES = b"date,NA,007\n2020-01-01,1,8\n2020-01-02,2,\n2020-01-03,8,4\n2020-01-06,4,2\n"


@pytest.mark.parametrize(
    ("suffix", "pack"), [("", bytes), (".gz", gzip.compress), (".bz2", bz2.compress), (".xz", lzma.compress)]
)
def test_a_return_needs_both_prices_and_tickers_stay_text(tmp_path, suffix, pack):
    path = tmp_path / f"prices.csv{suffix}"
    path.write_bytes(pack(PRICES))
    returns = read_returns(path)
    assert returns.dims == ("time", "series")
    assert returns.series.values.tolist() == ["NA", "007"]
    assert returns.time.dt.day.values.tolist() == [2, 3, 6]
    assert_allclose(returns, np.log([[2, np.nan], [4, np.nan], [0.5, 0.5]]))


@pytest.mark.parametrize(
    ("values", "percent", "cell", "expected"),
    [
        ("returns", None, -0.5, np.log(0.5)),
        ("returns", True, -50, np.log(0.5)),
        ("log-returns", True, -200, -2),
    ],
)
def test_files_of_returns(tmp_path, values, percent, cell, expected):
    path = tmp_path / "returns.csv"
    path.write_text(f",A\n2020-01-01,{cell}\n")
    assert_allclose(load_quotes(path, values=values, percent=percent).returns, [[expected]])


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (b"8,4", b"8,-3.2", "line 4, column 007: price -3.2 is not positive"),
        (b"2020-01-03,8", b"\n2020-01-03,0", "line 5, column NA: price 0 is not positive"),
        (b"8,4", b"8,four", "line 4, column 007: 'four'"),
        (b"8,4", b"inf,4", "line 4, column NA: 'inf'"),
        (b"8,4", b"8", "line 4: 2 cells"),
        (b"01-03", b"01-02", "line 4, column date: .* repeated"),
        (b"01-03", b"01-01", "line 4, column date: .* Sort"),
        (b"2020-01-03", b"3/1/2020", "line 4, column date: .* not a date"),
        (b"007", b"NA", "line 1, column NA: .* repeated"),
        (b"007", b"", "line 1, column 3: no heading"),
        (b",", b";", "only one column"),
        (b"007", b"\xff", "UTF-8"),
        (PRICES, b"", "empty"),
        (PRICES, b"date,A\n2020-01-01,1", "too few rows"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, old, new, complaint):
    path = tmp_path / "prices.csv"
    path.write_bytes(PRICES.replace(old, new))
    with pytest.raises(InputError, match=f"prices.csv.*{complaint}"):
        read_returns(path)


def test_missing_and_cut_off_files(tmp_path):
    path = tmp_path / "prices.csv.gz"
    with pytest.raises(InputError, match="No such file"):
        read_returns(path)
    path.write_bytes(gzip.compress(PRICES)[:-12])
    with pytest.raises(InputError, match="cannot read"):
        read_returns(path)


def test_real_prices_agree_with_pandas(reference_dir):
    path = reference_dir / "data" / "sp500_2000_2013.csv.gz"
    assert_allclose(read_returns(path), np.log(pd.read_csv(path, index_col=0)).diff()[1:], atol=1e-12)


FRAME = pd.DataFrame({"B": [0.1, np.nan], "A": [0.2, 0.3]}, index=pd.date_range("2020-01-01", periods=2))


def test_frames_and_arrays_give_the_same():
    returns = load_quotes(FRAME).returns
    assert_allclose(returns, FRAME)
    xr.testing.assert_identical(load_quotes(returns.T).returns, returns)
    xr.testing.assert_identical(load_quotes(FRAME.tz_localize("Asia/Tokyo")).returns, returns)


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        (FRAME[::-1], "Sort"),
        (FRAME.iloc[[0, 0]], "repeated"),
        (FRAME.reset_index(drop=True), "date"),
        (FRAME[["A", "A"]], "A is repeated"),
        (FRAME.set_axis([1, 2], axis=1), "text"),
        (FRAME.replace(0.3, np.inf), "2020-01-02, series A"),
        (FRAME.assign(A="x"), "not numbers"),
        (FRAME[:0], "empty"),
        (FRAME.to_numpy(), "ndarray"),
        (xr.DataArray(FRAME), "dimensions"),
    ],
)
def test_a_bad_array_is_refused(source, complaint):
    with pytest.raises(InputError, match=complaint):
        load_quotes(source)


def test_read_options_are_never_silently_ignored():
    with pytest.raises(InputError, match="files only"):
        load_quotes(FRAME, values="prices")
    with pytest.raises(InputError, match="percent"):
        read_returns("prices.csv", percent=True)
