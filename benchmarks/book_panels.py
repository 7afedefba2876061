"""The real panels and the books held in them. The books were fixed before any was scored."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

Book = dict[str, float]

_HOLIDAY_SHARE = 0.75  # of the prices unchanged
_SPIKE, _LEFT_OF_SPIKE = 0.08, 0.4
_SPLIT = 0.35  # just under the log of 3:2


class Market(NamedTuple):
    prices: pd.DataFrame
    books: dict[str, Book]


class BookPanel(NamedTuple):
    file: str
    prepare: Callable[[pd.DataFrame, Path], Market]

    def load(self, folder: Path) -> Market:
        return self.prepare(pd.read_csv(folder / self.file, index_col=0, parse_dates=True), folder)


def _equal(long: str = "", short: str = "") -> Book:
    """Spread the capital equally over each side's names."""
    sides = (long.split(), 1), (short.split(), -1)
    return {name: sign / len(names) for names, sign in sides for name in names}


# None holds EI.PA, G.MI, UCG.MI or UL.PA, whose prices are wrong too often to mend.
_STOCK_BOOKS = {
    "long": _equal(
        "AI.PA ALV.DE BAS.DE BBVA.MC BMW.DE BN.PA BNP.PA CA.PA CS.PA DAI.DE DG.PA DTE.DE FP.PA "
        "MC.PA NOKIA.HE OR.PA ORA.PA PHIA.AS SAN.MC SAN.PA SAP.DE SGO.PA SIE.DE SU.PA TEF.MC"
    ),
    "late_listings": _equal("ABI.BR AIR.PA DPW.DE ENEL.MI ENI.MI ITX.MC UNA.AS"),
    "banks": _equal("BBVA.MC BNP.PA DBK.DE GLE.PA ISP.MI SAN.MC"),
    "short_telecoms": _equal(short="DTE.DE ORA.PA TEF.MC"),
    "bank_pair": _equal("SAN.MC", "BBVA.MC"),
    "oil_pair": _equal("FP.PA", "ENI.MI"),
    "cyclical_defensive": _equal("BAS.DE BMW.DE DAI.DE SGO.PA SU.PA", "AI.PA BN.PA CA.PA OR.PA SAN.PA"),
    "north_south": _equal("ALV.DE BAS.DE DTE.DE SAP.DE SIE.DE", "BBVA.MC ENEL.MI ENI.MI SAN.MC TEF.MC"),
}
_CURRENCY_BOOKS = {
    "basket": {"USD": 0.4, "GBP": 0.2, "JPY": 0.15, "CHF": 0.1, "SEK": 0.05, "CAD": 0.05, "AUD": 0.05},
    "carry": _equal("AUD NZD NOK", "JPY CHF"),
    "aud_nzd": _equal("AUD", "NZD"),
    "nok_sek": _equal("NOK", "SEK"),
    "hkd_peg": _equal("HKD", "USD"),
    "managed_yuan": _equal("CNY", "USD"),
    "short_franc": _equal(short="CHF"),
    "emerging": _equal("HUF IDR KRW PLN TRY ZAR"),
}


def _own_moves(prices: pd.DataFrame) -> pd.DataFrame:
    """Log-returns since each series' last price, less the day's median."""
    moves = np.log(prices / prices.ffill().shift())
    return moves.sub(moves.median(axis=1), axis=0)


def mended(prices: pd.DataFrame) -> pd.DataFrame:
    """Drop flat holidays, blank spikes that the next price undoes, and take out unadjusted splits.

    Nobody gained or lost those returns. Left in, they would swamp the losses and, by inflating the rival's
    moving average for months, flatter a model that screens its input. So both get the mended prices.
    """
    unchanged = (prices == prices.ffill().shift()).sum(axis=1)
    prices = prices[unchanged < _HOLIDAY_SHARE * prices.count(axis=1)]
    moves = _own_moves(prices)
    left = moves + moves.bfill().shift(-1)
    prices = prices.mask((moves.abs() > _SPIKE) & (left.abs() < _LEFT_OF_SPIKE * moves.abs()))
    moves = _own_moves(prices)
    split = moves.abs() > _SPLIT
    return (prices / np.exp(moves.where(split, 0).cumsum())).mask(split)


def _multi_asset(prices: pd.DataFrame, folder: Path) -> Market:
    return Market(prices, json.loads((folder / "multi_asset_books.json").read_text()))


def _euro_stoxx(prices: pd.DataFrame, folder: Path) -> Market:
    return Market(mended(prices), _STOCK_BOOKS)


def _currencies(rates: pd.DataFrame, folder: Path) -> Market:
    """The ECB quotes a euro in each currency, and a holder needs each currency in euros."""
    return Market(1 / rates, _CURRENCY_BOOKS)


PANELS = {
    "multi_asset": BookPanel("multi_asset_2005_2013.csv.gz", _multi_asset),
    "euro_stoxx": BookPanel("eurostoxx50_2000_2015.csv.gz", _euro_stoxx),
    "currencies": BookPanel("ecb_fx_1999_2026.csv.gz", _currencies),
}
