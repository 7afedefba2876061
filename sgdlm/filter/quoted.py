"""From a day's quoted returns to the errors x of `model/return_map.py`, which the step learns from.

A return y over k trading days is the backlog's mean a, today's expectation c given the other series, and k
errors that they cannot explain. So

    c + (y − a − c) / √k

is distributed about as one day's return, jointly with the others'. The step sees that, and y's density is
1/√k times its own. A market that reopens after a crash elsewhere thus surprises only by how it differs.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.filter.factor_predictive import FactorPredictive, forecast_of
from sgdlm.filter.gaps import backlog_after, days_covered
from sgdlm.filter.predictive import Outcome, Predictive
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.thin_trading import not_traded
from sgdlm.filter.wild_errors import wild_errors
from sgdlm.filter.witnesses import Verdicts, verdicts_on
from sgdlm.inputs.screening import Screened
from sgdlm.model.arrays import Flags, Floats, columns_of, zero_for_nan
from sgdlm.model.followers import led_by
from sgdlm.model.jumps import Doubts
from sgdlm.model.relations import Relations
from sgdlm.model.skew import Skew

_SKEW_DAYS = 0.97 ** np.arange(100)  # their weights, the latest first
_SD_A_SIZE = 1.33  # a deviation over a mean size, with somewhat heavy tails


class Reading(NamedTuple):
    """One day of the members."""

    outcome: Outcome  # of the errors
    log_slopes: Floats  # (m,) of the errors by the returns, beyond those that screening gives
    paused: Flags  # (m,) unchanged, since it was not traded
    news: Floats  # (m,) each return less its backlog's mean
    verdicts: Verdicts


def skew_of(state: State) -> Skew:
    """Measure its deviation by the latest moves' mean size, which a jump does not inflate for long."""
    members = state.layout.members
    lean, sd = columns_of(state.relations.lean, members), np.zeros(len(members))
    if len(skewed := np.flatnonzero(lean)):
        sizes = np.abs(state.history.returns[: -len(_SKEW_DAYS) - 1 : -1, members[skewed]])
        days = _SKEW_DAYS[: len(sizes), None] * (sizes > 0)
        shares = days / np.maximum(days.sum(axis=0), 1e-9)
        sd[skewed] = _SD_A_SIZE * np.nansum(shares * sizes, axis=0)
    return Skew(lean, sd)


def read_day(state: State, outcome: Outcome, screened: Screened, spec: Spec) -> Reading:
    """Convert the quoted returns in `outcome`, given the state at the previous close."""
    members, skew = state.layout.members, skew_of(state)
    relations = state.relations.among(members)
    verdicts = verdicts_on(state, outcome.returns, screened)
    paused = not_traded(state, outcome.returns, screened, spec) | verdicts.stale
    paused &= ~(screened.filled | screened.closed)[members]
    usable, days = outcome.usable & ~paused, days_covered(state, screened).astype(float)
    news = outcome.returns - columns_of(state.backlog.mean, members) * (days > 1)
    pending = columns_of(state.pending, members)
    # A zero that is no return stays one, which is how the step tells it from a move.
    known = usable | (np.abs(outcome.returns) > 0)
    errors = np.where(known, news - pending, outcome.returns)
    # Where a leader's return is unknown, wrong or of other days, so is part of its follower's error.
    unknown = ~(known | screened.closed[members])
    unmatched = unknown | verdicts.wrong | ((days > 1) & (days[relations.followers, None] == 1))
    doubtful = np.zeros(len(members), dtype=bool)
    doubtful[relations.followers] = (unmatched * relations.weights).any(axis=1)
    quoted = zero_for_nan(news) * known
    if len(followers := relations.followers):
        baskets = led_by(relations.weights, quoted) - relations.dither(state.age)[0]
        errors[followers] -= known[followers] * baskets

    if np.count_nonzero(unclear := known & ((days > 1) | doubtful)):
        shocks = spec.shocks(state, np.array([outcome.time]))
        others = outcome._replace(returns=skew.inverse(errors), usable=usable & ~(unclear | verdicts.wrong))
        expected = forecast_of(state.layout.graph, state.prior, shocks, others).filled
        true = np.where(known, expected + (errors - expected) / np.sqrt(days), expected * unknown)
        true = np.where(verdicts.wrong, expected, true) + pending * (known | unknown)
        noise = state.prior.variance * shocks.level * shocks.inflation
        for row, weights, lacking in zip(relations.followers, relations.weights, unmatched, strict=True):
            if known[row]:
                errors[row] += led_by(weights, quoted) - led_by(weights, np.where(lacking, true, quoted))
                added = (weights * lacking) ** 2 @ noise / noise[row]
                days[row], usable[row] = days[row] + added, usable[row] and added < 1
                true[row] = pending[row] + expected[row] + (errors[row] - expected[row]) / np.sqrt(days[row])
            true[row] += led_by(weights, true)
        errors = np.where(unclear, expected + (errors - expected) / np.sqrt(days), errors)

    log_slopes = np.log(screened.spans[members] / days) / 2
    if spec.quoting and np.count_nonzero(skew.lean):
        # A wrong price comes back by as much as it left, whichever tail is the longer.
        skew = Skew(np.where(screened.recent.size[members] < spec.quoting.doubt_size, skew.lean, 0), skew.sd)
        errors = np.where(known, skew.inverse(errors), errors)
        log_slopes -= np.log(skew.slope(errors))
    outcome = outcome._replace(returns=errors, usable=usable)
    if spec.quoting:
        outcome = outcome._replace(usable=usable & ~wild_errors(state, outcome, spec))
    return Reading(outcome, log_slopes, paused, news, verdicts)


def carried_over(
    previous: State, tomorrow: State, screened: Screened, reading: Reading, forecast: Predictive, spec: Spec
) -> State:
    """Give `tomorrow` the backlog, the pending news and the verdicts that the day leaves."""
    members, relations = previous.layout.members, previous.relations.among(previous.layout.members)
    history, pending = tomorrow.history, columns_of(previous.pending, members)
    missed = history.trading.missed[members] > previous.history.trading.missed[members]
    resting = (screened.closed | (screened.missing | screened.filled))[members] & ~missed
    errors = forecast.filled
    if isinstance(forecast, FactorPredictive) and spec.quoting:  # An unchanged price may yet prove a halt.
        unchanged = forecast.outcome.usable & (screened.returns[members] == 0)
        errors = np.where(unchanged, forecast.common_part, errors)
    true = _with_leaders(skew_of(previous).of(errors) + pending, resting, relations)
    backlog = backlog_after(previous, history, screened, reading.paused, forecast, true, spec)
    if len(relations.followers):
        tomorrow = tomorrow.with_part(tomorrow.part(Doubts).decided(*reading.verdicts[1:]))
    if not len(relations.leads.weights):
        return tomorrow._replace(backlog=backlog, pending=np.zeros(0))
    # A jump may be a wrong price, so it leads by what was expected of it.
    news = np.where(forecast.outcome.usable, reading.news, true)
    pending = pending * resting + relations.leads.weights @ news @ relations.leads.loadings
    return tomorrow._replace(backlog=backlog, pending=previous.widen(pending, fill=0))


def _with_leaders(moves: Floats, resting: Flags, relations: Relations) -> Floats:
    true = moves * ~resting
    for row, weights in zip(relations.followers, relations.weights, strict=True):
        true[row] += led_by(weights, true) * ~resting[row]
    return true
