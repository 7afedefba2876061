"""Forecast paths, a tile at a time: draw the states, then solve (I−Γ) y = μ + ν at each step."""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.common import CommonWalker, draw_common
from sgdlm.engines.cpu.compiling import inlined, kernel, routine
from sgdlm.engines.cpu.elementary import asinh, exp, log
from sgdlm.engines.cpu.elimination import Workspace
from sgdlm.engines.cpu.lanes import (
    WIDTH,
    Array,
    Lanes,
    allocate,
    bits_of,
    fma,
    fms,
    load,
    load_two,
    minimum,
    splat,
    sqrt,
    store,
    store_two,
)
from sgdlm.engines.cpu.philox import Site, of_series
from sgdlm.engines.cpu.sweeps import Iterates, Sweeps, solve
from sgdlm.engines.cpu.variates import (
    GAMMA_SCRATCH,
    GROUP,
    correlate,
    fill_log_gammas,
    fill_normals,
    log_gamma,
)
from sgdlm.engines.paths import PathModel, PathStarts
from sgdlm.engines.plan import Schedule
from sgdlm.engines.streams import KEPT, LOST, PRECISION, Stream


class Walkers(NamedTuple):
    """Where a tile's paths have got to."""

    deviations: Array  # (m, p) vectors of θ less its mean
    log_precision: Array  # (m,) vectors of log(cλ)
    levels: Array  # (m,) vectors of each series' own volatility
    normals: Array  # of a group of series
    moved: Array  # one series' Gθ, and then its Lz
    log_shocks: Array  # (m,) vectors of the step's gamma shocks
    spreads: Array  # their reciprocal roots
    scratch: Array


def make_walkers(series: int, states: int) -> Walkers:
    # Spreads are taken in pairs, so an odd number needs one more. Normals come in fours.
    normals, shocks = GROUP * (states + 4), series + 1
    sizes = series * states, series, series, normals, states, shocks, shocks, GAMMA_SCRATCH
    return Walkers(*map(allocate, sizes))


@inlined
def _draw_shocks(
    model: PathModel, walkers: Walkers, site: Site, step: int, starts: PathStarts, tile: int
) -> None:
    """Draw the gamma shocks: daily with heavy tails, and otherwise the first day's precisions."""
    series, heavy = len(model.tail_shape), model.tail_shape[0] > 0
    if step == 0 and len(starts.given):
        for j in range(series):
            store(walkers.log_shocks, j, load(starts.given[0, j], tile))
    elif heavy or step == 0:
        shapes = model.tail_shape if heavy else model.shape[0]
        fill_log_gammas(site, np.int64(PRECISION), shapes, walkers.scratch, walkers.log_shocks)
    else:
        return
    for j in range(0, series, 2):
        store_two(walkers.spreads, j, exp(load_two(walkers.log_shocks, j) * -0.5))


@inlined
def _take_given(starts: PathStarts, tile: int, j: int, normals: Array) -> None:
    change, states = load(starts.given[2, j], tile), starts.axes.shape[1]
    for k in range(states):
        change = fms(load(normals, k), starts.axes[j, k], change)
    for k in range(states):
        store(normals, k, fma(change, starts.axes[j, k], load(normals, k)))
    store(normals, states, load(starts.given[1, j], tile))


@inlined
def _later_log_precision(model: PathModel, walkers: Walkers, site: Site, step: int, j: int) -> Lanes:
    beta = model.beta[j]
    if beta == 1 or len(model.own_level):
        return load(walkers.log_precision, j)
    kept = log_gamma(site, np.int64(KEPT), model.shape[step, j])
    lost = log_gamma(site, np.int64(LOST), (1 - beta) / beta * model.shape[step, j])
    return load(walkers.log_precision, j) - log(fma(exp(minimum(lost - kept, 80.0)), 1 - beta, beta))


@inlined
def _follow_volatility(
    model: PathModel, walkers: Walkers, step: int, j: int, level: Lanes, error: Lanes
) -> None:
    """Tomorrow's own level, and the precision, learn from the t `error` as the filter does."""
    dof, square = 2 * model.tail_shape[j], error * error
    excess = square * (dof + 1) / (square + dof) - 1.0
    store(walkers.levels, j, fma(level * excess, model.own_law[0], fma(level - 1.0, model.own_law[1], 1.0)))
    change = log(fma(excess, 1 / (2 * model.shape[step, j] + 1), 1.0))
    store(walkers.log_precision, j, load(walkers.log_precision, j) - change)


@inlined
def _with_factors(model: PathModel, common: Array, j: int, remainder: Lanes) -> Lanes:
    for k in range(model.loadings.shape[1]):
        remainder = fma(load(common, model.factor_rows[j, k]), model.loadings[j, k], remainder)
    return asinh((remainder - model.drag[j]) * (1 / model.taper[j])) * model.taper[j]


@inlined
def _transition(model: PathModel, walkers: Walkers, j: int) -> None:
    states = model.mean.shape[2]
    for a in range(states):
        value = splat(0.0)
        for b in range(states):
            value = fma(model.transition[j, a, b], load(walkers.deviations, j * states + b), value)
        store(walkers.moved, a, value)
    for a in range(states):
        store(walkers.deviations, j * states + a, load(walkers.moved, a))


@inlined
def _predictor(model: PathModel, paths: Array, tile: int, step: int, j: int, k: int) -> Lanes:
    if k == 0 or k > model.lags:
        return splat(model.predictors[j, k])
    earlier = model.lag_steps[step, j, k - 1]
    if earlier < 0:
        return splat(model.predictors[j, -earlier])
    return load(paths[earlier, j], tile)


@routine
def _draw_step(
    model: PathModel,
    walkers: Walkers,
    common: CommonWalker,
    stream: Stream,
    step: int,
    paths: Array,
    starts: PathStarts,
    tile: int,
    entries: Array,
) -> None:
    _, series, states = model.mean.shape
    predictors = model.predictors.shape[1]
    slots, root, go_on = states - predictors, model.roots[min(step, 1)], step + 1 < len(paths)
    draws = bits_of(load(starts.numbers[min(step, 1)], tile))
    any_site = stream.seed, stream.moment, draws, np.int64(0), stream.purpose + step
    draw_common(model.common, common, any_site, step, starts.given_common, tile)
    _draw_shocks(model, walkers, any_site, step, starts, tile)
    for j in range(series):
        site = of_series(any_site, j)
        if step > 0:
            log_precision = _later_log_precision(model, walkers, site, step, j)
            spread = exp(log_precision * -0.5)
        elif model.tail_shape[j]:
            log_precision, spread = splat(0.0), splat(1.0)
        else:
            log_precision, spread = load(walkers.log_shocks, j), load(walkers.spreads, j)
        if go_on:
            store(walkers.log_precision, j, log_precision)
        if j % GROUP == 0:
            fill_normals(site, states + 1, walkers.normals, np.int64(0), min(GROUP, series - j), states + 4)
        normals = walkers.normals[j % GROUP * (states + 4) * WIDTH :]
        if step == 0 and len(starts.given):
            _take_given(starts, tile, j, normals)
        if step > 0 and len(model.transition) > 0:
            _transition(model, walkers, j)
        today = load(common.today, 0)
        normal = load(normals, states)
        if model.tail_shape[j]:
            own_shock = load(walkers.spreads, j)
            today *= own_shock
            if len(model.own_level):
                level = splat(model.own_level[j]) if step == 0 else load(walkers.levels, j)
                if go_on:
                    _follow_volatility(model, walkers, step, j, level, normal * own_shock)
                normal *= sqrt(level)
        shock = normal * spread * today * load(common.today, 1) * model.noise_sd[step, j]
        correlate(root, j, np.int64(0), normals, np.int64(0), walkers.moved)
        for k in range(states):
            before = splat(0.0) if step == 0 else load(walkers.deviations, j * states + k)
            deviation = fma(load(walkers.moved, k), spread, before)
            if go_on:
                store(walkers.deviations, j * states + k, deviation)
            state = fma(deviation, today, model.mean[step, j, k])
            if k < predictors:
                shock = fma(_predictor(model, paths, tile, step, j, k), state, shock)
            else:
                store(entries, j * (slots + 1) + k - predictors, state)
        store(entries, j * (slots + 1) + slots, shock)


@kernel
def forecast(
    plan: Schedule,
    sweeps: Sweeps,
    noise: Array,
    space: Workspace,
    iterates: Iterates,
    walkers: Walkers,
    common: CommonWalker,
    model: PathModel,
    stream: Stream,
    origin: int,
    first: int,
    stop: int,
    starts: PathStarts,
    paths: Array,
) -> bool:
    """Fill draws `first` to `stop` of `paths` (horizon, m, draws), which like `starts` begins at `origin`.

    Tell whether sweeps solved them all.
    """
    swept = True
    for draw in range(first, stop, WIDTH):
        tile = (draw - origin) // WIDTH
        for step in range(len(paths)):
            _draw_step(model, walkers, common, stream, step, paths, starts, tile, space.entries)
            swept &= solve(plan, sweeps, space, iterates, noise)
            for j in range(paths.shape[1]):
                value = load(iterates.values, j)
                if len(model.taper):
                    value = _with_factors(model, common.today, j, value)
                store(paths[step, j], tile, value if model.is_open[step, j] else splat(0.0))
    return swept
