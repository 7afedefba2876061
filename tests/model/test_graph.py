"""Products with I−Γ, against the dense matrix with its aggregates substituted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sgdlm.model.graph import EMPTY, Graph


@pytest.mark.parametrize(("slots", "aggregates"), [(0, 0), (3, 0), (3, 2)])
def test_residuals_are_those_of_the_dense_matrix(slots, aggregates):
    rng, series = np.random.default_rng(0), 7
    choices = [np.delete(np.arange(EMPTY, series + aggregates), j + 1) for j in range(series)]
    parents = np.array([rng.permutation(nodes)[:slots] for nodes in choices])
    graph = Graph(parents, rng.normal(size=(aggregates, series)))
    mean, values = rng.normal(size=(series, 2 + slots)), rng.normal(size=(4, series))
    coefficients = graph.coefficients(mean)
    dense = graph.matrix(coefficients)[:series] @ np.vstack([np.eye(series), graph.aggregates])
    assert_allclose(graph.residuals(coefficients, values[0]), dense @ values[0])
    assert_allclose(graph.residual_rows(mean, values), values @ dense.T)
    assert_allclose(graph.transposed_residuals(mean, values[0]), values[0] @ dense)
