"""A forecast task as the flat arrays that kernels read."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sgdlm.engines.base import ForecastTask, whole_blocks
from sgdlm.engines.first_day import FirstDay, GivenVariates
from sgdlm.engines.streams import COMMON, FACTOR_NORMAL, FACTOR_SHOCK, Variates
from sgdlm.model.arrays import Floats, Singles
from sgdlm.model.dlm import apply, root
from sgdlm.model.factors import FactorForecast, evolve_variances, surprise_of
from sgdlm.model.thin_days import day_weight, partly

FIRST_FACTOR = 2


class PathModel(NamedTuple):
    mean: Singles  # (horizon, m, p)
    roots: Singles  # (1 or 2, m, p, p): of the prior's scale, and of W if there is a second step
    transition: Singles  # (m, p, p), or (0, p, p) for the identity
    predictors: Singles  # (m, predictors)
    noise_sd: Singles  # (m,)
    shape: Floats  # (horizon, m): half the degrees of freedom at each step
    tail_shape: Floats  # (m,): the same for each day's own shock; zero for none
    beta: Floats  # (m,)
    own_level: Singles  # (m,), or (0,) where the precision takes beta shocks instead
    own_law: Singles  # its gain and persistence
    lag_steps: NDArray[np.int32]  # (horizon, m, lags): the step that each lag is; −k for predictor k
    loadings: Singles  # (m, L); L is zero without factors
    factor_rows: NDArray[np.int32]  # (m, L): where `common_draws` has each loading's factor
    taper: Singles  # (m,), or (0,) without factors
    drag: Singles  # (m,)
    is_open: Singles  # (horizon, m), zero or one
    lags: int


class PathDraws(NamedTuple):
    """What the host draws, for a range of draws in whole blocks."""

    numbers: NDArray[np.uint32]  # (2, n) in the stream: on the first day, and on the later ones
    given: Singles  # (3, m, n) `FirstDay.of_series`; or (0, m, n) without a scenario
    axes: Singles  # (m, p), or likewise empty
    common: Singles  # `common_draws`


def singles(values: ArrayLike) -> Singles:
    return np.array(values, dtype=np.float32, order="C")


def path_model(task: ForecastTask) -> PathModel:
    prior, dynamics = task.prior, task.dynamics
    scales = [prior.scale, dynamics.innovation(prior)] if task.horizon > 1 else [prior.scale]
    means, dofs = [prior.mean], [prior.dof]
    while len(means) < task.horizon:
        means.append(means[-1] if dynamics.transition is None else apply(dynamics.transition, means[-1]))
        dofs.append(dynamics.beta * (dofs[-1] + 1))  # Each day of a path is observed before the next.
    own, factors = task.shocks.own, task.shocks.factors
    loadings, columns = factors.loadings if factors else np.empty((2, len(prior.mean), 0))
    return PathModel(
        mean=singles(means),
        roots=singles([root(scale) for scale in scales]),
        transition=singles(prior.scale[:0] if dynamics.transition is None else dynamics.transition),
        predictors=singles(task.predictors),
        noise_sd=singles(np.sqrt(prior.variance)),
        shape=np.array(dofs) / 2,
        tail_shape=task.shocks.dof(prior) / 2 * bool(task.shocks.tail_dof),
        beta=np.array(dynamics.beta),
        own_level=singles(own.level if own else []),
        own_law=singles([own.gain, own.persistence] if own else []),
        lag_steps=_lag_steps(task),
        loadings=singles(loadings),
        factor_rows=np.array(FIRST_FACTOR + np.maximum(columns, 0), dtype=np.int32, order="C"),
        taper=singles(factors.taper if factors else []),
        drag=singles(task.shocks.drag(prior)),
        is_open=singles(task.is_open),
        lags=task.lags,
    )


def _lag_steps(task: ForecastTask) -> NDArray[np.int32]:
    """A series' lags stand still while it is closed."""
    steps = np.empty((task.horizon, len(task.predictors), task.lags), np.int32)
    steps[0] = -np.arange(1, task.lags + 1)
    for step, is_open in enumerate(task.is_open[:-1]):
        shifted = np.insert(steps[step], 0, step, axis=1)[:, : task.lags]
        steps[step + 1] = np.where(is_open[:, None], shifted, steps[step])
    return steps


def path_draws(task: ForecastTask, draws: range) -> PathDraws:
    padded = whole_blocks(draws)
    first, numbers = task.given(padded) if task.given else None, np.arange(padded.start, padded.stop)
    return PathDraws(
        np.array([first.numbers if first else numbers, numbers], np.uint32),
        first.of_series if first else np.empty((0, len(task.predictors), len(padded)), np.float32),
        singles(first.axes if first else task.prior.mean[:0]),
        common_draws(task, padded, first),
    )


def pilot_draws(model: PathModel, count: int) -> PathDraws:
    """The first draws of one day, without a scenario or any common shock. They cost nothing to make."""
    series, states = model.mean.shape[1:]
    common = np.zeros((1, int(model.factor_rows.max(initial=FIRST_FACTOR)) + 1, count), np.float32)
    common[:, :FIRST_FACTOR] = 1
    numbers = np.tile(np.arange(count, dtype=np.uint32), (2, 1))
    return PathDraws(
        numbers, np.empty((0, series, count), np.float32), np.empty((0, states), np.float32), common
    )


def common_draws(task: ForecastTask, draws: range, first: FirstDay | None) -> Singles:
    """(horizon, 2 + K, draws): what multiplies all series' errors, what multiplies their noise besides, and
    the factors. These are few numbers a draw, so every engine takes them from here."""
    shocks = task.shocks
    variates = GivenVariates(task.stream, draws, 1, first) if first else Variates(task.stream, draws, 1)
    weights = [day_weight(share) for share in task.is_open.mean(axis=1)]
    logs = np.zeros((task.horizon, FIRST_FACTOR, len(draws)))
    if shocks.common:
        level, lasting = np.full(len(draws), shocks.log_level), np.zeros(len(draws))
        for step, weight in enumerate(weights):
            log_precision = variates.log_gamma(step, COMMON, np.array([shocks.law.dof / 2]))[:, 0]
            logs[step] = -log_precision, level + lasting
            after, change = shocks.law.after(level, log_precision)
            level, lasting = partly(level, after, weight), lasting + weight * change
    if shocks.factors is None:
        return singles(np.exp(logs / 2))
    factors = [singles(day.T) for day in _factor_paths(shocks.factors, variates, weights, task.lags)]
    return np.concatenate([singles(np.exp(logs / 2)), factors], axis=1)


def _factor_paths(
    factors: FactorForecast, variates: Variates, weights: list[float], lags: int
) -> Iterator[Floats]:
    """Each day's (draws, K). Sums are taken term by term, since BLAS would round by the number of draws."""
    constants, root_columns = factors.constants, np.linalg.cholesky(factors.correlation).T
    variance, long_run, predictors = factors.variance, factors.long_run, list(factors.predictors.T)
    for step, weight in enumerate(weights):
        normals = variates.normals(step, len(root_columns), FACTOR_NORMAL)[:, 0]
        log_precision = variates.log_gamma(step, FACTOR_SHOCK, np.array([constants.factor_dof / 2]))
        errors = sum(map(np.multiply, normals.T[..., None], root_columns)) * np.exp(-log_precision / 2)
        values = sum(map(np.multiply, factors.coefficients.T, predictors)) + errors * np.sqrt(variance)
        yield values
        if step + 1 == len(weights):
            return
        lagged = predictors[1 : 1 + lags]
        predictors[1 : 1 + lags] = map(partly, lagged, [values, *lagged], repeat(weight))
        surprise = surprise_of(errors, constants)
        evolved = evolve_variances(variance, long_run, surprise, surprise * (errors < 0), constants)
        variance, long_run = map(partly, (variance, long_run), evolved, repeat(weight))
