"""A return that spans a gap, as the one day's return that would be as surprising.

On each day that a series misses, the others say what to expect of it. A return y over k of its trading days
is the sum a of those expectations, today's expectation c, and k errors that the others cannot explain. So

    c + (y − a − c) / √k

is distributed about as one day's return, jointly with the others'. The step sees that, and y's density is
1/√k times its own. A market that reopens after a crash elsewhere thus surprises only by how it differs.
"""

import numpy as np

from sgdlm.filter.factor_predictive import forecast_of
from sgdlm.filter.predictive import Outcome, Predictive
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.inputs.history import MarketHistory
from sgdlm.model.arrays import Floats, Integers


def as_one_day(state: State, outcome: Outcome, spans: Integers, spec: Spec) -> Outcome:
    """Convert returns that span a gap to one-day returns, given the state at the previous close."""
    spanning = spans > 1
    if not np.count_nonzero(spanning):
        return outcome
    others = outcome._replace(usable=outcome.usable & ~spanning)
    expected = forecast_of(state.layout.graph, state.prior, spec.shocks(state), others).filled
    errors = (outcome.returns - state.of_members(state.accrued) - expected) / np.sqrt(spans)
    return outcome._replace(returns=np.where(spanning, expected + errors, outcome.returns))


def accrued_after(previous: State, forecast: Predictive, history: MarketHistory) -> Floats:
    """(n,) the a of each series that is still in a gap at the close of `history`."""
    accrued, members = np.zeros(len(history.series)), previous.layout.members
    if np.count_nonzero(missed := history.trading.missed[members]):
        longer = missed > previous.history.trading.missed[members]
        total = previous.of_members(previous.accrued) + np.where(longer, forecast.filled, 0)
        accrued[members] = total * (missed > 0)
    return accrued
