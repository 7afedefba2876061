"""From counterfactual paths to the effects of an intervention."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sgdlm.errors import NumericalError
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.model.arrays import Flags, Floats
from sgdlm.wording import OVERFLOW


class Effects(NamedTuple):
    """Quantiles for k series."""

    counterfactual: Floats  # (k, rows, probabilities)
    effect: Floats  # the same, of the observed value less the counterfactual
    mean_effect: Floats  # (k, probabilities) over the rows with an observed value

    @staticmethod
    def joined(parts: Iterable["Effects"]) -> "Effects":
        return Effects(*map(np.concatenate, zip(*parts, strict=True)))


def effects_of(paths: Iterable[Floats], observed: Floats, spanning: Flags, early: int = 0) -> Effects:
    """Compare `observed` (rows, k) with `paths`, which yields each row's (draws, k), NaN where closed.

    A `spanning` return covers the gap before it, so its counterfactual does too. The first `early` rows count
    only for that.
    """
    quantiles, total, missed = [], np.zeros(1), np.zeros(1)
    for row, (values, outcome, spans) in enumerate(zip(paths, observed, spanning, strict=True)):
        if np.isinf(values).any():
            raise NumericalError(OVERFLOW)
        seen, values = ~np.isnan(outcome), values + np.where(spans & ~np.isnan(outcome), missed, 0)
        missed = np.where(seen, 0, missed + np.nan_to_num(values))
        if row >= early:
            quantiles.append(_quantiles(values))
            total = total + np.nan_to_num(outcome - values)
    counterfactual = np.stack(quantiles, axis=1)
    effect = observed[early:].T[..., None] - counterfactual[..., ::-1]  # The probabilities are symmetric.
    counts = (~np.isnan(effect[..., 0])).sum(axis=1)
    return Effects(counterfactual, effect, _quantiles(total / np.where(counts, counts, np.nan)))


def _quantiles(draws: Floats) -> Floats:
    return np.quantile(draws, PROBABILITIES, axis=0, method="weibull").T
