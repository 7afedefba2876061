"""Draw a latent node given the observations that it completes, exactly where that is possible.

Each proposal gives a law. The weight is always prior × likelihood ÷ proposal, so that rounding in a
proposal can cost efficiency but cannot bias the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from scipy import stats

from sgdlm.smc.bugs.expressions import FREE, LINEAR, Constant, Reference
from sgdlm.smc.bugs.functions import on_matrices
from sgdlm.smc.bugs.laws import Categorical, Law, MultivariateNormal, Normal, Scipy
from sgdlm.smc.bugs.nodes import Node

Scope: TypeAlias = dict[int, np.ndarray]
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

    def place(self, values: Scope, x: np.ndarray) -> None:
        values[self.node.number] = x
        for node in self.after:
            values[node.number] = node.compute(values)

    def probe(self, values: Scope, x: np.ndarray) -> None:
        """Like `place`, for a value that the model may never reach and so may give NaN."""
        values[self.node.number] = x
        for node in self.after:
            values[node.number] = node.arguments[0].value(values)


def choose(block: Block) -> str:
    node = block.node
    if not block.observations:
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
    return (
        (law.mean[None], law.precision[None, None]) if isinstance(law, Normal) else (law.mean, law.precision)
    )


def _normal(block: Block, prior: Law, values: Scope) -> Law:
    """A linear mean shows its intercept at zero, and its slopes at the unit vectors."""
    mean, precision = _as_vector(prior)
    shape, means = block.node.shape, []
    for point in np.eye(len(mean) + 1, len(mean), -1):
        block.probe(values, point.reshape(*shape, 1))
        means.append([each.arguments[0].value(values) for each in block.observations])
    information = np.einsum("ij...,j...->i...", precision, mean)
    for each, (at_zero, *at_units) in zip(block.observations, zip(*means, strict=True), strict=True):
        intercept, noise = _as_vector(each.law(values))
        intercept = at_zero.reshape(len(intercept), -1)
        slopes = np.stack([unit.reshape(intercept.shape) - intercept for unit in at_units])
        weighted = np.einsum("ia...,ab...->ib...", slopes, noise)
        precision = precision + np.einsum("ib...,jb...->ij...", weighted, slopes)
        information = information + np.einsum("ib...,b...->i...", weighted, each.observed - intercept)
    if not shape:
        return Normal(information[0] / precision[0, 0], precision[0, 0])
    covariance = on_matrices(np.linalg.inv, precision)
    return MultivariateNormal(np.einsum("ij...,j...->i...", covariance, information), precision)


class _OpenBeta(Scipy):
    def draw(self, rng: Generator, count: int) -> np.ndarray:
        # At exactly 0 or 1 the densities in the weight would be infinite.
        return np.clip(super().draw(rng, count), 1e-300, 1 - 2**-53)


def _beta(block: Block, prior: Law, values: Scope) -> Law:
    block.probe(values, np.array([0.5]))
    a, b = (argument.value(values) for argument in block.node.arguments)
    for each in block.observations:
        assert each.observed is not None
        trials = each.arguments[1].value(values) if each.arguments[1:] else 1
        a, b = a + np.maximum(each.observed, 0), b + np.maximum(trials - each.observed, 0)
    return _OpenBeta(stats.beta, a, b)


class _Shifted(Categorical):
    def __init__(self, weights: np.ndarray, first: int) -> None:
        super().__init__(weights)
        self._shift = first - 1

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        return super().draw(rng, count) + self._shift

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return super().log_density(x - self._shift)


def _finite(block: Block, prior: Law, values: Scope) -> Law:
    support, priors, joints = _finite_support(block.node), [], []
    for x in np.array(support, float)[:, None]:
        block.probe(values, x)
        priors.append(joint := block.node.checked(prior.log_density(x)))
        for each in block.observations:
            assert each.observed is not None
            density = each.law(values).log_density(each.observed)
            joint = each.checked(np.where(joint == -np.inf, joint, joint + density))
        joints.append(joint)
    before, after = np.split(np.array(np.broadcast_arrays(*priors, *joints)), 2)
    # A particle that no value can save draws from its prior, and then gets no weight.
    logs = np.where(after.max(axis=0) > -np.inf, after, before)
    return _Shifted(np.exp(logs - logs.max(axis=0)), support.start)


CONDITIONALS: dict[str, Callable[[Block, Law, Scope], Law]] = {
    "normal": _normal,
    "beta": _beta,
    "finite": _finite,
}
