"""The weights of the portfolios that the settings name, and their returns over one day.

A nightly run must not stop, so a holding with no forecast or no return counts as cash, with a warning.
`suspensions.py` says when that would understate the risk.
"""

from itertools import compress

import numpy as np

from sgdlm.engines.samples.request import position_gains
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

    That was for another day if a holding has traded `unforeseen` (portfolios, m), so no return judges it.
    """
    returns, seen = np.full(len(portfolios), np.nan), ~np.isnan(observed)
    for book, weights in enumerate(portfolios):
        held = (weights != 0) & seen
        if np.count_nonzero(held) and not np.count_nonzero(unforeseen[book] & held):
            returns[book] = position_gains(observed[held, None], weights[held]).sum()
    return returns
