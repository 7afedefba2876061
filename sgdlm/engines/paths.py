"""A forecast task as the flat arrays that kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sgdlm.engines.base import ForecastTask, block_count
from sgdlm.engines.streams import COMMON, Variates
from sgdlm.model.arrays import Floats, Singles
from sgdlm.model.dlm import apply, root
from sgdlm.model.importance import BLOCK
from sgdlm.model.shocks import COMMON_DOF, evolve_volatility


class PathModel(NamedTuple):
    mean: Singles  # (horizon, m, p)
    roots: Singles  # (1 or 2, m, p, p): of the prior's scale, and of W if there is a second step
    transition: Singles  # (m, p, p), or (0, p, p) for the identity
    predictors: Singles  # (m, predictors)
    noise_sd: Singles  # (m,)
    shape: Floats  # (horizon, m): half the degrees of freedom at each step
    tail_shape: Floats  # (m,): the same for each day's own shock; zero for none
    beta: Floats  # (m,)
    lags: int


def singles(values: ArrayLike) -> Singles:
    return np.array(values, dtype=np.float32, order="C")


def path_model(task: ForecastTask) -> PathModel:
    prior, dynamics = task.prior, task.dynamics
    scales = [prior.scale, dynamics.innovation(prior)] if task.horizon > 1 else [prior.scale]
    means, dofs = [prior.mean], [prior.dof]
    while len(means) < task.horizon:
        means.append(means[-1] if dynamics.transition is None else apply(dynamics.transition, means[-1]))
        dofs.append(dynamics.beta * (dofs[-1] + 1))  # Each day of a path is observed before the next.
    return PathModel(
        mean=singles(means),
        roots=singles([root(scale) for scale in scales]),
        transition=singles(prior.scale[:0] if dynamics.transition is None else dynamics.transition),
        predictors=singles(task.predictors),
        noise_sd=singles(np.sqrt(prior.variance)),
        shape=np.array(dofs) / 2,
        tail_shape=task.shocks.dof(prior) / 2 * bool(task.shocks.tail_dof),
        beta=np.array(dynamics.beta),
        lags=task.lags,
    )


def common_factors(task: ForecastTask, draws: range) -> Singles:
    """(horizon, 2, draws in whole blocks): what multiplies all series' errors, and their noise besides.

    It is one number a draw, so every engine takes it from here.
    """
    padded = range(draws.start, draws.start + BLOCK * block_count(draws))
    logs = np.zeros((task.horizon, 2, len(padded)))
    if task.shocks.common:
        variates = Variates(task.stream, padded, 1)
        level, lasting = np.full(len(padded), task.shocks.log_level), np.zeros(len(padded))
        for step in range(task.horizon):
            log_precision = variates.log_gamma(step, COMMON, np.array([COMMON_DOF / 2]))[:, 0]
            logs[step] = -log_precision, level + lasting
            level, change = evolve_volatility(level, log_precision)
            lasting += change
    return singles(np.exp(logs / 2))
