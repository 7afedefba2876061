import numpy as np
from scipy.sparse.csgraph import connected_components

from sgdlm.engines.plan import make_plan
from tests import cases


def test_acyclic_means_that_no_node_reaches_itself():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(200):
        graph = cases.random_graph(rng, rng.integers(3, 12), 2, rng.integers(2), fill=rng.uniform(0.2, 0.9))
        links = graph.matrix(np.ones(graph.parents.shape)) != 0
        acyclic = connected_components(links, connection="strong")[0] == graph.nodes
        assert make_plan(graph).acyclic == acyclic
        seen.add(acyclic)
    assert seen == {True, False}
