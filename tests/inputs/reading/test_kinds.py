"""Small tables of each kind that people have, with the right value."""

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm
from sgdlm import InputError, SgdlmWarning, read_returns
from sgdlm.inputs.portfolios import as_portfolios
from sgdlm.inputs.tables import read_parents
from tests.inputs.reading.test_shapes import bars_of

DAYS = pd.bdate_range("2025-06-02", periods=4)
PRICES = pd.DataFrame({"FIR": [40.0, 41, 39, 42], "OAK": [7.0, 7.5, 7.25, 7]}, DAYS)
MOVES = np.log(PRICES).diff()[1:]
BARS = "2025-06-02,39.5,40.5,39,40,700\n2025-06-03,40,41.5,40,41,90\n"
BARS += "2025-06-04,41,41.2,38.5,39,310\n2025-06-05,39.2,43,39,42,55\n"
LONG = PRICES.rename_axis(index="ds", columns="unique_id").stack().rename("y").reset_index()


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "FIR.csv").write_bytes(text.encode())
        return read_returns(tmp_path / "FIR.csv", **options).to_pandas()

    return write_and_read


def check(returns, names=("FIR", "OAK")):
    assert list(returns.columns) == list(names)
    assert_array_equal(returns.index, DAYS[1:])
    assert_allclose(returns, MOVES.values[:, : len(names)])


@pytest.mark.parametrize(
    "text",
    [
        "Nap,Nyitó,Max,Min,Záró,Forgalom\n" + BARS,
        "d,o,h,l,c,v\n" + BARS,
        BARS.replace("-", ".")
        .replace(",", ",00:00,", 1)
        .replace("03,", "03,00:00,")
        .replace("04,", "04,00:00,")
        .replace("05,", "05,00:00,"),
        "t,close\n" + "".join(f"{day.value // 10**6},{x}\n" for day, x in PRICES["FIR"].items()),
        "日期,收盘\n" + "".join(f"2025年6月{day.day}日,{x}\n" for day, x in PRICES["FIR"].items()),
        PRICES.assign(close=[80, 82, 39, 42], split_factor=[1, 1, 2, 1])[["close", "split_factor"]].to_csv(),
        PRICES.assign(close=[80, 82, 39, 42], adj_factor=[0.5, 0.5, 1, 1])[["close", "adj_factor"]].to_csv(),
        PRICES.assign(close=PRICES["FIR"], adj_factor=[0.5, 0.5, 1, 1])[["close", "adj_factor"]].to_csv(),
    ],
)
def test_one_instrument(read, text):
    check(read(text), ["FIR"])


@pytest.mark.parametrize(
    "text",
    [
        PRICES.reset_index(names="Date").to_csv(index_label="index"),
        PRICES.assign(Year=2025, Month=6).to_csv(),
        PRICES.to_csv(index_label=False),
        PRICES.to_csv(index_label=False, sep=" ", quoting=2),
        PRICES.reset_index(names="Date").set_axis(range(1, 5)).to_csv(index_label=False),
        PRICES.to_csv(header=False).join(["Name,Fir Inc,Oak AG\nCode,FIR,OAK\nCURRENCY,U$,E\n", ""]),
        PRICES.T.assign(listed=["1999-01-04", "2001-05-02"])
        .iloc[:, [4, 0, 1, 2, 3]]
        .assign(kind="x")
        .iloc[:, [5, 0, 1, 2, 3, 4]]
        .drop(columns="listed")
        .to_csv(),
        PRICES.to_csv().rstrip(),
        pd.concat([PRICES[[name]].reset_index(names="Date") for name in PRICES], axis=1).to_csv(index=False),
    ],
)
def test_two_series(read, text):
    check(read(text))


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        PRICES.stack(),
        PRICES.unstack(),
        PRICES.T,
        PRICES.to_period("D"),
        dict(PRICES.items()),
        pa.table({"date": DAYS.date, **PRICES}),
        pa.table({"date": DAYS.date, **PRICES}).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_objects(table):
    check(read_returns(table).to_pandas())


def test_polars():
    table = polars.from_arrow(pa.table({"day": DAYS.date, **PRICES}))
    for each in (table, table.lazy(), table.unpivot(index="day")):
        check(read_returns(each).to_pandas())
    weights = polars.DataFrame({"Ticker": ["FIR"], "Weight": [0.6]})
    assert as_portfolios(weights) == {"portfolio": {"FIR": 0.6}}


def test_integer_identifiers():
    check(read_returns(LONG.assign(unique_id=[7, 30] * 4)).to_pandas(), ["7", "30"])
    check(read_returns(PRICES.set_axis([1801, 1802], axis=1)).to_pandas(), ["1801", "1802"])


@pytest.mark.parametrize(
    ("frequency", "last"), [("M", "2001-04-30"), ("Q", "2001-12-31"), ("Y", "2004-12-31")]
)
def test_a_period_stands_for_its_last_day(read, frequency, last):
    table = PRICES.set_axis(pd.period_range("2001-01", periods=4, freq=frequency))
    for returns in (read(table.to_csv()), read(table.T.to_csv()), read_returns(table).to_pandas()):
        assert returns.index[-1] == pd.Timestamp(last)
        assert_allclose(returns, MOVES)


def test_each_series_may_have_its_own_dates(read):
    text = "FIR,,,OAK,\nDate,PX_LAST,,Date,PX_LAST\n2025-06-02,40,,2025-06-02,7\n"
    text += "2025-06-04,44,,2025-06-03,14\n,,,2025-06-04,7\n"
    assert_allclose(read(text), np.log([[np.nan, 2], [1.1, 0.5]]))


def test_only_the_first_of_stacked_tables_is_read(read):
    text = "Missing is -99.99\n\n Monthly\n,Tin,Wax\n192607, 1.5,-99.99\n192608,-2.0, 4.0\n\n"
    text += " Annual\n,Tin,Wax\n1927,9.0,8.0\n"
    with pytest.warns(SgdlmWarning, match="line 8: another table"):
        assert_allclose(read(text), np.log([[1.015, np.nan], [0.98, 1.04]]))
    pages = PRICES[:2].to_csv(index_label="Date") + "\nPage 2\n" + PRICES[2:].to_csv(index_label="Date")
    check(read(pages))


def test_a_folder_does_without_an_empty_file(tmp_path):
    for name in PRICES:
        PRICES[name].rename("Close").to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "YEW.csv").write_text("Date,Close\n")
    with pytest.warns(SgdlmWarning, match=r"no rows: .*YEW\.csv"):
        check(read_returns(tmp_path).to_pandas())


def test_what_may_be_a_mistake_is_warned_of(read, tmp_path):
    with pytest.warns(SgdlmWarning, match="FIR and Fir differ only in case"):
        read(LONG.to_csv(index=False).replace("03,FIR", "03,Fir"))
    with pytest.warns(SgdlmWarning, match="no header"):
        check(read(PRICES.to_csv(header=False)), ["column 2", "column 3"])
    (tmp_path / "parents.csv").write_text("series,parent\n")
    with pytest.warns(SgdlmWarning, match="no series has a parent"):
        read_parents(tmp_path / "parents.csv")


def test_weights_may_be_headed_by_ticker(tmp_path):
    (tmp_path / "w.csv").write_text("Symbol,Weight\nFIR,0.25\n")
    assert as_portfolios(tmp_path / "w.csv") == {"portfolio": {"FIR": 0.25}}


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo", "Asia/Kolkata"])
def test_midnights_in_utc_are_warned_of(read, zone):
    shifted = PRICES.tz_localize(zone).tz_convert("UTC")
    for action in (lambda: read_returns(shifted), lambda: read(shifted.to_csv())):
        with pytest.warns(SgdlmWarning, match=r"Sundays.*a day early"):
            action()
    check(read_returns(shifted.tz_convert(zone)).to_pandas())


def test_intraday_rows_are_named_as_the_cause(read):
    hourly = pd.concat([PRICES + 1, PRICES.shift(5, "h")]).sort_index()
    apart = hourly.assign(Time=hourly.index.strftime("%H:%M")).set_axis(hourly.index.date)
    for action in (lambda: read_returns(hourly), lambda: read(hourly.to_csv()), lambda: read(apart.to_csv())):
        with pytest.raises(InputError, match=r"intraday.*one row for each day, such as its last"):
            action()
    check(read_returns(hourly.resample("D").last()).to_pandas())


def test_a_stray_negative_price_may_be_left_empty():
    with pytest.raises(InputError, match="leave its cell empty"):
        read_returns(PRICES.replace(39, -39))
    assert_allclose(read_returns(PRICES.replace(39, np.nan))[:, 0], np.log([41 / 40, np.nan, 42 / 41]))


def unknown_bars(rows, seed=0):
    days = pd.bdate_range("2024-01-01", periods=rows)
    return pd.DataFrame(
        bars_of(np.random.default_rng(seed), rows)[:, 0], days, ["Avaus", "Ylin", "Alin", "Päätös", "Vaihto"]
    )


def test_an_adjusted_twin_of_the_close_is_asked_about(read):
    table = unknown_bars(40)
    table["Oikaistu"] = table["Päätös"] * np.repeat([0.97, 1], 20)
    with pytest.raises(InputError, match="--column with one of Päätös, Oikaistu"):
        read(table.to_csv())
    assert_allclose(read(table.to_csv(), column="Oikaistu")["FIR"], np.log(table["Oikaistu"]).diff()[1:])


def test_a_volume_beside_a_close_is_warned_of_and_the_advice_suits_a_folder(tmp_path):
    for seed, name in enumerate(PRICES):
        unknown_bars(40, seed)[["Päätös", "Vaihto"]].to_csv(tmp_path / f"{name}.csv")
    with (
        pytest.warns(SgdlmWarning, match=r"Vaihto .* like a volume"),
        pytest.raises(InputError, match="pass --column"),
    ):
        read_returns(tmp_path)
    assert read_returns(tmp_path, column="Päätös").series.values.tolist() == ["FIR", "OAK"]


def test_a_store_goes_on_with_its_series_whatever_a_tail_looks_like(tmp_path):
    rng, bars = np.random.default_rng(0), unknown_bars(64).iloc[:, :4]
    past = bars.iloc[60].values * np.exp(rng.normal(0, 0.02, (60, 4)).cumsum(axis=0))[::-1]
    prices, config = bars.copy(), {"values": "prices", "draws": 100, "recouple": "analytic", "parents": 1}
    prices.iloc[:60] = past
    sgdlm.run(prices[:61], tmp_path / "s", config)
    assert sgdlm.run(prices[60:], tmp_path / "s").sizes["series"] == 4


@pytest.mark.parametrize("head", ["Date,Close,Volume\n", "Price,Close,Volume\nTicker,{0},{0}\nDate,,\n"])
def test_a_folder_gives_what_its_files_give_alone(tmp_path, head):
    table = unknown_bars(40)[["Päätös", "Vaihto"]].set_axis(["x", "y"], axis=1)
    forms = [
        table,
        table[5:],
        table[::-1],
        pd.concat([table, table[-1:]]),
        table.shift(3, "B"),
        table.assign(x=table["x"].mask(table["y"] % 5 == 0)),
    ]
    for number, form in enumerate(forms):
        body = (form * (1 + number / 7)).to_csv(header=False, date_format="%d/%m/%Y", na_rep="null")
        (tmp_path / f"S{number}.csv").write_text(head.format(f"T{number}") + body)
    together = read_returns(tmp_path)
    for file in tmp_path.iterdir():
        alone = read_returns(file).dropna("time")
        assert_array_equal(together.sel(series=alone["series"]).dropna("time"), alone)
    (tmp_path / "Z.csv").write_text(
        head.format("Z") + table.replace(table["x"].iloc[9], -1).to_csv(header=False, date_format="%d/%m/%Y")
    )
    with pytest.raises(InputError, match=rf"Z\.csv, line {10 + len(head.splitlines())}.*not positive"):
        read_returns(tmp_path)


def rows_of(*columns, days=DAYS):
    return "".join(
        ",".join(map(str, row)) + "\n"
        for row in zip(*[days.date if each is None else each for each in columns], strict=True)
    )


FIR, OAK = PRICES["FIR"], PRICES["OAK"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("日付,終値,調整後終値\n" + rows_of(None, FIR * [2, 2, 1, 1], FIR), ["FIR"]),
        ("gvkey,datadate,prccm,ajexm\n" + rows_of([12] * 4, None, FIR * [4, 4, 1, 1], [4, 4, 1, 1]), ["12"]),
        ("date,close,split_ratio\n" + rows_of(None, FIR * [2, 2, 1, 1], [0, 0, 2, 0]), ["FIR"]),
        ("date,close,adj_factor\n" + rows_of(None, FIR * [1.1, 1, 1, 1], [1.1, 1, 1, 1]), ["FIR"]),
        ("date,close,factor\n" + rows_of(None, FIR, ["momentum"] * 4), ["FIR"]),
        ("Date,DAY,TIME\n" + rows_of(None, FIR.astype(int), [7, *OAK[1:]]), ["DAY", "TIME"]),
        (",FIR,OAK\n,CHF,USD\n" + rows_of(None, FIR, OAK), ["FIR", "OAK"]),
        ("secid,date,px\n" + rows_of([101] * 4, None, FIR), ["px"]),
        ("Lp.,Data,Jahr,FIR\n" + rows_of(range(11, 15), None, [2025] * 4, FIR), ["FIR"]),
        (
            "unique_id,ds,y,price\n"
            + rows_of(["a"] * 4, None, FIR, OAK)
            + rows_of(["b"] * 4, None, OAK, FIR),
            ["a", "b"],
        ),
        ("realtime_start,date,value\n" + rows_of(["2025-07-01"] * 4, None, FIR), ["FIR"]),
        ("date,FIR\n" + rows_of(DAYS.strftime("%d%b%Y").str.upper(), FIR), ["FIR"]),
    ],
)
def test_columns_that_could_mislead(read, text, names):
    check(read(text), names)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("Year,A\n2001-02,100\n2002-03,102\n2003-04,101\n", "fiscal years"),
        ("t,A\n201001,1\n201002,2\n201003,3\n201004,4\n201101,5\n", "quarters"),
        ("Year,Month,A\n2020,1,100\n2020,2,102\n", "Join them"),
        ("TradeDate,A,SettleDate,B\n" + rows_of(None, FIR, DAYS.shift(2).date, OAK), "SettleDate"),
    ],
)
def test_dates_that_could_mislead_are_refused(read, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(text)


def test_instruments_below_each_other_are_not_spliced(read):
    with pytest.warns(SgdlmWarning, match="another table"):
        returns = read("A\nDate,Close\n2024-01-02,10\n2024-01-03,11\n\nB\nDate,Close\n2024-01-04,300\n")
    assert_allclose(returns, np.log([[1.1]]))


def test_a_known_close_beside_an_unknown_twin_is_warned_of(read):
    close = unknown_bars(40)["Päätös"]
    with pytest.warns(SgdlmWarning, match="Other differs from it"):
        read(pd.DataFrame({"Close": close, "Other": close * np.repeat([0.5, 1], 20)}).to_csv())


def test_bars_without_opens_are_asked_about(read):
    text = unknown_bars(40)[["Ylin", "Alin", "Päätös"]].to_csv()
    with pytest.raises(InputError, match="one of Päätös, or --values prices"):
        read(text)
    assert [read(text, **each).shape[1] for each in ({"column": "Päätös"}, {"values": "prices"})] == [1, 3]
