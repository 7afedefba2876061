"""The market as a parent of every series.

The market is an average of its own children, so it echoes their noise: its variance is that of the averaged
noise times the square of an *amplification*, about 1/(1 − the mean coefficient). That is near 15 for 400
stocks, so one percent on all coefficients moves the market's risk by 15%. Discounting alone learns this
one direction slowly, and a change of parents disturbs it; here it is steered directly.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.dlm import NormalGamma, by_state
from sgdlm.model.parents import centred
from sgdlm.model.stacks import apply, outer

# As in an exponentially weighted variance of the market's return, which is clipped at five deviations.
_GAIN, _LARGEST_SQUARE = 0.05, 25.0
_LARGEST_VARIANCE = 0.04


class MarketResponse(NamedTuple):
    """How the market answers each series' noise."""

    slots: Flags  # (m, slots) where the market is the parent
    response: Floats  # (m,) its row of (I−Γ)⁻¹

    @staticmethod
    def of(slots: Flags, sensitivity: Floats) -> "MarketResponse":
        return MarketResponse(slots, (sensitivity * slots).sum(axis=1))

    def amplification(self, weights: Floats, variance: Floats) -> float:
        return float(self.response @ np.sqrt(variance) / (weights @ np.sqrt(variance)))

    def amplified(self, belief: NormalGamma, factor: float) -> NormalGamma:
        """Shift the market's coefficients, in proportion to each noise, to multiply the response by `factor`.

        It is a rank-one change of Γ, so Sherman and Morrison's formula gives the shift exactly.
        """
        sd, mean = np.sqrt(belief.variance), belief.mean.copy()
        mean[:, -self.slots.shape[1] :] += (
            self.slots * (sd * (1 - 1 / factor) / (self.response @ sd))[:, None]
        )
        return belief._replace(mean=mean)

    def without_drift(self, belief: NormalGamma, lags: int) -> NormalGamma:
        """Take out of the levels and own lags what they have in common, so that they give the market no mean.

        A bias too small to matter in one series, as a robust fit to skewed errors has, would be amplified
        into a large drift of all.
        """
        sd, mean = np.sqrt(belief.variance), belief.mean.copy()
        shares = self.response * sd / (self.response @ sd)
        mean[:, 0] -= sd * (shares @ (mean[:, 0] / sd))
        mean[:, 1 : 1 + lags] -= shares @ mean[:, 1 : 1 + lags]
        return belief._replace(mean=mean)

    def following(self, belief: NormalGamma, move: float, noise_variance: Floats) -> NormalGamma:
        """Follow the market's own volatility, from its latest move."""
        square = min(move**2 / float(self.response**2 @ noise_variance), _LARGEST_SQUARE)
        return self.amplified(belief, np.sqrt(1 + _GAIN * (square - 1)))


def steadied(belief: NormalGamma, direction: Floats) -> NormalGamma:
    """Limit the uncertainty of the amplification, whose log has the gradient `direction` (m, slots).

    When a storm raises the amplification faster than data can narrow the coefficients, draws would come
    near the singular point. Steering has settled that direction, so it is narrowed as by an observation.
    """
    gradient = by_state(direction, belief.mean.shape[1])
    covariance = apply(belief.scale, gradient)
    shares = np.vecdot(gradient, covariance)
    if shares.sum() <= _LARGEST_VARIANCE:
        return belief
    cut = (1 - _LARGEST_VARIANCE / shares.sum()) / np.where(shares > 0, shares, np.inf)
    return belief._replace(scale=belief.scale - outer(covariance) * cut[:, None, None])


def market_start(belief: NormalGamma, slots: Flags, weights: Floats, returns: Floats) -> NormalGamma:
    """Start from a one-factor model of `returns` (days, m), amplified enough to give its variance."""
    seen, values = ~np.isnan(returns), centred(returns)
    market = values @ weights / np.maximum(seen @ weights, 1e-12)
    slope = market @ values / np.maximum(market**2 @ seen, np.finfo(float).tiny)
    slope /= weights @ slope
    residual = ((values - np.outer(market, slope) * seen) ** 2).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    residual = np.maximum(residual, belief.variance / 100)
    gap = min(float(np.sqrt(weights**2 @ residual / (market**2).mean())), 1.0)
    mean = belief.mean.copy()
    mean[:, -slots.shape[1] :] += slots * (slope * (1 - gap))[:, None]
    return belief._replace(mean=mean, variance=residual)
