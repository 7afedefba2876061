"""The readable reference: every draw's I−Γ as a dense float64 matrix, given to LAPACK.

It makes the same draws as the tuned engines, which are tested against it.
"""

from collections.abc import Callable, Iterator
from itertools import repeat

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask, block_count, split
from sgdlm.engines.first_day import FirstDay, GivenVariates
from sgdlm.engines.paths import FIRST_FACTOR, singles
from sgdlm.engines.plan import Plan
from sgdlm.engines.quoting import quoted_returns
from sgdlm.engines.streams import COMMON, FACTOR_NORMAL, FACTOR_SHOCK, KEPT, LOST, PRECISION, Stream, Variates
from sgdlm.model.arrays import Floats, Integers, Singles
from sgdlm.model.closed_form import Determinant
from sgdlm.model.dlm import NormalGamma, update
from sgdlm.model.factors import FactorForecast, evolve_variances, surprise_of, tapered
from sgdlm.model.graph import Graph
from sgdlm.model.importance import FIXED_POINT, LOG_WEIGHT_CAP, ImportanceSums, Reference
from sgdlm.model.shocks import day_weight, own_surprise, partly
from sgdlm.model.stacks import apply, root


class DenseEngine:
    def __init__(self, variates: Callable[[Stream, range | Integers, int], Variates] = Variates) -> None:
        self._variates = variates

    def _blocks(self, stream: Stream, draws: range, series: int) -> list[tuple[range, Variates]]:
        return [(block, self._variates(stream, block, series)) for block in split(draws, block_count(draws))]

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        naive = update(task.prior, task.observation)
        blocks = self._blocks(task.stream, draws, plan.graph.series)
        parts = [_weigh(plan.graph, naive, task.reference, variates) for _, variates in blocks]
        return ImportanceSums.pool(*parts)

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        paths = []
        for block, variates in self._blocks(task.stream, draws, plan.graph.series):
            first = task.given(block) if task.given else None
            own = GivenVariates(task.stream, block, plan.graph.series, first) if first else variates
            paths.append(_paths(plan.graph, task, own, common_draws(task, block, first).astype(float)))
            if task.return_map:
                lasting = self._variates(task.stream, first.numbers, plan.graph.series) if first else variates
                paths[-1] = quoted_returns(task.return_map, paths[-1].mT, task.is_open, lasting, variates).mT
        if task.path_map:
            paths = [task.path_map.of(each.swapaxes(1, 2)).swapaxes(1, 2) for each in paths]
        return np.ascontiguousarray(np.concatenate(paths, axis=1).mT, dtype=np.float32)


def dense_determinant(graph: Graph, coefficients: Floats) -> Determinant:
    matrix = graph.matrix(coefficients)
    sign, log = np.linalg.slogdet(matrix)
    sensitivity = np.linalg.inv(matrix)[graph.parents, np.arange(graph.series)[:, None]]
    return Determinant(float(log), float(sign), lambda: sensitivity * graph.filled)


def _per_draw(solver: Callable[[Floats, int], Floats], graph: Graph, states: Floats) -> Floats:
    """Apply `solver` to each draw's I−Γ, one matrix at a time so that it stays in the cache."""
    return np.array([solver(graph.matrix(graph.coefficients(state)), i) for i, state in enumerate(states)])


def _weigh(graph: Graph, naive: NormalGamma, reference: Reference, variates: Variates) -> ImportanceSums:
    log_precision = variates.log_gamma(0, PRECISION, naive.dof / 2)
    normals = variates.normals(0, naive.mean.shape[1])
    precision_root = np.exp(log_precision / 2)[..., None]
    states = naive.mean + apply(root(naive.scale), normals) / precision_root

    sign, log_det = _per_draw(lambda matrix, _: np.array(np.linalg.slogdet(matrix)), graph, states).T
    log_weight = log_det - reference.log_det
    weight = np.exp(np.minimum(log_weight, LOG_WEIGHT_CAP))
    flipped = sign != reference.sign
    summed = [np.ones_like(weight), weight, weight**2, weight * log_weight, flipped, weight * flipped]
    tallies = [*np.sum(summed, axis=1), log_weight.max()]

    excess = weight - reference.control
    whitened = np.concatenate([precision_root, normals], axis=-1).transpose(1, 2, 0)
    row, column = np.tril_indices(whitened.shape[1])
    moments = np.column_stack([((whitened * excess) @ whitened.mT)[:, row, column], excess @ log_precision])
    return ImportanceSums(np.rint(moments * FIXED_POINT).astype(np.int64), np.array([tallies]), reference)


def _paths(graph: Graph, task: ForecastTask, variates: Variates, common: Floats) -> Floats:
    """Simulate paths (horizon, draws, m). The precision is held as log(cλ), which has no units.

    With heavy tails each day draws its own precision afresh, and only the beta shocks accumulate. Where
    series have their own volatility, the filter's update takes their place.
    """
    prior, dynamics, heavy = task.prior, task.dynamics, bool(task.shocks.tail_dof)
    size, dof = prior.mean.shape[1], prior.dof
    log_precision = variates.log_gamma(0, PRECISION, dof / 2) * (not heavy)
    predictors = np.tile(task.predictors, (len(log_precision), 1, 1))
    mean, deviation, factor = prior.mean, 0 * prior.mean, root(prior.scale)
    path: list[Floats] = []
    own, factors = task.shocks.own, task.shocks.factors
    level, surprise = own.level if own else np.ones(1), np.ones(1)
    for step, shared in enumerate(common):
        error_factor, noise_factor = shared[:FIRST_FACTOR, :, None]
        if step > 0:
            if own:
                log_precision = log_precision - np.log((dof + surprise) / (dof + 1))
                level = own.after(level, surprise)
            else:
                log_precision = log_precision + _log_beta_shock(variates, step, dof + 1, dynamics.beta)
            dof = (dof + 1) * dynamics.beta
            factor = root(dynamics.innovation(prior))
            if dynamics.transition is not None:
                mean, deviation = apply(dynamics.transition, mean), apply(dynamics.transition, deviation)
            lags = predictors[..., 1 : 1 + task.lags]
            shifted = np.concatenate([path[-1][..., None], lags], axis=-1)[..., : task.lags]
            lags[:] = np.where(task.is_open[step - 1, :, None], shifted, lags)
        normals = variates.normals(step, size + 1)
        if heavy:
            tail_dof = task.shocks.dof(prior)
            own_shock = np.exp(-variates.log_gamma(step, PRECISION, tail_dof / 2) / 2)
            error_factor = error_factor * own_shock
            surprise = own_surprise((normals[..., size] * own_shock) ** 2, tail_dof)
        normals = normals * np.exp(-log_precision / 2)[..., None]
        deviation = deviation + apply(factor, normals[..., :size])
        states = mean + deviation * error_factor[..., None]
        noise = np.sqrt(task.noise_variance[step] * level) * normals[..., size] * error_factor * noise_factor
        values = _solve(graph, states, np.vecdot(predictors, states[..., : dynamics.predictors]) + noise)
        if factors:
            common_part = (factors.matrix @ shared[FIRST_FACTOR:]).T
            values = tapered(values + common_part - task.shocks.drag(prior), factors.taper)
        path.append(np.where(task.is_open[step], values, 0))
    return np.array(path)


def _solve(graph: Graph, states: Floats, shocks: Floats) -> Floats:
    padded = np.pad(shocks, ((0, 0), (0, len(graph.aggregates))))
    return _per_draw(lambda matrix, i: np.linalg.solve(matrix, padded[i]), graph, states)[:, : graph.series]


def _log_beta_shock(variates: Variates, step: int, dof: Floats, beta: Floats) -> Floats:
    """log(η/β) for η ~ Beta(βn/2, (1−β)n/2), from two gammas of mean one."""
    kept = variates.log_gamma(step, KEPT, beta * dof / 2)
    lost = variates.log_gamma(step, LOST, np.where(beta < 1, (1 - beta) * dof / 2, 1))
    return -np.log(beta + (1 - beta) * np.exp(np.minimum(lost - kept, 80)))


def common_draws(task: ForecastTask, draws: range, first: FirstDay | None) -> Singles:
    """(horizon, 2 + K, draws): what multiplies all series' errors, what multiplies their noise besides, and
    the factors."""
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
    """Yield each day's factors (draws, K). Sums go term by term, since BLAS rounds by the draws' number."""
    constants, root_columns = factors.constants, np.linalg.cholesky(factors.correlation).T
    variance, long_run, predictors = factors.variance, factors.long_run, list(factors.predictors.T)
    for step, weight in enumerate(weights):
        normals = variates.normals(step, len(root_columns), FACTOR_NORMAL)[:, 0]
        log_precision = variates.log_gamma(step, FACTOR_SHOCK, np.array([constants.factor_dof / 2]))
        errors = sum(map(np.multiply, normals.T[..., None], root_columns)) * np.exp(-log_precision / 2)
        skewed = np.column_stack([factors.skew.of(errors[:, 0]), errors[:, 1:]])
        values = sum(map(np.multiply, factors.coefficients.T, predictors)) + skewed * np.sqrt(variance)
        yield values
        if step + 1 == len(weights):
            return
        lagged = predictors[1 : 1 + lags]
        predictors[1 : 1 + lags] = map(partly, lagged, [values, *lagged], repeat(weight))
        surprise = surprise_of(errors, constants)
        evolved = evolve_variances(variance, long_run, surprise, surprise * (errors < 0), constants)
        variance, long_run = map(partly, (variance, long_run), evolved, repeat(weight))
