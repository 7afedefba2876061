import numpy as np
import pytest

from sgdlm.engines.plan import make_plan
from sgdlm.model.graph import Graph
from tests import cases


def test_parts_are_the_nodes_that_reach_each_other_with_parents_first():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(200):
        graph = cases.random_graph(rng, rng.integers(3, 12), 2, rng.integers(2), fill=rng.uniform(0.2, 0.9))
        plan, links = make_plan(graph), graph.matrix(np.ones(graph.parents.shape)) != 0
        reaches = np.linalg.matrix_power(links, graph.nodes)
        assert ((plan.parts[:, None] == plan.parts) == (reaches & reaches.T)).all()
        assert (plan.parts[:, None] >= plan.parts)[links].all()
        assert plan.acyclic == ((reaches & reaches.T).sum() == graph.nodes)
        assert len(plan.cycles.schedule.entry_index) == (links & reaches.T).sum() - graph.nodes
        seen.add(plan.acyclic)
    assert seen == {True, False}


def rows_of(start, items):
    return [row.tolist() for row in np.split(items, start[1:-1])]


@pytest.mark.parametrize("series", [9, 63, 64, 65, 200])
def test_the_head_is_a_markowitz_elimination_of_the_dense_pattern(series):
    rng = np.random.default_rng(series)
    graph = cases.random_graph(rng, series, 3, aggregates=1, fill=0.8)
    plan = make_plan(graph)
    schedule, large = plan.schedule, np.bincount(plan.parts)[plan.parts] > 50
    assert len(set(plan.parts[large])) <= 1
    links, left = graph.matrix(np.ones(graph.parents.shape)) != 0, list(range(graph.nodes))
    lower, upper = [[] for _ in range(schedule.size)], []
    for step in range(schedule.head):
        rest = links[np.ix_(left, left)]
        pivot = left.pop(np.lexsort([(rest.sum(axis=0) - 1) * (rest.sum(axis=1) - 1), large[left]])[0])
        assert schedule.position[pivot] == step
        for row in schedule.position[left][links[left, pivot]]:
            lower[row].append(step)
        upper.append([*sorted(schedule.position[left][links[pivot, left]]), schedule.size - 1])
        links |= np.outer(links[:, pivot], links[pivot])
    assert schedule.head > 0
    assert rows_of(schedule.lower_start, schedule.lower_column) == lower
    assert rows_of(schedule.upper_start, schedule.upper_column) == upper


def test_a_small_part_that_a_large_one_depends_on_does_not_fill_its_rows():
    rng = np.random.default_rng(0)
    small, large = (cases.random_graph(rng, series, 8).parents for series in (30, 200))
    large = np.where(large < 0, large, large + 30)
    large[::20, 0] = np.arange(10)
    plan = make_plan(Graph(np.vstack([small, large]), np.zeros((0, 230))))
    assert plan.schedule.position[:30].max() < 40
    assert plan.multiply_adds < 1.05 * plan.cycles.multiply_adds


def test_an_average_that_joins_two_large_parts_fills_in_nothing_between_them():
    ring = (np.arange(200)[:, None] + [1, -1]) % 200
    parents = np.column_stack([np.vstack([ring, 200 + ring]), np.repeat([-1, 400], 200)])
    plan = make_plan(Graph(parents, np.repeat([[1 / 200, 0]], 200, axis=1)))
    assert len(plan.schedule.lower_column) + len(plan.schedule.upper_column) < 200**2 / 10
