"""The distribution of Σ aₖ εₖ / √g, for independent Student-t errors ε and a common gamma shock g.

With five degrees of freedom ε has an elementary characteristic function, and the sum's is their product.
The Gil-Pelaez formula inverts it. Averaging over g changes only that formula's kernel, which is made once,
so all of a day's distribution functions come from two matrix products.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from sgdlm.model.arrays import Floats

OWN_DOF, COMMON_DOF = 5.0, 20.0
# The squared scale at which ε / √g has a variance of one.
UNIT_SPREAD = (OWN_DOF - 2) / OWN_DOF * (COMMON_DOF - 2) / COMMON_DOF

_FREQUENCY_STEP = 0.05
_FREQUENCIES = _FREQUENCY_STEP * (np.arange(400) + 0.5)
_PLACES = np.linspace(0, np.arcsinh(30), 200)  # asinh of standard deviations
_SIZES = np.linspace(0, 1, 257)  # of the weights |a|
_LEAST_TAIL = 1e-12  # below which the inversion gives only rounding


class ShockSums(NamedTuple):
    """Sums of variance one. Probabilities are good to 0.0001, and stay put beyond 30 deviations."""

    log_odds: Floats  # (sums, places) of being below

    @staticmethod
    def of(weights: Floats) -> "ShockSums":
        """Tabulate a sum for each row of `weights` (sums, errors), whose scale does not matter."""
        log_factors, kernel = _tables()
        above = 0.5 - np.exp(_shares_by_size(weights) @ log_factors) @ kernel
        return ShockSums(-logit(np.minimum.accumulate(above.clip(_LEAST_TAIL), axis=1)))

    def cdf(self, values: Floats) -> Floats:
        """Return each sum's probability (sums,) of being below its own value."""
        places = np.arcsinh(np.abs(values))
        log_odds = [np.interp(at, _PLACES, row) for at, row in zip(places, self.log_odds, strict=True)]
        return expit(np.sign(values) * log_odds)

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return the quantiles (sums, probabilities)."""
        wanted = logit(probabilities)
        return np.sign(wanted) * np.sinh([np.interp(np.abs(wanted), row, _PLACES) for row in self.log_odds])


def _shares_by_size(weights: Floats) -> Floats:
    """Divide each weight's share of the variance between the two nearest sizes, giving (sums, sizes)."""
    shares = weights**2 / np.vecdot(weights, weights)[:, None]
    place = np.sqrt(shares) * (len(_SIZES) - 1)
    lower = np.minimum(place.astype(np.intp), len(_SIZES) - 2)
    upper_part = shares * (place - lower)
    cells = (lower + len(_SIZES) * np.arange(len(weights))[:, None]).ravel()
    size = len(weights) * len(_SIZES)
    sums: np.ndarray = np.bincount(cells, (shares - upper_part).ravel(), size)
    sums += np.bincount(cells + 1, upper_part.ravel(), size)
    return sums.reshape(len(weights), -1)


@cache
def _tables() -> tuple[Floats, Floats]:
    """Tabulate log φ(a t) / a² (sizes, frequencies), and the inversion's kernel (frequencies, places)."""
    rate = np.sqrt(OWN_DOF * UNIT_SPREAD) * _FREQUENCIES
    scaled = _SIZES[1:, None] * rate
    log_factors = (np.log1p(scaled + scaled**2 / 3) - scaled) / _SIZES[1:, None] ** 2
    # Even and fine steps of √g, since the sine turns quickly far in the tails.
    roots = np.linspace(0.1, 2.4, 400)
    density = roots ** (COMMON_DOF - 1) * np.exp(-COMMON_DOF / 2 * roots**2)
    sines = [np.sin(np.outer(_FREQUENCIES * x, roots)) @ density for x in np.sinh(_PLACES)]
    kernel = np.transpose(sines) / density.sum() * (_FREQUENCY_STEP / np.pi / _FREQUENCIES[:, None])
    return np.vstack([-(rate**2) / 6, log_factors]), kernel
