"""Heavy tails, and a volatility that all series share.

On each day a series' errors, in ν and in θ alike, are scaled by two gamma shocks of mean one: its own, which
makes them Student-t with few degrees of freedom, and one common to all series. Neither changes the naive
posterior's mean, so the predictive density keeps its closed form but for one integral over the common shock.

A large common shock raises the next days' variances: most of that fades within weeks, and a little stays.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, logsumexp

from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import NormalGamma, student_log_density

COMMON_DOF = 20.0
# Of the log of a day's common shock: the part that passes into the level, which keeps a share of
# itself each day, and the part that passes into every series' variance for good.
_FADING_GAIN, _PERSISTENCE, _LASTING_GAIN = 0.3, 0.8, 0.05

_NODES = np.linspace(-10, 10, 61)  # in standard deviations of log g


class ShockPosterior(NamedTuple):
    log_density: float  # of the errors, without the determinant
    precision: float  # the common shock's posterior mean: below one on a wild day


class Shocks(NamedTuple):
    tail_dof: float = 0.0  # 0 for the paper's tails
    common: bool = False
    log_level: float = 0.0  # of the multiplier on all noise variances, for the next day

    def dof(self, prior: NormalGamma) -> Floats:
        return np.minimum(prior.dof, self.tail_dof) if self.tail_dof else prior.dof

    def one_step(self, prior: NormalGamma) -> NormalGamma:
        """The belief that forecasts the next day, given a common shock of one."""
        return prior._replace(dof=self.dof(prior), variance=prior.variance * np.exp(self.log_level))

    def infer(self, error: Floats, spread: Floats, dof: Floats) -> ShockPosterior:
        """Integrate the common shock g out of ∏ t(e; dof, q/g), for errors e with squared scales q."""
        if not self.common or not len(error):
            return ShockPosterior(float(student_log_density(error, spread, dof).sum()), 1.0)
        squares, half = error**2 / spread, COMMON_DOF / 2
        grid = _grid(squares, dof)
        log_prior = half * (np.log(half) + grid - np.exp(grid)) - gammaln(half)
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
        own = (
            (self.tail_dof + precision * squares) / (self.tail_dof + 1)
            if self.tail_dof
            else np.ones_like(squares)
        )
        return own * np.exp(self.log_level) / precision


def evolve_volatility(log_level: Floats | float, log_precision: Floats | float) -> tuple[Floats, Floats]:
    """After a common shock: the next day's log level, and the lasting change in log variances."""
    surprise = digamma(COMMON_DOF / 2) - np.log(COMMON_DOF / 2) - np.asarray(log_precision)
    return _PERSISTENCE * log_level + _FADING_GAIN * surprise, _LASTING_GAIN * surprise


def _grid(squares: Floats, dof: Floats) -> Floats:
    """Even steps of log g across its posterior, which is log-concave."""
    shape, mode = COMMON_DOF + len(squares), 1.0
    for _ in range(200):
        before, mode = mode, shape / (COMMON_DOF + ((dof + 1) * squares / (dof + mode * squares)).sum())
        if abs(mode / before - 1) < 1e-3:
            break
    share = mode * squares / (dof + mode * squares)
    curvature = (COMMON_DOF * mode + ((dof + 1) * share * (1 - share)).sum()) / 2
    return np.log(mode) + _NODES / np.sqrt(curvature)
