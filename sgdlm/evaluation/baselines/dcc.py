"""Dynamic conditional correlations: Q′ = (1 − a − b) C + a z z′ + b Q, with a shrunk target C."""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats, Integers, Singles

NEWS, MEMORY = 0.003, 0.99  # a and b
TARGET_DAYS, RETARGET_DAYS = 1250, 21
_LEAST_EIGENVALUE = 1e-6  # of their mean: a series that copies another gives a zero


class Dcc(NamedTuple):
    residuals: Singles  # (up to TARGET_DAYS, n) z of every series; NaN where there is none
    target: Floats  # C, (m, m) of the members
    products: Floats  # Q, (m, m)
    age: int  # days since C was estimated

    @staticmethod
    def of(residuals: Singles, members: Integers) -> "Dcc":
        """Estimate C, and run Q from C through the same days."""
        past = residuals[:, members].astype(float)
        filled, unexplained = _completed(past[~np.isnan(past).all(axis=1)])
        if not (days := len(filled)):
            return Dcc(residuals, np.eye(len(members)), np.eye(len(members)), 0)
        sample = _correlation(filled.T @ filled + np.diag(unexplained.sum(axis=0)))
        target = _correlation(shrunk(sample, days))
        weights = NEWS * MEMORY ** np.arange(days)[::-1]
        weighted = filled * np.sqrt(weights)[:, None]
        products = (1 - weights.sum()) * target + weighted.T @ weighted + np.diag(weights @ unexplained)
        return Dcc(residuals, target, products, 0)

    @property
    def correlation(self) -> Floats:
        return _correlation(self.products)

    def after(self, residuals: Floats, members: Integers) -> "Dcc":
        """Learn from the day's z (n,). A missing one adds its expected products, given the others."""
        extra = len(residuals) - self.residuals.shape[1]
        past = self.residuals[1 - TARGET_DAYS :]
        past = np.pad(past, ((0, 0), (0, extra)), constant_values=np.nan) if extra else past
        today = residuals[members]
        missing, unexplained = np.isnan(today), np.zeros((0, 0))
        if missing.any():
            across = self.target[~missing][:, missing]
            slopes = np.linalg.solve(self.target[~missing][:, ~missing], across).T
            today[missing] = slopes @ today[~missing]
            unexplained = self.target[missing][:, missing] - slopes @ across
        news = np.outer(today, today)
        news[np.ix_(missing, missing)] += (unexplained + unexplained.T) / 2
        products = (1 - NEWS - MEMORY) * self.target + NEWS * news + MEMORY * self.products
        past = np.concatenate([past, residuals[None]], dtype=np.float32)
        return Dcc(past, self.target, products, self.age + 1)


def _completed(residuals: Floats) -> tuple[Floats, Floats]:
    """Fill gaps by regression on the day's average. Also return the variance (days, m) that this omits.

    Zeros would make a series that listed lately look unrelated to the rest.
    """
    known, values = ~np.isnan(residuals), np.nan_to_num(residuals)
    average = values.sum(axis=1) / known.sum(axis=1)
    # One imagined day, of variance one and no relation, settles a series that has no others.
    slopes = average @ values / (average**2 @ known + 1)
    fitted = np.outer(average, slopes)
    variance = (((values - fitted) ** 2 * known).sum(axis=0) + 1) / (known.sum(axis=0) + 1)
    return np.where(known, values, fitted), (~known | ~values.any(axis=0)) * variance


def _correlation(products: Floats) -> Floats:
    spread = np.sqrt(products.diagonal())
    return products / np.outer(spread, spread)


def shrunk(sample: Floats, days: int) -> Floats:
    """Shrink a sample covariance (m, m) by Ledoit and Wolf's quadratic-inverse estimator, keeping its trace.

    The `days` behind it may be fewer than m.
    """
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
