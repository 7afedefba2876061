"""List what headings mean, and keep a series' name from being run as a spreadsheet formula."""

import re

DATES = {"date", "dates", "datum", "datetime", "timestamp", "time", "day", "fecha", "data"}
DATES |= {"observationdate", "tradedate", "datadate", "dlycaldt", "caldt", "tradingday", "ds", "unix"}
DATES |= {"timeperiod", "opentime", "dato", "tarih", "дата"}
DATES |= {"日期", "交易日期", "日付", "年月日", "날짜", "일자"}
PERIODS = {"year", "quarter", "month", "period", "yyyymm", "jahr", "monat", "année", "año", "ano"}
# These lists are in order of preference.
PERMANENT_IDS = ["permno", "gvkey"]
IDS = [*PERMANENT_IDS, "ticker", "symbol", "series", "tic", "ric", "isin", "code", "id", "stock", "asset"]
IDS += ["security", "instrument", "name", "variable", "cusip"]
ADJUSTED = ["adjclose", "adjustedclose", "closeadj", "closeadjusted", "adjusted", "adjprice", "adjustedprice"]
LOG_RETURNS = ["logreturn", "logreturns", "logret"]
RETURNS = ["ret", "dlyret", "return", "returns", "totalreturn", "dailyreturn", "retx"]
SIGNED_PRICES = ["prc", "dlyprc"]
_FOREIGN_CLOSES = ["zamknięcie", "fechamento", "kapanış", "закрытие"]
_FOREIGN_CLOSES += ["收盘", "收盘价", "收盤價", "終値", "终值", "종가"]
NEVER_TICKERS = {*ADJUSTED, *_FOREIGN_CLOSES, "close", "closelast", "schlusskurs", "pxlast"}
CLOSES = ["close", "closelast", "closeprice", "closingprice", "pxlast", "last", "lastprice", "schlusskurs"]
CLOSES += ["schluss", "zuletzt", "clôture", "dernier", "cierre", "último", "chiusura", "zamkniecie", "prccd"]
CLOSES += [*_FOREIGN_CLOSES, "prccm", "obsvalue", "settle", "nav", "price", "prices", "kurs", "value"]
VOLUMES = {"volume", "vol", "volumen", "pxvolume", "adjvolume", "umsatz", "turnover", "stücke", "wolumen"}
VOLUMES |= {"объем", "объём", "成交量", "出来高", "거래량"}
OTHER_FIELDS = VOLUMES | {"open", "high", "low", "erster", "eröffnung", "hoch", "tief", "change", "openint"}
OTHER_FIELDS |= {"dividends", "stocksplits", "capitalgains", "pxopen", "pxhigh", "pxlow", "vwap", "repaired"}
VALUE_FIELDS = ADJUSTED + LOG_RETURNS + RETURNS + CLOSES + SIGNED_PRICES
FIELDS = OTHER_FIELDS | set(VALUE_FIELDS)

UNITS = {"currency", "curr", "ccy", "unit", "units", "währung", "devise", "moneda", "frequency", "datatype"}

CURRENCY = re.compile(
    "[A-Z]{0,2}[$€£¥][A-Z]{0,2}|%|USD|EUR|GB[PXp]|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|KRW|TWD|INR|[SN][EO]K|DKK"
    "|PLN|CZK|HUF|TRY|RUB|BRL|MXN|ZAR|ILS|THB|IDR|MYR|SAR|AED"
)

_ADJUSTED_ABROAD = re.compile(
    "(?<!non)ajus|(?<!un)bereinigt|rettific|skorygow|скоррект|調整後|(?<!不)复权|수정"
)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def key(heading: str) -> str:
    """Strip a heading of its case, spacing, punctuation and unit."""
    return re.sub(r"\(.*\)|[\W_]", "", heading.lower())


def is_adjusted_close(heading: str) -> bool:
    own = key(heading)
    return own in ADJUSTED or (bool(_ADJUSTED_ABROAD.search(own)) and any(close in own for close in CLOSES))


def is_volume(heading: str) -> bool:
    return key(heading) in VOLUMES - {"vol"}  # VOL may be a ticker.


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run."""
    return "'" + name if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
