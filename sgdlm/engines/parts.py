"""The strongly connected parts of a graph, which make I−Γ block triangular.

Its determinant is the product of the parts' own, and y can be solved for one part after another.
"""

from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sgdlm.model.arrays import Integers


def number_parts(nodes: int, child: Integers, parent: Integers) -> Integers:
    """Return each node's part, numbered so that no edge's `parent` has a higher one than its `child`."""
    ends = child.astype(np.int32), parent.astype(np.int32)
    links = csr_array((np.ones(len(child)), ends), shape=(nodes, nodes))
    count, part = connected_components(links, connection="strong")
    between = part[child] != part[parent]
    pairs = set(zip(part[child[between]].tolist(), part[parent[between]].tolist(), strict=True))
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for later, earlier in sorted(pairs):
        sorter.add(later, earlier)
    return np.argsort(list(sorter.static_order()))[part]
