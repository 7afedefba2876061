import numpy as np
import pytest
from numpy.testing import assert_allclose

from sgdlm.engines.cpu.gradient import determinant
from sgdlm.engines.plan import make_plan
from sgdlm.errors import NumericalError
from sgdlm.model.graph import EMPTY, Graph
from tests import cases


def assert_equals_dense_inverse(graph, coefficients):
    matrix = np.eye(graph.series) - cases.gamma_matrix(graph, coefficients)
    inverse = np.linalg.inv(matrix)
    by_node = np.vstack([inverse, graph.aggregates @ inverse, np.zeros(graph.series)])
    result = determinant(make_plan(graph), coefficients)
    assert_allclose((result.sign, result.log), np.linalg.slogdet(matrix), atol=1e-8)
    expected = by_node[graph.parents, np.arange(graph.series)[:, None]]
    assert_allclose(result.sensitivity, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_sparse_gradient_equals_the_dense_inverse(seed):
    rng = np.random.default_rng(seed)
    graph = cases.random_graph(rng, rng.integers(7, 70), seed % 7, rng.integers(3), rng.uniform(0.5, 1.2))
    assert_equals_dense_inverse(
        graph, rng.normal(0, rng.choice([0.2, 1]), graph.parents.shape) * graph.filled
    )


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-4])
def test_a_vanishing_pivot_in_the_head(gap):
    ring = np.arange(30)
    graph = Graph(np.column_stack([np.roll(ring, 1), np.roll(ring, -1)]), np.empty((0, 30)))
    coefficients = np.full((30, 2), 0.3)
    coefficients[0, 1], coefficients[1, 0] = 1, 1 - gap
    assert_equals_dense_inverse(graph, coefficients)


def test_a_singular_matrix_is_refused():
    graph = Graph(np.array([[1], [0], [EMPTY]]), np.empty((0, 3)))
    with pytest.raises(NumericalError, match="singular"):
        determinant(make_plan(graph), np.array([[2.0], [0.5], [0.0]]))
