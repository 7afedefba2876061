"""What all series of a path share, a tile and a step at a time: the common shock and the factors.

These are the draws of `common_draws` in `engines/dense.py`, in float32.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, routine
from sgdlm.engines.cpu.elementary import exp
from sgdlm.engines.cpu.lanes import (
    Array,
    Lanes,
    allocate,
    fma,
    load,
    maximum,
    minimum,
    select,
    splat,
    sqrt,
    store,
)
from sgdlm.engines.cpu.philox import Site, philox
from sgdlm.engines.cpu.variates import box_muller, log_gamma
from sgdlm.engines.paths import FIRST_FACTOR, CommonModel
from sgdlm.engines.streams import COMMON, FACTOR_NORMAL, FACTOR_SHOCK


class CommonWalker(NamedTuple):
    """Where a tile's common paths have got to. All are arrays of vectors."""

    today: Array  # (2 + K,): the step's rows of `common_draws`
    levels: Array  # (2,): the log level, and the lasting change in log variances
    variances: Array  # (K, 2): h and h̄
    lags: Array  # (K, lags)
    normals: Array  # (K,), rounded up to a multiple of four


def make_common_walker(factors: int, lags: int) -> CommonWalker:
    return CommonWalker(*map(allocate, (FIRST_FACTOR + factors, 2, 2 * factors, factors * lags, factors + 3)))


@inlined
def _partly(before: Lanes, after: Lanes, weight: float) -> Lanes:
    """Move `weight` of the way from `before` to `after`. A weight of one gives exactly `after`."""
    return fma(after, weight, before * (1 - weight))


@inlined
def _start(model: CommonModel, walker: CommonWalker) -> None:
    factors, lags = model.first_lags.shape
    store(walker.levels, 0, model.volatility[0])
    store(walker.levels, 1, 0.0)
    for k in range(factors):
        store(walker.variances, 2 * k, 1.0)
        store(walker.variances, 2 * k + 1, model.long_run[k])
        for lag in range(lags):
            store(walker.lags, k * lags + lag, model.first_lags[k, lag])


@inlined
def _step_volatility(model: CommonModel, walker: CommonWalker, log_precision: Lanes, weight: float) -> None:
    """Store today's two multipliers, and then tomorrow's levels as in `CommonLaw.after`."""
    _, mean_log_shock, gain, persistence, lasting_gain, largest_level = model.volatility
    level, lasting = load(walker.levels, 0), load(walker.levels, 1)
    store(walker.today, 0, exp(log_precision * -0.5))
    store(walker.today, 1, exp((level + lasting) * 0.5))
    surprise = mean_log_shock - log_precision
    unbounded = fma(surprise, gain, level * persistence)
    excess = maximum(unbounded - largest_level, 0.0)
    store(walker.levels, 0, _partly(level, unbounded - excess, weight))
    store(walker.levels, 1, fma(fma(surprise, lasting_gain, excess), weight, lasting))


@inlined
def _draw_normals(site: Site, factors: int, normals: Array) -> None:
    for index in range((factors + 3) >> 2):
        a, b, c, d = philox(site, FACTOR_NORMAL + index)
        for k, normal in enumerate(box_muller(a, b) + box_muller(c, d)):
            store(normals, 4 * index + k, normal)


@inlined
def _evolve_variances(model: CommonModel, walker: CommonWalker, k: int, error: Lanes, weight: float) -> None:
    """Evolve as in `model/factors.py`, but by adding changes: float32 would round a persistence near one."""
    size, damping, storm_ratio, long_run_gain = model.surprise_law
    gain, leverage, reversion = model.variance_laws[k]
    variance, long_run = load(walker.variances, 2 * k), load(walker.variances, 2 * k + 1)
    square = error * error
    surprise = square * size / fma(square, damping, 1.0)
    news = fma(surprise - 1.0, gain, (select(error < 0.0, surprise, 0.0) - 0.5) * leverage)
    change = fma(variance, news, (long_run - variance) * reversion)
    store(walker.variances, 2 * k, fma(change, weight, variance))
    change = minimum(variance, long_run * storm_ratio) * surprise - long_run
    store(walker.variances, 2 * k + 1, fma(change, weight * long_run_gain, long_run))


@inlined
def _step_factors(model: CommonModel, walker: CommonWalker, log_precision: Lanes, weight: float) -> None:
    """Store today's factors from the walker's normals, and then tomorrow's lags and variances."""
    factors, lags = model.first_lags.shape
    spread = exp(log_precision * -0.5)
    for k in range(factors):
        error = splat(0.0)
        for column in range(k + 1):
            error = fma(load(walker.normals, column), model.factor_root[k, column], error)
        error *= spread
        lean, bend, centre = model.market_skew
        skewed = fma(sqrt(fma(error, error, bend)) - centre, lean, error) if k == 0 else error
        value = fma(skewed * sqrt(load(walker.variances, 2 * k)), model.factor_sd[k], model.intercepts[k])
        for lag in range(lags):
            value = fma(load(walker.lags, k * lags + lag), model.lag_coefficients[k, lag], value)
        store(walker.today, FIRST_FACTOR + k, value)
        for lag in range(lags):
            older = load(walker.lags, k * lags + lag)
            store(walker.lags, k * lags + lag, _partly(older, value, weight))
            value = older
        _evolve_variances(model, walker, k, error, weight)


@routine
def draw_common(
    model: CommonModel, walker: CommonWalker, site: Site, step: int, given: Array, tile: int
) -> None:
    """Fill `walker.today`. Steps come in order, `site` is series 0's, and only a scenario has `given`."""
    factors, weight, is_given = len(model.factor_sd), model.day_weights[step], step == 0 and len(given) > 0
    if step == 0:
        _start(model, walker)
    if model.shapes[0]:
        log_precision = (
            load(given[0], tile) if is_given else log_gamma(site, np.int64(COMMON), model.shapes[0])
        )
        _step_volatility(model, walker, log_precision, weight)
    else:
        store(walker.today, 0, 1.0)
        store(walker.today, 1, 1.0)
    if not factors:
        return
    if is_given:
        log_precision = load(given[1], tile)
        for k in range(factors):
            store(walker.normals, k, load(given[FIRST_FACTOR + k], tile))
    else:
        log_precision = log_gamma(site, np.int64(FACTOR_SHOCK), model.shapes[1])
        _draw_normals(site, factors, walker.normals)
    _step_factors(model, walker, log_precision, weight)
