"""Run the loops, and give every cell of every variable to the one node that defines it."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np

from sgdlm.smc.bugs.expressions import Constant, Shape, constant, describe, squeezed
from sgdlm.smc.bugs.nodes import Node, Variable
from sgdlm.smc.bugs.resolving import MAX_CELLS, Resolver
from sgdlm.smc.bugs.sizing import size_variables
from sgdlm.smc.bugs.syntax import Loop, ModelError, Relation, Statements, Term, fault, names, relations

MAX_NODES = 1_000_000


def unroll(resolver: Resolver, statements: Statements, declarations: Collection[Term]) -> None:
    """Fill the resolver's nodes and variables."""
    taken = {*resolver.variables, *(relation.target.name for relation in relations(statements))}
    resolver.constants |= {name: constant(float(name == "TRUE")) for name in {"TRUE", "FALSE"} - taken}
    statements = _settle_constants(resolver, statements)
    shapes = {name: variable.shape for name, variable in resolver.variables.items()}
    for term in declarations:
        shapes[term.name] = _declare(resolver, term)
    _expand(resolver, statements, shapes, {}, 1)
    by_name: dict[str, list[Node]] = {}
    for node in resolver.nodes:
        by_name.setdefault(node.name, []).append(node)
    size_variables(resolver, by_name, shapes)
    for name, nodes in by_name.items():
        for node in nodes:
            _claim(resolver, resolver.variables[name], node)


def _settle_constants(resolver: Resolver, statements: Statements) -> Statements:
    """Treat the likes of `n <- length(y)` as data, so that sizes and loops can use them."""
    uses = Counter(relation.target.name for relation in relations(statements))

    def settles(statement: Relation | Loop) -> bool:
        if isinstance(statement, Loop) or statement.stochastic or statement.target.parts:
            return False
        name = statement.target.name
        if uses[name] == 1 and name not in resolver.variables:
            resolver.spend(statement.target.place, 20)
            if any(each in uses and each not in resolver.variables for each in names(statement.right)):
                return False
            uses[name] = 0  # With its variables known, one try is enough.
            with suppress(ModelError):  # It stays in the graph, where a true fault shows again.
                value = resolver.resolve(statement.right)
                if isinstance(value, Constant) and not np.isnan(value.array).any():
                    resolver.variables[name] = Variable(value.array.reshape(value.shape or 1))
                    return True
        return False

    while len(rest := tuple(each for each in statements if not settles(each))) < len(statements):
        statements = rest
    return statements


def _declare(resolver: Resolver, term: Term) -> Shape:
    if any(part is None or part.kind == "span" for part in term.parts):
        raise fault(term.place, f"{term.name} lacks a size. Declare it like {term.name}[2, n].")
    shape = tuple(resolver.integer(part) for part in term.parts) or (1,)
    if min(shape) < 1 or math.prod(shape) > MAX_CELLS:
        raise fault(term.place, f"{term.name} is {describe(shape)}. Give it 1 to {MAX_CELLS:,} cells.")
    if given := resolver.variables.get(term.name):
        if squeezed(given.shape) != squeezed(shape):
            sizes = f"declared as {describe(squeezed(shape))} but is {describe(squeezed(given.shape))}"
            raise fault(term.place, f"{term.name} is {sizes}. Make them agree.")
        resolver.variables[term.name] = Variable(given.values.reshape(shape))
    return shape


def _expand(
    resolver: Resolver, body: Statements, shapes: Mapping[str, Shape], counters: dict[str, int], turns: int
) -> None:
    for statement in body:
        resolver.counters = counters
        if isinstance(statement, Relation):
            target = statement.target
            resolver.spend(target.place, MAX_CELLS // MAX_NODES)
            index, _ = resolver.indices(target, shapes.get(target.name))
            resolver.nodes.append(Node(len(resolver.nodes), target.name, statement, counters, index or (0,)))
            continue
        values = _loop_values(resolver, statement.span)
        count = len(values)
        width = count * max(1, len(statement.body))
        if max(turns * width, len(resolver.nodes) + width) > MAX_NODES:
            raise fault(statement.counter, f"the loops unroll to over {MAX_NODES:,} nodes. Shorten them.")
        resolver.spend(statement.counter, 10 + count)
        for value in values:
            _expand(
                resolver, statement.body, shapes, {**counters, str(statement.counter): value}, turns * count
            )


def _loop_values(resolver: Resolver, term: Term) -> Sequence[int]:
    if term.kind != "span":
        return resolver.integers(term)
    first, last = map(resolver.integer, term.parts)
    return range(first, last + 1)


def _claim(resolver: Resolver, variable: Variable, node: Node) -> None:
    owners = variable.owners[node.index]
    if (other := owners.max() if owners.ndim else owners) >= 0:
        line = resolver.nodes[other].relation.target.place.line
        raise node.fault(f"{node.label} is already defined on line {line}. Define each cell once.")
    variable.owners[node.index] = node.number
    if owners.ndim:
        node.shape = squeezed(owners.shape)
        variable.offsets[node.index] = np.arange(owners.size).reshape(owners.shape)
