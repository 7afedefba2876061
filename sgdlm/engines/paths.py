"""A forecast task as the flat arrays that kernels read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sgdlm.engines.base import ForecastTask, whole_blocks
from sgdlm.model.arrays import Flags, Floats, Singles
from sgdlm.model.factors import FactorForecast, surprise_of
from sgdlm.model.shocks import Shocks, day_weight, mean_log_shock
from sgdlm.model.skew import BEND, CENTRE
from sgdlm.model.stacks import apply, root_into

FIRST_FACTOR = 2
_NO_FACTORS = [np.empty((0,) * rank, np.float32) for rank in (2, 1, 1, 1, 2, 2, 2, 1, 1)]


class CommonModel(NamedTuple):
    """What all series of a path share: the common shock of `model/shocks.py`, and K factors.

    `common_draws` in `engines/dense.py` defines the draws, whose variates are those of series 0. Each
    factor's variances h and h̄ are in units of its first day's h.
    """

    day_weights: Singles  # (horizon,): the share of a whole day's change that each step makes
    shapes: Floats  # (2,): half the degrees of freedom of the common shock and the factors'; zero for none
    volatility: Singles  # (6,): the first log level, E log g, gain, persistence, lasting gain, largest level
    factor_root: Singles  # (K, K): the lower Cholesky factor of their correlation
    factor_sd: Singles  # (K,): the root of the first day's h
    long_run: Singles  # (K,): the first day's h̄
    intercepts: Singles  # (K,): the part of the mean that does not come from lags
    lag_coefficients: Singles  # (K, lags)
    first_lags: Singles  # (K, lags): the latest first
    variance_laws: Singles  # (K, 3): a, γ and 1 − ρ of `model/factors.py`
    surprise_law: Singles  # (4,): c and d of the surprise c·e²/(1 + d·e²), then κ and δ; or (0,) if K is zero
    market_skew: Singles  # (3,): κ, s² and c of `model/skew.py`; or likewise empty


class PathModel(NamedTuple):
    mean: Singles  # (horizon, m, p)
    roots: Singles  # (1 or 2, m, p, p): of the prior's scale, and of W if there is a second step
    transition: Singles  # (m, p, p), or (0, p, p) for the identity
    predictors: Singles  # (m, predictors)
    noise_sd: Singles  # (horizon, m)
    shape: Floats  # (horizon, m): half the degrees of freedom at each step
    tail_shape: Floats  # (m,): the same for each day's own shock; zero for none
    beta: Floats  # (m,)
    own_level: Singles  # (m,), or (0,) where the precision takes beta shocks instead
    own_law: Singles  # its gain and persistence
    lag_steps: NDArray[np.int32]  # (horizon, m, lags): the step that each lag is; −k for predictor k
    loadings: Singles  # (m, L); L is zero without factors
    factor_rows: NDArray[np.int32]  # (m, L): the row of `common_draws` with each loading's factor
    taper: Singles  # (m,), or (0,) without factors
    drag: Singles  # (m,)
    is_open: Singles  # (horizon, m), zero or one
    lags: int
    common: CommonModel


class PathStarts(NamedTuple):
    """How each of a range of draws in whole blocks begins. Only a scenario gives more than numbers."""

    numbers: NDArray[np.uint32]  # (2, n) in the stream: on the first day, and on the later ones
    given: Singles  # (3, m, n) `FirstDay.of_series`; or (0, m, n) without a scenario
    axes: Singles  # (m, p), or likewise empty
    given_common: Singles  # (2 + K, n) `FirstDay.of_common`, or likewise empty


def singles(values: ArrayLike) -> Singles:
    return np.array(values, dtype=np.float32, order="C")


def path_model(task: ForecastTask) -> PathModel:
    prior, dynamics, is_open = task.prior, task.dynamics, task.is_open
    scales = [prior.scale, dynamics.innovation(prior)] if task.horizon > 1 else [prior.scale]
    roots = np.empty((len(scales), *prior.scale.shape), np.float32)
    for rounded, scale in zip(roots, scales, strict=True):
        root_into(rounded, scale)
    dofs = [prior.dof]
    while len(dofs) < task.horizon:
        dofs.append(dynamics.beta * (dofs[-1] + 1))  # Each day of a path is observed before the next.
    own, factors = task.shocks.own, task.shocks.factors
    loadings, columns = factors.loadings if factors else np.empty((2, len(prior.mean), 0))
    return PathModel(
        mean=_means(prior.mean, dynamics.transition, task.horizon),
        roots=roots,
        transition=singles(prior.scale[:0] if dynamics.transition is None else dynamics.transition),
        predictors=singles(task.predictors),
        noise_sd=singles(np.sqrt(task.noise_variance)),
        shape=np.array(dofs) / 2,
        tail_shape=task.shocks.dof(prior) / 2 * bool(task.shocks.tail_dof),
        beta=np.array(dynamics.beta),
        own_level=singles(own.level if own else []),
        own_law=singles([own.gain, own.persistence] if own else []),
        lag_steps=_lag_steps(is_open, task.lags),
        loadings=singles(loadings),
        factor_rows=np.array(FIRST_FACTOR + np.maximum(columns, 0), dtype=np.int32, order="C"),
        taper=singles(factors.taper if factors else []),
        drag=singles(task.shocks.drag(prior)),
        is_open=singles(is_open),
        lags=task.lags,
        common=_common_model(task.shocks, is_open, task.lags),
    )


def _means(mean: Floats, transition: Floats | None, horizon: int) -> Singles:
    if transition is None:
        return np.repeat(singles(mean)[None], horizon, axis=0)
    means = [mean]
    while len(means) < horizon:
        means.append(apply(transition, means[-1]))
    return singles(means)


def _common_model(shocks: Shocks, is_open: Flags, lags: int) -> CommonModel:
    law, factors = shocks.law, shocks.factors
    dofs = law.dof * shocks.common, factors.constants.factor_dof if factors else 0
    volatility = law.gain, law.persistence, law.lasting_gain, law.largest_level
    return CommonModel(
        singles([day_weight(np.count_nonzero(day) / len(day)) for day in is_open]),
        np.array(dofs, dtype=float) / 2,
        singles([shocks.log_level, mean_log_shock(law.dof), *volatility]),
        *(_factor_arrays(factors, lags) if factors else _NO_FACTORS),
    )


def _factor_arrays(factors: FactorForecast, lags: int) -> Iterator[Singles]:
    """Make the fields of `CommonModel` from `factor_root` on."""
    constants, own = factors.constants, np.s_[:, 1 : 1 + lags]
    terms = factors.coefficients * factors.predictors
    terms[own] = 0
    laws = np.empty((len(terms), 3))
    laws[0] = constants.market_gain, constants.leverage, 1 - constants.market_persistence
    laws[1:] = constants.factor_gain, 0, 1 - constants.factor_persistence
    damping = 1 / constants.largest_surprise
    size = surprise_of(np.ones(()), constants) * (1 + damping)
    arrays = (
        np.linalg.cholesky(factors.correlation),
        np.sqrt(factors.variance),
        factors.long_run / factors.variance,
        terms.sum(axis=1),
        factors.coefficients[own],
        factors.predictors[own],
        laws,
        np.array([size, damping, constants.storm_ratio, constants.long_run_gain]),
        np.array([factors.lean, (BEND * factors.skew.sd) ** 2, CENTRE * factors.skew.sd]),
    )
    return map(singles, arrays)


def _lag_steps(is_open: Flags, lags: int) -> NDArray[np.int32]:
    """Make `PathModel.lag_steps`. A series' lags stand still while it is closed."""
    horizon, series = is_open.shape
    steps = np.empty((horizon, series, lags), np.int32)
    steps[0] = -np.arange(1, lags + 1)
    for step in range(horizon - 1 if lags else 0):
        before, after = steps[step], steps[step + 1]
        after[:, 0], after[:, 1:] = step, before[:, :-1]
        np.copyto(after, before, where=~is_open[step, :, None])
    return steps


def path_starts(task: ForecastTask, draws: range) -> PathStarts:
    padded = whole_blocks(draws)
    first, numbers = task.given(padded) if task.given else None, np.arange(padded.start, padded.stop)
    return PathStarts(
        np.array([first.numbers if first else numbers, numbers], np.uint32),
        first.of_series if first else np.empty((0, len(task.predictors), len(padded)), np.float32),
        singles(first.axes if first else task.prior.mean[:0]),
        first.of_common if first else np.empty((0, len(padded)), np.float32),
    )
