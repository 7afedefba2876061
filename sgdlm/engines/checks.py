"""Run every kernel of an engine on small cases, against the dense reference and the host's summaries."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sgdlm.engines.base import Engine, ForecastTask, ImportanceTask
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cpu.samples import WholeSample, sample_of
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.dense import DenseEngine, dense_determinant
from sgdlm.engines.drawing import LocalEngine
from sgdlm.engines.first_day import FirstDay
from sgdlm.engines.paths import singles
from sgdlm.engines.plan import Plan, make_plan
from sgdlm.engines.samples.exact import rounded_sum
from sgdlm.engines.samples.questions import ClippedSums, OutcomeRanks, Products, Runaways, WindowSums
from sgdlm.engines.samples.request import RUN, HeldPortfolios, Request, View
from sgdlm.engines.samples.sample import Sample
from sgdlm.engines.samples.selection import select
from sgdlm.engines.streams import Stream
from sgdlm.errors import DeviceError
from sgdlm.model.arrays import Floats
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import Dynamics, NormalGamma, Observation, update
from sgdlm.model.factors import FactorForecast, Loadings
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.model.importance import BLOCK, Reference
from sgdlm.model.leads import Leads
from sgdlm.model.levels.transforms import PathMap
from sgdlm.model.return_map import ReturnMap, SeriesMap
from sgdlm.model.shocks import OwnVolatility, Shocks

_TOLERANCE = 1e-3  # relative; float32 gives about 1e-5
_SUMMARY_TOLERANCE = 1e-5  # They are of the same draws, and one draw miscounted must show.
_DRAWS = range(BLOCK, 2 * BLOCK + 21)
_PREDICTORS = 2  # the level and a lag

_Comparison = tuple[str, Floats, Floats]  # what is compared, as it was found and as it is expected


def check_engine(engine: Engine, name: str) -> float:
    """Return the largest relative disagreement, and raise `DeviceError` if it exceeds float32 rounding."""
    errors = [
        _error(name, "the dense reference", _TOLERANCE, *comparison)
        for case in (_general_case(), _small_pivot_case())
        for comparison in _compare(engine, *case)
    ]
    if isinstance(engine, CpuEngine):
        errors.append(_error(name, "the dense reference", _TOLERANCE, *_compare_sweeps(engine)))
    if isinstance(engine, CudaEngine):
        errors += [_error(name, "the dense reference", _TOLERANCE, *each) for each in _compare_shapes(engine)]
    if isinstance(engine, LocalEngine):
        errors += [_error(name, "the host", _SUMMARY_TOLERANCE, *each) for each in _compare_summaries(engine)]
    return max(errors)


def _error(name: str, reference: str, tolerance: float, part: str, found: Floats, expected: Floats) -> float:
    size = np.abs(expected).max()
    error = np.abs(found - expected).max() / size if found.shape == expected.shape else np.inf
    return tolerated(name, reference, tolerance, part, error)


def tolerated(name: str, reference: str, tolerance: float, part: str, error: float) -> float:
    """Return a device's relative `error`, or raise `DeviceError` if it is beyond the tolerance."""
    if not error < tolerance:
        raise DeviceError(
            f"{name} disagrees with {reference}: its {part} are off by {error:.1e}. "
            "Use another device, and report this with the output of `sgdlm doctor`."
        )
    return float(error)


def _predictors(series: int) -> tuple[Floats, Floats]:
    """Make up a value and predictors for each series."""
    values = np.cos(np.arange(series))
    return values, np.column_stack([np.ones(series), values[::-1]])


def _compare_sums(engine: Engine, plan: Plan, prior: NormalGamma, draws: range) -> Iterator[_Comparison]:
    graph = plan.graph
    values, predictors = _predictors(graph.series)
    noise = np.resize(np.array([1.0, 2.0]), graph.series)
    observation = Observation(values, np.column_stack([predictors, graph.parent_values(values)]), noise)
    centre = dense_determinant(graph, graph.coefficients(update(prior, observation).mean))
    weighing = ImportanceTask(
        prior, observation, Reference(centre.log, centre.sign, control=0.5), Stream(1, 2, 0)
    )
    found, expected = (each.importance_sums(plan, weighing, draws) for each in (engine, DenseEngine()))
    yield "importance moments", found.moments.astype(float), expected.moments.astype(float)
    yield "importance weights", found.tallies, expected.tallies


def _compare(engine: Engine, graph: Graph, prior: NormalGamma) -> Iterator[_Comparison]:
    plan, (series, states) = make_plan(graph), prior.mean.shape
    yield from _compare_sums(engine, plan, prior, _DRAWS)

    values, predictors = _predictors(series)
    transition = np.tile(np.eye(states), (series, 1, 1))
    transition[:, 0, 1] = 0.2
    dynamics = Dynamics(_PREDICTORS, *np.full((3, series), 0.95), transition=transition)  # type: ignore[misc]
    stream, closed = Stream(1, 2, 1 << 24), np.eye(3, series, dtype=bool)
    forecasting = ForecastTask(prior, dynamics, predictors, lags=1, horizon=3, stream=stream, closed=closed)
    heavy = Shocks(6.0, True, 0.3)
    own = OwnVolatility(np.linspace(0.8, 2, series), 0.1, 0.7)
    for shocks in (
        Shocks(),
        heavy,
        heavy._replace(own=own, factors=_factors(series), season=1 + closed[::-1] / 2),
    ):
        task = replace(forecasting, shocks=shocks)
        paths, reference = (each.forecast(plan, task, _DRAWS) for each in (engine, DenseEngine()))
        yield "forecast paths", paths.astype(float), reference.astype(float)

    task = replace(task, return_map=_return_map(series))
    paths, reference = (each.forecast(plan, task, _DRAWS) for each in (engine, DenseEngine()))
    yield "quoted returns", paths.astype(float), reference.astype(float)

    given = replace(task, given=partial(_first_day, prior, 3))
    paths, reference = (each.forecast(plan, given, _DRAWS) for each in (engine, DenseEngine()))
    yield "paths of a scenario", paths.astype(float), reference.astype(float)

    root, power = np.tri(3)[..., None] * (0.2 + values**2 / 10), np.resize([0, 0.5, 1], series)
    task = replace(
        task,
        return_map=None,
        path_map=PathMap(np.outer([1, 2, 3], values), root, power, np.array([values > 0, values])),
    )
    paths, reference = (each.forecast(plan, task, _DRAWS) for each in (engine, DenseEngine()))
    yield "paths of levels", np.arcsinh(paths, dtype=float), np.arcsinh(reference, dtype=float)


def _compare_sweeps(engine: CpuEngine) -> _Comparison:
    """Compare paths on a graph that fills in so much that the CPU tries sweeps before it eliminates."""
    graph, prior = _filling_case(slots=8)
    plan, task = make_plan(graph), _plain_task(prior, 1)
    paths, reference = (each.forecast(plan, task, range(32)) for each in (engine, DenseEngine()))
    return "swept paths", paths.astype(float), reference.astype(float)


def _compare_shapes(engine: CudaEngine) -> Iterator[_Comparison]:
    """Compare on a large graph, with a draw's workspace in shared memory and then in global memory."""
    graph, prior = _filling_case(slots=9)  # as many states as the default model, which shares the kernels
    plan, task, draws = make_plan(graph), _plain_task(prior, 1), range(11)
    reference = DenseEngine().forecast(plan, task, draws).astype(float)
    for each in (engine, engine.without_shared_memory()):
        yield from _compare_sums(each, plan, prior, draws)
        yield "paths of a large graph", each.forecast(plan, task, draws).astype(float), reference


def _plain_task(prior: NormalGamma, horizon: int) -> ForecastTask:
    series = len(prior.mean)
    dynamics, predictors = Dynamics(_PREDICTORS, *np.full((3, series), 0.95)), np.ones((series, _PREDICTORS))
    return ForecastTask(prior, dynamics, predictors, lags=1, horizon=horizon, stream=Stream(1, 2, 1 << 24))


def _first_day(prior: NormalGamma, factors: int, draws: range) -> FirstDay:
    series = len(prior.mean)
    axes = prior.scale[:, 0] / np.linalg.norm(prior.scale[:, 0], axis=1, keepdims=True)
    waves = singles(np.sin(np.outer(np.arange(1, 3 * series + factors + 3), draws)))
    return FirstDay(
        np.array(draws) // 3, singles(axes), *np.split(waves, [series + 2, 2 * series + factors + 2])
    )


def _compare_summaries(engine: LocalEngine) -> Iterator[_Comparison]:
    """Compare the engine's summaries with the host's, on a whole run of draws and a short one."""
    graph = Graph(np.array([[1], [2], [3], [4], [0]]), np.zeros((0, 5)))
    task = _plain_task(_belief(graph, np.full((5, 1), 0.3), 2e-3), 2)
    books = HeldPortfolios(np.array([np.full(5, 0.2), [0, 1, 0, -1, 0]]), (1, 2))
    request = Request(make_plan(graph), task, range(RUN + 21), books)
    sample = engine.sample(request)
    if isinstance(sample, WholeSample):  # The host's own, which has drawn nothing yet.
        return
    reference = sample_of(engine.forecast(request.plan, task, request.draws), books)
    for (part, found), (_, expected) in zip(_summaries(sample), _summaries(reference), strict=True):
        yield part, found.astype(float), expected.astype(float)


def _summaries(sample: Sample) -> Iterator[tuple[str, np.ndarray]]:
    """Ask every kind of question, with limits that some draws of about unit size exceed."""
    series, sums = sample.series, np.ones((sample.horizon, sample.series + 1), np.float32)
    for view in (View.DAYS_AND_SUMS, View.RETURNS):
        ranks = np.array([10, sample.count // 2, sample.count - 1])
        yield "quantiles", sample.order_statistics(view, ranks)
        yield "quantiles from a search", select(sample.ask, view, sample.count, ranks)
    high = np.linspace(1, 2, 2 * sums.size, dtype=np.float32)
    low = singles(-high / 2)
    yield "clipped sums", rounded_sum(sample.ask(ClippedSums(View.DAYS_AND_SUMS, low, high)))
    yield "ranks of outcomes", sample.ask(OutcomeRanks(high[: series + 1], np.arange(series) != 1))
    yield "counts of runaway paths", sample.ask(Runaways(singles(sums / 4), singles(3 * sums)))
    bounds, windows = np.array([-2.0, 4.0]), np.array([[-np.inf, np.inf, 0.1], [-0.5, 0.5, -0.2]])
    each = len(sample.books.weights), len(sample.books.periods)
    question = WindowSums(np.tile(bounds, (*each, 1)), np.tile(windows, (*each, 1, 1)))
    yield "sums of portfolio gains", rounded_sum(sample.ask(question))
    products = sample.ask(Products(low[:series], high[:series]))
    yield "sums of products", products[:-1, :-1]
    yield "sums for covariances", products[-1]  # apart, since they are far smaller


def _factors(series: int) -> FactorForecast:
    """Make a general factor, and two sectors that leave some series out."""
    columns = np.column_stack([np.zeros(series, dtype=np.int64), np.resize([1, 2, -1], series)])
    loadings = Loadings(np.cos(np.arange(columns.size)).reshape(columns.shape) * (columns >= 0), columns)
    mean, variance = np.full((3, _PREDICTORS), 0.3), np.array([1.0, 0.5, 0.2])
    taper, correlation = np.linspace(2, 20, series), 0.7 * np.eye(3) + 0.3
    usual = np.linspace(0, 2, series)
    return FactorForecast(
        loadings,
        taper,
        usual,
        mean,
        mean,
        variance,
        2 * variance,
        correlation,
        Constants(taper=10),
        lean=-0.2,
    )


def _return_map(series: int) -> ReturnMap:
    """Map all series but the last. The first follows the second, which follows the rest."""
    rows, count = np.arange(series - 1)[::-1], series - 1
    waves = np.cos(np.arange(14 * count)).reshape(14, count)
    own = SeriesMap(*np.maximum(waves[:10] + 0.3, 0) * 0.6)
    weights = waves[10:12] * np.tri(2, count, count - 3)
    return ReturnMap(
        rows, own, 0.4, np.arange(count - 2, count), weights, Leads(waves[12:], waves[:2] / count)
    )


def _belief(graph: Graph, coefficients: Floats, scale: float) -> NormalGamma:
    used = np.column_stack([np.ones((graph.series, _PREDICTORS)), graph.filled])
    mean = used * np.column_stack([np.full((graph.series, _PREDICTORS), 0.1), coefficients])
    correlation = (np.eye(used.shape[1]) + 0.5) * used[:, :, None] * used[:, None, :]
    return NormalGamma(mean, scale * correlation, np.linspace(8, 40, graph.series), np.ones(graph.series))


def _general_case() -> tuple[Graph, NormalGamma]:
    """Make a case with a sparse head, a tail of several panels, unequal parent sets and an aggregate."""
    series = 30
    parents = np.array([[(j + step) % series for step in (1, 4, 11, 17)] for j in range(series)])
    parents[::3, 3], parents[1::4, 1] = series, EMPTY
    graph = Graph(parents, np.full((1, series), 1 / series))
    return graph, _belief(graph, 0.15 * np.sin(np.arange(parents.size)).reshape(parents.shape), 2e-3)


def _filling_case(slots: int) -> tuple[Graph, NormalGamma]:
    """Make a case that is eliminated mostly in the dense tail."""
    series = 128
    parents = (np.arange(series)[:, None] + 3 ** np.arange(slots)) % series
    graph = Graph(parents, np.zeros((0, series)))
    return graph, _belief(graph, 0.1 * np.sin(np.arange(parents.size)).reshape(parents.shape), 1e-3)


def _small_pivot_case() -> tuple[Graph, NormalGamma]:
    """Make a case that is well conditioned, but whose second diagonal pivot is nearly zero."""
    graph = Graph(np.array([[1, 2], [0, 2], [0, 1]]), np.zeros((0, 3)))
    return graph, _belief(graph, np.array([[1.0, 0.5], [1.0, 0.7], [0.9, 0.4]]), 1e-12)
