"""Each night's figures for the portfolios named in the settings, held for one day and for 5, 10 and 20.

The market, which holds equal weights of every series with a forecast, is kept for the longer periods too.
A nightly run must not stop, so a holding with no forecast or no return counts as cash, with a warning.
"""

from collections import deque
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.engines.samples.request import position_gains
from sgdlm.forecasts.probabilities import HOLDING_PERIODS
from sgdlm.forecasts.record import HoldingReturns
from sgdlm.inputs.portfolios import Portfolios, unvalued_holdings, weights_of
from sgdlm.model.arrays import Flags, Floats, Integers


class PortfolioWeights:
    """The portfolios' weights of the market's series. Names are looked up only when those change."""

    def __init__(self, portfolios: Portfolios) -> None:
        self._portfolios = portfolios
        self._look_up(())

    def __len__(self) -> int:
        return len(self._portfolios)

    def of(self, series: tuple[str, ...], members: Integers) -> Floats:
        """Return the weights (portfolio, members) of some of the market's `series`."""
        if series != self._series:
            self._look_up(series)
        return self._weights.take(members, axis=1)

    def cash(self, series: tuple[str, ...], valued: Integers) -> set[str]:
        """Return the holdings that are not among the `valued` ones of the market's `series`."""
        if series != self._series:
            self._look_up(series)
        unvalued = self._held.copy()
        unvalued[valued] = False
        return self._unknown.union(compress(series, unvalued.tolist()))

    def _look_up(self, series: tuple[str, ...]) -> None:
        self._series, self._weights = series, weights_of(self._portfolios, series)
        self._held = np.count_nonzero(self._weights, axis=0) > 0
        self._unknown = unvalued_holdings(self._portfolios, series)


def portfolio_returns(portfolios: Floats, observed: Floats, unforeseen: Flags) -> Floats:
    """Return each portfolio's return, from the weights and log-returns behind yesterday's value at risk.

    That was for another day if a holding has traded `unforeseen`, so no return judges it.
    """
    returns, seen = np.full(len(portfolios), np.nan), ~np.isnan(observed)
    for book, weights in enumerate(portfolios):
        held = (weights != 0) & seen
        if np.count_nonzero(held) and not np.count_nonzero(unforeseen & held):
            returns[book] = position_gains(observed[held, None], weights[held]).sum()
    return returns


class PastClose(NamedTuple):
    observed: Floats  # of the series known then
    forecast: Integers  # which of them got a forecast


def last_closes(stored: xr.Dataset) -> list[PastClose]:
    """Read the closes whose holding periods may still be open."""
    if "holding_period" not in stored.coords:
        return []
    recent = stored.isel(time=slice(-max(HOLDING_PERIODS), None))
    observed, weights = recent["observed"].values, recent["min_variance_weight"].values
    return [
        PastClose(day, np.flatnonzero(~np.isnan(held))) for day, held in zip(observed, weights, strict=True)
    ]


class HoldingPeriods:
    """Follows the closes in order. In its arrays the market follows the named portfolios."""

    def __init__(self, portfolios: Portfolios, periods: Sequence[int], past: Sequence[PastClose]) -> None:
        self._portfolios, self.periods = PortfolioWeights(portfolios), periods
        self._closes = deque(past, maxlen=max(periods) + 1)

    def returns(self, series: tuple[str, ...], close: PastClose) -> HoldingReturns:
        """Add a close, and return what was gained over the periods that end at it."""
        self._closes.append(close)
        returns = np.full((len(self._portfolios) + 1, len(self.periods)), np.nan)
        for column, period in enumerate(self.periods):
            if period >= len(self._closes):
                break
            origin, *since = list(self._closes)[-period - 1 :]
            known = len(origin.observed)
            days = np.array([day.observed[:known] for day in since]).take(origin.forecast, axis=1)
            missing = np.isnan(days)
            days[missing] = 0
            weights = self.weights(series, origin.forecast)
            gains = position_gains(days.sum(axis=0)[:, None], np.ones(len(origin.forecast))).T * weights
            traded = ((weights != 0) & ~missing.all(axis=0)).any(axis=1)
            returns[traded, column] = gains.sum(axis=1)[traded]
        return HoldingReturns(returns[:-1], returns[-1])

    def weights(self, series: tuple[str, ...], members: Integers) -> Floats:
        """Return the weights (portfolios + 1, members) of some of the market's `series`."""
        market = np.full((1, len(members)), 1 / max(len(members), 1))
        return np.concatenate([self._portfolios.of(series, members), market])
