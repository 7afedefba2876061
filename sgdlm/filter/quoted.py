"""From a day's quoted returns to the errors x of `model/return_map.py`, which the step learns from.

A return y over k trading days is the backlog's mean a, today's expectation c given the other series, and k
errors that they cannot explain. So

    c + (y − a − c) / √k

is distributed about as one day's return, jointly with the others'. The step sees that, and y's density is
1/√k times its own. A market that reopens after a crash elsewhere thus surprises only by how it differs.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.filter.factor_predictive import forecast_of
from sgdlm.filter.gaps import backlog_after, days_covered
from sgdlm.filter.predictive import Outcome, Predictive
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.thin_trading import pause_chances
from sgdlm.filter.wild_errors import wild_errors
from sgdlm.inputs.screening import Screened
from sgdlm.model.arrays import Flags, Floats, columns_of, zero_for_nan
from sgdlm.model.relations import Relations
from sgdlm.model.skew import Skew


class Reading(NamedTuple):
    """One day of the members."""

    outcome: Outcome  # of the errors
    log_slopes: Floats  # (m,) of the errors by the returns, beyond those that screening gives
    paused: Flags  # (m,) thin, and not traded
    news: Floats  # (m,) each return less its backlog's mean


def skew_of(state: State) -> Skew:
    members = state.layout.members
    return Skew(columns_of(state.relations.lean, members), np.sqrt(state.history.recent.variance[members]))


def read_day(state: State, outcome: Outcome, screened: Screened, spec: Spec) -> Reading:
    """Convert the quoted returns in `outcome`, given the state at the previous close."""
    members, relations, skew = (
        state.layout.members,
        state.relations.among(state.layout.members),
        skew_of(state),
    )
    paused = (outcome.returns == 0) & (pause_chances(state.history, spec)[members] > 0)
    paused &= ~(screened.filled | screened.closed)[members]
    usable, days = outcome.usable & ~paused, days_covered(state, screened).astype(float)
    news = outcome.returns - columns_of(state.backlog.mean, members) * (days > 1)
    pending = columns_of(state.pending, members)
    # A zero that is no return stays one, which is how the step tells it from a move.
    known = usable | (np.abs(outcome.returns) > 0)
    errors = np.where(known, news - pending, outcome.returns)
    # Where a leader's return is unknown or of other days, so is part of its follower's error.
    unknown = ~(known | screened.closed[members])
    unmatched = unknown | ((days > 1) & (days[relations.followers, None] == 1))
    doubtful = np.zeros(len(members), dtype=bool)
    doubtful[relations.followers] = (unmatched * relations.weights).any(axis=1)
    errors[relations.followers] -= known[relations.followers] * (
        relations.weights @ (zero_for_nan(news) * known)
    )

    if np.count_nonzero(unclear := known & ((days > 1) | doubtful)):
        shocks = spec.shocks(state, np.array([outcome.time]))
        others = outcome._replace(returns=skew.inverse(errors), usable=usable & ~unclear)
        expected = forecast_of(state.layout.graph, state.prior, shocks, others).filled
        true = np.where(known, expected + (errors - expected) / np.sqrt(days), expected * unknown)
        true += pending * (known | unknown)
        noise = state.prior.variance * shocks.level * shocks.inflation
        for row, weights, lacking in zip(relations.followers, relations.weights, unmatched, strict=True):
            if known[row]:
                errors[row] += (weights * lacking) @ (zero_for_nan(news) * known - true)
                added = (weights * lacking) ** 2 @ noise / noise[row]
                days[row], usable[row] = days[row] + added, usable[row] and added < 1
                true[row] = pending[row] + expected[row] + (errors[row] - expected[row]) / np.sqrt(days[row])
            true[row] += weights @ true
        errors = np.where(unclear, expected + (errors - expected) / np.sqrt(days), errors)

    log_slopes = np.log(screened.spans[members] / days) / 2
    if np.count_nonzero(skew.lean):
        errors = np.where(known, skew.inverse(errors), errors)
        log_slopes -= np.log(skew.slope(errors))
    outcome = outcome._replace(returns=errors, usable=usable)
    if spec.quoting:
        outcome = outcome._replace(usable=usable & ~wild_errors(state, outcome, spec))
    return Reading(outcome, log_slopes, paused, news)


def carried_over(
    previous: State, tomorrow: State, screened: Screened, reading: Reading, forecast: Predictive, spec: Spec
) -> State:
    """Give `tomorrow` the backlog and the pending news that the day leaves."""
    members, relations = previous.layout.members, previous.relations.among(previous.layout.members)
    history, pending = tomorrow.history, columns_of(previous.pending, members)
    missed = history.trading.missed[members] > previous.history.trading.missed[members]
    resting = (screened.closed | (screened.missing | screened.filled))[members] & ~missed
    true = _with_leaders(skew_of(previous).of(forecast.filled) + pending, resting, relations)
    backlog = backlog_after(previous, history, screened, reading.paused, forecast, true, spec)
    if not len(relations.leads.weights):
        return tomorrow._replace(backlog=backlog, pending=np.zeros(0))
    # A jump may be a wrong price, so it leads by what was expected of it.
    news = np.where(forecast.outcome.usable, reading.news, true)
    pending = pending * resting + relations.leads.weights @ news @ relations.leads.loadings
    return tomorrow._replace(backlog=backlog, pending=previous.widen(pending, fill=0))


def _with_leaders(moves: Floats, resting: Flags, relations: Relations) -> Floats:
    true = moves * ~resting
    for row, weights in zip(relations.followers, relations.weights, strict=True):
        true[row] += (weights @ true) * ~resting[row]
    return true
