"""Propose first days, move each onto the conditions, weigh them, and resample."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, softmax

from sgdlm.engines.base import ForecastTask, split, whole_blocks
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cpu.lanes import WIDTH, allocate
from sgdlm.engines.cpu.quoting import quote_paths
from sgdlm.engines.first_day import COMMON_ROW, FACTOR_ROW, FirstDay
from sgdlm.engines.paths import singles
from sgdlm.engines.plan import Plan
from sgdlm.engines.quoting import flat_map
from sgdlm.engines.scenarios.conditions import Conditions
from sgdlm.engines.scenarios.linear import Linearised, common_part
from sgdlm.engines.scenarios.shock_proposal import ShockProposal, fit_shock_proposal, systematic_resample
from sgdlm.engines.streams import Stream
from sgdlm.engines.threads import map_threads
from sgdlm.model.arrays import Flags, Floats, Integers, Singles
from sgdlm.model.importance import BLOCK

_PART_VALUES = 2**18  # of the series, times conditions and draws, that a thread works on at once
_KEPT_VALUES = 2**25
_MOST_STEPS = 20
_UNTILTED = 4  # One draw in this many keeps its coefficients, in case the linear model misleads.
_MOST_ROUNDS = 8
_HEAVIEST = 2.5  # effective draws that one may weigh. Uneven weights hide rarer and heavier ones.
_LAST_STEP = 2e-3  # in deviations. Newton's error after it is about its square.
_PILOT, _RESAMPLING, _FIRST_BLOCK = range(3)


class Conditioned(NamedTuple):
    task: ForecastTask | None  # None if no draw met the conditions
    ess: float
    probability: float  # of a day as far out


class _Lines(NamedTuple):
    """Where n draws begin, and how k steps move them."""

    start: Floats  # (involved, n) z
    moves: Floats  # (k, involved, n)
    market: Floats  # (n,) the first factor's error, if there is one
    market_moves: Floats  # (k, n)
    added: Floats  # (2, involved, n) to the true and the quoted returns, whatever the day brings


@dataclass(frozen=True, eq=False)
class _Proposal:
    stream: Stream
    shapes: Floats  # (m + 2,) of the shocks' priors; zero for none
    shocks: ShockProposal
    response: Singles  # (k, m + K) of the whitened conditions to the normals, with shocks of one
    axes: Singles
    axis_response: Singles  # (k, m)
    distance: Floats  # (k,)
    kept: dict[int, list[Singles]] = field(default_factory=dict)  # the first blocks, which are needed twice

    def __getstate__(self) -> dict[str, object]:
        """Leave out the kept blocks, which a worker draws again sooner than it could be sent them."""
        return self.__dict__ | {"kept": {}}

    def first_day(self, numbers: Integers) -> FirstDay:
        """Return the first day of the proposals with these ascending numbers."""
        blocks, starts = np.unique(numbers // BLOCK, return_index=True)
        parts = map(self._block, blocks.tolist(), np.split(numbers % BLOCK, starts[1:]))
        return FirstDay(numbers, self.axes, *map(np.hstack, zip(*parts, strict=True)))

    def _block(self, block: int, lanes: Integers) -> list[Singles]:
        whole = self.kept.get(block) or self._drawn(block)
        if (block + 1) * sum(each.size for each in whole) <= _KEPT_VALUES:
            self.kept[block] = whole
        return whole if np.array_equal(lanes, range(BLOCK)) else [each.take(lanes, axis=1) for each in whole]

    def _drawn(self, block: int) -> list[Singles]:
        generator = _generator(self.stream, _FIRST_BLOCK + block)
        normals = generator.standard_normal((self.response.shape[1], BLOCK), np.float32)
        along_axes = generator.standard_normal((len(self.axes), BLOCK), np.float32)
        shapes = np.where(self.shapes > 0, self.shapes, 1).astype(np.float32)[:, None]
        gammas = generator.standard_gamma(shapes, (len(shapes), BLOCK), np.float32)
        logs = np.log(np.maximum(gammas / shapes, np.finfo(np.float32).tiny)) * (self.shapes > 0)[:, None]
        logs[self.shocks.rows] = self.shocks.draw(generator, BLOCK)
        return [logs, normals, along_axes]

    def scales(self, first: FirstDay) -> Singles:
        """Return the factors (m + K, n) by which the shocks multiply the normals."""
        logs, series = first.log_shocks, len(self.shapes) - 2
        total = np.empty_like(first.normals)
        total[:series], total[series:] = logs[:series] + logs[COMMON_ROW], logs[FACTOR_ROW]
        return np.exp(total / -2)


@dataclass(frozen=True, eq=False)
class _Resampled:
    """A task's `given`. Engines ask for whole blocks, so it pads them."""

    proposal: _Proposal
    ancestors: Integers
    steps: Singles  # (proposals, 2, k): its noise's and factors', and its coefficients'

    def __call__(self, draws: range) -> FirstDay:
        first = self.proposal.first_day(self.ancestors.take(draws, mode="clip"))
        proposal, steps, scales = self.proposal, self.steps[first.numbers], self.proposal.scales(first)
        return first._replace(
            normals=_moved(first.normals, proposal.response, steps[:, 0], scales),
            along_axes=_moved(first.along_axes, proposal.axis_response, steps[:, 1], scales),
        )


def conditioned(
    plan: Plan, conditions: Conditions, linear: Linearised, draws: int, wanted: float, threads: int
) -> Conditioned:
    """Make the conditions' task give `draws` paths that meet them.

    It proposes as many, or up to eight times that if it needs them for the `wanted` effective size.
    """
    task = conditions.task
    shocks, factors = task.shocks, task.shocks.factors
    dofs = [
        *shocks.dof(task.prior),
        shocks.common * shocks.law.dof,
        factors.constants.factor_dof if factors else 0,
    ]
    shapes, whitening = np.array(dofs) / 2, np.linalg.inv(np.linalg.qr(linear.response.T).R.T)
    fitted = fit_shock_proposal(linear, shapes, _generator(task.stream, _PILOT))
    proposal = _Proposal(
        task.stream,
        shapes,
        fitted,
        singles(whitening @ linear.response),
        singles(linear.axes),
        singles(whitening @ linear.axis_response),
        whitening @ linear.distance,
    )
    weigh = partial(_weighed, CpuEngine(1), plan, conditions, linear, proposal)
    results, size = [], len(whole_blocks(range(draws)))
    for start in range(0, _MOST_ROUNDS * size, size):
        parts = split(range(start, start + size), -(-size * conditions.weights.size // _PART_VALUES))
        results += map_threads(weigh, parts, threads)
        steps, log_weights, tails = map(np.concatenate, zip(*results, strict=True))
        if not np.isfinite(log_weights).any():
            return Conditioned(None, 0.0, 0.0)
        weights = softmax(log_weights)
        if (ess := float(min(1 / (weights @ weights), _HEAVIEST / weights.max()))) >= wanted:
            break
    ancestors = systematic_resample(weights, draws, _generator(task.stream, _RESAMPLING))
    given = _Resampled(proposal, ancestors, steps.astype(np.float32))
    return Conditioned(replace(task, given=given), min(ess, float(draws)), min(float(tails.mean()), 1.0))


def _generator(stream: Stream, use: int) -> np.random.Generator:
    return np.random.default_rng([*stream, use])


def _weighed(
    engine: CpuEngine,
    plan: Plan,
    conditions: Conditions,
    linear: Linearised,
    proposal: _Proposal,
    part: range,
) -> tuple[Floats, Floats, Floats]:
    """Return each proposal's steps (n, 2, k), its log weight, and its estimate of the probability."""
    first = proposal.first_day(np.array(part))
    scales = proposal.scales(first)
    directions = proposal.response[..., None] * scales
    with np.errstate(all="ignore"):  # A wild draw does not converge, and gets no weight.
        axis_steps, log_tilt = _tilted(proposal, first, directions, scales)
        first = first._replace(
            along_axes=_moved(first.along_axes, proposal.axis_response, axis_steps, scales)
        )
        start = _linear_values(engine, plan, conditions, first, scales)
        moves = np.empty((len(directions), *start.shape))
        for move, direction in zip(moves, directions, strict=True):
            length = np.linalg.norm(direction, axis=0)
            moved = first._replace(normals=first.normals + direction / length)
            move[:] = (_linear_values(engine, plan, conditions, moved, scales) - start) * length
        along, covariance = _along(directions, first.normals)
        # The market's error is the first factor's normal, times its shock.
        row = min(plan.graph.series, len(scales) - 1)
        market = np.array([first.normals[row], *directions[:, row]], float) * scales[row]
        lines = _Lines(start, moves, market[0], market[1:], _added(conditions, first))
        steps, jacobian, met = _solved(conditions, linear, lines, covariance)
        along += np.vecdot(covariance, steps[:, None])
        squares = np.vecdot(along, _solve(covariance, along))
        log_prior = log_tilt + proposal.shocks.log_weights(
            first.log_shocks[proposal.shocks.rows].astype(float)
        )
        log_density = (np.linalg.slogdet(covariance)[1] - squares) / 2 - np.linalg.slogdet(jacobian)[1]
        if len(moves) == 1:
            side = np.sign(along[:, 0] * jacobian[:, 0, 0]) * np.copysign(1, linear.distance)
            tails = ndtr(-side * np.sqrt(squares))
        else:
            tails = chdtrc(len(moves), squares)
        met &= np.isfinite(log_density)
        log_weights = np.where(met, log_prior + log_density, -np.inf)
        tails = np.where(met, np.exp(log_prior) * tails, 0)
    return np.where(met[:, None, None], np.stack([steps, axis_steps], axis=1), 0), log_weights, tails


def _tilted(
    proposal: _Proposal, first: FirstDay, directions: Singles, scales: Singles
) -> tuple[Floats, Floats]:
    """Steps (n, k) that draw the coefficients given the linear conditions; and the prior's log ratio to that.

    They use the noise only through its part along the `directions`, which is replaced afterwards.
    """
    axis_directions = proposal.axis_response[..., None] * scales[: len(first.axes)]
    (noise, covariance), (own, axis_covariance) = map(
        _along, (directions, axis_directions), (first.normals, first.along_axes)
    )
    whole, distance = covariance + axis_covariance, np.broadcast_to(proposal.distance, own.shape)
    steps = _solve(whole, distance - noise - own) * (first.numbers % _UNTILTED > 0)[:, None]
    left = distance - own - np.vecdot(axis_covariance, steps[:, None])
    tilt = _log_normal(covariance, left) - _log_normal(whole, distance)
    return steps, np.log(_UNTILTED) - np.logaddexp(0, np.log(_UNTILTED - 1) + tilt)


def _along(directions: Singles, normals: Singles) -> tuple[Floats, Floats]:
    """The normals' parts (n, k) along the directions (k, normals, n), and their covariance."""
    by_draw = np.ascontiguousarray(directions.transpose(2, 0, 1), dtype=float)
    return np.vecdot(by_draw, normals.T[:, None]), by_draw @ by_draw.mT


def _log_normal(covariance: Floats, values: Floats) -> Floats:
    return -(np.linalg.slogdet(covariance)[1] + np.vecdot(values, _solve(covariance, values))) / 2


def _moved(normals: Singles, response: Singles, steps: np.ndarray, scales: Singles) -> Singles:
    """Move the normals by `steps`, term by term, since BLAS would round by the number of draws."""
    return normals + scales[: len(normals)] * sum(map(np.multiply, response[..., None], singles(steps.T)))


def _linear_values(
    engine: CpuEngine, plan: Plan, conditions: Conditions, first: FirstDay, scales: Singles
) -> Floats:
    """Return the linear values z (involved, n). The engine solves for the remainders."""
    task, involved, series = conditions.task, conditions.involved, plan.graph.series
    plain = task.shocks._replace(factors=None)
    one_day = replace(
        task, horizon=1, shocks=plain, closed=False, path_map=None, return_map=None, given=lambda _: first
    )
    remainders = engine.forecast(plan, one_day, range(len(first.numbers)))[0]
    mean, root = common_part(task)
    return (
        remainders[involved]
        + mean[involved, None]
        + root[involved] @ (first.normals[series:] * scales[series:])
    )


def _added(conditions: Conditions, first: FirstDay) -> Floats:
    """Return (2, involved, n) what leads and doubts add to the first true returns, and then the backlogs."""
    task, count = conditions.task, len(first.numbers)
    paths = allocate(2 * len(task.predictors) * count // WIDTH).reshape(2, 1, -1, count)
    paths[:] = 0
    if whole := task.return_map:
        zero, numbers = 0 * whole.series.lean, np.array([first.numbers] * 2, np.uint32)
        news = whole.series._replace(lean=zero, reversal=zero, backlog=zero, own_sd=zero)
        backlog = whole.series._replace(lean=zero, pending=zero, regime_sd=zero)
        maps = whole._replace(series=news, weights=0 * whole.weights), whole._replace(series=backlog)
        for return_map, part in zip(maps, paths, strict=True):
            quote_paths(flat_map(return_map), singles(task.is_open), task.stream, numbers, part, range(count))
    return paths[:, 0, conditions.involved].astype(float)


def _solved(
    conditions: Conditions, linear: Linearised, lines: _Lines, covariance: Floats
) -> tuple[Floats, Floats, Flags]:
    """By Newton's method, the steps (n, k) at which start + steps · moves meets the conditions.

    Also the Jacobians there, and which draws converged.
    """
    gradient, centre = linear.gradient[:, conditions.involved], linear.centre[conditions.involved, None]
    jacobian = (gradient @ lines.moves).T
    steps, left = _solve(jacobian, (gradient @ (centre - lines.start)).T), np.ones(len(jacobian), dtype=bool)
    for _ in range(_MOST_STEPS):
        own = np.s_[:] if left.all() else np.flatnonzero(left)
        start, moves, market, market_moves, added = (each[..., own] for each in lines)
        values = start + np.einsum("kjn,nk->jn", moves, steps[own])
        misses, slopes = conditions.at(values, market + np.vecdot(market_moves.T, steps[own]), added)
        jacobian[own] = conditions.jacobian(slopes, moves, market_moves)
        change = _solve(jacobian[own], misses.T)
        steps[own] -= change
        left[own] = np.einsum("na,nab,nb->n", change, covariance[own], change) > _LAST_STEP**2
        if not left.any():
            break
    return steps, jacobian, ~left & np.isfinite(steps).all(axis=1)


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    """Solve a stack of linear systems, with NaN where a matrix is singular."""
    usable, result = np.isfinite(np.linalg.slogdet(matrices)[1]), np.full(vectors.shape, np.nan)
    result[usable] = np.linalg.solve(matrices[usable], vectors[usable, :, None])[..., 0]
    return result
