"""Series that often do not trade. Their price then stands still, and catches up when they do."""

import numpy as np

from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.screening import Screened
from sgdlm.model.arrays import Flags, Floats

_FEWEST_MOVES = 20
_LARGEST_CHANCE = 0.95
_LEAST_STILLNESS, _RARE_RUN = 0.002, 1e-4


def pause_chances(history: MarketHistory, spec: Spec) -> Floats:
    """Return each series' chance (n,) of not trading on a day; zero unless it is thinly traded.

    It is the share of its moves that an unchanged price followed, which one long halt or peg hardly changes.
    """
    chances = np.zeros(len(history.series))
    if not spec.quoting:
        return chances
    series = np.flatnonzero(history.trading.stillness > spec.quoting.thin_share / 3)
    if len(series):
        past = history.returns[-history.window :, series]
        moved = np.abs(past[:-1]) > 0
        count = np.count_nonzero(moved & ~np.isnan(past[1:]), axis=0)
        shares = np.count_nonzero(moved & (past[1:] == 0), axis=0) / np.maximum(count, _FEWEST_MOVES)
        chances[series] = np.minimum(shares, _LARGEST_CHANCE) * (shares > spec.quoting.thin_share)
    return chances


def not_traded(state: State, returns: Floats, screened: Screened, spec: Spec) -> Flags:
    """Flag (m,) the members' `returns` of zero that are a thin series', or too many in a row for chance."""
    history, members = state.history, state.layout.members
    if not spec.quoting or not np.count_nonzero(still := returns == 0):
        return np.zeros(len(members), dtype=bool)
    by_chance = (history.trading.stillness[members] + _LEAST_STILLNESS) ** screened.recent.flat[members]
    return still & ((pause_chances(history, spec)[members] > 0) | (by_chance < _RARE_RUN))


def with_pauses_spread(past: Floats, chances: Floats) -> Floats:
    """Blank the pauses of thin series in the `past` (days, n), and scale what follows them to one day."""
    if not len(thin := np.flatnonzero(chances)):
        return past
    past, moved = past.copy(), np.abs(past[:, thin]) > 0
    last = np.maximum.accumulate(np.where(moved, np.arange(len(past))[:, None], -1))
    days = np.diff(last, axis=0, prepend=-1)
    past[:, thin] = np.where(moved, past[:, thin] / np.sqrt(np.maximum(days, 1)), np.nan)
    return past
