"""Draws from a model itself, in which observations teach nothing. A data block is one such draw."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr
from numpy.random import Generator

from sgdlm.smc.bugs.graph import RANDOM, Graph, Vocabulary
from sgdlm.smc.bugs.monitors import Monitors
from sgdlm.smc.bugs.nodes import Node, Role, Scope
from sgdlm.smc.bugs.syntax import Loop, ModelError, Source, Statements, names, relations
from sgdlm.smc.filtering.model import Arrays
from sgdlm.smc.streams import START, generator


def simulate(graph: Graph, rng: Generator, count: int, names: Collection[str]) -> Arrays:
    """Draw each latent node `count` times, and return the named variables (..., draw)."""
    values: Scope = {}
    arrays = {name: np.repeat(graph.variables[name].values[..., None], count, axis=-1) for name in names}
    with np.errstate(all="ignore"):
        for node in graph.order:
            if node.role in RANDOM:
                latent = node.role is Role.LATENT
                value = node.checked(node.law(values).draw(rng, count)) if latent else node.compute(values)
                values[node.number] = value
                if (cells := arrays.get(node.name)) is not None:
                    cells[node.index] = value.reshape(*cells[node.index].shape[:-1], -1)
    return arrays


def without_draws_of(graph: Graph, data: Arrays, parts: Monitors) -> Arrays:
    """Return the data with NaN for the stochastic nodes that `parts` touch, so that they are drawn."""
    rest = dict(data)
    for name in parts.keys() & data.keys():
        owners = graph.variables[name].owners
        met = (graph.nodes[each] for each in np.unique(owners[np.ix_(*parts[name])]) if each >= 0)
        drawn = np.isin(owners, [node.number for node in met if node.relation.stochastic])
        rest[name] = np.where(drawn.reshape(data[name].shape), np.nan, data[name])
    return rest


def labelled_draws(drawn: Arrays, parts: Monitors) -> xr.Dataset:
    results = xr.Dataset()
    for name, axes in parts.items():
        labels = {f"{name}_dim_{axis}": indices + 1 for axis, indices in enumerate(axes)}
        array = xr.DataArray(drawn[name][np.ix_(*axes)], labels, [*labels, "draw"])
        results[name] = (
            array.isel(dict.fromkeys(labels, 0), drop=True) if drawn[name][..., 0].size == 1 else array
        )
    return results.assign_coords(draw=np.arange(results.sizes["draw"])).transpose("draw", ...)


class DataBlock:
    """The `data { }` block: drawn once, and recomputed where a scan changes what it reads."""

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
        """Return the variables that the block computes from `inputs` with `<-`, but not its random draws."""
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
