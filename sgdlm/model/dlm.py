"""The univariate dynamic linear models: steps A, C and F of the paper, with its Appendix A.

Each series has y = F′θ + ν with ν ~ N(0, 1/λ), and a normal/gamma belief about (θ, λ):

    θ | λ ~ N(mean, scale / (variance · λ)),    λ ~ Gamma(dof/2, dof · variance/2).

The paper writes (a, R, r, c) for a prior and (m, C, n, s) for a posterior. A state whose row of
`scale` is zero is fixed, which is how series come to have fewer predictors or parents than others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from sgdlm.compiling import compiled
from sgdlm.model.arrays import Flags, Floats, Integers, plain, where_rows
from sgdlm.model.stacks import apply, outer, sandwich, series_first, series_last


class NormalGamma(NamedTuple):
    mean: Floats  # (m, p)
    scale: Floats  # (m, p, p), best in the order of `stacks`
    dof: Floats  # (m,)
    variance: Floats  # (m,)

    @property
    def diagonal(self) -> Floats:
        """(m, p) each state's own squared scale; zero for a fixed one."""
        return self.scale.diagonal(0, 1, 2).copy()

    def take(self, series: Integers | Flags) -> "NormalGamma":
        return NormalGamma(*(part[series] for part in self))

    def where(self, keep: Flags, other: "NormalGamma") -> "NormalGamma":
        """This belief for the series in `keep`, and `other` for the rest."""
        if keep.all():
            return self
        return NormalGamma(*(where_rows(keep, *pair) for pair in zip(self, other, strict=True)))


class Observation(NamedTuple):
    value: Floats  # (m,) y
    regressors: Floats  # (m, p) F
    noise: Floats  # (m,) multiplies the variance of ν; infinite where there is nothing to learn


@dataclass(frozen=True, eq=False)
class Dynamics:
    """How beliefs age by one day."""

    predictors: int  # states before the parents' coefficients
    delta_phi: Floats  # (m,) discount of the predictors' block
    delta_gamma: Floats  # (m,) discount of the parents' block
    beta: Floats  # (m,) discount of the precision
    transition: Floats | None = None  # (m, p, p) G; None for the identity

    def discounted(self, scale: Floats) -> Floats:
        """Divide each block of `scale` (m, p, p) by its discount, and leave the entries between them."""
        return self._by_block(scale, 1 / self.delta_phi, 1.0, 1 / self.delta_gamma)

    def innovation(self, prior: NormalGamma) -> Floats:
        """W: the part of a prior's scale that discounting added. It is held constant further ahead."""
        return self._by_block(prior.scale, 1 - self.delta_phi, 0.0, 1 - self.delta_gamma)

    def _by_block(self, scale: Floats, of_predictors: Floats, between: float, of_parents: Floats) -> Floats:
        factors = np.empty((3, len(scale)))
        factors[0], factors[1], factors[2] = of_predictors, between, of_parents
        return series_first(_multiply_blocks(series_last(scale), self.predictors, factors))


@compiled
def _multiply_blocks(scale: Floats, predictors: int, factors: Floats) -> Floats:
    result = np.empty(scale.shape)
    for a in range(len(scale)):
        for b in range(len(scale)):
            factor = factors[(a >= predictors) + (b >= predictors)]
            for j in range(scale.shape[2]):
                result[a, b, j] = scale[a, b, j] * factor[j]
    return result


def by_state(by_slot: np.ndarray, states: int, fill: float = 0) -> np.ndarray:
    """From (m, slots, ...) to (m, p, ...), with `fill` for the predictors' states, which come first."""
    values = np.full((len(by_slot), states, *by_slot.shape[2:]), fill, by_slot.dtype)
    values[:, states - by_slot.shape[1] :] = by_slot
    return values


def scale_with_noise(scale: Floats, change: Floats, lags: int, slots: int = 0) -> Floats:
    """Rescale R as the noise variances `change`.

    Own lags grow too, so their coefficients stay as sure. So do those of the last `slots` parents.
    """
    growth = np.ones((len(scale), scale.shape[1]))
    growth[:, 1 : 1 + lags] = growth[:, scale.shape[1] - slots :] = 1 / np.sqrt(change)[:, None]
    return scale * change[:, None, None] * outer(growth)


def predict(prior: NormalGamma, observation: Observation) -> tuple[Floats, Floats, Floats]:
    """Each series' error e and its scale q, given its parents; and RF, the state's covariance with it."""
    gain = apply(prior.scale, observation.regressors)
    error = observation.value - np.vecdot(observation.regressors, prior.mean)
    return error, observation.noise * prior.variance + np.vecdot(observation.regressors, gain), gain


def update(prior: NormalGamma, observation: Observation) -> NormalGamma:
    """Step C: the naive posterior, which ignores the determinant."""
    value, regressors, noise = observation
    return observe(prior, value[None], regressors.T[None], noise, prior.dof + np.isfinite(noise))


def observe(
    prior: NormalGamma, values: Floats, regressors: Floats, noise: Floats, dof: Floats
) -> NormalGamma:
    """Update each series with n `values` (n, m) on their `regressors` (n, p, m), and give it `dof`."""
    mean, scale, variance = _observe(
        *map(series_last, (*prior, noise, dof)), plain(values), plain(regressors)
    )
    return NormalGamma(series_first(mean), series_first(scale), dof, variance)


@compiled
def _observe(
    mean: Floats,
    prior_scale: Floats,
    prior_dof: Floats,
    variance: Floats,
    noise: Floats,
    dof: Floats,
    values: Floats,
    regressors: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Take a ← a + RFe/q and R ← R − RFF′R/q for each value, then multiply R and c by (r + Σe²/q)/n.

    The series are the last axis. Only the lower triangle of R is kept up until the end.
    """
    count, states, series = regressors.shape
    assert (mean.shape, len(noise), values.shape) == ((states, series), series, (count, series))
    mean, surprise, scale = mean.copy(), prior_dof.copy(), np.empty(prior_scale.shape)
    for a in range(states):
        for b in range(a + 1):
            for j in range(series):
                scale[a, b, j] = prior_scale[a, b, j]
    for n in range(count):
        error, spread, gain = values[n].copy(), np.zeros(series), np.zeros((states, series))
        for a in range(states):
            for b in range(states):
                entry = scale[max(a, b), min(a, b)]
                for j in range(series):
                    gain[a, j] += entry[j] * regressors[n, b, j]
            for j in range(series):
                error[j] -= regressors[n, a, j] * mean[a, j]
                spread[j] += regressors[n, a, j] * gain[a, j]
        for j in range(series):
            spread[j] = 1 / (noise[j] * variance[j] + spread[j])
            surprise[j] += error[j] ** 2 * spread[j]
        for a in range(states):
            for j in range(series):
                mean[a, j] += gain[a, j] * error[j] * spread[j]
            for b in range(a + 1):
                for j in range(series):
                    scale[a, b, j] -= gain[a, j] * gain[b, j] * spread[j]
    for j in range(series):
        surprise[j] /= dof[j]
    for a in range(states):
        for b in range(a + 1):
            for j in range(series):
                scale[a, b, j] *= surprise[j]
        for b in range(a):
            for j in range(series):
                scale[b, a, j] = scale[a, b, j]
    for j in range(series):
        surprise[j] *= variance[j]
    return mean, scale, surprise


def evolve(posterior: NormalGamma, dynamics: Dynamics) -> NormalGamma:
    """Step F: tomorrow's prior."""
    mean, scale = posterior.mean, posterior.scale
    if dynamics.transition is not None:
        mean, scale = apply(dynamics.transition, mean), sandwich(dynamics.transition, scale)
    return NormalGamma(mean, dynamics.discounted(scale), dynamics.beta * posterior.dof, posterior.variance)


def student_log_density(error: Floats, spread: Floats, dof: Floats) -> Floats:
    """Return the log density of Student's t with squared scale `spread`."""
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(np.pi * dof * spread) / 2
    return constant - (dof + 1) / 2 * np.log1p(error**2 / (dof * spread))
