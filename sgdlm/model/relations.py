"""What the past shows of how returns are tied together and skewed, beyond the factors and the SGDLM."""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats, Integers, columns_of, zero_for_nan
from sgdlm.model.followers import tracking_errors
from sgdlm.model.leads import Leads


class Relations(NamedTuple):
    """The last axis is that of the market's series, as far as there were any at the last review."""

    followers: Integers = np.zeros(0, np.int64)  # (f,) each after its own leaders
    weights: Floats = np.zeros((0, 0))  # (f, n) on the leaders
    optimism: Floats = np.zeros(0)  # (f,) as in `Tie`
    since: Integers = np.zeros(0, np.int64)  # (f,) the state's age when the tie began to hold
    floor: Floats = np.zeros(0)  # (f,) the deviation of their `dither`
    leads: Leads = Leads(np.zeros((0, 0)), np.zeros((0, 0)))
    lean: Floats = np.zeros(0)  # (n,)

    def among(self, members: Integers) -> "Relations":
        """Number the series as the `members` are, which include all followers and leaders."""
        return self._replace(
            followers=np.searchsorted(members, self.followers),
            weights=columns_of(self.weights, members),
            leads=Leads(*(columns_of(each, members) for each in self.leads)),
            lean=columns_of(self.lean, members),
        )

    def dither(self, age: int, days: int = 1) -> Floats:
        """Return noise (days, f) for the tracking errors. An exact sum's are rounding, of no one size."""
        return self.floor * np.random.default_rng(abs(age)).normal(size=(days, len(self.floor)))

    def errors_of(self, past: Floats, age: int) -> Floats:
        """Take the leaders and the leads out of the market's `past` (days, n), which ends at that `age`."""
        if not len(self.followers) and not len(self.leads.weights):
            return past
        own, errors = self.among(np.arange(past.shape[1])), past.copy()
        foretold = zero_for_nan(past[:-1]) @ own.leads.weights.T @ own.leads.loadings
        errors[1:] -= foretold * (past[1:] != 0)
        for series, weights, optimism, since in zip(*own[:4], strict=True):
            errors[:, series] = optimism * tracking_errors(past, series, weights)
            errors[: max(len(past) - (age - since), 0), series] = np.nan
        errors[:, own.followers] += self.dither(age, len(past))
        return errors
