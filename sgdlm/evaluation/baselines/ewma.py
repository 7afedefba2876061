"""Exponentially weighted variances, and correlations shrunk toward one factor."""

from typing import NamedTuple, Self

import numpy as np

from sgdlm.evaluation.baselines.student import Student, block
from sgdlm.evaluation.baselines.whitened import Whitened
from sgdlm.model.arrays import Flags, Floats

_VARIANCE_MEMORIES, _VARIANCE_SHARES = np.array([[0.96], [0.997]]), np.array([0.85, 0.15])
_CORRELATION_MEMORY = 0.998
_CLIP = 4.0
_SHRINKAGE = 0.6
_DOF = 12.0
_POWER_STEPS = 2  # a day, from the day before's component
_FIRST_STEPS = 50  # from nothing


class Ewma(NamedTuple):
    """Covers every series seen so far, so that one has a history by the time it gets forecasts."""

    squares: Floats  # (2, n) weighted sums of squared returns
    weights: Floats  # (2, n) the sums of those weights
    products: Floats  # (n, n) of standardised returns
    loadings: Floats  # (n,) correlations with the leading principal component

    @classmethod
    def blank(cls) -> Self:
        return cls(np.empty((2, 0)), np.empty((2, 0)), np.empty((0, 0)), np.empty(0))

    @property
    def variance(self) -> Floats:
        return _VARIANCE_SHARES @ _ratio(self.squares, self.weights)

    def after(self, returns: Floats) -> Self:
        """Learn from the market's returns (n,), which are NaN where unfit."""
        old = self._widened(len(returns))
        if np.isnan(returns).all():
            return old
        new, standard = old._with_variances_after(returns)
        products = _CORRELATION_MEMORY * old.products
        products += np.outer(standard, standard)
        return new._replace(products=products, loadings=_refined(old.loadings, products))

    @classmethod
    def of(cls, past: Floats) -> Self:
        """Learn from all of `past` (days, n) as `after` would, but at once and with converged loadings."""
        model, past = cls.blank()._widened(past.shape[1]), past[~np.isnan(past).all(axis=1)]
        weighted = np.empty(past.shape)
        for day, returns in enumerate(past):
            model, standard = model._with_variances_after(returns)
            weighted[day] = standard * _CORRELATION_MEMORY ** ((len(past) - 1 - day) / 2)
        products = weighted.T @ weighted
        return model._replace(products=products, loadings=_refined(model.loadings, products, _FIRST_STEPS))

    def predictive(self, members: Flags) -> Student:
        variance = self.variance[members] * (_DOF - 2) / _DOF
        products = block(self.products, members)
        own = np.sqrt((1 - _SHRINKAGE) * _ratio(variance, products.diagonal()))
        common = np.sqrt(_SHRINKAGE * variance) * self.loadings[members]
        scale = products * own
        scale *= own[:, None]
        scale += np.outer(common, common)
        np.fill_diagonal(scale, variance)
        return Student(np.zeros(len(scale)), scale, _DOF)

    def _with_variances_after(self, returns: Floats) -> tuple[Self, Floats]:
        """Update the variances, and return the returns standardised by the previous ones."""
        values, rate = np.nan_to_num(returns), (1 - _VARIANCE_MEMORIES) * ~np.isnan(returns)
        new = self._replace(
            squares=self.squares + rate * (values**2 - self.squares),
            weights=self.weights + rate * (1 - self.weights),
        )
        return new, np.clip(_ratio(values, np.sqrt(self.variance)), -_CLIP, _CLIP)

    def _widened(self, series: int) -> Self:
        if not (extra := series - len(self.loadings)):
            return self
        squares, weights = (np.pad(sums, ((0, 0), (0, extra))) for sums in (self.squares, self.weights))
        return type(self)(
            squares, weights, np.pad(self.products, (0, extra)), np.pad(self.loadings, (0, extra))
        )


class HeavyEwma(Ewma):
    """Learns as the EWMA does, and forecasts with the tails of the default SGDLM."""

    def whitened(self, members: Flags) -> Whitened:
        return Whitened(self.predictive(members))


def _refined(loadings: Floats, products: Floats, steps: int = _POWER_STEPS) -> Floats:
    """Refine the loadings by power iteration. As correlations with a portfolio, they stay valid."""
    inverse_sd = _ratio(np.ones(len(products)), np.sqrt(products.diagonal()))
    for _ in range(steps):
        portfolio = inverse_sd * (loadings if loadings.any() else 1)
        covariances = products @ portfolio
        loadings = _ratio(inverse_sd * covariances, np.sqrt(np.abs(portfolio @ covariances)))
    return loadings


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, giving zero where there is nothing to divide by yet."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
