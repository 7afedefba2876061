"""Each night's figures for the portfolios named in the settings.

A nightly run must not stop, so a holding with no forecast or no return counts as cash, with a warning.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from sgdlm.engines.samples.request import position_gains
from sgdlm.io.portfolios import Portfolios
from sgdlm.model.arrays import Flags, Floats


def weights_of(portfolios: Portfolios, names: Sequence[str]) -> Floats:
    """(portfolio, names), in the store's order of portfolios."""
    rows = [[portfolios[book].get(name, 0.0) for name in names] for book in sorted(portfolios)]
    return np.array(rows, dtype=float).reshape(len(portfolios), len(names))


def portfolio_returns(
    portfolios: Portfolios, names: Sequence[str], observed: Floats, unforeseen: Flags
) -> Floats:
    """(portfolio,) from the log-returns of `names`, whose forecasts made up yesterday's value at risk.

    That was for another day if a holding has traded `unforeseen`, so no return judges it.
    """
    returns = np.full(len(portfolios), np.nan)
    for book, weights in enumerate(weights_of(portfolios, names)):
        if (held := (weights != 0) & ~np.isnan(observed)).any() and not unforeseen[held].any():
            returns[book] = position_gains(observed[held, None], weights[held]).sum()
    return returns


def counted_as_cash(portfolios: Portfolios, valued: Iterable[str]) -> set[str]:
    """The holdings that are not among the `valued` series."""
    held = {name for holdings in portfolios.values() for name, weight in holdings.items() if weight}
    return held - set(valued)
