"""Heavy tails, and a volatility that all series share.

On each day a series' errors, in ν and in θ alike, are scaled by two gamma shocks of mean one: its own, which
makes them Student-t with few degrees of freedom, and one common to all series. Neither changes the naive
posterior's mean, so the predictive density keeps its closed form but for one integral over the common shock.

A large shock raises the next days' variances, by recursions that the filter and the forecast paths share.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, logsumexp

from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import NormalGamma, student_log_density
from sgdlm.model.factors import FactorForecast
from sgdlm.model.jumps import Doubts

_NODES = np.linspace(-10, 10, 61)  # in standard deviations of log g
_FULL_DAY_SHARE = 0.5


def day_weight(trading_share: float) -> float:
    """Say how much of a day it is for factors and common volatility, if only that share of series trade.

    It is squared, since a few series mostly move with their own market, or catch up with the others.
    """
    return min(float(trading_share) / _FULL_DAY_SHARE, 1.0) ** 2


def partly(before: Any, after: Any, weight: float) -> Any:
    """Make a day's part of the change that a whole day would make."""
    return after if weight == 1 else before + weight * (after - before)


def mean_log_shock(dof: float) -> float:
    """Return E log g, for g ~ Gamma(dof/2, dof/2)."""
    return digamma(dof / 2) - np.log(dof / 2)


class CommonLaw(NamedTuple):
    """The common shock, and the shares of its log that pass into later days' variances.

    The defaults are those of stores without factors, and must never change.
    """

    dof: float = 20.0
    gain: float = 0.3  # into a level,
    persistence: float = 0.8  # which keeps this share of itself each day
    lasting_gain: float = 0.05  # into every series' variance for good
    largest_level: float = math.inf  # A level beyond this log is a new regime, and the excess lasts too.

    def after(self, log_level: Floats | float, log_precision: Floats | float) -> tuple[Floats, Floats]:
        """The next day's log level, and the lasting change in log variances."""
        surprise, excess = self._surprise(log_precision), self.excess(log_level, log_precision)
        return (
            self.persistence * log_level + self.gain * surprise - excess,
            self.lasting_gain * surprise + excess,
        )

    def excess(self, log_level: Floats | float, log_precision: Floats | float) -> Floats:
        """How far the next day's log level would go beyond the largest."""
        level = self.persistence * log_level + self.gain * self._surprise(log_precision)
        return np.maximum(level - self.largest_level, 0)

    def _surprise(self, log_precision: Floats | float) -> Floats:
        return mean_log_shock(self.dof) - np.asarray(log_precision)


class OwnVolatility(NamedTuple):
    """A multiplier r on each series' noise variance, which follows its surprise x and reverts to one."""

    level: Floats  # (m,) for the next day
    gain: float
    persistence: float

    def after(self, level: Floats, surprise: Floats) -> Floats:
        return 1 + self.persistence * (level - 1) + self.gain * level * (surprise - 1)


def own_surprise(squares: Floats, dof: Floats | float) -> Floats:
    """Bound squared Student-t errors by dof + 1, with a mean of one. The update learns by this too."""
    return (dof + 1) * squares / (dof + squares)


class ShockPosterior(NamedTuple):
    log_density: float  # of the errors, without the determinant
    precision: float  # the common shock's posterior mean: below one on a wild day


class Shocks(NamedTuple):
    tail_dof: float = 0.0  # 0 for the paper's tails
    common: bool = False
    log_level: float = 0.0  # of the multiplier on all noise variances, for the next day
    law: CommonLaw = CommonLaw()
    own: OwnVolatility | None = None
    factors: FactorForecast | None = None
    doubts: Doubts | None = None  # about jumps, which paths take up in their `ReturnMap`
    season: Floats | None = None  # (days ahead, m) a known multiplier on each noise variance
    own_dof: Floats | None = None  # (m,) learnt, in place of `tail_dof`

    @property
    def tails(self) -> Floats | float:
        """The degrees of freedom of the series' own shocks."""
        return self.tail_dof if self.own_dof is None else self.own_dof

    @property
    def first_season(self) -> Floats | float:
        return 1.0 if self.season is None else self.season[0]

    @property
    def level(self) -> Floats:
        """What multiplies the next day's noise variances."""
        return np.exp(self.log_level) * (self.own.level if self.own else 1) * self.first_season

    @property
    def inflation(self) -> Floats | float:
        """A noise's variance over its squared scale."""
        own = self.tails / (self.tails - 2) if self.tail_dof else 1.0
        return own * (self.law.dof / (self.law.dof - 2) if self.common else 1.0)

    def drag(self, prior: NormalGamma) -> Floats:
        """(m,) the d of `model/factors.py`, from the part of the variance that lasts."""
        if self.factors is None:
            return np.zeros_like(prior.variance)
        excess = np.maximum(prior.variance * self.inflation - self.factors.usual, 0)
        constants, taper = self.factors.constants, self.factors.taper
        # Unbounded, it would become the very error from which the variance learns, and feed on itself.
        drag = np.minimum(constants.drag * excess / taper, constants.largest_drag * taper)
        # A wider taper means values too large to be log-returns, whose forecasts must not depend on units.
        return np.where(taper > constants.taper, 0, drag)

    def dof(self, prior: NormalGamma) -> Floats:
        return np.minimum(prior.dof, self.tails) if self.tail_dof else prior.dof

    def one_step(self, prior: NormalGamma) -> NormalGamma:
        """The belief that forecasts the next day, given a common shock of one."""
        return prior._replace(dof=self.dof(prior), variance=prior.variance * self.level)

    def infer(self, error: Floats, spread: Floats, dof: Floats) -> ShockPosterior:
        """Integrate the common shock g out of ∏ t(e; dof, q/g), for errors e with squared scales q."""
        if not self.common or not len(error):
            return ShockPosterior(float(student_log_density(error, spread, dof).sum()), 1.0)
        squares, half = error**2 / spread, self.law.dof / 2
        grid = _grid(squares, dof, self.law.dof)
        log_prior = half * (np.log(half) + grid - np.exp(grid)) - gammaln(half)  # the density of log g
        kernels = np.log1p(np.exp(grid)[:, None] * (squares / dof))
        log_joint = log_prior + len(error) / 2 * grid - (kernels * (dof + 1) / 2).sum(axis=1)
        log_total = logsumexp(log_joint)
        peaks = student_log_density(0 * error, spread, dof).sum()
        return ShockPosterior(
            float(log_total + np.log(grid[1] - grid[0]) + peaks),
            float(np.exp(log_joint + grid - log_total).sum()),
        )

    def noise(self, squares: Floats, precision: float) -> Floats:
        """What the day's shocks are inferred to have multiplied each noise variance by, given e²/q."""
        dof = self.tails
        own = (dof + precision * squares) / (dof + 1) if self.tail_dof else np.ones_like(squares)
        return own * self.level / precision


def _grid(squares: Floats, dof: Floats, common_dof: float) -> Floats:
    """Even steps of log g across its posterior, which is log-concave."""
    shape, mode = common_dof + len(squares), 1.0
    for _ in range(200):
        before, mode = mode, shape / (common_dof + ((dof + 1) * squares / (dof + mode * squares)).sum())
        if abs(mode / before - 1) < 1e-3:
            break
    share = mode * squares / (dof + mode * squares)
    curvature = (common_dof * mode + ((dof + 1) * share * (1 - share)).sum()) / 2
    return np.log(mode) + _NODES / np.sqrt(curvature)
