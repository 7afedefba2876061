"""Errors that are too large to learn from, by the model's own forecast.

Screening measures a move against the series' recent ones. Frequent wrong prices inflate those until the next
passes for ordinary, and then it would reach the series' children and the factors.
"""

import numpy as np

from sgdlm.filter.predictive import Outcome
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Flags

_FEWEST_SERIES = 5  # Fewer cannot tell a crash from wrong prices.


def wild_errors(state: State, outcome: Outcome, spec: Spec) -> Flags:
    """Flag (m,) the usable errors beyond `jump_limit` deviations, or more on a day when most are large."""
    judged, factors, graph = outcome.usable, spec.shocks(state).factors, state.layout.graph
    if not factors or np.count_nonzero(judged) < _FEWEST_SERIES:
        return np.zeros_like(judged)
    noise = state.prior.variance
    inherited = np.vecdot(graph.coefficients(state.prior.mean) ** 2, graph.parent_values(noise))
    scale = (
        noise + inherited + np.vecdot(factors.loadings.values**2, factors.variance[factors.loadings.columns])
    )
    sizes = np.abs(outcome.returns) / np.sqrt(2 * scale)  # A variance is about twice a squared scale.
    wild = judged & (sizes > spec.jump_limit)
    return wild & (sizes > spec.jump_limit * np.median(sizes[judged])) if wild.any() else wild
