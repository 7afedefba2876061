"""Nonlinear shrinkage of a covariance's eigenvalues: Ledoit and Wolf's quadratic-inverse estimator."""

import numpy as np

from sgdlm.model.arrays import Floats

_LEAST_EIGENVALUE = 1e-6  # of their mean: a series that copies another gives a zero


def shrunk(sample: Floats, days: int) -> Floats:
    """From the sample covariance (m, m) of `days` rows, which may be fewer than m. The trace is kept."""
    values, vectors = np.linalg.eigh(sample)
    series, ratio = len(values), len(values) / days
    inverse = 1 / np.maximum(values[-days:], _LEAST_EIGENVALUE * values.mean())
    width = (min(ratio, 1 / ratio) ** 2 / series) ** 0.35
    # Stein's shrinker, smoothed, is the real part; the imaginary part is its conjugate.
    stein = (inverse / (inverse - inverse[:, None] - 1j * width * inverse)).mean(axis=1)
    if series <= days:
        new = 1 / (inverse * np.abs(1 - ratio + ratio * stein) ** 2)
    else:
        unseen = np.full(series - days, 1 / ((ratio - 1) * inverse.mean()))
        new = np.concatenate([unseen, 1 / (inverse * np.abs(stein) ** 2)])
    half = vectors * np.sqrt(new * values.sum() / new.sum())
    return half @ half.T
