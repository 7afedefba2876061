"""`sgdlm volatility` on one column without dates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

RETURNS = np.random.default_rng(0).normal(0, 0.01, 100).round(6)
PLAIN = [f"{x:.6f}" for x in RETURNS]
COMMAS = [x.replace(".", ",") for x in PLAIN]


def counted(template, cells=PLAIN, start=1):
    return [template.format(row, cell) for row, cell in enumerate(cells, start)]


@pytest.fixture
def read(command, monkeypatch):
    """The command's outcome, with the returns that it would fit."""
    seen = []
    monkeypatch.setattr("sgdlm.smc.inference.volatility.fit_volatility", lambda x, *_: seen.append(x) or x)
    monkeypatch.setattr("sgdlm.store.results.write_results", lambda *_: None)

    def call(lines, flags="--values log-returns", encoding="utf-8", end="\n"):
        Path("fx.csv").write_bytes("".join(line + end for line in lines).encode(encoding))
        done = command(f"volatility fx.csv --out fx.zarr {flags}")
        done.returns = seen.pop() if seen else None
        return done

    return call


@pytest.mark.parametrize(
    ("lines", "name", "first"),
    [
        (PLAIN, "fx", 1),
        (["GBP", *PLAIN, "", ""], "GBP", 1),
        (["# a remark", "my returns", *PLAIN], "my returns", 1),
        (COMMAS, "fx", 1),
        (["Rendite", *COMMAS], "Rendite", 1),
        (['"x"', *(f'"{x}"' for x in COMMAS)], "x", 1),
        ([f"{x:.6e}" for x in RETURNS], "fx", 1),
        (counted("{},{}"), "fx", 1),
        ([",0", *counted("{},{}", start=0)], "0", 0),
        (["time,return", *counted("{},{}")], "fx", 1),
        (['"","x"', *counted('"{}",{}')], "x", 1),
        (['"x"', *counted('"{}" {}')], "x", 1),
        (["Nr;Kurs ä", *counted("{};{}", COMMAS)], "Kurs ä", 1),
        (counted("{}\t{}", COMMAS), "fx", 1),
        (counted("{:4}  {}", COMMAS), "fx", 1),
    ],
)
def test_layouts(read, lines, name, first):
    returns = read(lines).returns
    assert returns.dims == ("time", "series") and returns.series.values.tolist() == [name]
    assert_allclose(returns[:, 0], RETURNS)
    assert_array_equal(returns.time, first + np.arange(100))


@pytest.mark.parametrize(("encoding", "end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("cp1252", "\n\n")])
def test_encodings_and_line_ends(read, encoding, end):
    returns = read(["Änderung", *COMMAS], encoding=encoding, end=end).returns
    assert_allclose(returns.sel(series="Änderung"), RETURNS)


def test_missing_values_keep_their_rows(read):
    for lines in (
        ["NA", *PLAIN[1:50], "", "#N/A", *PLAIN[52:]],
        counted("{},{}", ["", *PLAIN[1:50], "", "NA"]),
    ):
        assert np.flatnonzero(read(lines).returns.isnull()).tolist() == [0, 50, 51]


@pytest.mark.parametrize("flags", ["", "--values returns", "--values log-returns --percent"])
@pytest.mark.parametrize("heading", ["x", "return"])
@pytest.mark.parametrize("values", [RETURNS, 100 * RETURNS, 50 * np.exp(RETURNS.cumsum())])
def test_values_mean_what_they_do_with_dates(read, flags, heading, values):
    cells = [f"{x:.6f}" for x in values]
    days = pd.bdate_range("2020-01-01", periods=100).strftime("%Y-%m-%d")
    dated = read([f"date,{heading}", *map(",".join, zip(days, cells, strict=True))], flags)
    undated = read([heading, *cells], flags)
    assert undated.status == dated.status
    if not dated.status:
        assert_allclose(undated.returns, dated.returns)


def test_advice_leads_to_the_right_reading(read):
    lines = ["move", *(f"{100 * x:.4f}" for x in RETURNS)]
    first, second = read(lines, "").err, read(lines, "--values returns").err
    assert "line 3" in first and "--values returns" in first and "levels" not in first
    assert second.endswith("Pass --percent.\n")
    assert_allclose(read(lines, "--values returns --percent").returns[:, 0], np.log1p(RETURNS))
    prices = [f"{x:.8f}" for x in 50 * np.exp(RETURNS.cumsum())]
    assert read(prices).err.endswith("Pass --values prices.\n")
    assert_allclose(
        read(prices, "--values prices").returns.sel(time=range(2, 101))[:, 0], RETURNS[1:], atol=1e-8
    )


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([*PLAIN[:40], "oops", *PLAIN[40:]], "line 41: 'oops'"),
        (["0.01x", *PLAIN], "line 1: '0.01x'"),
        (counted("{},{}")[:50] + counted("{},{}")[51:], "line 51: row 51"),
        (["a,b", *(f"{n % 7},{n % 5}" for n in range(100))], "no rows with dates"),
        ([f"{n % 7} {n % 5}" for n in range(100)], "no rows with dates"),
        (counted("{0},{1},{1}"), "no rows with dates"),
        ([f"{20240101 + n // 2},{100 + n}" for n in range(40)], "repeated"),
    ],
)
def test_what_is_not_one_column_is_refused(read, lines, message):
    done = read(lines, "")
    assert done.status == 2 and message in done.err


def test_the_store_is_by_row_number(command):
    Path("fx.csv").write_text("\n".join(["log_return", *PLAIN, "0.0"]))
    done = command("volatility fx.csv --out fx.zarr --particles 100 --draws 10 --warmup 10 --chains 1")
    assert done.status == 0 and "line 102: left out" in done.err
    volatility = xr.open_zarr("fx.zarr").volatility_mean.sel(series="fx")
    assert_array_equal(volatility.time, np.arange(1, 101))
    assert_allclose(volatility.mean(), 0.01, rtol=0.3)
