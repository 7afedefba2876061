"""Filtered historical simulation of a book's own returns (Barone-Adesi, Giannopoulos and Vosper 1999).

Figures are dated by the first day that they are for, and use only the returns before it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

DECAY, WINDOW, PATHS = 0.94, 500, 4000
_DAYS_AT_ONCE = 16  # so that the paths stay in the cache


def _filtered(returns: pd.Series, window: int) -> tuple[pd.Series, np.ndarray]:
    """Return each day's deviation, and the (days, window) standardised returns that came before it."""
    deviation = np.sqrt(returns.pow(2).ewm(alpha=1 - DECAY).mean().shift())
    deviation = deviation[deviation > 0]
    standard = (returns[deviation.index] / deviation).to_numpy()
    return deviation.iloc[window:], sliding_window_view(standard[:-1], window)


def by_root_of_time(
    returns: pd.Series, probabilities: Sequence[float], horizon: int, window: int = WINDOW
) -> pd.DataFrame:
    """Scale one day's value at risk (days, probabilities) to the horizon."""
    deviation, pasts = _filtered(returns, window)
    quantiles = pd.DataFrame(np.quantile(pasts, probabilities, axis=1).T, deviation.index, probabilities)
    return -quantiles.mul(deviation * horizon**0.5, axis=0)


def by_bootstrap(
    returns: pd.Series, probabilities: Sequence[float], horizon: int, window: int = WINDOW
) -> pd.DataFrame:
    """Find the value at risk from paths of past standardised returns, each of which updates the deviation."""
    deviation, pasts = _filtered(returns, window)
    picks = np.random.default_rng(0).integers(window, size=(horizon, PATHS))
    quantiles = np.empty((len(pasts), len(probabilities)))
    for first in range(0, len(pasts), _DAYS_AT_ONCE):
        days = slice(first, first + _DAYS_AT_ONCE)
        shocks = np.ascontiguousarray(pasts[days].T)
        growth = np.sqrt(DECAY + (1 - DECAY) * shocks**2)
        sd, wealth = deviation.to_numpy()[days], np.ones((PATHS, shocks.shape[1]))
        for picked in picks:
            wealth *= 1 + sd * shocks[picked]
            sd = sd * growth[picked]
        quantiles[days] = np.quantile(wealth - 1, probabilities, axis=0).T
    return -pd.DataFrame(quantiles, deviation.index, probabilities)
