"""Link each node to its parents, parents first, and settle its role."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from lark import Token

from sgdlm.errors import InputError
from sgdlm.smc.bugs.distributions import DISTRIBUTIONS, IMPROPER, SUMS, Distribution
from sgdlm.smc.bugs.expressions import Constant, Expression, constant, describe
from sgdlm.smc.bugs.functions import Function
from sgdlm.smc.bugs.laws import UserLaw
from sgdlm.smc.bugs.nodes import Node, Role, Variable
from sgdlm.smc.bugs.resolving import Resolver, Unlinked
from sgdlm.smc.bugs.syntax import Relation, Statements, Term, fault, relations
from sgdlm.smc.bugs.unrolling import unroll
from sgdlm.smc.bugs.vector_laws import Completed
from sgdlm.smc.filtering.model import Arrays

RANDOM = (Role.LATENT, Role.COMPUTED)


class Vocabulary(NamedTuple):
    functions: Mapping[str, Function]
    user_distributions: Mapping[str, Callable[..., Any]]


class Graph:
    """A model's linked nodes. `parameters` name the variables or nodes whose values each run supplies."""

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
        """Link every node after its parents, without recursion, since chains can be very long."""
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
                    raise node.fault(f"{problem}. Break the cycle.") from None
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
        right = self._resolver.resolve(node.relation.right)
        values = self.variables[node.name].values
        _check_shape(node, right.shape)
        if node.name in self.given and not np.isnan(values[node.index]).all():
            raise node.fault(f"{node.label} is defined with <- and is in the data too. Keep one.")
        node.arguments = [right]
        if not isinstance(right, Constant):
            random = any(self.nodes[parent].role in RANDOM for parent in self._resolver.parents)
            return Role.COMPUTED if random else Role.DERIVED
        if np.isnan(right.array).any():
            raise node.fault(f"{node.label} is not a number. Keep arguments within their ranges.")
        values[node.index] = right.array.reshape(values[node.index].shape)
        return Role.CONSTANT

    def _observe(self, node: Node) -> Role:
        known = self.variables[node.name].values[node.index]
        missing = np.count_nonzero(np.isnan(known))
        if missing == known.size:
            return Role.LATENT
        if np.isinf(known).any():
            raise node.fault(f"{node.label} is infinite. Write null if it is missing.")
        if missing:
            self._split(node, known.ravel())
            return Role.LATENT
        if node.distribution in SUMS.values():
            self._check_sum(node)
        node.observed = constant(known).array
        return Role.OBSERVED

    def _split(self, node: Node, known: np.ndarray) -> None:
        """Split a partly observed vector: a new node scores the seen cells, and `node` draws the rest."""
        whole, seen = node.distribution, ~np.isnan(known)
        if whole is None or not whole.divisible:
            problem = f"{node.label} is partly missing, which only dmnorm, dmt, dmulti and ddirch allow"
            raise node.fault(f"{problem}. Give all of it or none.")
        x, parents = known[seen, None], tuple(self._resolver.parents)
        scored = replace(node, number=len(self.nodes), role=Role.OBSERVED, observed=x, parents=parents)
        scored.distribution = whole._replace(law=lambda *each: whole.law(*each).marginal(seen))
        node.distribution = whole._replace(
            family="completed", law=lambda *each: Completed(whole.law(*each), seen, x)
        )
        self.nodes.append(scored)
        self.order.append(scored)

    def _check_sum(self, node: Node) -> None:
        for parent in (self.nodes[number] for number in self._resolver.parents):
            if parent.distribution and not parent.distribution.discrete and parent.family != "user":
                problem = (
                    f"{node.label} is an observed sum of the continuous {parent.label}, which no draw can hit"
                )
                raise node.fault(f"{problem}. Define one term as the total less the others.")

    def _link_law(self, node: Node) -> None:
        call, bounds = node.relation.right, node.relation.bounds
        node.distribution = self._distribution(node, call)
        if bounds is not None and bounds != (None, None):
            if node.shape or not node.distribution.ordered:
                raise fault(call.place, f"{call.name} cannot be truncated. Remove its bounds.")
            node.bounds = [self._bound(bounds[0], -math.inf), self._bound(bounds[1], math.inf)]
            # With nothing unknown, the mass within the bounds is a constant, and I(,) means T(,).
            node.censored = node.relation.censored and bool(self._resolver.parents)

    def _distribution(self, node: Node, call: Term) -> Distribution:
        """Look up the node's distribution, and resolve its arguments."""
        make = self._vocabulary.user_distributions.get(call.name)
        if not make and call.name in SUMS:
            node.arguments = [self._resolver.resolve(call)]
            _check_shape(node, node.arguments[0].shape)
            return SUMS[call.name]
        node.arguments = [self._resolver.resolve(part) for part in call.parts]
        if make:
            law = partial(UserLaw, call.name, make, node.shape)
            return Distribution("user", law, (), moving_support=True, ordered=True)
        if call.name in IMPROPER:
            raise fault(call.place, f"{call.name} is improper, so it cannot be drawn. {IMPROPER[call.name]}.")
        if call.name not in DISTRIBUTIONS:
            nearest = get_close_matches(call.name, [*DISTRIBUTIONS, *self._vocabulary.user_distributions], 1)
            advice = f"Did you mean {nearest[0]}?" if nearest else "Check its name, or register it."
            raise fault(call.place, f"{call.name} is no known distribution. {advice}")
        return _fit_parameters(node, DISTRIBUTIONS[call.name])

    def _bound(self, term: Term | None, default: float) -> Expression:
        if term is None:
            return constant(default)
        if (bound := self._resolver.resolve(term)).shape:
            raise fault(term.place, f"this bound is {describe(bound.shape)}. Give a scalar.")
        return bound


def _input(name: str) -> Relation:
    """Make a relation without a law, to stand for data that a run replaces."""
    target = Term("variable", Token("NAME", name, line=1, column=1), name)
    return Relation(target, target, stochastic=True)


def _check_shape(node: Node, shape: tuple[int, ...]) -> None:
    if shape != node.shape:
        problem = f"{node.label} is {describe(node.shape)}, but the right side is {describe(shape)}"
        raise node.fault(f"{problem}. Make them agree, with `var` or a range.")


def _fit_parameters(node: Node, distribution: Distribution) -> Distribution:
    call, ranks = node.relation.right, distribution.ranks
    if len(call.parts) != len(ranks):
        raise fault(call.place, f"{call.name} has {len(call.parts)} parameters. Give {len(ranks)}.")
    length = distribution.length([argument.shape for argument in node.arguments])
    for part, argument, rank in zip(call.parts, node.arguments, ranks, strict=True):
        if argument.shape != length * rank:
            problem = f"this parameter of {call.name} is {describe(argument.shape)}"
            raise fault(part.place, f"{problem}. Give {describe(length * rank)}.")
    _check_shape(node, length * distribution.rank)
    return distribution.at(length)
