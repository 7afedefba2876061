"""Paths of series that are withheld from the filter, given the others on each day.

They are nobody's parents. So given the others, each follows its own equation alone, at the factors and the
common shock that the others reveal. Every path learns from its own draws as the filter would from real
values, which carries the doubt about coefficients and volatility forward.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sgdlm.engines.base import Engine
from sgdlm.filter.day import screen_and_step
from sgdlm.filter.evolution import dynamics_of
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.inputs.panel import Close
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.dlm import Dynamics
from sgdlm.model.factors import tapered
from sgdlm.model.shocks import own_surprise
from sgdlm.model.stacks import apply, outer

_SHRINKAGE = 0.5  # series


class _Learnt(NamedTuple):
    """What the paths of k series have learnt since the start."""

    shift: Floats  # (draws, k, p) of the coefficients' mean
    scale: Floats  # (k, p, p) over the noise variance
    dof: Floats  # (k,)
    variance: Floats  # (draws, k) as a multiple of the filter's
    level: Floats  # (draws, k) the series' own volatility
    lags: Floats  # (draws, k, lags)


def withheld_paths(
    state: State,
    closes: Iterable[Close],
    withheld: Integers,
    drawn: Integers,
    spec: Spec,
    engine: Engine,
    draws: int,
) -> Iterator[Floats]:
    """Each day's log-returns (draws, k) of the `drawn` among the `withheld`; NaN where they are closed.

    Members and parents stay as they are at the start.
    """
    generator, start, rows = np.random.default_rng(spec.seed), state, state.layout.rows_of(drawn)[0]
    prior, own, members = state.prior.take(rows), spec.shocks(state).own, state.layout.members
    dynamics = dynamics_of(state.series, drawn, prior, state.slots, spec)
    controls = state.layout.active & ~np.isin(members, withheld)
    # The others' volatility comes in through `_contagion`.
    level = own.level[rows] / _pooled(own.level, controls) if own else 1
    learnt = _Learnt(
        np.zeros((draws, *prior.mean.shape)),
        prior.scale / prior.variance[:, None, None],
        prior.dof,
        np.ones((draws, len(rows))),
        np.ones((draws, len(rows))) * level,
        np.tile(state.lags[rows], (draws, 1, 1)),
    )
    behind, carried = np.zeros(len(members), dtype=bool), np.zeros(len(rows))
    for close in closes:
        returns, traded = close.observed.copy(), ~np.isnan(close.observed[drawn])
        returns[withheld], is_open = np.nan, start.history.open_on(close.time)[drawn] | traded
        screened, _, (state, forecast, *_) = screen_and_step(
            state, close._replace(observed=returns), spec, engine, ~behind
        )
        # After their holiday, the others' returns hold news that the drawn series have had already.
        idle = (screened.missing | screened.stale)[members]
        due = controls & state.history.active[members]
        holiday = 2 * (idle & due).sum() > due.sum()
        behind = idle & (behind | (holiday and traded.any()))
        contagion = _contagion(start.prior.variance, forecast, due, rows)
        values, after = _drawn(learnt, forecast, rows, contagion, dynamics, generator)
        yield np.where(is_open, values + carried, np.nan)
        # And a series that is closed while they trade has their news when it opens.
        carried = np.where(is_open, 0, carried + forecast.filled[rows] * (not holiday))
        learnt = _where(is_open, after, learnt)


def _pooled(ratios: Floats, among: Flags) -> float:
    """Their geometric mean, shrunk towards one if they are few."""
    return float(np.exp(np.log(ratios[among]).sum() / (among.sum() + _SHRINKAGE)))


def _contagion(first: Floats, forecast: Predictive, controls: Flags, rows: Integers) -> Floats:
    """What multiplies the filter's variances of the `rows`, so that they change as the controls' have.

    Most of a storm goes into each series' own variance, which a withheld one cannot learn.
    """
    change, own = forecast.prior.variance / first, forecast.shocks.own
    others = change * (own.level if own else 1)
    return np.array([_pooled(others / change[row], controls) for row in rows])


def _drawn(
    learnt: _Learnt,
    forecast: Predictive,
    rows: Integers,
    contagion: Floats,
    dynamics: Dynamics,
    generator: np.random.Generator,
) -> tuple[Floats, _Learnt]:
    shocks, prior, own = forecast.shocks, forecast.prior.take(rows), forecast.shocks.own
    regressors, lags = forecast.gaps.as_complete.regressors[rows], np.s_[1 : 1 + learnt.lags.shape[2]]
    centre, unexplained = forecast.given_the_rest(rows)
    centre = centre + np.vecdot(learnt.shift, regressors)
    centre += np.vecdot(learnt.lags - regressors[:, lags], prior.mean[:, lags])

    shared, noise = apply(learnt.scale, regressors), np.exp(shocks.log_level)
    doubt, dof = np.vecdot(shared, regressors), np.minimum(learnt.dof, shocks.tail_dof or np.inf)
    variance = prior.variance * learnt.variance * (noise * contagion * learnt.level + doubt)
    if shocks.common:
        shape = (shocks.law.dof + forecast.outcome.usable.sum()) / 2
        variance /= generator.gamma(shape, forecast.errors.precision / shape, (len(variance), 1))
    sizes = generator.standard_t(dof, variance.shape)
    errors = np.sqrt(variance) * sizes
    values = centre + errors + np.sqrt(unexplained) * generator.standard_normal(variance.shape)
    values = tapered(values, shocks.factors.taper[rows]) if shocks.factors else values

    surprise, spread = own_surprise(sizes**2, dof) if shocks.tail_dof else sizes**2, (noise + doubt)[:, None]
    return values, _Learnt(
        learnt.shift + errors[..., None] * shared / spread,
        dynamics.discounted(learnt.scale - outer(shared) / spread[..., None]),
        dynamics.beta * (learnt.dof + 1),
        learnt.variance * (learnt.dof + surprise) / (learnt.dof + 1),
        own.after(learnt.level, surprise) if own else learnt.level,
        np.concatenate([values[..., None], learnt.lags], axis=2)[..., : learnt.lags.shape[2]],
    )


def _where(is_open: Flags, after: _Learnt, before: _Learnt) -> _Learnt:
    masks = is_open[:, None], is_open[:, None, None], is_open, is_open, is_open, is_open[:, None]
    return _Learnt(*map(np.where, masks, after, before))
