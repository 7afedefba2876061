"""A row's forecasts in a store of levels: the series', their sums', and the seasonal naive one."""

from itertools import compress

import numpy as np

from sgdlm.filter.state import State
from sgdlm.forecasts.portfolios import counted_as_cash, weights_of
from sgdlm.forecasts.summaries import Marginals
from sgdlm.inputs.portfolios import Portfolios
from sgdlm.model.arrays import Floats
from sgdlm.store.schema import Row


def sum_weights(portfolios: Portfolios, state: State) -> Floats:
    """(1 + portfolios, m): the total first."""
    names = state.member_names
    return np.vstack([np.ones(len(names)), weights_of(portfolios, names)])


def level_forecasts(state: State, targets: np.ndarray, marginals: Marginals, portfolios: Portfolios) -> Row:
    """`marginals` are (horizon, m + sums). A sum of which some series has no forecast has none."""
    assert state.history.levels
    names, levels = state.member_names, state.history.levels
    lacking = [counted_as_cash({name: portfolios[name]}, names) for name in sorted(portfolios)]
    waiting = set(compress(state.series, state.history.listed)) - set(names)
    row: Row = {"unsummed": set().union(*lacking), "untotalled": waiting, "total_count": len(names)}
    for statistic, values in zip(("mean", "sd", "quantile"), marginals, strict=True):
        row[f"forecast_{statistic}"] = state.widen(values[:, : len(names)], axis=1)
        row[f"sum_{statistic}"] = values[:, len(names) :].copy()
        row[f"sum_{statistic}"][:, [False, *map(bool, lacking)]] = np.nan
    naive = levels.naive_forecasts(targets)
    return row | {"naive_forecast": naive, "naive_error": levels.naive_error}
