"""Many small regressions on past returns at once, each on its own columns and days."""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.parents import centred

_AT_ONCE = 8  # so that their regressors stay in the processor's cache


class Regressions(NamedTuple):
    """The sums of squares and products of r regressions of y on X, each with k regressors."""

    gram: Floats  # (r, k, k) X′X
    cross: Floats  # (r, k) X′y
    squares: Floats  # (r,) y′y

    @staticmethod
    def of(targets: Floats, used: Flags, past: Floats, columns: Integers) -> "Regressions":
        """Regress each row of `targets` (r, days) on its `columns` (r, k) of `past` (days, n).

        Only the days that are `used` (r, days) count, and targets are zero on the others. Regressors are
        centred on those days, and their gaps are zero. Column −1 is zero throughout.
        """
        table = np.zeros((past.shape[1] + 1, len(past)))
        table[:-1] = centred(past).T
        targets, rows = np.ascontiguousarray(targets), np.pad(columns, ((0, 0), (1, 0)))
        sums, with_gaps = np.empty((*columns.shape, rows.shape[1])), np.flatnonzero(~used.all(axis=1))
        for start in range(0, len(rows), _AT_ONCE):
            batch = slice(start, start + _AT_ONCE)
            values = table[rows[batch]]
            values[:, 0] = targets[batch]  # Ahead of the regressors, so that one product gives all the sums.
            for k in with_gaps[(start <= with_gaps) & (with_gaps < batch.stop)]:
                counted = used[k, :, None] & (columns[k] >= 0)
                values[k - start, 1:] = centred(np.where(counted, past[:, columns[k]], np.nan)).T
            sums[batch] = values[:, 1:] @ values.mT
        return Regressions(sums[..., 1:], sums[..., 0], np.vecdot(targets, targets))

    def residual_squares(self, coefficients: Floats) -> Floats:
        """Return |y − Xb|² for the coefficients b (r, k)."""
        fitted = np.vecdot(self.gram, coefficients[:, None])
        return self.squares - np.vecdot(coefficients, 2 * self.cross - fitted)
