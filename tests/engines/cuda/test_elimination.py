"""Every shape of the elimination against the CPU engine, and the lists that drive it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sgdlm.engines.base import split
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda import elimination
from sgdlm.engines.cuda.constants import ONE_CELL, ZERO_CELL
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.cuda.rounds import make_rounds
from sgdlm.engines.cuda.shapes import SHAPES, choose_shape
from sgdlm.engines.plan import make_plan
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.model.importance import FIXED_POINT
from tests import cases
from tests.engines.cuda.emulator import emulated

H100_SHARED_BYTES = 220 * 1024
TRIANGLE = Graph(np.array([[1, 2], [0, 2], [0, 1]]), np.zeros((0, 3)))


def random_graph(series, slots=4, **given):
    return cases.random_graph(np.random.default_rng(series), series, slots, **given)


def chain(series):
    parents = np.arange(series)[:, None] - [1, 2, 5, 9]
    return Graph(np.maximum(parents, EMPTY), np.zeros((0, series)))


def answers(engine, graph, draws, coefficient=None, **belief):
    task = cases.forecast_task(np.random.default_rng(0), graph, **belief)
    if coefficient:
        task.prior.mean[:, 1:] = coefficient
    plan = make_plan(graph)
    sums = engine.importance_sums(plan, cases.importance_task(graph, task.prior), draws)
    return sums.moments / FIXED_POINT, sums.tallies, engine.forecast(plan, task, draws)


def assert_agrees_with_the_cpu(engine, graph, draws=range(128, 138), tolerance=1e-4, **belief):
    found, expected = (answers(each, graph, draws, **belief) for each in (engine, CpuEngine(1)))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * max(np.abs(theirs).max(), 1))


@pytest.mark.parametrize("panels", [0, 2])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_each_shape(cuda_engine, shape, panels, monkeypatch):
    """A card without room for the shape takes the same graph in the one that it would choose."""
    tail = shape.side * (shape.tile + panels)
    if not shape.in_shared or 4 * tail * (tail + 8) <= cuda_engine._shared_bytes:
        monkeypatch.setattr(elimination, "choose_shape", lambda *_: (shape, tail))
    graph = random_graph(tail + shape.side // 2 - 1, aggregates=1, fill=0.5)
    assert 0 < graph.nodes + 1 - tail <= make_plan(graph).schedule.head
    assert_agrees_with_the_cpu(cuda_engine, graph)


@pytest.mark.parametrize("fits", [True, False], ids=["shared", "global"])
@pytest.mark.parametrize(
    "graph",
    [random_graph(1, 0), random_graph(5), chain(150), random_graph(200, aggregates=3, fill=0.9)],
    ids=["one series", "no head", "acyclic", "aggregates"],
)
def test_each_kind_of_graph(cuda_engine, graph, fits):
    assert_agrees_with_the_cpu(cuda_engine if fits else cuda_engine.without_shared_memory(), graph)


def test_a_graph_that_is_too_large_for_any_card(cuda_engine):
    graph = random_graph(300, 40)
    shape, tail = choose_shape(make_plan(graph).schedule, H100_SHARED_BYTES)
    assert not shape.in_shared and tail > 256
    assert_agrees_with_the_cpu(cuda_engine, graph, range(3), size=0.05, spread=0.01)


@pytest.mark.parametrize("shared_bytes", [48 * 1024, 64 * 1024, 99 * 1024])
def test_a_small_card_is_never_asked_for_more_than_it_has(shared_bytes):
    with emulated(shared_bytes=shared_bytes):
        for series in (200, 260, 330):
            assert_agrees_with_the_cpu(CudaEngine(), random_graph(series), range(2))


@pytest.mark.parametrize("fits", [True, False], ids=["shared", "global"])
def test_small_pivots_among_many_series(cuda_engine, fits):
    """More rows than the pivoting kernel has threads. The triangle's second pivot vanishes."""
    graph = chain(140)
    graph.parents[:3] = np.pad(TRIANGLE.parents, [(0, 0), (0, 2)], constant_values=EMPTY)
    coefficients = np.where(np.arange(140)[:, None] < 3, 1, 0.2) * graph.filled
    task = cases.forecast_task(np.random.default_rng(0), graph, spread=1e-6)
    task.prior.mean[:, 1:] = coefficients
    plan, engine = make_plan(graph), cuda_engine if fits else cuda_engine.without_shared_memory()
    found, expected = (each.forecast(plan, task, range(5)) for each in (engine, CpuEngine(1)))
    assert_allclose(found, expected, atol=1e-4)


def test_neither_workspaces_nor_pivoting_space_change_a_bit(cuda_engine, monkeypatch):
    engine, draws = cuda_engine.without_shared_memory(), range(140)
    belief = {"coefficient": 1.0, "spread": 0.003}  # About a third of the draws meet a small pivot.
    # Pivots just above SMALL_PIVOT magnify the rounding of both engines a thousand times.
    assert_agrees_with_the_cpu(engine, TRIANGLE, draws, tolerance=1e-3, **belief)
    expected = answers(engine, TRIANGLE, draws, **belief)
    monkeypatch.setattr(elimination, "_MOST_DENSE_BYTES", 1)
    monkeypatch.setattr(elimination, "_MOST_SPARE_BYTES", 1)
    for ours, theirs in zip(answers(engine, TRIANGLE, draws, **belief), expected, strict=True):
        assert_array_equal(ours, theirs)


def test_a_split_of_the_draws_changes_no_bit_with_a_large_block(cuda_engine):
    graph, draws = random_graph(90, 2), range(140)
    moments, tallies, paths = zip(
        *(answers(cuda_engine, graph, part) for part in split(draws, 2)), strict=True
    )
    pooled = sum(moments), np.concatenate(tallies), np.concatenate(paths, axis=-1)
    for ours, theirs in zip(pooled, answers(cuda_engine, graph, draws), strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("series", [30, 400])
def test_no_step_touches_a_cell_that_another_of_its_round_writes(series):
    """The shim's threads take turns, so such a race could give the right answer there."""
    plan = make_plan(random_graph(series, 3, aggregates=1))
    shape, tail = choose_shape(plan.schedule, H100_SHARED_BYTES)
    rounds = make_rounds(plan, shape, tail, solve=True)
    assert rounds.steps.max() < rounds.size
    for steps in np.split(rounds.steps, rounds.starts[1:-1]):
        targets = steps[:, 0]
        assert 0 < len(set(targets)) == len(steps) <= shape.threads
        assert not np.isin(targets, [ZERO_CELL, ONE_CELL, *steps[:, 1:].ravel()]).any()
