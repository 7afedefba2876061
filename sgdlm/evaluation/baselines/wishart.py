"""The local-level DLM with a discounted Wishart covariance (West and Harrison 1997, section 16.4)."""

from typing import NamedTuple

import numpy as np

from sgdlm.evaluation.baselines.student import Student, block
from sgdlm.model.arrays import Flags, Floats

PAPER_DISCOUNTS = {"delta": 0.98, "beta": 0.9975}
PAPER_VARIANCE = 0.1
_FIRST_LEVEL_SCALE, _FIRST_DOF = 0.001, 5.0


class Wishart(NamedTuple):
    """The posterior of the members."""

    level: Floats  # m, (m,)
    level_scale: float  # C
    covariance: Floats  # S, (m, m)
    dof: float  # n
    delta: float
    beta: float

    @staticmethod
    def first(variance: Floats, delta: float, beta: float) -> "Wishart":
        return Wishart(
            np.zeros(len(variance)), _FIRST_LEVEL_SCALE, np.diag(variance), _FIRST_DOF, delta, beta
        )

    def predictive(self) -> Student:
        prior_scale = self.level_scale / self.delta
        growth = (prior_scale - self.level_scale) / (1 + prior_scale)
        return Student(self.level, (1 + prior_scale) * self.covariance, self.beta * self.dof, growth)

    def after(self, returns: Floats, forecast: Student) -> "Wishart":
        """Learn from the members' returns, given `predictive()`. A NaN adds its expected squares."""
        known = ~np.isnan(returns)
        if not known.any():
            return self
        prior_scale = self.level_scale / self.delta
        error, unexplained = returns - self.level, np.zeros((0, 0))
        if not known.all():
            across = forecast.scale[known][:, ~known]
            slopes = forecast.solve(across, known).T
            error[~known] = slopes @ error[known]
            unexplained = block(forecast.scale, ~known) - slopes @ across
        squares = np.outer(error, error)
        squares[np.ix_(~known, ~known)] += (unexplained + unexplained.T) / 2
        dof, gain = forecast.dof + 1, prior_scale / (1 + prior_scale)
        squares *= (1 - gain) / dof
        squares += forecast.dof / dof * self.covariance
        return self._replace(level=self.level + gain * error, level_scale=gain, covariance=squares, dof=dof)

    def with_members(self, before: Flags, after: Flags, variance: Floats) -> "Wishart":
        """Change the members; all arguments are (n,). A newcomer starts uncorrelated, at its `variance`."""
        if np.array_equal(before, after):
            return self
        stayed, staying = before[after], after[before]
        level, covariance = np.zeros(len(stayed)), np.diag(variance[after])
        level[stayed] = self.level[staying]
        covariance[np.ix_(stayed, stayed)] = block(self.covariance, staying)
        return self._replace(level=level, covariance=covariance)
