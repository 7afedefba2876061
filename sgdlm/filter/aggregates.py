"""The weights of the aggregate nodes: the sectors' averages, then the user's own weighted sums."""

from collections.abc import Mapping, Sequence

import numpy as np

from sgdlm.filter.spec import Spec
from sgdlm.inputs.history import MarketHistory
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.parents import centred

# An average of fewer would say more about the child itself than about the others.
_FEWEST_IN_AVERAGE = 8


def aggregate_weights(history: MarketHistory, members: Integers, spec: Spec) -> Floats:
    """(aggregates, m) over the active members; zero for one that has too few."""
    names, active = [history.series[j] for j in members], history.active[members]
    rows: list[Floats] = []
    if spec.averages:
        shares = active / _volatility(history, members)
        rows += [_average(shares * [name in average.series for name in names]) for average in spec.averages]
    rows += [_fixed_sum(names, spec.sums[name], active) for name in sorted(spec.sums)]
    return np.array(rows).reshape(len(rows), len(members))


def _volatility(history: MarketHistory, members: Integers) -> Floats:
    """Estimate deviations. Averages divide by them, so neither units nor one wild series dominate."""
    past = history.returns[:, members].astype(float)
    variance = (centred(past) ** 2).sum(axis=0) / np.maximum((~np.isnan(past)).sum(axis=0), 1)
    return np.sqrt(np.maximum(variance, history.recent.variance[members] / 2))


def _average(shares: Floats) -> Floats:
    return shares / shares.sum() if np.count_nonzero(shares) >= _FEWEST_IN_AVERAGE else 0 * shares


def _fixed_sum(names: Sequence[str], given: Mapping[str, float], active: Flags) -> Floats:
    """Weigh the active members, scaled up to the same gross weight when some are missing."""
    present = active * np.array([given.get(name, 0.0) for name in names])
    if np.count_nonzero(present) < min(2, sum(weight != 0 for weight in given.values())):
        return 0 * present
    return present * (np.abs(list(given.values())).sum() / np.abs(present).sum())
