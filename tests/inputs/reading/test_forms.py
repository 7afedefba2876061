"""One table, written in random combinations of forms, must come back."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sgdlm import read_returns

DAYS = pd.bdate_range("2021-03-01", periods=30)
STEPS = np.random.default_rng(0).normal(0, 0.02, (30, 5))
PRICES = pd.DataFrame(1000 * np.exp(STEPS.cumsum(0)), DAYS, ["NA", "TRUE", "0005", "BRK.B", "Nestlé"]).round(
    2
)
PRICES.iloc[7, 1] = PRICES.iloc[:3, 2] = np.nan
FORMATS = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%m/%d/%y"]
DATES = [
    *(DAYS.strftime(form) for form in FORMATS),
    (DAYS - pd.Timestamp("1899-12-30")).days.astype(str),
    DAYS.tz_localize("Europe/Berlin").astype(str),
]


def check(returns):
    assert sorted(returns.series.values) == sorted(PRICES)
    assert_array_equal(returns.time, DAYS[1:])
    assert_allclose(returns.sel(series=list(PRICES)), np.log(PRICES / PRICES.ffill().shift())[1:], atol=1e-12)


def tables(shape, dates, cells):
    """Header rows and data rows, by file name."""
    names, rows = list(PRICES), list(zip(dates, cells, strict=True))
    if shape == "wide":
        return {"all": ([[" DATE ", *names]], [[day, *row] for day, row in rows])}
    if shape == "long":
        body = [[name, day, "7", row[j]] for day, row in rows for j, name in enumerate(names)]
        return {"all": ([["Symbol", "date", "Volume", " close"]], body)}
    if shape == "stacked":
        head = [["Price", *["Close"] * 5, *["Volume"] * 5], ["Ticker", *names, *names], ["Date", *[""] * 10]]
        return {"all": (head, [[day, *row, *["7"] * 5] for day, row in rows])}
    head = [["Date", "Close", "Adj Close", "Volume"]]
    return {name: (head, [[day, "5", row[j], "7"] for day, row in rows]) for j, name in enumerate(names)}


@pytest.mark.parametrize("seed", range(120))
def test_random_forms_give_the_same_returns(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    form, marks = pick("{:.2f}", "{:,.2f}", "${:,.2f}", " {} €"), pick({}, str.maketrans(".,", ",."))
    missing = pick("", "null", "N/A", ".", "-", "#N/A", "#N/A N/A", "#N/A Field Not Applicable")
    cells = [
        [missing if np.isnan(x) else form.format(x).translate(marks) for x in row] for row in PRICES.values
    ]
    suffix, pack = pick(("", bytes), (".gz", gzip.compress), (".bz2", bz2.compress), (".xz", lzma.compress))
    for name, (head, body) in tables(pick("wide", "long", "stacked", "folder"), pick(*DATES), cells).items():
        body = body[:: pick(1, -1)]
        body.insert(5, pick([], [""] * len(body[0]), body[0]))
        extra = pick([], [""])
        rows = [row + extra if row else row for row in head + body]
        rows = pick([], [["Prices, as of 2024-01-05"], []]) + rows + pick([], [[], ["Source: a vendor"]])
        text = io.StringIO()
        csv.writer(text, delimiter=pick(",", ";", "\t"), lineterminator=pick("\n", "\r\n")).writerows(rows)
        data = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))
        (tmp_path / f"{name}.csv{suffix}").write_bytes(pack(data))
    check(read_returns(pick(tmp_path, tmp_path / "*.csv*")))


LONG = PRICES.rename_axis(index="date", columns="ticker").stack().rename("close")
ARRAY = LONG.to_xarray()


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("wide.xlsx", PRICES.to_excel),
        ("wide.parquet", PRICES.to_parquet),
        ("long.parquet", LONG.reset_index().to_parquet),
        ("array.nc", lambda path: ARRAY.to_netcdf(path, engine="scipy")),
        ("array.nc4", lambda path: ARRAY.to_netcdf(path, engine="h5netcdf")),
        ("array.zarr", lambda path: ARRAY.to_zarr(path, consolidated=False)),
    ],
)
def test_containers(tmp_path, name, write):
    write(tmp_path / name)
    check(read_returns(tmp_path / name))


@pytest.mark.parametrize(
    "table",
    [
        PRICES[::-1],
        PRICES.tz_localize("Asia/Tokyo"),
        LONG,
        LONG.reset_index(),
        ARRAY.T,
        ARRAY.to_dataset(),
        pd.concat({"Volume": PRICES * 0, "Close": PRICES}, axis=1),
        pd.concat({"Volume": PRICES * 0, "Close": PRICES}, axis=1).swaplevel(axis=1),
    ],
)
def test_objects(table):
    check(read_returns(table))


@pytest.mark.parametrize(
    ("name", "column", "options"),
    [
        ("yahoo_null_rows", "Adj Close", {}),
        ("yfinance_header_rows", "Adj Close", {"skiprows": [1, 2]}),
        ("german_semicolons", "Schlusskurs", {"sep": ";", "decimal": ",", "thousands": "."}),
        ("fred_dots", "DEXUSEU", {"na_values": "."}),
        ("nasdaq_dollar_signs", " Close/Last", {"converters": {1: lambda cell: float(cell.strip(" $"))}}),
        ("ecb_newest_first", slice("USD", "ZAR"), {}),
        ("kaggle_long", None, {}),
    ],
)
def test_real_files_agree_with_pandas_told_their_form(reference_dir, name, column, options):
    path = reference_dir / "inputs" / f"{name}.csv"
    frame = pd.read_csv(path, index_col=0, dtype={0: str}, **options)
    frame = frame.set_axis(pd.to_datetime(frame.index)).sort_index()
    returns = read_returns(path)
    prices = (
        frame.loc[:, column] if column else frame.pivot(columns="Name", values="Close")[returns.series.values]
    )
    assert_array_equal(returns.time, prices.index[1:])
    assert_allclose(returns.squeeze(), np.log(prices / prices.ffill().shift())[1:], atol=1e-12)


def test_real_prices_agree_with_pandas(reference_dir):
    path = reference_dir / "data" / "sp500_2000_2013.csv.gz"
    assert_allclose(read_returns(path), np.log(pd.read_csv(path, index_col=0)).diff()[1:], atol=1e-12)
