"""The first day with its coefficients at their mean, and the conditions linear about where they are met."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sgdlm.engines.base import ForecastTask
from sgdlm.engines.scenarios.conditions import Conditions
from sgdlm.model import stacks
from sgdlm.model.arrays import Floats
from sgdlm.model.graph import Graph

_MOST_STEPS, _MOST_HALVINGS, _TOLERANCE = 200, 30, 1e-7
_SEEKING_STEPS = 5  # towards the most probable values. Later ones only close the gap, which is surer.


class Linearised(NamedTuple):
    """With shocks of one, the conditions are met where both responses to the normals add up to `distance`."""

    centre: Floats  # (m,) a z that meets them, and is about the most probable
    gradient: Floats  # (k, m) of the conditions there
    response: Floats  # (k, m + K) to the noise and the factors
    axes: Floats  # (m, p) along which the coefficients' normals move a series' error there
    axis_response: Floats  # (k, m) to those
    distance: Floats  # (k,)

    @property
    def whole_response(self) -> Floats:
        """(k, m + K) to each series' whole error, and to the factors."""
        lacking = (0, 0), (0, self.response.shape[1] - len(self.axes))
        return np.copysign(np.hypot(self.response, np.pad(self.axis_response, lacking)), self.response)


def common_part(task: ForecastTask) -> tuple[Floats, Floats]:
    """Bf − d as mean (m,) + root (m, K) · the factors' errors."""
    if not (factors := task.shocks.factors):
        return np.zeros(len(task.predictors)), np.zeros((len(task.predictors), 0))
    root = np.sqrt(factors.variance)[:, None] * np.linalg.cholesky(factors.correlation)
    return factors.matrix @ factors.mean - task.shocks.drag(task.prior), factors.matrix @ root


def linearised(graph: Graph, conditions: Conditions) -> Linearised | None:
    """Linearise where Gauss–Newton steps meet the conditions. Return None if no values meet them."""
    task, involved = conditions.task, conditions.involved
    system, series = _System(graph, task), graph.series
    sd, (shared, root) = np.sqrt(task.prior.variance * task.shocks.level), common_part(task)
    level = np.vecdot(task.predictors, task.prior.mean[:, : task.predictors.shape[1]])
    centre = mean = shared + system.solve(level)
    roots, remainder = stacks.root(task.prior.scale), mean - shared
    for turn in range(_MOST_STEPS):
        if turn < _SEEKING_STEPS:
            regressors = np.column_stack([task.predictors, graph.parent_values(remainder)])
            axes = np.einsum("jab,ja->jb", roots, regressors)
            doubt = np.linalg.norm(axes, axis=1)
        misses, slopes = conditions.at(centre[involved, None])
        gradient, whole = conditions.gradient(slopes), np.hypot(sd, doubt)
        by_error = system.solve(gradient.T, "T").T
        response = np.hstack([by_error * whole, gradient @ root])
        sizes = np.linalg.norm(response, axis=1)
        if not (sizes > 0).all():
            # A root that rests at zero has no slope, so look from further up.
            if not task.path_map or (centre > mean + 100 * sd).all():
                return None
            centre = centre + sd
            continue
        distance = gradient @ (centre - mean) - misses[:, 0]
        miss = float(np.linalg.norm(misses[:, 0] / sizes))
        if turn >= _SEEKING_STEPS and miss < _TOLERANCE * (1 + abs(distance / sizes).max()):
            response[:, :series], axes = by_error * sd, axes / np.where(doubt > 0, doubt, 1)[:, None]
            return Linearised(centre, gradient, response, axes, by_error * doubt, distance)
        if turn < _SEEKING_STEPS:
            normals = np.linalg.lstsq(response / sizes[:, None], distance / sizes)[0]
            remainder = system.solve(level + whole * normals[:series])
            step, enough = shared + remainder + root @ normals[series:] - centre, max(miss, 1)
        else:
            normals = np.linalg.lstsq(response / sizes[:, None], -misses[:, 0] / sizes)[0]
            step, enough = system.solve(whole * normals[:series]) + root @ normals[series:], miss
        for _ in range(_MOST_HALVINGS):
            if np.linalg.norm(conditions.at((centre + step)[involved, None])[0][:, 0] / sizes) < enough:
                break
            step /= 2
        centre = centre + step
    return None


class _System:
    """I−Γ, with the aggregates substituted."""

    def __init__(self, graph: Graph, task: ForecastTask) -> None:
        (child, slot), (aggregate, member) = np.nonzero(graph.filled), np.nonzero(graph.aggregates)
        values = np.append(
            graph.coefficients(task.prior.mean)[child, slot], graph.aggregates[aggregate, member]
        )
        places = np.append(child, graph.series + aggregate), np.append(graph.parents[child, slot], member)
        gamma = sparse.csc_array((values, places), shape=(graph.nodes, graph.nodes))
        self._graph, self._factors = graph, splu(sparse.eye_array(graph.nodes, format="csc") - gamma)

    def solve(self, values: Floats, transposed: str = "N") -> Floats:
        padded = np.concatenate([values, np.zeros((len(self._graph.aggregates), *values.shape[1:]))])
        return self._factors.solve(padded, transposed)[: self._graph.series]
