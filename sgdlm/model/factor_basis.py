"""Which mixtures of the factors count as "the" factors.

Any f′ = Tf with B′ = BT⁻¹ gives the same next day, so data do not hold the basis still. Left to drift for
years, factors become nearly collinear and the market passes from one to another. But each has a volatility
of its own, and only the first has leverage. So every day T is chosen to keep the general factors uncorrelated
with all others in the long run, and the first of them on the leading principal component.
"""

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Floats, Integers, plain

_MOST_STEPS, _LAST_MISS = 100, 1e-9  # Each step squares the miss, so the next is below rounding.


def change_of_basis(loadings: Floats, long_run: Floats, noise: Floats, general: int) -> Floats:
    """T (K, K), from B (m, K), the factors' long-run scale matrix and the series' own variances (m,).

    It keeps each factor's long-run scale. No sector enters another factor, so B keeps its zeros.
    """
    return _change(plain(loadings), plain(long_run), plain(noise), general)


def loadings_in_basis(loadings: Floats, columns: Integers, change: Floats) -> Floats:
    """Those entries (m, L) of BT⁻¹ that each series has, from B (m, K)."""
    return _chosen(loadings @ np.linalg.inv(change), plain(columns, np.int64))


@compiled
def correlation_of(products: Floats) -> Floats:
    correlation = np.empty(products.shape)
    for a in range(len(products)):
        for b in range(len(products)):
            correlation[a, b] = products[a, b] / np.sqrt(products[a, a] * products[b, b])
    return correlation


@compiled
def variances_in_basis(variance: Floats, products: Floats, change: Floats) -> tuple[Floats, Floats]:
    """Return the new factors' squared scales, and their standardised products, whose diagonal is kept."""
    scale = correlation_of(products)
    for a in range(len(scale)):
        for b in range(len(scale)):
            scale[a, b] *= np.sqrt(variance[a] * variance[b])
    scale = np.dot(np.dot(change, scale), change.T)
    variance, turned = np.empty(len(scale)), correlation_of(scale)
    for a in range(len(scale)):
        variance[a] = scale[a, a]
        for b in range(a + 1):
            turned[a, b] = turned[b, a] = turned[a, b] * np.sqrt(products[a, a] * products[b, b])
    return variance, turned


@compiled
def _change(loadings: Floats, long_run: Floats, noise: Floats, general: int) -> Floats:
    count, correlation = len(long_run), correlation_of(long_run)
    whitening = _inverse_square_root(correlation, general)
    shared = np.zeros((count, general))  # each factor's correlation with the whitened ones
    scaled = np.empty((count, general))  # its covariance with them
    for a in range(count):
        for b in range(general):
            for k in range(general):
                shared[a, b] += correlation[a, k] * whitening[k, b]
            scaled[a, b] = shared[a, b] * np.sqrt(long_run[a, a])

    # One step of the power method a day, so that the basis turns smoothly even if two components tie.
    white, covariance, first = np.dot(loadings, scaled), np.dot(loadings, long_run), np.empty(len(noise))
    for j in range(len(noise)):
        variance = noise[j]
        for k in range(count):
            variance += covariance[j, k] * loadings[j, k]
        first[j] = white[j, 0] / variance
    turned = np.dot(_turned_to_first(np.dot(first, white)), whitening)

    change, explained = np.eye(count), np.dot(shared, whitening)
    for a in range(count):
        for b in range(general):
            change[a, b] = turned[a, b] if a < general else -explained[a, b]
        size = 1.0 if a < general else np.sqrt(1 - np.dot(shared[a], shared[a]))
        for b in range(count):
            change[a, b] *= np.sqrt(long_run[a, a] / long_run[b, b]) / size
    return change


@compiled
def _inverse_square_root(correlation: Floats, size: int) -> Floats:
    """Return the symmetric C^−½ for the leading block of that size, by Newton and Schulz's iteration.

    It starts from two matrices whose product is C/size, which has no eigenvalue above one.
    """
    root, inverse = np.empty((size, size)), np.eye(size)  # They tend to C^½ and C^−½.
    for a in range(size):
        inverse[a, a] /= np.sqrt(size)
        for b in range(size):
            root[a, b] = correlation[a, b] / np.sqrt(size)
    for _ in range(_MOST_STEPS):
        step, miss = np.dot(inverse, root), 0.0
        for a in range(size):
            for b in range(size):
                miss = max(miss, abs(step[a, b] - (a == b)))
                step[a, b] = 1.5 * (a == b) - step[a, b] / 2
        root, inverse = np.dot(root, step), np.dot(step, inverse)
        if miss < _LAST_MISS:
            return inverse
    return inverse * np.nan  # C is singular.


@compiled
def _turned_to_first(direction: Floats) -> Floats:
    """The least rotation that takes `direction`, whose first element is not negative, to the first axis."""
    rotation, length = np.eye(len(direction)), np.sqrt(np.dot(direction, direction))
    if length == 0:
        return rotation
    between = direction.copy()  # the sum of the two unit vectors
    for a in range(len(direction)):
        between[a] = direction[a] / length + (a == 0)
        rotation[0, a] += 2 * direction[a] / length
    for a in range(len(direction)):
        for b in range(len(direction)):
            rotation[a, b] -= between[a] * between[b] / between[0]
    return rotation


@compiled
def _chosen(matrix: Floats, columns: Integers) -> Floats:
    values = np.zeros(columns.shape)
    for j in range(len(columns)):
        for k in range(columns.shape[1]):
            if columns[j, k] >= 0:
                values[j, k] = matrix[j, columns[j, k]]
    return values
