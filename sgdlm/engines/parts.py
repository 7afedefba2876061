"""The strongly connected parts of a graph, which make I−Γ block triangular.

Its determinant is the product of the parts' own, and y can be solved for one part after another.
"""

from collections.abc import Sequence
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sgdlm.model.arrays import Integers


def number_parts(parents: Sequence[Sequence[int]]) -> Integers:
    """Each node's part, numbered so that no parent's is higher than its child's."""
    child = np.repeat(np.arange(len(parents), dtype=np.int32), list(map(len, parents)))
    parent = np.array([node for nodes in parents for node in nodes], dtype=np.int32)
    links = csr_array((np.ones(len(child)), (child, parent)), shape=(len(parents), len(parents)))
    count, part = connected_components(links, connection="strong")
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for later, earlier in np.unique(part[np.stack([child, parent])], axis=1).T.tolist():
        if later != earlier:
            sorter.add(later, earlier)
    return np.argsort(list(sorter.static_order()))[part]
