import numpy as np

from sgdlm.engines.plan import make_plan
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
