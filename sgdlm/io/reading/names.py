"""What headings mean, and how a series' name is kept from being run as a spreadsheet formula."""

import re

DATES = {"date", "dates", "datum", "datetime", "timestamp", "time", "day", "fecha", "data"}
DATES |= {"observationdate", "tradedate", "datadate", "dlycaldt", "caldt"}
# These lists are in order of preference.
PERMANENT_IDS = ["permno", "gvkey"]
IDS = [*PERMANENT_IDS, "ticker", "symbol", "series", "tic", "ric", "isin", "code", "id", "stock", "asset"]
IDS += ["security", "instrument", "name", "variable", "cusip"]
ADJUSTED = ["adjclose", "adjustedclose", "closeadj", "closeadjusted", "adjusted", "adjprice", "adjustedprice"]
LOG_RETURNS = ["logreturn", "logreturns", "logret"]
RETURNS = ["ret", "dlyret", "return", "returns", "totalreturn", "dailyreturn", "retx"]
SIGNED_PRICES = ["prc", "dlyprc"]
CLOSES = ["close", "closelast", "closeprice", "closingprice", "pxlast", "last", "lastprice", "schlusskurs"]
CLOSES += ["schluss", "zuletzt", "clôture", "dernier", "cierre", "último", "chiusura", "zamkniecie", "prccd"]
CLOSES += ["settle", "nav", "price", "prices", "kurs", "value"]
VOLUMES = {"volume", "vol", "volumen", "pxvolume", "adjvolume", "umsatz", "turnover", "stücke"}
OTHER_FIELDS = VOLUMES | {"open", "high", "low", "erster", "eröffnung", "hoch", "tief", "change", "openint"}
OTHER_FIELDS |= {"dividends", "stocksplits", "capitalgains", "pxopen", "pxhigh", "pxlow", "vwap", "repaired"}
VALUE_FIELDS = ADJUSTED + LOG_RETURNS + RETURNS + CLOSES + SIGNED_PRICES
FIELDS = OTHER_FIELDS | set(VALUE_FIELDS)

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def key(heading: str) -> str:
    """A heading without its case, spacing, punctuation and unit."""
    return re.sub(r"\(.*\)|[\W_]", "", heading.lower())


def as_text(name: str) -> str:
    return "'" + name if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    """The name that `as_text` was given."""
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
