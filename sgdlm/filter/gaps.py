"""The backlog: what a series' true price has done since it was last quoted.

On each day that a series misses, the others say what to expect of it, and how surely. That adds up until it
has a price again, whether it was halted, closed for a holiday, lost by the feed or just not traded.
"""

import numpy as np

from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import Backlog, State
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.screening import Screened
from sgdlm.model.arrays import Flags, Floats, Integers, columns_of


def backlog_of(state: State) -> list[Floats]:
    """Return the members' mean, variance and shared part, of the backlog that a next return would cover."""
    mean, variance, shared, unchanged, _, spanning = state.backlog
    covered = spanning | (columns_of(unchanged, state.layout.members) > 0)
    return [columns_of(each, state.layout.members) * covered for each in (mean, variance, shared)]


def days_covered(state: State, screened: Screened) -> Integers:
    """Count the trading days (m,) that each of the day's returns covers."""
    members = state.layout.members
    moved = np.abs(screened.returns[members]) > 0
    return screened.spans[members] + moved * columns_of(state.backlog.unchanged, members).astype(np.int64)


def backlog_after(
    previous: State,
    history: MarketHistory,
    screened: Screened,
    paused: Flags,
    forecast: Predictive,
    true: Floats,
    spec: Spec,
) -> Backlog:
    """Add a day, on which the members' `true` returns (m,) are expected, and some have `paused`."""
    members, before = previous.layout.members, previous.backlog
    missed, earlier = history.trading.missed[members], previous.history.trading.missed[members]
    spanning = before.spanning
    if np.count_nonzero(back := (earlier > 0) & (np.abs(screened.returns[members]) > 0)):
        spanning = bool((screened.spans[members][back] > 1).any())
    idle = ~(np.abs(screened.returns[members]) > 0)
    still = paused | (screened.stale & ~(screened.filled | screened.closed))[members] & bool(spec.quoting)
    unchanged = columns_of(before.unchanged, members) * idle
    # A liquid series' first unchanged prices pass for returns, and count here once it proves halted.
    passing = (screened.returns[members] == 0) & ~screened.stale[members] & ~still & bool(spec.quoting)
    passed, halted = columns_of(before.passed, members) * idle, still & (unchanged == 0)
    passed, due = previous.widen((passed + np.where(passing, true, 0)) * ~halted, fill=0), passed * halted
    if not np.count_nonzero(missed + still + unchanged):
        return Backlog(passed=passed, spanning=spanning)

    days = np.where(halted, np.maximum(history.recent.flat[members], 1), still) + (missed > earlier)
    if spec.quoting:  # After that it is taken for a peg.
        days *= (lasting := history.recent.flat[members] <= spec.quoting.longest_halt)
        unchanged = (unchanged + still * days) * lasting
    kept = (missed > 0) | (unchanged > 0)
    mean, variance, shared = (columns_of(each, members) * kept for each in before[:3])
    mean += np.where(days > 0, true + due, 0)
    if spec.quoting and len(rows := np.flatnonzero(days)):
        assert isinstance(forecast, FactorPredictive)
        own, loading = forecast.unexplained(rows)
        loading *= np.copysign(1, loading @ shared[rows])
        variance[rows] += days[rows] * own
        shared[rows] = np.copysign(
            np.sqrt(shared[rows] ** 2 + days[rows] * loading**2), shared[rows] + loading
        )
    mean, variance, shared = (previous.widen(each, fill=0) for each in (mean, variance, shared))
    return Backlog(mean, variance, shared, previous.widen(unchanged, fill=0), passed, spanning)
