"""Input beyond a limit is refused before it is held. The limits are made small here."""

import gzip
import itertools
import tracemalloc
import zipfile
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from pyarrow import parquet

from sgdlm import InputError, limits, read_returns
from sgdlm.cli import main
from sgdlm.inputs.tables import read_predictors
from sgdlm.smc.bugs.reading import read_data

DAYS = pd.date_range("2000-01-01", periods=3000, name="date")
NAMES = [f"S{number}" for number in range(3000)]


@pytest.fixture
def lower(monkeypatch):
    monkeypatch.setattr("sgdlm.inputs.reading.text._PIECE", 2**15)
    monkeypatch.setattr("sgdlm.inputs.reading.text._MOST_KEPT", 2**16)
    return lambda limit, size: monkeypatch.setattr(limits, limit, size)


@contextmanager
def refused(complaint, megabytes=2):
    """Expect the refusal, and that Python and NumPy take little memory on the way."""
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{complaint}.* above the limit"):
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 10**6
    finally:
        tracemalloc.stop()


def wide(days, headings, cell="1.000000000000000"):
    cells = f",{cell}" * len(headings)
    return "\n".join([",".join(["date", *headings]), *(f"{day}{cells}" for day in days)]) + "\n"


@pytest.mark.parametrize(("suffix", "end"), [("csv", b"\n"), ("csv", b"\r"), ("gz", b"\r\n"), ("zip", b"\n")])
def test_too_many_rows(lower, tmp_path, suffix, end):
    lower("MAX_ROWS", 399_999)
    path, text = tmp_path / f"prices.{suffix}", b"date,A" + end + (b"2024-01-02,1" + end) * 400_000
    if suffix == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("prices.csv", text)
    else:
        path.write_bytes(gzip.compress(text) if suffix == "gz" else text)
    with refused("rows: 400,000"):
        read_returns(path)


@pytest.mark.parametrize("across", [False, True])
def test_too_many_cells(lower, tmp_path, across):
    lower("MAX_CELLS", 299_999)
    rows, headings = (NAMES, DAYS[:100].astype(str)) if across else (DAYS.date, NAMES[:100])
    (path := tmp_path / "prices.csv").write_text(wide(rows, headings).replace("date", "", across))
    with refused("rows × series: 300,000"):
        read_returns(path)


def test_the_search_for_an_undated_column_does_not_hold_a_refused_file(lower, tmp_path, monkeypatch, capsys):
    lower("MAX_CELLS", 299_999)
    (path := tmp_path / "prices.csv").write_text(wide(DAYS.date, NAMES[:100]))
    monkeypatch.setattr("sgdlm.inputs.reading.text.to_utf8", None)
    assert main(["volatility", str(path), "--out", str(tmp_path / "out")]) == 2
    assert "300,000 is above the limit" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_at_the_limits_is_read_whatever_other_fields_it_has(lower, tmp_path, encoding):
    for limit, size in {"MAX_ROWS": 1000, "MAX_SERIES": 3, "MAX_CELLS": 3000}.items():
        lower(limit, size)
    headings = [f"{name}.{field}" for name in "ABC" for field in ("Open", "Close", "Volume")]
    (path := tmp_path / "prices.csv").write_text(wide(DAYS.date[:1000], headings), encoding)
    assert read_returns(path, values="levels").shape == (1000, 3)


def test_too_many_columns_are_not_parsed(lower, tmp_path, monkeypatch):
    lower("MAX_SERIES", 99)
    monkeypatch.setattr("sgdlm.inputs.reading.delimited._read_body", None)
    (path := tmp_path / "prices.csv").write_text(wide(DAYS.date[:3], NAMES[:100]))
    with refused("series: 100"):
        read_returns(path)


def test_a_folder_is_read_only_as_far_as_the_limit(lower, tmp_path):
    lower("MAX_CELLS", 11)
    for number, name in enumerate("ABC"):
        (tmp_path / f"{name}.csv").write_text(wide(DAYS.date[3 * number :][:3], [name]))
    with refused("as far as B.csv, rows × series: 12"):
        read_returns(tmp_path, values="levels")


def test_what_would_pivot_to_too_many_cells(lower, tmp_path):
    lower("MAX_CELLS", 10**6)
    long = pd.DataFrame({"series": NAMES, "close": 1.5}, DAYS)
    long.to_csv(path := tmp_path / "long.csv")
    apart = {name: pd.Series(1.5, DAYS[6 * n :][:6]) for n, name in enumerate(NAMES[:500])}
    crossed = xr.Dataset({"A": ("date", np.ones(3000)), "B": ("other", np.ones(3000))}, {"date": DAYS})
    for source in (path, long, apart, crossed):
        with refused("rows × series", megabytes=5):
            read_returns(source)
    with refused("rows × series: 9,000,000", megabytes=5):
        read_predictors(path)


def test_a_stream_is_taken_only_as_far_as_the_limit(lower):
    lower("MAX_ROWS", 10_000)
    batch = pa.record_batch({"date": DAYS, "A": np.ones(3000)})
    batches = itertools.repeat(batch, 10)
    with refused("rows: 12,000"):
        read_returns(pa.RecordBatchReader.from_batches(batch.schema, batches))
    assert len(list(batches)) == 6


def test_a_lazy_table_is_counted_and_not_collected(lower):
    import polars

    lower("MAX_ROWS", 100)
    failing = polars.LazyFrame({"date": DAYS.values, "A": "x"}).cast({"A": polars.Float64})
    with refused("rows: 3,000"):
        read_returns(failing)


def test_long_coordinates_are_not_loaded(lower, tmp_path):
    lower("MAX_ROWS", 10**6)
    group = zarr.open_group(tmp_path / "prices.zarr")
    for name in ("time", "A"):
        group.create_array(name, shape=(10**7,), dtype="f8", dimension_names=["time"])
    with refused("rows: 10,000,000", megabytes=20):
        read_returns(tmp_path / "prices.zarr")


def test_a_repeated_text_in_parquet_counts_each_time(lower, tmp_path):
    lower("MAX_UNPACKED_BYTES", 10**6)
    table = pa.table({"date": DAYS, "name": ["x" * 1000] * 3000, "close": np.ones(3000)})
    parquet.write_table(table, path := tmp_path / "prices.parquet")
    with refused("unpacked bytes", megabytes=20):
        read_returns(path)


def test_too_many_numbers_in_json(tmp_path, monkeypatch):
    monkeypatch.setattr("sgdlm.smc.bugs.reading.MAX_NUMBERS", 5)
    (path := tmp_path / "data.json").write_text('{"n": 2, "y": [[1, 2], [3, 4]]}')
    assert read_data(path)["y"].shape == (2, 2)
    path.write_text('{"n": 2, "m": 2, "y": [[1, 2], [3, 4]]}')
    with pytest.raises(InputError, match="over 5 numbers"):
        read_data(path)
