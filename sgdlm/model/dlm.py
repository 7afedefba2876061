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

from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Flags, Floats, Integers, where_rows


class NormalGamma(NamedTuple):
    mean: Floats  # (m, p)
    scale: Floats  # (m, p, p)
    dof: Floats  # (m,)
    variance: Floats  # (m,)

    @property
    def diagonal(self) -> Floats:
        """(m, p) each state's own squared scale; zero for a fixed one."""
        return np.linalg.diagonal(self.scale)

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

    def discounts(self, states: int) -> Floats:
        """(m, p, p): each block's discount, and one between the blocks."""
        split = self.predictors
        discounts = np.ones((len(self.beta), states, states))
        discounts[:, :split, :split] = self.delta_phi[:, None, None]
        discounts[:, split:, split:] = self.delta_gamma[:, None, None]
        return discounts

    def innovation(self, prior: NormalGamma) -> Floats:
        """W: the part of a prior's scale that discounting added. It is held constant further ahead."""
        return prior.scale * (1 - self.discounts(prior.mean.shape[1]))


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """(m, p, p) times (..., m, p)."""
    return np.einsum("jab,...jb->...ja", matrices, vectors)


def outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]


def sandwich(bread: Floats, filling: Floats) -> Floats:
    """B F B′, exactly symmetric."""
    product = bread @ filling @ bread.mT
    return (product + product.mT) / 2


def by_state(by_slot: np.ndarray, states: int, fill: float = 0) -> np.ndarray:
    """From (m, slots, ...) to (m, p, ...), with `fill` for the predictors' states, which come first."""
    values = np.full((len(by_slot), states, *by_slot.shape[2:]), fill, by_slot.dtype)
    values[:, states - by_slot.shape[1] :] = by_slot
    return values


def root(scale: Floats) -> Floats:
    """Lower Cholesky factors (m, p, p), with zero rows and columns for fixed states."""
    fixed = np.eye(scale.shape[1]) * (np.linalg.diagonal(scale) == 0)[:, None, :]
    try:
        return np.linalg.cholesky(scale + fixed) - fixed
    except np.linalg.LinAlgError:
        raise NumericalError(
            "a series' state variance is no longer positive definite. Look for parents or predictors that "
            "duplicate each other or never move, or use discounts nearer to 1."
        ) from None


def scale_with_noise(scale: Floats, change: Floats, lags: int) -> Floats:
    """Once the noise variances `change`. Own lags grow with them, so their coefficients stay as certain."""
    growth = np.ones((len(scale), scale.shape[1]))
    growth[:, 1 : 1 + lags] = 1 / np.sqrt(change)[:, None]
    return scale * change[:, None, None] * outer(growth)


def predict(prior: NormalGamma, observation: Observation) -> tuple[Floats, Floats, Floats]:
    """Each series' error e and its scale q, given its parents; and RF, the state's covariance with it."""
    gain = apply(prior.scale, observation.regressors)
    error = observation.value - np.vecdot(observation.regressors, prior.mean)
    return error, observation.noise * prior.variance + np.vecdot(observation.regressors, gain), gain


def update(prior: NormalGamma, observation: Observation) -> NormalGamma:
    """Step C: the naive posterior, which ignores the determinant."""
    error, spread, gain = predict(prior, observation)
    dof = prior.dof + np.isfinite(spread)
    surprise = (prior.dof + error**2 / spread) / dof
    return NormalGamma(
        mean=prior.mean + gain * (error / spread)[:, None],
        scale=(prior.scale - outer(gain / np.sqrt(spread)[:, None])) * surprise[:, None, None],
        dof=dof,
        variance=prior.variance * surprise,
    )


def evolve(posterior: NormalGamma, dynamics: Dynamics) -> NormalGamma:
    """Step F: tomorrow's prior."""
    mean, scale = posterior.mean, posterior.scale
    if dynamics.transition is not None:
        mean, scale = apply(dynamics.transition, mean), sandwich(dynamics.transition, scale)
    discounted = scale / dynamics.discounts(mean.shape[1])
    return NormalGamma(mean, discounted, dynamics.beta * posterior.dof, posterior.variance)


def student_log_density(error: Floats, spread: Floats, dof: Floats) -> Floats:
    """Of Student's t with squared scale `spread`."""
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(np.pi * dof * spread) / 2
    return constant - (dof + 1) / 2 * np.log1p(error**2 / (dof * spread))


def student_variance(spread: Floats, dof: Floats, floor: float = 1.0) -> Floats:
    """Of Student's t with squared scale `spread`. Holding dof − 2 above `floor` keeps it finite."""
    return spread * dof / np.maximum(dof - 2, floor)
