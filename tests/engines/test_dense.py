"""Tuned engines make the dense engine's draws."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sgdlm.engines.base import split
from sgdlm.engines.dense import DenseEngine
from sgdlm.engines.plan import make_plan
from sgdlm.model.dlm import Observation
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.model.importance import FIXED_POINT, ImportanceSums, Tally
from sgdlm.model.shocks import Shocks
from tests import cases

GRAPHS = {
    "one series": {"series": 1, "slots": 0},
    "no parents": {"series": 5, "slots": 0},
    "two-cycle": {"series": 2, "slots": 1},
    "unequal": {"series": 23, "slots": 4, "fill": 0.6},
    "aggregates": {"series": 14, "slots": 5, "aggregates": 3, "fill": 0.8},
    "no head": {"series": 8, "slots": 7},
    "large tail": {"series": 70, "slots": 9},
}
PATHS = {
    "one step": {},
    "lags": {"horizon": 5, "lags": 2, "others": 1},
    "more lags than steps": {"horizon": 2, "lags": 3},
    "transition": {"horizon": 3, "others": 2, "transition": True},
    "heavy tails": {"horizon": 3, "lags": 1, "transition": True, "shocks": Shocks(9.0, True, -0.4)},
    "common volatility alone": {"horizon": 2, "shocks": Shocks(0.0, True, 0.2)},
}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_same_sums(sums, expected, tolerance=2e-4):
    counts = [Tally.DRAWS, Tally.FLIPS]
    assert_array_equal(sums.tallies[:, counts], expected.tallies[:, counts])
    assert_allclose(sums.tallies, expected.tallies, rtol=tolerance, atol=20 * tolerance)
    unit = FIXED_POINT * expected.total(Tally.WEIGHT)
    assert_allclose(sums.moments / unit, expected.moments / unit, atol=tolerance / 4)


def assert_same_paths(paths, expected):
    assert paths.shape == expected.shape
    assert paths.dtype == np.float32
    error = np.abs(paths - expected).max(axis=(0, 1)) / np.abs(expected).max(axis=(0, 1))
    # Rounding may turn a gamma's acceptance, which changes that whole path.
    assert np.count_nonzero(~(error < 1e-3)) <= 1
    assert np.median(error) < 1e-5


def test_the_graphs_cover_each_kind_of_plan():
    plans = {name: make_plan(cases.random_graph(np.random.default_rng(1), **g)) for name, g in GRAPHS.items()}
    assert plans["no head"].schedule.head == 0
    assert plans["large tail"].schedule.head > 10
    assert plans["large tail"].tail > 32


@pytest.mark.parametrize("draws", [range(1), range(131), range(384, 661)], ids=str)
@pytest.mark.parametrize("name", GRAPHS)
def test_importance_sums(engine, rng, name, draws):
    graph = cases.random_graph(rng, **GRAPHS[name])
    prior = cases.random_belief(rng, graph, predictors=2)
    seen = Observation(
        rng.normal(size=graph.series), rng.normal(size=prior.mean.shape), np.ones(graph.series)
    )
    plan, task = make_plan(graph), cases.importance_task(graph, prior, seen)
    assert_same_sums(
        engine.importance_sums(plan, task, draws), DenseEngine().importance_sums(plan, task, draws)
    )


@pytest.mark.parametrize("paths", PATHS)
@pytest.mark.parametrize("name", GRAPHS)
def test_forecasts(engine, rng, name, paths):
    graph = cases.random_graph(rng, **GRAPHS[name])
    plan, task, draws = make_plan(graph), cases.forecast_task(rng, graph, **PATHS[paths]), range(256, 405)
    assert_same_paths(engine.forecast(plan, task, draws), DenseEngine().forecast(plan, task, draws))


@pytest.mark.parametrize("paths", ["one step", "lags", "heavy tails"])
@pytest.mark.parametrize("name", ["no parents", "aggregates", "large tail"])
def test_forecasts_with_factors(engine, rng, name, paths):
    graph = cases.random_graph(rng, **GRAPHS[name])
    task = cases.with_factors(rng, cases.forecast_task(rng, graph, **PATHS[paths]))
    plan, draws = make_plan(graph), range(256, 555)
    whole = engine.forecast(plan, task, draws)
    assert_same_paths(whole, DenseEngine().forecast(plan, task, draws))
    pieces = [engine.forecast(plan, task, share) for share in split(draws, 3)]
    assert_array_equal(np.concatenate(pieces, axis=-1), whole)


@pytest.mark.parametrize("control", [0.0, 1.0])
def test_sums_when_signs_change(engine, rng, control):
    graph = cases.random_graph(rng, 9, 3, aggregates=1)
    plan, task = make_plan(graph), cases.importance_task(graph, cases.random_belief(rng, graph, spread=0.6))
    task = replace(task, reference=task.reference._replace(control=control))
    expected = DenseEngine().importance_sums(plan, task, range(500))
    assert expected.sign_flips > 0.05
    assert_same_sums(engine.importance_sums(plan, task, range(500)), expected, tolerance=1e-3)


@pytest.mark.parametrize("spread", [0.0, 1e-6, 2e-3])
def test_tiny_pivots_in_a_well_conditioned_matrix(engine, rng, spread):
    # Every 2 × 2 principal minor of the triangle vanishes, in any order; its determinant is −4.
    graph = Graph(np.array([[1, 2], [0, 2], [0, 1], [0, EMPTY], [3, 1]]), np.empty((0, 5)))
    task = cases.forecast_task(rng, graph, horizon=2, spread=spread)
    task.prior.mean[:3, 1:] = 1.0
    plan, weighing, draws = make_plan(graph), cases.importance_task(graph, task.prior), range(150)
    error = 1e-3 if spread > 1e-4 else 1e-5
    assert_allclose(
        engine.forecast(plan, task, draws), DenseEngine().forecast(plan, task, draws), atol=5 * error
    )
    assert_same_sums(
        engine.importance_sums(plan, weighing, draws), DenseEngine().importance_sums(plan, weighing, draws)
    )


@pytest.mark.parametrize("parts", [2, 3, 8])
def test_any_split_gives_the_same_bits(engine, rng, parts):
    graph = cases.random_graph(rng, **GRAPHS["aggregates"])
    plan, task, draws = make_plan(graph), cases.forecast_task(rng, graph, horizon=3, lags=1), range(1001)
    weighing, shares = cases.importance_task(graph, task.prior), split(draws, parts)
    whole = engine.importance_sums(plan, weighing, draws)
    pooled = ImportanceSums.pool(*[engine.importance_sums(plan, weighing, share) for share in shares])
    assert_array_equal(pooled.moments, whole.moments)
    assert_array_equal(pooled.tallies, whole.tallies)
    pieces = [engine.forecast(plan, task, share) for share in shares]
    assert_array_equal(np.concatenate(pieces, axis=-1), engine.forecast(plan, task, draws))
