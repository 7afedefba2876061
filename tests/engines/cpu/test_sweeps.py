"""Sweeps give the draws that a dense solve in float64 gives, or leave them to the elimination."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.engines.base import split
from sgdlm.engines.cpu import engine
from sgdlm.engines.dense import DenseEngine
from sgdlm.engines.plan import make_plan
from sgdlm.model.graph import Graph
from sgdlm.model.shocks import Shocks
from tests import cases

DRAWS = range(300)


@pytest.fixture
def calls(monkeypatch):
    """For each call of the kernel, the pilot first: the sweeps that it was allowed, and if they sufficed."""
    kernel, seen = engine.forecast, []

    def spy(schedule, sweeps, *rest):
        seen.append((sweeps.most, kernel(schedule, sweeps, *rest)))
        return seen[-1][1]

    monkeypatch.setattr(engine, "forecast", spy)
    return seen


def with_sweeps(most, plan, task, draws=DRAWS, on=None):
    """Paths with that many allowed, whatever the pilot finds. With none, all are eliminated."""
    kernel = engine.forecast

    def forced(schedule, sweeps, *rest):
        return kernel(schedule, sweeps._replace(most=most), *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "forecast", forced)
        return (on or engine.CpuEngine(1)).forecast(plan, task, draws)


def chained_parts(rng):
    """Three tangles that feed each other against the order of their numbers, and series outside them."""
    tangles = [cases.random_graph(rng, size, 9).parents for size in (20, 170, 30)]
    parents = np.vstack(
        [tangles[0], tangles[1] + 20, tangles[2] + 190, rng.permutation(220)[:45].reshape(5, 9)]
    )
    parents[:20, 0], parents[20:190, 0] = np.arange(50, 70), rng.integers(190, 220, 170)
    return Graph(parents, np.empty((0, 225)))


GRAPHS = {
    "one part": lambda rng: cases.random_graph(rng, 160, 9),
    "aggregates and empty slots": lambda rng: cases.random_graph(rng, 200, 10, aggregates=3, fill=0.8),
    "several parts": chained_parts,
}


def errors(paths, exact):
    """Of each draw: the largest, in deviations of its series."""
    spread = np.subtract(*np.percentile(exact, [84, 16], axis=-1, keepdims=True)) / 2
    return (np.abs(paths - exact) / (spread + np.abs(exact) + 1e-30)).max(axis=(0, 1))


def assert_accurate(paths, plan, task, tolerance=2e-5):
    # Rounding may turn a gamma's acceptance in the dense engine, but not in the same kernel.
    assert np.count_nonzero(~(errors(paths, DenseEngine().forecast(plan, task, DRAWS)) < tolerance)) <= 1
    assert errors(paths, with_sweeps(0, plan, task)).max() < tolerance


@pytest.mark.parametrize("factors", [False, True])
@pytest.mark.parametrize("name", GRAPHS)
def test_settled_draws_are_the_dense_ones(calls, name, factors):
    rng = np.random.default_rng(0)
    graph = GRAPHS[name](rng)
    task = cases.forecast_task(rng, graph, horizon=2, lags=1, size=0.1, spread=0.04, shocks=Shocks(9.0, True))
    closed = rng.random((2, graph.series)) < 0.1
    plan, task = make_plan(graph), replace(cases.with_factors(rng, task), closed=closed) if factors else task
    paths = engine.CpuEngine(1).forecast(plan, task, DRAWS)
    assert len(calls) == 2 and all(most and swept for most, swept in calls)
    assert_accurate(paths, plan, task)


def test_each_series_is_accurate_in_its_own_units(calls):
    rng = np.random.default_rng(1)
    graph = GRAPHS["one part"](rng)
    task, unit = (
        cases.forecast_task(rng, graph, size=0.1, spread=0.04),
        10 ** rng.uniform(-7, 3, graph.series),
    )
    states = unit[:, None] / np.column_stack([np.ones(graph.series), unit[graph.parents]])
    prior = task.prior._replace(
        mean=task.prior.mean * states,
        scale=task.prior.scale * states[:, None] * states[..., None],
        variance=task.prior.variance * unit**2,
    )
    plan, task = make_plan(graph), replace(task, prior=prior)
    paths = engine.CpuEngine(1).forecast(plan, task, DRAWS)
    assert calls[-1][1]
    assert_accurate(paths, plan, task)


@pytest.mark.parametrize("total", [0.9, 0.99, -0.9])
def test_a_strong_market_costs_only_the_digits_that_it_amplifies(total):
    rng = np.random.default_rng(2)
    graph = GRAPHS["one part"](rng)
    task = cases.forecast_task(rng, graph, spread=0.002)
    task.prior.mean[:, 1:] = total / graph.slots
    plan = make_plan(graph)
    paths = with_sweeps(2000, plan, task)
    assert (paths != with_sweeps(0, plan, task)).any(axis=(0, 1)).mean() > 0.5
    assert_accurate(paths, plan, task, 2e-5 / min(abs(1 - total), 0.2))


def test_a_pilot_that_fails_leaves_every_draw_to_the_elimination(calls):
    rng = np.random.default_rng(3)
    graph = GRAPHS["one part"](rng)
    task = cases.forecast_task(rng, graph, size=0.5)
    paths = engine.CpuEngine(1).forecast(plan := make_plan(graph), task, DRAWS)
    assert calls[0][0] and calls[1:] == [(0, False)]
    assert np.median(errors(paths, DenseEngine().forecast(plan, task, DRAWS))) < 1e-2


@pytest.mark.parametrize("series", [0, 100, 224])
@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_what_is_not_finite_is_never_settled_and_spoils_no_later_work(calls, series, value):
    rng, used = np.random.default_rng(6), engine.CpuEngine(1)
    graph = chained_parts(rng)
    plan, task = make_plan(graph), cases.forecast_task(rng, graph, size=0.1, spread=0.04)
    broken = replace(task, predictors=task.predictors.copy())
    broken.predictors[series] = value
    assert not np.isfinite(with_sweeps(50, plan, broken, on=used)[0, series]).any()
    assert not calls[-1][1]
    assert_array_equal(with_sweeps(50, plan, task, on=used), with_sweeps(50, plan, task))


def test_stragglers_are_eliminated_and_change_no_other_draw(calls):
    rng = np.random.default_rng(4)
    graph = GRAPHS["one part"](rng)
    plan, task = make_plan(graph), cases.forecast_task(rng, graph, size=0.15, spread=0.1)
    eliminated, swept = with_sweeps(0, plan, task), with_sweeps(500, plan, task)
    assert calls[-1][1]
    shares = []
    for most in range(8, 30):
        paths = with_sweeps(most, plan, task)
        straggled, settled = ((paths == each).all(axis=(0, 1)) for each in (eliminated, swept))
        assert (straggled ^ settled).all()
        shares.append(straggled[:16].mean())
    assert any(0 < share < 1 for share in shares)


def test_any_split_gives_the_same_bits(calls):
    rng = np.random.default_rng(5)
    graph = chained_parts(rng)
    plan, task = make_plan(graph), cases.forecast_task(rng, graph, horizon=2, size=0.1, spread=0.04)
    whole = engine.CpuEngine(1).forecast(plan, task, DRAWS)
    assert calls[-1][1]
    assert_array_equal(engine.CpuEngine(3).forecast(plan, task, DRAWS), whole)
    assert_array_equal(engine.CpuEngine(1).forecast(plan, replace(task, horizon=1), DRAWS), whole[:1])
    assert_array_equal(
        np.dstack([engine.CpuEngine(1).forecast(plan, task, part) for part in split(DRAWS, 3)]), whole
    )
