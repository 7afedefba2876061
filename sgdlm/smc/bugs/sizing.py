"""The shapes of variables that are neither declared nor in the data.

Indices on the left give most. An empty index, or none, takes its length from the right side, or failing that
from the variable's other relations. Linking checks every shape again, so a bad guess can only give an error.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sgdlm.errors import InputError
from sgdlm.smc.bugs.distributions import DISTRIBUTIONS
from sgdlm.smc.bugs.expressions import Expression, Reference, Shape, constant, squeezed
from sgdlm.smc.bugs.nodes import Node, Variable
from sgdlm.smc.bugs.resolving import UNSIZED, Picks, Resolver, lengths
from sgdlm.smc.bugs.syntax import Term, names


class _Shapes(Resolver):
    """Resolves before nodes are linked: what is unknown has a shape and no more."""

    def _cells(self, term: Term, variable: Variable, index: Picks) -> Expression:
        known = variable.values[self._key(term, index)]
        self.spend(term.place, known.size)
        return Reference(-1, squeezed(known.shape)) if np.isnan(known).any() else constant(known)


@dataclass
class _Clue:
    """A term that shows a node's shape, once the variables in it have theirs."""

    node: Node
    term: Term
    needs: set[str]


def size_variables(resolver: Resolver, by_name: Mapping[str, list[Node]], given: Mapping[str, Shape]) -> None:
    """Make each variable that is missing, and complete its nodes' indices."""
    unsized: dict[str, Shape] = {}  # how far the written indices reach
    for name, nodes in by_name.items():
        if name in resolver.variables:
            continue
        if name in given or not (_bare(nodes) or any(UNSIZED in node.index for node in nodes)):
            _make(resolver, nodes, given.get(name) or _extent(nodes))
        else:
            unsized[name] = _extent(nodes)
    clues = [clue for name in unsized for clue in _clues(by_name[name], unsized)]
    ready, waiting = deque(clue for clue in clues if not clue.needs), defaultdict(list)
    for clue in clues:
        for name in clue.needs:
            waiting[name].append(clue)
    # When no clue is ready: written indices first, then scalars, and last those that can only fail.
    guesses = deque(sorted(unsized, key=lambda name: (0 in unsized[name], _bare(by_name[name]))))
    shapes = _Shapes(resolver.functions, resolver.variables)
    shapes.constants = dict(resolver.constants)
    cause = None
    while unsized:
        found = ready.popleft() if ready else None
        if (name := found.node.name if found else guesses.popleft()) not in unsized:
            continue
        try:
            shape = _infer(shapes, found, unsized[name]) if found else unsized[name]
        except InputError as error:  # Linking may know more. If not, the fault shows again there.
            cause, shape = cause or error, None
        if shape and not all(shape):
            raise cause or by_name[name][0].fault(f"the size of {name} is unknown. Declare it with `var`.")
        if shape:
            _make(resolver, by_name[name], shape)
            del unsized[name]
            for clue in waiting[name]:
                clue.needs.remove(name)
                ready += [] if clue.needs else [clue]


def _bare(nodes: list[Node]) -> bool:
    return len(nodes) == 1 and not nodes[0].relation.target.parts


def _extent(nodes: list[Node]) -> Shape:
    for node in nodes:
        if len(node.index) != len(nodes[0].index):
            raise node.fault(f"{node.name} has the wrong number of indices. Check them.")
    ends = ([each.stop if isinstance(each, slice) else each + 1 for each in node.index] for node in nodes)
    return tuple(map(max, zip(*ends, strict=True)))


def _clues(nodes: list[Node], unsized: Mapping[str, Shape]) -> Iterator[_Clue]:
    for node in {id(node.relation): node for node in nodes if _bare(nodes) or UNSIZED in node.index}.values():
        right = node.relation.right
        terms = [right]
        if node.relation.stochastic:
            law = DISTRIBUTIONS.get(right.name)
            ranks = law.ranks if law and law.rank else ()
            terms = [part for part, rank in zip(right.parts, ranks, strict=False) if rank]
        for term in terms:
            yield _Clue(node, term, {name for name in names(term) if name in unsized} - node.counters.keys())
        if not terms and _bare(nodes):  # A scalar law waits for nothing.
            yield _Clue(node, Term("number", right.place, "1"), set())


def _infer(shapes: _Shapes, clue: _Clue, extent: Shape) -> Shape | None:
    node, shapes.counters = clue.node, clue.node.counters
    right = shapes.resolve(clue.term).shape
    if node.relation.stochastic and right:
        # A law with a vector among its parameters draws a vector; the Wishart has none, and draws a matrix.
        right = right[:1] if 1 in DISTRIBUTIONS[node.relation.right.name].ranks else right
    if not node.relation.target.parts:
        return right or (1,)
    axes = [axis for axis, length in lengths(node.index).items() if length != 1]
    if not right and any(names(clue.term)):  # A vector of one cell resolves to a scalar.
        right = (1,) * len(axes)
    if len(axes) != len(right):
        return None
    found = {axis: length for axis, length in zip(axes, right, strict=True) if node.index[axis] == UNSIZED}
    shape = tuple(max(length, found.get(axis, 0)) for axis, length in enumerate(extent))
    return shape if all(shape) else None


def _make(resolver: Resolver, nodes: list[Node], shape: Shape) -> None:
    target = nodes[0].relation.target
    resolver.spend(target.place, math.prod(shape))
    resolver.variables[target.name] = Variable(np.full(shape, np.nan))
    if _bare(nodes) and shape != (1,):
        nodes[0].index = (UNSIZED,) * len(shape)
    for node in nodes:
        if UNSIZED in node.index:
            pairs = zip(node.index, shape, strict=True)
            node.index = tuple(slice(0, length) if each == UNSIZED else each for each, length in pairs)
