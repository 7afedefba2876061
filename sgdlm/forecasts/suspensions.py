"""Holdings that have lost their forecast but may yet come back, and the figures that they make unsafe.

A series without a price is soon delisted, and a portfolio then counts it as cash. That is right after a
takeover. In a halt or an outage of the feed the position keeps its risk, which no path shows.
"""

from itertools import compress

import numpy as np

from sgdlm.filter.state import State
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.portfolios import Portfolios
from sgdlm.model.arrays import Flags

_MATERIAL_SHARE = 0.1 + 1e-9  # of the gross weight; one of ten equal weights is not above it
_HALT_DAYS = 63  # A series that stopped alone is given up after a quarter,
_HALT_DELISTINGS = 3  # or with slower rows after so many times as long as delisted it.
_TOGETHER = np.timedelta64(3, "D")  # An outage over a weekend stops different markets on different days.
_OUTAGE_SERIES, _OUTAGE_SHARE = 3, 0.02  # Fewer may be delisted together by chance.


def withheld_portfolios(portfolios: Portfolios, state: State) -> dict[str, list[str]]:
    """Return the portfolios that have over a tenth in suspended holdings, each with those holdings."""
    if not portfolios or not (lost := suspended_series(state)):
        return {}
    counted, withheld = lost.union(state.member_names), {}
    for portfolio, holdings in portfolios.items():
        sizes = {name: abs(weight) for name, weight in holdings.items() if weight and name in counted}
        names = [name for name in sizes if name in lost]
        if sum(sizes[name] for name in names) > _MATERIAL_SHARE * sum(sizes.values()):
            withheld[portfolio] = names
    return withheld


def suspended_series(state: State) -> set[str]:
    """Return the series that are halted, in an outage, or back from one and not yet forecast again."""
    history, members = state.history, state.layout.members
    if len(members) == len(state.series):
        return set()
    recent, patience = history.recent, history.patience
    stopped = ~history.listed & (recent.moves > 0)
    halted = recent.absent < (_HALT_DAYS if history.spacing.daily else _HALT_DELISTINGS * patience.dormant)
    # A new series has all its moves within the window, but for a few jumps.
    earlier_moves = recent.moves - (np.abs(history.returns[-history.window :]) > 0).sum(axis=0)
    back = history.listed & (2 * earlier_moves >= patience.moves_needed)
    suspended = (stopped & halted) | _in_outage(history, stopped) | back
    suspended[members] = False
    return set(compress(state.series, suspended.tolist()))


def _in_outage(history: MarketHistory, stopped: Flags) -> Flags:
    """Flag the `stopped` series that had their last price together with many others."""
    last, count = history.trading.last, len(stopped)
    stopped = stopped & ~np.isnat(last)
    times = np.sort(last[stopped])
    together = np.searchsorted(times, last + _TOGETHER, "right") - np.searchsorted(times, last - _TOGETHER)
    return stopped & (together >= max(2, min(_OUTAGE_SERIES, count / 2), _OUTAGE_SHARE * count))
