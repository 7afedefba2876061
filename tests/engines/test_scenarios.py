"""Conditional draws against the exact normal, and against plain draws that came near the condition."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2, norm, t

from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.dense import DenseEngine
from sgdlm.engines.plan import make_plan
from sgdlm.engines.scenarios.conditions import Conditions
from sgdlm.engines.scenarios.linear import linearised
from sgdlm.engines.scenarios.sampler import conditioned
from sgdlm.model.levels.transforms import PathMap
from sgdlm.model.shocks import Shocks
from sgdlm.model.terms import Term
from tests.cases import forecast_task, gamma_matrix, random_graph, with_factors

ENGINE = CpuEngine(1)
WEIGHTS = np.array([0.5, 0.1, 0.0, 0.3, 0.1])


def given(graph, task, weights, terms, targets, draws=40_000, threads=1):
    conditions = Conditions(task, np.atleast_2d(weights), np.array(terms), np.array(targets, dtype=float))
    found = conditioned(
        plan := make_plan(graph), conditions, linearised(graph, conditions), draws, 0, threads
    )
    return ENGINE.forecast(plan, found.task, range(draws)).astype(float), found


def general(model, horizon=2):
    """With cycles, an aggregate, a lag, and coefficients that are far from certain."""
    rng = np.random.default_rng(1)
    graph = random_graph(rng, 5, 2, aggregates=1)
    shocks = Shocks() if model == "paper" else Shocks(5.0, True, 0.2)
    task = forecast_task(rng, graph, horizon, lags=1, shocks=shocks, size=0.3, spread=0.15)
    task = with_factors(rng, task) if model in ("factors", "levels") else task
    if model != "levels":  # A wild stock's moves, of about 20%.
        factors = task.shocks.factors
        factors = factors and factors._replace(
            loadings=factors.loadings._replace(values=factors.loadings.values / 10)
        )
        prior, shocks = (
            task.prior._replace(variance=task.prior.variance / 100),
            task.shocks._replace(factors=factors),
        )
        task = replace(task, prior=prior, predictors=task.predictors / 10, shocks=shocks)
    else:
        root = 0.2 * np.tri(horizon)[..., None] * np.ones(5)
        task = replace(
            task,
            path_map=PathMap(np.ones((horizon, 5)), root, np.array([0, 0.5, 1, 0, 1]), np.empty((0, 5))),
        )
    return graph, task


@pytest.mark.parametrize("rows", [1, 2])
def test_fixed_coefficients_and_normal_errors_give_the_conditional_normal(rows):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 5, 3, aggregates=1)
    task = forecast_task(rng, graph, size=0.3, spread=0, dof=(1e6, 1e6))
    inverse = np.linalg.inv(np.eye(5) - gamma_matrix(graph, task.prior.mean))
    mean, covariance = inverse @ task.prior.mean[:, 0], inverse * task.prior.variance @ inverse.T
    weights, targets = np.array([WEIGHTS, np.eye(5)[2]])[:rows], np.array([-6.0, 3.0])[:rows]
    distance, spread = targets - weights @ mean, weights @ covariance @ weights.T
    gain = covariance @ weights.T @ np.linalg.inv(spread)
    expected = covariance - gain @ weights @ covariance

    (draws,), found = given(graph, task, weights, [Term.LOG_RETURN, Term.LINEAR][:rows], targets)
    error = 4 * np.sqrt(expected.diagonal().max() / found.ess)
    assert found.ess > 30_000
    assert_allclose((weights @ draws).T, np.tile(targets, (40_000, 1)), atol=1e-4)
    assert_allclose(draws.mean(axis=1), mean + gain @ distance, atol=error)
    assert_allclose(np.cov(draws), expected, atol=2 * error)
    square = distance @ np.linalg.solve(spread, distance)
    assert_allclose(
        found.probability, norm.sf(np.sqrt(square)) if rows == 1 else chi2.sf(square, 2), rtol=0.03
    )


def test_a_crash_in_two_student_series_has_both_its_causes():
    """Their sum is 60 scales out. Quadrature gives how they share it."""
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 2, 1, fill=0)
    task = forecast_task(rng, graph, size=0, spread=0, shocks=Shocks(5.0))
    first, second = (t(5, scale=scale) for scale in np.sqrt(task.prior.variance))
    grid = np.linspace(-200, 140, 100_001)
    density, tail = first.pdf(grid) * second.pdf(-60 - grid), first.pdf(grid) @ second.cdf(-60 - grid)
    (draws,), found = given(graph, task, [1.0, 1.0], [Term.LOG_RETURN], [-60])
    assert found.ess > 5000
    assert_allclose(
        (draws[0] < -30).mean(), density[grid < -30].sum() / density.sum(), atol=2 / np.sqrt(found.ess)
    )
    assert_allclose(found.probability, tail * (grid[1] - grid[0]), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "term"),
    [
        ("paper", Term.LOG_RETURN),
        ("heavy", Term.VALUE),
        ("factors", Term.LOG_RETURN),
        ("factors", Term.VALUE),
        ("levels", Term.VALUE),
    ],
)
def test_a_mild_condition_gives_the_plain_draws_that_came_near_it(model, term):
    graph, task = general(model)
    plain = ENGINE.forecast(
        make_plan(graph), replace(task, stream=task.stream._replace(seed=1)), range(500_000)
    )

    def measure(paths):
        first = paths[0].astype(float)
        return WEIGHTS @ (
            np.expm1(np.minimum(first, 30)) if term == Term.VALUE and model != "levels" else first
        )

    low, target, high = np.quantile(sums := measure(plain), [0.04, 0.05, 0.06])
    near = plain[..., (low < sums) & (sums < high)]
    draws, found = given(graph, task, WEIGHTS, [term], [target])
    assert_allclose(np.quantile(measure(draws), [0.001, 0.999]), target, atol=1e-4)
    assert_allclose(found.probability, 0.05, rtol=0.05)
    for probability in (0.1, 0.5, 0.9):
        below = (draws < np.quantile(near, probability, axis=2, keepdims=True)).mean(axis=2)
        error = np.sqrt(probability * (1 - probability) * (1 / near.shape[2] + 1 / found.ess))
        assert_allclose(below, probability, atol=4 * error)


@pytest.mark.parametrize("model", ["paper", "factors", "levels"])
def test_every_engine_and_any_sharing_give_the_same_paths(model, cuda_engine):
    (graph, task), target = general(model, horizon=3), 2 if model == "levels" else -0.1
    paths, found = given(graph, task, WEIGHTS, [Term.VALUE], [target], draws=300)
    assert_array_equal(given(graph, task, WEIGHTS, [Term.VALUE], [target], draws=300, threads=2)[0], paths)
    assert_array_equal(ENGINE.forecast(make_plan(graph), found.task, range(128, 300)), paths[..., 128:])
    for engine in (DenseEngine(), cuda_engine):
        assert_allclose(
            engine.forecast(make_plan(graph), found.task, range(300)), paths, rtol=2e-3, atol=2e-3
        )
