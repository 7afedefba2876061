"""The `data { }` block: run once, and recomputed where a scan changes what it reads."""

from collections.abc import Collection, Mapping

import numpy as np

from sgdlm.smc.bugs.graph import Graph, Vocabulary
from sgdlm.smc.bugs.nodes import Node
from sgdlm.smc.bugs.simulation import simulate
from sgdlm.smc.bugs.syntax import Loop, ModelError, Source, Statements, names, relations
from sgdlm.smc.filtering.model import Arrays
from sgdlm.smc.streams import START, generator


class DataBlock:
    def __init__(self, source: Source, given: Arrays, vocabulary: Vocabulary, seed: int) -> None:
        self._source, self._vocabulary = source, vocabulary
        self._statements = source.data or ()
        try:
            self.data, nodes = self._run(self._statements, given, seed) if self._statements else (given, [])
        except ModelError as error:
            raise ModelError(f"{error} To run without the data block, pass --skip-data-block.") from None
        self._drawn = [(node.name, node.index) for node in nodes if node.relation.stochastic]

    def _run(self, statements: Statements, given: Arrays, seed: int) -> tuple[Arrays, list[Node]]:
        made = {relation.target.name for relation in relations(statements)} | set(given)
        declared = [term for term in self._source.declarations if term.name in made]
        graph = Graph(statements, declared, given, self._vocabulary)
        drawn = simulate(graph, generator(seed, START), 1, graph.variables)
        return {name: values[..., 0] for name, values in drawn.items()}, graph.nodes

    def computed_from(self, inputs: Collection[str]) -> set[str]:
        """The variables that the block works out from these with `<-`. Its random draws stay as they are."""
        reached = set(inputs)
        while (more := _readers(self._statements, reached, False)) - reached:
            reached |= more
        return reached - set(inputs)

    def recomputed(self, changes: Mapping[str, np.ndarray]) -> Arrays:
        stale = self.computed_from(changes)
        given = {name: values for name, values in self.data.items() if name not in stale} | dict(changes)
        for name, index in self._drawn:
            if name in stale:
                given.setdefault(name, np.full(self.data[name].shape, np.nan))[index] = self.data[name][index]
        return self._run(_only(self._statements, stale), given, 0)[0]


def _readers(statements: Statements, inputs: set[str], in_their_loop: bool) -> set[str]:
    found = set()
    for each in statements:
        if isinstance(each, Loop):
            found |= _readers(each.body, inputs, in_their_loop or not inputs.isdisjoint(names(each.span)))
        elif not each.stochastic and (in_their_loop or not inputs.isdisjoint(names(each))):
            found.add(each.target.name)
    return found


def _only(statements: Statements, targets: set[str]) -> Statements:
    """Keep only the assignments to `targets`, in their loops."""
    return tuple(
        each._replace(body=_only(each.body, targets)) if isinstance(each, Loop) else each
        for each in statements
        if isinstance(each, Loop) or (not each.stochastic and each.target.name in targets)
    )
