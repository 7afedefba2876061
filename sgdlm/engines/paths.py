"""A forecast task as the flat arrays that kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sgdlm.engines.base import ForecastTask
from sgdlm.model.arrays import Floats, Singles
from sgdlm.model.dlm import root


class PathModel(NamedTuple):
    mean: Singles  # (m, p)
    roots: Singles  # (1 or 2, m, p, p): of the prior's scale, and of W if there is a second step
    transition: Singles  # (m, p, p), or (0, p, p) for the identity
    predictors: Singles  # (m, predictors)
    noise_sd: Singles  # (m,)
    shape: Floats  # (horizon, m): half the degrees of freedom at each step
    beta: Floats  # (m,)
    lags: int


def singles(values: ArrayLike) -> Singles:
    return np.array(values, dtype=np.float32, order="C")


def path_model(task: ForecastTask) -> PathModel:
    prior, dynamics = task.prior, task.dynamics
    scales = [prior.scale, dynamics.innovation(prior)] if task.horizon > 1 else [prior.scale]
    return PathModel(
        mean=singles(prior.mean),
        roots=singles([root(scale) for scale in scales]),
        transition=singles(prior.scale[:0] if dynamics.transition is None else dynamics.transition),
        predictors=singles(task.predictors),
        noise_sd=singles(np.sqrt(prior.variance)),
        shape=prior.dof / 2 * dynamics.beta ** np.arange(task.horizon)[:, None],
        beta=np.array(dynamics.beta),
        lags=task.lags,
    )
