"""A follower and its leaders bear witness to each other's prices."""

from typing import NamedTuple

import numpy as np

from sgdlm.filter.state import State
from sgdlm.inputs.screening import Screened
from sgdlm.model.arrays import Flags, Floats, Integers, zero_for_nan
from sgdlm.model.followers import gains_of, led_by, log_of_basket

_APART = 6.0  # in scales of the tracking error
_LARGE_MOVE = 5.0  # in a leader's recent deviations
_STRAY_DAYS, _STRAY_EVIDENCE = 21, 8.0  # in a follower's variances


class Verdicts(NamedTuple):
    """On a day's prices of the members. Each is (m,)."""

    stale: Flags  # unchanged, though the other side of its tie has moved
    wrong: Flags  # a leader's jump that its follower did not make
    real: Flags  # and one that it did


def verdicts_on(state: State, returns: Floats, screened: Screened) -> Verdicts:
    members, (stale, wrong, real) = state.layout.members, np.zeros((3, len(returns)), dtype=bool)
    if not len(state.relations.followers):
        return Verdicts(stale, wrong, real)
    followers, weights, *_ = state.relations.among(members)
    own, moves, still = returns[followers], zero_for_nan(returns), returns == 0
    error, clear = np.abs(own - led_by(weights, moves)), _APART * np.sqrt(state.prior.variance[followers])
    stale[followers[error > clear]] = True
    stale |= weights[(error > clear) & ~still[followers]].any(axis=0)

    large = np.flatnonzero(screened.recent.size[members] > _LARGE_MOVE)
    parts = weights[:, large] * gains_of(moves[large])
    without = np.abs(own[:, None] - log_of_basket((weights @ gains_of(moves))[:, None] - parts))
    telling = (np.abs(parts) > clear[:, None]) & ~still[followers, None]
    wrong[large] = (telling & (2 * without < error[:, None])).any(axis=0)
    real[large] = (telling & (2 * error[:, None] < without)).any(axis=0)
    return Verdicts(stale & still, wrong & ~real, real)


def straying_leaders(state: State, returns: Floats) -> Integers:
    """Find sole leaders that have lately moved far more than their followers, counting today's `returns`.

    Either twin may follow while they agree. Once one breaks away, or has a wrong price, it must be that one.
    Otherwise the other would have its noise twice, in the lead and in the tracking error.
    """
    followers, weights, *_ = state.relations
    if not len(followers):
        return followers
    history, sd = state.history, np.sqrt(state.history.recent.variance[: weights.shape[1]])
    leaders = np.abs(weights * sd).argmax(axis=1)
    slopes, pairs = weights[np.arange(len(leaders)), leaders], np.array([followers, leaders])
    today = np.where(history.trading.missed[pairs] == 0, returns[pairs], np.nan)
    own, led = np.concatenate([history.returns[-_STRAY_DAYS:, pairs], today[None]]).swapaxes(0, 1)
    led, both = slopes * led, np.abs(own * led) > 0
    usual = np.maximum(sd[followers] ** 2, np.mean(zero_for_nan(own) ** 2, axis=0))
    sole = np.abs(slopes) * sd[leaders] > 2 / 3 * np.abs(weights) @ sd
    return np.unique(leaders[sole & (np.sum(led**2 - own**2, axis=0, where=both) > _STRAY_EVIDENCE * usual)])
