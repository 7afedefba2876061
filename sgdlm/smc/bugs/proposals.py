"""Draw a latent node given the observations that it completes, exactly where that is possible.

Each proposal gives a law. The weight is always prior × likelihood ÷ proposal, so that rounding in a
proposal can cost efficiency but cannot bias the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sgdlm.smc.bugs.continuous_laws import BETA
from sgdlm.smc.bugs.expressions import FREE, LINEAR, Constant, Reference
from sgdlm.smc.bugs.laws import Categorical, Law, Normal, Scalar
from sgdlm.smc.bugs.matrices import inverse, times
from sgdlm.smc.bugs.nodes import Node, Scope, compute_all
from sgdlm.smc.bugs.truncation import Uncensoring
from sgdlm.smc.bugs.vector_laws import MultivariateNormal

_MAX_SUPPORT = 32


@dataclass(slots=True)
class Block:
    """A latent node, with the computed nodes around it in the order of their evaluation."""

    before: list[Node]
    node: Node
    after: list[Node]
    observations: list[Node]
    outputs: list[Node]  # wanted only by a monitor
    proposal: str = "prior"

    def probe(self, values: Scope, x: np.ndarray) -> None:
        """Give the node a value, which may be one that makes the computed nodes NaN."""
        values[self.node.number] = x
        compute_all(self.after, values)


def choose(block: Block, conditional: bool) -> str:
    node = block.node
    if node.censored:  # Its weight comes from its proposal, so this one is not optional.
        return "censored"
    if not conditional or not block.observations:
        return "prior"
    if _finite_support(node):
        return "finite"
    if node.bounds or any(each.bounds for each in block.observations):
        return "prior"
    families = {each.family for each in block.observations}
    if node.family == "normal" and families == {"normal"} and _enters_linearly(block):
        return "normal"
    if node.family == "beta" and families == {"binomial"} and _is_success_rate(block):
        return "beta"
    return "prior"


def _degrees(block: Block) -> dict[int, int]:
    degrees = {block.node.number: LINEAR}
    for node in block.after:
        degrees[node.number] = node.arguments[0].degree(degrees)
    return degrees


def _enters_linearly(block: Block) -> bool:
    degrees = _degrees(block)
    pairs = (each.arguments for each in block.observations)
    return all(mean.degree(degrees) <= LINEAR and spread.degree(degrees) == FREE for mean, spread in pairs)


def _is_success_rate(block: Block) -> bool:
    degrees, itself = _degrees(block), Reference(block.node.number, ())
    return all(
        each.arguments[0] == itself and not any(trials.degree(degrees) for trials in each.arguments[1:])
        for each in block.observations
    )


def _finite_support(node: Node) -> range:
    support = range(0)
    if node.family == "categorical":
        support = range(1, node.arguments[0].shape[0] + 1)
    elif node.family == "binomial" and len(node.arguments) == 1:
        support = range(2)
    elif node.family == "binomial" and isinstance(trials := node.arguments[1], Constant):
        support = range(int(np.clip(np.nan_to_num(trials.array.item()), 0, _MAX_SUPPORT)) + 1)
    return support if len(support) <= _MAX_SUPPORT else range(0)


def _as_vector(law: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(law, Normal):
        return law.mean[None], law.precision[None, None]
    return law.mean, law.precision


def _normal(block: Block, prior: Any, values: Scope) -> Law:
    """Return the normal conditional. Probing the means at zero and one gives their intercepts and slopes."""
    if block.node.shape or any(each.shape for each in block.observations):
        return _multivariate_normal(block, prior, values)
    block.probe(values, np.zeros(1))
    laws: list[Any] = [each.law(values) for each in block.observations]
    block.probe(values, np.ones(1))
    precision, information = prior.precision, prior.precision * prior.mean
    for each, law in zip(block.observations, laws, strict=True):
        slope = each.arguments[0].value(values) - law.mean
        weighted = slope * law.precision
        precision = precision + weighted * slope
        information = information + weighted * (each.observed - law.mean)
    return Normal(information / precision, precision)


def _multivariate_normal(block: Block, prior: Law, values: Scope) -> Law:
    mean, precision = _as_vector(prior)
    shape, probes = block.node.shape, list[list[Any]]()
    for point in np.eye(len(mean) + 1, len(mean), -1):
        block.probe(values, point.reshape(*shape, 1))
        probes.append([each.law(values) for each in block.observations])
    information = times(precision, mean)
    for each, (at_zero, *at_units) in zip(block.observations, zip(*probes, strict=True), strict=True):
        intercept, noise = _as_vector(at_zero)
        slopes = np.stack(np.broadcast_arrays(*(unit.mean - intercept for unit in at_units)))
        weighted = np.einsum("ia...,ab...->ib...", slopes, noise)
        precision = precision + np.einsum("ib...,jb...->ij...", weighted, slopes)
        information = information + times(weighted, each.observed - intercept)
    if not shape:
        return Normal(information[0] / precision[0, 0], precision[0, 0])
    return MultivariateNormal(times(inverse(precision), information), precision)


def _beta(block: Block, prior: Law, values: Scope) -> Law:
    block.probe(values, np.array([0.5]))
    a, b = (argument.value(values) for argument in block.node.arguments)
    for each in block.observations:
        assert each.observed is not None
        trials = each.arguments[1].value(values) if each.arguments[1:] else 1
        a, b = a + np.maximum(each.observed, 0), b + np.maximum(trials - each.observed, 0)
    return Scalar(BETA, a, b)


def _finite(block: Block, prior: Law, values: Scope) -> Law:
    support, priors, joints = _finite_support(block.node), [], []
    for x in np.array(support, float)[:, None]:
        block.probe(values, x)
        priors.append(joint := prior.log_density(x))
        for each in block.observations:
            joint = joint + each.log_likelihood(values)
        joints.append(joint)
    logs = np.fmax(np.broadcast_arrays(*joints), -math.inf)  # A value that gives NaN is impossible.
    if not (saved := logs.max(axis=0) > -math.inf).all():
        # A particle that no value can save draws from its prior, and then gets no weight.
        logs = np.where(saved, logs, priors)
    logs -= logs.max(axis=0)
    return Categorical(np.exp(logs, out=logs), support.start)


CONDITIONALS: dict[str, Callable[[Block, Any, Scope], Law]] = {
    "normal": _normal,
    "beta": _beta,
    "finite": _finite,
    "censored": lambda block, prior, values: Uncensoring(prior),
}
