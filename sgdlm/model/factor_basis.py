"""Which mixtures of the factors count as "the" factors.

Any f′ = Tf with B′ = BT⁻¹ gives the same next day, so data do not hold the basis still. Left to drift for
years, factors become nearly collinear and the market passes from one to another. But each has a volatility
of its own, and only the first has leverage. So every day T is chosen to keep the general factors uncorrelated
with all others in the long run, and the first of them on the leading principal component.
"""

import numpy as np

from sgdlm.model.arrays import Floats


def change_of_basis(loadings: Floats, long_run: Floats, noise: Floats, general: int) -> Floats:
    """T (K, K), from B (m, K), the factors' long-run scale matrix and the series' own variances (m,).

    It keeps each factor's long-run scale. No sector enters another factor, so B keeps its zeros.
    """
    sd = np.sqrt(long_run.diagonal())
    correlation, loadings = long_run / np.outer(sd, sd), loadings * sd
    values, vectors = np.linalg.eigh(correlation[:general, :general])
    whitening = vectors / np.sqrt(values) @ vectors.T
    shared = correlation[:, :general] @ whitening  # each factor's covariance with the whitened ones
    white = loadings @ shared
    variance = noise + np.vecdot(loadings @ correlation, loadings)

    change = np.eye(len(sd))
    # One step of the power method a day, so that the basis turns smoothly even if two components tie.
    change[:general, :general] = _turned_to_first(white[:, 0] / variance @ white) @ whitening
    change[general:, :general] = -shared[general:] @ whitening
    change[general:] /= np.sqrt(1 - (shared[general:] ** 2).sum(axis=1))[:, None]
    return change * sd[:, None] / sd


def _turned_to_first(direction: Floats) -> Floats:
    """The least rotation that takes `direction`, whose first element is not negative, to the first axis."""
    first = np.eye(len(direction))[0]
    if not direction.any():
        return np.eye(len(direction))
    unit = direction / np.linalg.norm(direction)
    between = unit + first
    return np.eye(len(unit)) - np.outer(between, between) / between[0] + 2 * np.outer(first, unit)
