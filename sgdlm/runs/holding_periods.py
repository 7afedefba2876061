"""Portfolios held for 5, 10 and 20 days, and the returns that judge each night's value at risk of them.

The market, which holds equal weights of every series with a forecast, is kept beside the named portfolios.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.engines.samples.request import position_gains
from sgdlm.errors import InputError
from sgdlm.io.portfolios import Portfolios
from sgdlm.io.schema import HOLDING_PERIODS, Row
from sgdlm.model.arrays import Floats, Integers
from sgdlm.runs.portfolios import weights_of


class PastClose(NamedTuple):
    observed: Floats  # of the series known then
    forecast: Integers  # which of them got a forecast


def periods_within(horizon: int) -> list[int]:
    return [period for period in HOLDING_PERIODS if period <= horizon]


def last_closes(stored: xr.Dataset) -> list[PastClose] | None:
    """The closes whose holding periods may still be open; None for a store that keeps no such periods."""
    if "holding_period" not in stored.coords:
        return None
    recent = stored.isel(time=slice(-max(HOLDING_PERIODS), None))
    try:
        observed, weights = recent["observed"].values, recent["min_variance_weight"].values
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"a recent chunk of the store's observed or min_variance_weight is damaged ({error}). "
            "Restore it from a backup, or run into a new store."
        ) from error
    return [
        PastClose(day, np.flatnonzero(~np.isnan(held))) for day, held in zip(observed, weights, strict=True)
    ]


class HoldingPeriods:
    """Is given every close in order. In its arrays the market follows the named portfolios."""

    def __init__(self, portfolios: Portfolios, periods: Sequence[int], past: Sequence[PastClose]) -> None:
        self._portfolios, self.periods = portfolios, periods
        self._closes = deque(past, maxlen=max(periods) + 1)

    def returns(self, series: Sequence[str], close: PastClose) -> Row:
        """Of the periods that end at this close."""
        self._closes.append(close)
        returns = np.full((len(self._portfolios) + 1, len(self.periods)), np.nan)
        for column, period in enumerate(self.periods):
            if period >= len(self._closes):
                break
            origin, *since = list(self._closes)[-period - 1 :]
            days = np.array([day.observed[origin.forecast] for day in since])
            traded, growth = ~np.isnan(days).all(axis=0), np.nansum(days, axis=0)
            for book, weights in enumerate(self.weights([series[j] for j in origin.forecast.tolist()])):
                if weights[traded].any():
                    returns[book, column] = position_gains(growth[:, None], weights).sum()
        return {"holding_return": returns[:-1], "market_holding_return": returns[-1]}

    def weights(self, names: Sequence[str]) -> Floats:
        return np.vstack([weights_of(self._portfolios, names), [1 / len(names) for _ in names]])
