"""Step E: the product of normal/gammas nearest, in Kullback–Leibler divergence, to an importance sample."""

import numpy as np
from scipy.special import digamma, zeta

from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import NormalGamma, apply, outer, root, sandwich
from sgdlm.model.importance import ImportanceSums

_NEWTON_STEPS = 50


def fit_normal_gamma(naive: NormalGamma, sums: ImportanceSums) -> NormalGamma:
    """The paper's (m, C, n, s). Its d equals p identically, and so drops out."""
    second, log_precision = sums.means(naive.dof, naive.mean.shape[1])
    precision = second[:, 0, 0]
    if not (precision > 0).all():
        raise NumericalError("the importance sample is too small to estimate a precision")
    shift = second[:, 1:, 0] / precision[:, None]
    spread = second[:, 1:, 1:] / precision[:, None, None] - outer(shift)
    root(spread)  # Raises unless the sample spans every direction.
    factor = root(naive.scale)
    return NormalGamma(
        mean=naive.mean + apply(factor, shift),
        scale=sandwich(factor, spread),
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
    inverse = 2 * gap
    for _ in range(_NEWTON_STEPS):
        shape = 1 / inverse
        residual = np.log(shape) - digamma(shape) - gap
        if (np.abs(residual) <= 2e-14 + 1e-13 * gap).all():
            return 2 * shape
        slope = shape * (shape * zeta(2, shape) - 1)
        inverse = np.clip(inverse - residual / slope, gap, 2 * gap)
    raise NumericalError(f"the degrees of freedom did not converge in {_NEWTON_STEPS} Newton steps")
