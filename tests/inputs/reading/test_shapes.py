"""One table in random shapes and languages gives the clean result, or advice that leads to it."""

import ast
import csv
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sgdlm import InputError, read_returns

# Encoding; the headings of date, name, open, high, low, close and volume; and three series' names.
LANGUAGES = [
    ("utf-8", "Date Ticker Open High Low Close Volume", "FIR OAK YEW"),
    ("utf-8", "Päivämäärä Osake Avaus Ylin Alin Päätös Vaihto", "Kuusi Tammi Mänty"),
    ("cp1252", "Handelstag Papier Anfang Höchst Tiefst Ende Menge", "Föhre Eiche Eibe"),
    ("utf-16", "Ημέρα Μετοχή Άνοιγμα Υψηλό Χαμηλό Κλείσιμο Όγκος", "Έλατο Δρυς Πεύκο"),
    ("cp1251", "Дата Бумага Открытие Максимум Минимум Последняя Оборот", "Сосна Берёза Рябина"),
    ("gbk", "时间 股票名称 今开 最高 最低 现价 总手", "青松建材 白云食品 长江电子"),
    ("cp932", "取引日 銘柄名 寄付 高値 安値 引値 売買高", "さくら食品 山川電機 ミドリ化学"),
    ("euc_jp", "日付 銘柄名 始値 高値 安値 終値 出来高", "さくら食品 山川電機 ミドリ化学"),
    ("cp949", "거래일 종목명 시가 고가 저가 현재가 수량", "소나무식품 한강전자 푸른화학"),
    ("cp950", "交易日 證券名稱 開盤 最高 最低 收市 股數", "青松建材 白雲食品 長江電子"),
]
SHAPES = [
    "wide",
    "across",
    "pairs",
    "stacked",
    "units",
    "r",
    "long",
    "long bars",
    "bars",
    "headless",
    "factors",
]


def bars_of(rng, rows):
    """(rows, 3, 5) open, high, low, close and volume."""
    steps = rng.normal(0, 0.004, (rows, 20, 3)) * np.repeat([1.5, 1], [1, 19])[:, None]
    path = (
        (rng.uniform(20, 300, 3) * np.exp(steps.reshape(-1, 3).cumsum(axis=0))).reshape(rows, 20, 3).round(2)
    )
    volume = np.exp(rng.normal(11, 0.6, (rows, 3))).round()
    return np.stack([path[:, 0], path.max(axis=1), path.min(axis=1), path[:, -1], volume], axis=-1)


def dates_of(pick, rows, across):
    days = pd.bdate_range("2021-03-10", periods=rows)
    months, years = (pd.date_range(end="2023-12-31", periods=rows, freq=each) for each in ("ME", "YE"))
    seconds = (days + pd.Timedelta("14.5h") - pd.Timestamp(0)) // pd.Timedelta("1s")
    forms = [(days, days.strftime(form)) for form in ("%Y-%m-%d", "%d.%m.%Y", "%Y%m%d", "%Y/%m/%d")]
    forms += [(months, months.strftime(form)) for form in ("%Y%m", "%Y-%m", "%b %Y")] + [
        (years, years.strftime("%Y"))
    ]
    return pick(*forms, *[(days, (seconds * each).astype(str)) for each in (1, 1000) if not across])


def files_of(shape, rng, words, names, dates, bars):
    """Rows of cells by file name."""
    (date, name, *fields), closes, each = words, bars[..., 3], list(enumerate(names))
    order = rng.permutation(5)
    fields = [fields[k] for k in order]
    wide = [[day, *row] for day, row in zip(dates, closes, strict=True)]
    if shape in ("wide", "stacked", "units", "r"):
        head = [[date, *names][shape == "r" :], *[["CURRENCY", "U$", "SF", "U$"]] * (shape == "units")]
        again = [[], ["Equal weights"], head[0], *[[day, *(2 * x for x in row[::-1])] for day, *row in wide]]
        return {"all": head + wide + again * (shape == "stacked")}
    if shape == "across":
        return {"all": [[name, "ISIN", *dates], *[[own, f"XX{j}", *closes[:, j]] for j, own in each]]}
    if shape == "pairs":
        head = [[cell for own in names for cell in (own, "", "")], ["Date", "PX_LAST", ""] * 3]
        return {"all": head + [[cell for x in row for cell in (day, x, "")] for day, *row in wide]}
    days = list(enumerate(dates))
    if shape == "long":
        return {
            "all": [
                [date, name, words[5]],
                *[[day, own, closes[t, j]] for t, day in days for j, own in each],
            ]
        }
    if shape == "factors":
        factors = np.where(np.arange(len(dates)) < len(dates) // 2, 2.0, 1.0)
        body = [[day, own, closes[t, j] * factors[t], factors[t]] for j, own in each for t, day in days]
        return {"all": [["datadate", "tic", "prccd", "ajexdi"], *body]}
    if shape == "long bars":
        return {
            "all": [
                [date, name, *fields],
                *[[day, own, *bars[t, j, order]] for j, own in each for t, day in days],
            ]
        }
    head = [[date, *fields]] * (shape == "bars")
    return {own: head + [[day, *bars[t, j, order]] for t, day in days] for j, own in each}


def followed(source, close):
    """With each piece of advice taken, as by someone who knows which column is the close."""
    options = {}
    for _ in range(3):
        try:
            with warnings.catch_warnings(record=True, action="always"):
                return read_returns(source, **options)
        except InputError as error:
            if offer := re.search(r"--column with one of (.*)", str(error)):
                assert close in offer[1]
                options["column"] = close
            else:
                offer = re.search(r"(\w+)=('[^']+')", str(error))
                assert offer, error
                options[offer[1]] = ast.literal_eval(offer[2])
    raise AssertionError(options)


def check_random_shape(folder, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    shape, rows, (encoding, words, names) = SHAPES[seed % len(SHAPES)], pick(20, 40, 90), pick(*LANGUAGES)
    words, names, bars = words.split(), names.split(), bars_of(rng, rows)
    (days, dates), step = dates_of(pick, rows, shape == "across"), pick(1, -1) if shape != "factors" else 1
    delimiter, mark = pick((",", "."), (";", ","), ("\t", "."))
    counted = shape in ("wide", "long", "bars") and pick(True, False) and "-" in dates[0]
    files = files_of(shape, rng, words, names, dates[::step], bars[::step])
    for file, table in files.items():
        table = [
            [f"{x:.10g}".replace(".", mark) if isinstance(x, float) else x for x in row] for row in table
        ]
        text = io.StringIO()
        rows = [[number or "Nr", *row] for number, row in enumerate(table)] if counted else table
        csv.writer(text, delimiter=delimiter, lineterminator=pick("\n", "\r\n")).writerows(rows)
        (folder / f"{file}.csv").write_bytes(text.getvalue().rstrip(pick("", "\r\n")).encode(encoding))
    if len(files) > 1 and pick(True, False):
        (folder / "none.csv").write_text(pick("", "Date,Close\n"))
    close = words[5]
    if shape == "headless":
        close = f"column {list(files[names[0]][0]).index(bars[::step][0, 0, 3]) + 1}"
    returns = followed(folder, close)
    assert sorted(returns.series.values) == sorted(names)
    assert_array_equal(returns.time, days[1:])
    assert_allclose(returns.sel(series=names), np.diff(np.log(bars[..., 3]), axis=0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(220))
def test_random_shapes_give_the_same_returns(tmp_path, seed):
    check_random_shape(tmp_path, seed)


@pytest.mark.parametrize("rows", [20, 60, 250])
def test_stocks_that_start_alike_are_never_one_instrument(rows):
    rng, days = np.random.default_rng(rows), pd.bdate_range("2020-01-01", periods=rows)
    for count in np.repeat([3, 4, 5, 10, 20], 12):
        steps = rng.normal(0, 0.01, (rows, 1)) + rng.normal(0, 0.003, (rows, count))
        prices = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), days).add_prefix("Fund ")
        assert read_returns(prices, values="prices").sizes["series"] == count
