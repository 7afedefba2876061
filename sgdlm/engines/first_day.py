"""A first day whose shocks and noise were drawn given a scenario, in place of the stream's own."""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.streams import COMMON, FACTOR_NORMAL, NORMAL, PRECISION, Stream, Variates
from sgdlm.model.arrays import Floats, Integers, Singles

COMMON_ROW, FACTOR_ROW = -2, -1


class FirstDay(NamedTuple):
    """The first day's variates. Coefficients keep the stream's normals, except along their `axes`."""

    numbers: Integers  # (n,) the draws of the stream that they come from
    axes: Singles  # (m, p) of length one, or zero
    log_shocks: Singles  # (m + 2, n) log precisions: each series' own, the common one, and the factors'
    normals: Singles  # (m + K, n) of each series' noise, and of the factors
    along_axes: Singles  # (m, n)

    @property
    def of_series(self) -> Singles:
        """(3, m, n) as kernels read them."""
        series = len(self.axes)
        return np.array([self.log_shocks[:series], self.normals[:series], self.along_axes], order="C")

    @property
    def of_common(self) -> Singles:
        """(2 + K, n) likewise: the common log precision, the factors' one, and the factors' normals."""
        rows = [*self.log_shocks[COMMON_ROW:], *self.normals[len(self.axes) :]]
        return np.array(rows, np.float32, order="C")


class GivenVariates(Variates):
    """The variates of the draws that begin with `first`."""

    def __init__(self, stream: Stream, draws: range, series: int, first: FirstDay) -> None:
        super().__init__(stream, draws, series)
        self._first, self._coefficients = first, Variates(stream, first.numbers, series)

    def normals(self, step: int, count: int, variate: int = NORMAL) -> Floats:
        if step:
            return super().normals(step, count, variate)
        if variate == FACTOR_NORMAL:
            return self._first.normals[-count:].T[:, None].astype(float)
        normals = self._coefficients.normals(step, count - 1)
        axes, (_, noise, along) = self._first.axes, self._first.of_series
        return np.dstack([normals + (along.T - np.vecdot(normals, axes))[..., None] * axes, noise.T])

    def log_gamma(self, step: int, variate: int, shape: Floats) -> Floats:
        if step:
            return super().log_gamma(step, variate, shape)
        row = COMMON_ROW if variate == COMMON else FACTOR_ROW
        return self._first.log_shocks[np.s_[:COMMON_ROW] if variate == PRECISION else [row]].T.astype(float)
