"""Link each node to its parents, parents first, and settle its role."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from lark import Token

from sgdlm.errors import InputError
from sgdlm.smc.bugs.distributions import DISTRIBUTIONS, Distribution
from sgdlm.smc.bugs.expressions import Constant, Expression, constant, describe, reshaped
from sgdlm.smc.bugs.functions import Function
from sgdlm.smc.bugs.laws import UserLaw
from sgdlm.smc.bugs.nodes import Node, Role, Variable
from sgdlm.smc.bugs.resolving import Resolver, Unlinked
from sgdlm.smc.bugs.syntax import Relation, Statements, Term, fault, relations
from sgdlm.smc.bugs.unrolling import unroll
from sgdlm.smc.filtering.model import Arrays

RANDOM = (Role.LATENT, Role.COMPUTED)


class Vocabulary(NamedTuple):
    functions: Mapping[str, Function]
    user_distributions: Mapping[str, Callable[..., Any]]


class Graph:
    """`parameters` name variables or nodes whose values each run supplies."""

    def __init__(
        self,
        statements: Statements,
        declarations: Collection[Term],
        data: Arrays,
        vocabulary: Vocabulary,
        parameters: Collection[str] = (),
    ) -> None:
        self.variables = {name: Variable(values.copy()) for name, values in data.items()}
        self._resolver, self._vocabulary = Resolver(vocabulary.functions, self.variables), vocabulary
        self.nodes, self.given = self._resolver.nodes, set(data)
        self.order: list[Node] = []
        replaced = sorted({name.partition("[")[0].strip() for name in parameters} & self.given)
        defined = {relation.target.name for relation in relations(statements)}
        inputs = tuple(_input(name) for name in replaced if name not in defined)
        for name in replaced:  # Unrolling must not work anything out from values that a run replaces.
            self.variables[name].values.fill(np.nan)
        with np.errstate(all="ignore"):
            unroll(self._resolver, inputs + statements, declarations)
            for name in replaced:
                self.variables[name].values.flat[:] = data[name].ravel()
            self.parameters = {name: self._free(name) for name in parameters}
            self._link_all()

    def _free(self, name: str) -> list[Node]:
        nodes = [node for node in self.nodes if name.replace(" ", "") in (node.name, node.label)]
        if not nodes or not all(node.relation.stochastic for node in nodes):
            raise InputError(f"{name} cannot be a parameter. Name data, or a node that is defined with ~.")
        for node in nodes:
            self.variables[node.name].values[node.index] = np.nan
        return nodes

    def _link_all(self) -> None:
        """Depth first, on a stack of our own: a chain of nodes can be far longer than Python's."""
        free = {node for nodes in self.parameters.values() for node in nodes}
        stack, waiting = self.nodes[::-1], set()
        while stack:
            node = stack.pop()
            try:
                if node.role is None:
                    self._link(node, node in free)
            except Unlinked as unlinked:
                waiting.add(node.number)
                if cycle := waiting.intersection(unlinked.nodes):
                    problem = f"{node.label} depends on itself through {self.nodes[min(cycle)].label}"
                    raise fault(node.relation.target.place, f"{problem}. Break the cycle.") from None
                stack += [node, *(self.nodes[number] for number in reversed(unlinked.nodes))]

    def _link(self, node: Node, free: bool) -> None:
        resolver, relation = self._resolver, node.relation
        resolver.counters, resolver.parents = node.counters, {}
        if not relation.stochastic:
            role = self._link_assignment(node)
        else:
            if relation.right.kind == "call":
                self._link_law(node)
            role = Role.PARAMETER if free else self._observe(node)
        node.role, node.parents = role, tuple(resolver.parents)
        self.order.append(node)

    def _link_assignment(self, node: Node) -> Role:
        right, place = self._resolver.resolve(node.relation.right), node.relation.target.place
        values = self.variables[node.name].values
        _check_shape(node, right.shape)
        if node.name in self.given and not np.isnan(values[node.index]).all():
            raise fault(place, f"{node.label} is defined with <- and is in the data too. Keep one.")
        node.arguments = [right]
        if not isinstance(right, Constant):
            random = any(self.nodes[parent].role in RANDOM for parent in self._resolver.parents)
            return Role.COMPUTED if random else Role.DERIVED
        if np.isnan(right.array).any():
            raise fault(place, f"{node.label} is not a number. Keep arguments within their ranges.")
        values[node.index] = right.array.reshape(values[node.index].shape)
        return Role.CONSTANT

    def _observe(self, node: Node) -> Role:
        known = self.variables[node.name].values[node.index]
        missing = np.count_nonzero(np.isnan(known))
        if missing == known.size:
            return Role.LATENT
        if missing:
            problem = f"{node.label} is partly missing. Give all of it or none, or split it into scalars."
            raise fault(node.relation.target.place, problem)
        if np.isinf(known).any():
            raise fault(node.relation.target.place, f"{node.label} is infinite. Write null if it is missing.")
        node.observed = constant(known).array
        return Role.OBSERVED

    def _link_law(self, node: Node) -> None:
        call, bounds = node.relation.right, node.relation.bounds
        node.arguments = [self._resolver.resolve(part) for part in call.parts]
        if make := self._vocabulary.user_distributions.get(call.name):
            node.distribution = Distribution("user", partial(UserLaw, call.name, make, node.shape), ())
        elif call.name in DISTRIBUTIONS:
            node.distribution = DISTRIBUTIONS[call.name]
            _fit_parameters(node, node.distribution)
        else:
            raise fault(call.place, f"{call.name} is no known distribution. Check its name, or register it.")
        if bounds is not None and bounds != (None, None):
            if node.shape or any(node.distribution.ranks):
                raise fault(call.place, f"{call.name} cannot be truncated. Remove T(,).")
            node.bounds = [self._bound(bounds[0], -math.inf), self._bound(bounds[1], math.inf)]

    def _bound(self, term: Term | None, default: float) -> Expression:
        if term is None:
            return constant(default)
        if (bound := self._resolver.resolve(term)).shape:
            raise fault(term.place, f"this bound is {describe(bound.shape)}. Give a scalar.")
        return bound


def _input(name: str) -> Relation:
    """Stands for data that a run replaces: a node with no law."""
    target = Term("variable", Token("NAME", name, line=1, column=1), name)
    return Relation(target, target, stochastic=True)


def _check_shape(node: Node, shape: tuple[int, ...]) -> None:
    if shape != node.shape:
        problem = f"{node.label} is {describe(node.shape)}, but the right side is {describe(shape)}"
        raise fault(node.relation.target.place, f"{problem}. Make them agree, with `var` or a range.")


def _fit_parameters(node: Node, distribution: Distribution) -> None:
    call, ranks = node.relation.right, distribution.ranks
    if len(call.parts) != len(ranks):
        raise fault(call.place, f"{call.name} has {len(call.parts)} parameters. Give {len(ranks)}.")
    length = node.arguments[ranks.index(1)].shape[:1] if 1 in ranks else ()
    for part, argument, rank in zip(call.parts, node.arguments, ranks, strict=True):
        if argument.shape != length * rank:
            problem = f"this parameter of {call.name} is {describe(argument.shape)}"
            raise fault(part.place, f"{problem}. Give {describe(length * rank)}.")
    _check_shape(node, length if distribution.vector else ())
    if distribution.vector and not length:
        raise fault(call.place, f"{call.name} needs a vector. For a scalar, use dnorm, dnormvar or dbin.")
    if 1 in ranks and not length:
        node.arguments = [
            reshaped(each, (1,) * rank) for each, rank in zip(node.arguments, ranks, strict=True)
        ]
