"""What the portfolios gained over their last 5, 10 and 20 trading days, and which close's figure that judges.

The market, which holds equal weights of every series with a forecast, is followed too. A period ends on one
of the portfolio's own days, and begins at the last close before its first.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.engines.samples.request import position_gains
from sgdlm.forecasts.book_days import MOST_ROWS_A_DAY, days_past, resting
from sgdlm.forecasts.portfolios import PortfolioWeights
from sgdlm.forecasts.record import HoldingReturns
from sgdlm.inputs.portfolios import Portfolios
from sgdlm.model.arrays import Flags, Floats, Integers


class PastClose(NamedTuple):
    observed: Floats  # of the series known then
    status: Integers
    forecast: Integers  # which of them got a forecast


def last_closes(stored: xr.Dataset) -> list[PastClose]:
    """Read the closes whose holding periods may still be open."""
    if "holding_period" not in stored.coords:
        return []
    rows = int(stored["holding_period"].values.max())
    if resting(stored["status"][-rows:].values).any():
        rows *= MOST_ROWS_A_DAY
    recent = (stored[name][-rows:].values for name in ("observed", "status", "min_variance_weight"))
    return [
        PastClose(day, status.astype(np.int64), np.flatnonzero(~np.isnan(held)))
        for day, status, held in zip(*recent, strict=True)
    ]


class HoldingPeriods:
    """Follows the closes in order. In its arrays the market follows the named portfolios."""

    def __init__(self, portfolios: Portfolios, periods: Sequence[int], past: Sequence[PastClose]) -> None:
        self._portfolios, self._periods = PortfolioWeights(portfolios), np.array(periods)
        most = MOST_ROWS_A_DAY * max(periods) + 1
        self._closes = deque(past, most)
        self._rested = deque[Flags]((resting(close.status) for close in past), most)

    def returns(self, series: tuple[str, ...], close: PastClose) -> HoldingReturns:
        """Add a close, and return what was gained over the periods that end at it."""
        self._closes.append(close)
        self._rested.append(resting(close.status))
        rows = self._rows_back(series)
        returns = np.full(rows.shape, np.nan)
        for back in set(rows[rows > 0].tolist()):
            returns = np.where(rows == back, self._gains(series, back)[:, None], returns)
        return HoldingReturns(returns[:-1], returns[-1], rows[:-1], rows[-1])

    def weights(self, series: tuple[str, ...], members: Integers) -> Floats:
        """Return the weights (portfolios + 1, members) of some of the market's `series`."""
        market = np.full((1, len(members)), 1 / max(len(members), 1))
        return np.concatenate([self._portfolios.of(series, members), market])

    def _rows_back(self, series: tuple[str, ...]) -> Integers:
        """Count the rows (portfolios + 1, periods) of the periods that end now; zero where none does."""
        closes, rested, longest = list(self._closes), list(self._rested), self._periods[-1]
        rows = np.zeros((len(self._portfolios) + 1, len(self._periods)), np.int64)
        if not any(map(np.count_nonzero, rested[-longest:])):
            return rows + self._periods * (self._periods < len(closes))
        for back in range(self._periods[0], len(closes)):
            # The holdings that had a forecast at the origin set the days, as they did for its figure.
            members = closes[-back - 1].forecast
            status = np.array([day.status[members] for day in closes[-back:]])
            own = days_past(
                self.weights(series, members), status, np.array([day[members] for day in rested[-back:]])
            )
            days = own.sum(axis=1, keepdims=True)
            rows[(rows == 0) & (days == self._periods) & own[:, :1] & own[:, -1:]] = back
            if days.min() >= longest:
                break
        return rows

    def _gains(self, series: tuple[str, ...], back: int) -> Floats:
        """Return each book's gain since so many rows ago; NaN if none of its holdings has had a return."""
        origin, *since = list(self._closes)[-back - 1 :]
        known = len(origin.observed)
        days = np.array([day.observed[:known] for day in since]).take(origin.forecast, axis=1)
        missing = np.isnan(days)
        days[missing] = 0
        weights = self.weights(series, origin.forecast)
        gains = position_gains(days.sum(axis=0)[:, None], np.ones(len(origin.forecast))).T * weights
        return np.where(((weights != 0) & ~missing.all(axis=0)).any(axis=1), gains.sum(axis=1), np.nan)
