"""Step E: the product of normal/gammas nearest, in Kullback–Leibler divergence, to an importance sample."""

import numpy as np

from sgdlm.compiling import compiled
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.importance import ImportanceSums
from sgdlm.model.stacks import gram, product, root

_NEWTON_STEPS = 50
# The Bernoulli numbers B₂ to B₁₄, whose series for the digamma function is exact to rounding from ten on.
_BERNOULLI, _LARGE_SHAPE = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6), 10.0


def fit_normal_gamma(naive: NormalGamma, sums: ImportanceSums) -> NormalGamma:
    """The paper's (m, C, n, s). Its d equals p identically, and so drops out.

    Take the Cholesky factor of E[vv′]/E[g]. Below the first row, its first column is the mean's shift, and
    the rest is a factor of the scale, both in terms of z.
    """
    precision, log_precision, second = sums.means(naive.dof, naive.mean.shape[1])
    if not (precision > 0).all():
        raise NumericalError("the importance sample is too small to estimate a precision")
    whitened = root(second)[:, 1:]  # Raises unless the sample spans every direction.
    factor = product(root(naive.scale), whitened)
    mean = np.add(naive.mean, factor[..., 0], order="C")
    factor[..., 0] = 0  # To leave that column out would take a copy.
    return NormalGamma(
        mean=mean,
        scale=gram(factor),
        dof=solve_dof(np.log(precision) - log_precision),
        variance=naive.variance / precision,
    )


def solve_dof(gap: Floats) -> Floats:
    """The n with log(n/2) − ψ(n/2) = gap, where gap = log E[λ] − E[log λ].

    Newton's method on u = 2/n, in which the equation is nearly linear. The root lies between gap and
    2·gap, because 1/(2x) < log x − ψ(x) < 1/x; steps are kept there.
    """
    if not (np.isfinite(gap) & (gap > 0)).all():
        raise NumericalError("the importance sample shows no spread in a precision, so no dof fits it")
    dof = _by_newton(gap)
    if np.isnan(dof).any():
        raise NumericalError(f"the degrees of freedom did not converge in {_NEWTON_STEPS} Newton steps")
    return dof


@compiled
def _by_newton(gaps: Floats) -> Floats:
    dof = np.full(len(gaps), np.nan)
    for j, gap in enumerate(gaps):
        inverse = 2 * gap
        for _ in range(_NEWTON_STEPS):
            value, slope = _digamma_gap(inverse)
            if abs(value - gap) <= 1e-13 * gap:
                dof[j] = 2 / inverse
                break
            inverse = min(max(inverse - (value - gap) / slope, gap), 2 * gap)
    return dof


@compiled
def _digamma_gap(inverse: float) -> tuple[float, float]:
    """Return log x − ψ(x) at x = 1/inverse, and its derivative by `inverse`."""
    shape = raised = 1 / inverse
    value = fall = 0.0  # the latter is minus the derivative by x
    while raised < _LARGE_SHAPE:  # ψ(x) = ψ(x + 1) − 1/x
        value += 1 / raised - np.log1p(1 / raised)
        fall += 1 / (raised**2 * (raised + 1))
        raised += 1
    u, power = 1 / raised, 1.0
    value, fall = value + u / 2, fall + u**2 / 2
    for k, number in enumerate(_BERNOULLI):
        power *= u**2
        value, fall = value + number / (2 * k + 2) * power, fall + number * power * u
    return value, fall * shape**2
