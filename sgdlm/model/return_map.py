"""From the errors x that the factors and the SGDLM draw to the returns that are quoted.

On each of its trading days a series' *true* return is the sum of

- x, skewed as in `model/skew.py`,
- the news that is *pending* from the leads of earlier days, as in `model/leads.py`,
- more noise, if a recent jump began a wilder regime,
- and the true return of its leaders' basket, as in `model/followers.py`.

True returns add up in a *backlog*, which the quoted return clears whenever the series trades. A series that
lacks recent prices starts with a backlog, of which only a normal distribution is known. So does one
whose jump was a wrong price, which is no true return.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.followers import gains_of, log_of_basket
from sgdlm.model.leads import Leads
from sgdlm.model.skew import Skew

FADE = 0.9  # of the skew and of a new regime's noise, from step to step


class SeriesMap(NamedTuple):
    """Each field is (r,)."""

    lean: Floats
    sd: Floats  # of the skew
    pending: Floats
    reversal: Floats
    regime_chance: Floats
    regime_sd: Floats
    backlog: Floats  # its mean,
    own_sd: Floats  # the deviation of the series' own part,
    shared_sd: Floats  # and the loading on one normal that all backlogs share
    pause_chance: Floats  # of not trading on a day


class ReturnMap(NamedTuple):
    """It changes only r of the series, and takes them in the order of `rows`."""

    rows: Integers  # (r,) leaders before their followers
    series: SeriesMap
    misprint_chance: float  # that the jumps are reversed
    followers: Integers  # (f,) places in `rows`, ascending
    weights: Floats  # (f, r) on their leaders
    leads: Leads  # (leads, r)

    @property
    def skew(self) -> Skew:
        return Skew(self.series.lean[:, None], self.series.sd[:, None])

    def with_leaders(self, values: Floats, chosen: Floats | Flags) -> Floats:
        """Add its basket's log-return to each follower's (r, draws), where `chosen` (r,) is not zero."""
        values = values.copy()
        for place, weights in zip(self.followers.tolist(), self.weights, strict=True):
            if chosen[place]:
                # Term by term, since BLAS would round by the number of draws.
                gains = sum(weights[k] * gains_of(values[k]) for k in np.flatnonzero(weights))
                values[place] += log_of_basket(np.asarray(gains))
        return values
