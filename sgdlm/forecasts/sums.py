"""Forecasts of weighted sums of the values: the built-in totals first, then those that the user named."""

import numpy as np

from sgdlm.filter.state import State
from sgdlm.forecasts.record import Marginals
from sgdlm.inputs.portfolios import Portfolios, unvalued_holdings, weights_of
from sgdlm.model.arrays import Floats


def sum_weights(named: Portfolios, state: State) -> Floats:
    """(sums, m)."""
    names = state.member_names
    return np.vstack([*state.values.totals(names).values(), weights_of(named, names)])


def whole_sums(sums: Marginals, named: Portfolios, state: State) -> Marginals:
    """Withhold, among the `sums` (horizon, sums), each named one of which some series has no forecast."""
    names, kept = state.member_names, Marginals(*map(np.copy, sums))
    for column, name in enumerate(sorted(named), start=sums.sd.shape[1] - len(named)):
        if unvalued_holdings({name: named[name]}, names):
            for values in kept:
                values[:, column] = np.nan
    return kept
