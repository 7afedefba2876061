"""A portfolio is no safer for a gain that its stale prices have yet to show.

A holding's forecast includes what it is expected to catch up. Where that is a loss for the portfolio, its
value at risk counts it. A gain has happened already, and is no cushion against tomorrow, so it is left out.
"""

import numpy as np

from sgdlm.filter.gaps import backlog_of
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.thin_trading import pause_chances
from sgdlm.model.arrays import Floats


def unshown_gains(state: State, spec: Spec, weights: Floats) -> Floats:
    """Return each holding's part (books, m) of its book's expected catch-up; zero unless that is a gain.

    A thin series may not trade tomorrow either, and its forecast allows for that.
    """
    if not spec.quoting or not len(state.backlog.mean):
        return np.zeros(weights.shape)
    liquid = pause_chances(state.history, spec)[state.layout.members] == 0
    gains = weights * np.expm1(backlog_of(state)[0] * liquid)
    return gains * (gains.sum(axis=1, keepdims=True) > 0)
