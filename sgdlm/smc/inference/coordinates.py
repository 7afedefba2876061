"""The unbounded coordinates in which a chain walks. Each map also gives the log of its Jacobian."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, log_softmax, logit

from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats, Integers
from sgdlm.smc.inference.priors import Prior, Values
from sgdlm.smc.inputs import as_floats


class Joint(NamedTuple):
    """Cells of a parameter, counted row by row, that are constrained together."""

    name: str
    cells: Integers
    kind: Literal["shares", "positive definite"]


@dataclass(frozen=True)
class JointPrior(Prior):
    joints: tuple[Joint, ...] = ()


class _Interval(NamedTuple):
    """Maps a bounded number to the log of its distance from a single bound, or to a logit between two."""

    low: float
    high: float

    def free(self, name: str, cells: Floats) -> Any:
        (x,), (low, high) = cells, self
        if not low < x < high:
            raise InputError(f"{name} starts at {x}. Start it strictly between {low} and {high}.")
        if math.isfinite(low) and math.isfinite(high):
            return [logit((x - low) / (high - low))]
        return [math.log(min(x - low, high - x)) if math.isfinite(low) or math.isfinite(high) else x]

    def bind(self, point: Floats) -> tuple[Any, float]:
        (z,), (low, high) = point, self
        if math.isfinite(low) and math.isfinite(high):
            x, slope = low + (high - low) * expit(z), math.log(high - low) + log_expit(z) + log_expit(-z)
        elif math.isfinite(low) or math.isfinite(high):
            distance = math.exp(z) if z < 700 else math.inf
            x, slope = low + distance if math.isfinite(low) else high - distance, z
        else:
            x, slope = z, 0.0
        return x, slope if low < x < high else -math.inf


class _Shares:
    """Maps shares that sum to one to the logs of their ratios to the last."""

    def free(self, name: str, cells: Floats) -> Any:
        if not ((cells > 0).all() and abs(cells.sum() - 1) < 1e-6):
            raise InputError(f"{name} starts at {cells}. Start it at positive shares that add up to 1.")
        return np.log(cells[:-1] / cells[-1])

    def bind(self, point: Floats) -> tuple[Any, float]:
        logs = log_softmax(np.append(point, 0))
        return np.exp(logs), logs.sum() if logs.min() > -700 else -math.inf


class _PositiveDefinite:
    """Maps a matrix to the logs of its Cholesky factor's diagonal, and each column's ratios to that."""

    def free(self, name: str, cells: Floats) -> Any:
        matrix = cells.reshape(math.isqrt(len(cells)), -1)
        if not (np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
            raise InputError(f"the start of {name} is not positive definite. Give one that is.")
        root = np.linalg.cholesky(matrix)
        return [*np.log(root.diagonal()), *(root / root.diagonal())[np.tril_indices(len(root), -1)]]

    def bind(self, point: Floats) -> tuple[Any, float]:
        size = math.isqrt(2 * len(point))
        root, logs = np.eye(size), point[:size]
        root[np.tril_indices(size, -1)] = point[size:]
        root *= np.exp(logs)
        slope = size * math.log(2) + 2 * float(np.arange(size, 0, -1) @ logs)
        return (root @ root.T).ravel(), slope if abs(logs).max() < 100 else -math.inf


class Coordinates:
    def __init__(self, prior: Prior, start: Mapping[str, Any]) -> None:
        if unknown := set(prior.bounds) - set(start):
            raise InputError(f"{unknown.pop()} has no starting value. Add it to `start`.")
        self._start = {name: as_floats(f"the start of {name}", value) for name, value in start.items()}
        self._maps: list[tuple[str, Any, Any]] = []
        for name, value in self._start.items():
            joints = [joint for joint in getattr(prior, "joints", ()) if joint.name == name]
            for joint in joints:
                shares = joint.kind == "shares"  # One that starts at zero is ruled out by the prior.
                cells = joint.cells[value.flat[joint.cells] != 0] if shares else joint.cells
                self._maps.append((name, cells, _Shares() if shares else _PositiveDefinite()))
            bounds = np.broadcast(value, *prior.bounds.get(name, (-math.inf, math.inf)))
            taken = {cell for joint in joints for cell in joint.cells}
            for cell, (_, low, high) in enumerate(bounds):
                if cell not in taken:
                    self._maps.append((name, [cell], _Interval(low, high)))
        parts = list(self._parts(self._start))
        self._edges = np.cumsum([0, *map(len, parts)]).tolist()
        self.origin = self.point(self._start)
        plain = [each == (-math.inf, math.inf) for _, _, each in self._maps]
        self.logarithmic = ~np.repeat(np.array(plain, bool), np.diff(self._edges))

    def _parts(self, values: Mapping[str, Any]) -> Iterable[Any]:
        return (each.free(name, np.ravel(values[name])[cells]) for name, cells, each in self._maps)

    def point(self, values: Mapping[str, Any]) -> Floats:
        return np.concatenate([[], *self._parts(values)])

    def values(self, point: Floats) -> tuple[Values, float]:
        """Return the parameters and the log Jacobian, which is -inf if one has rounded onto its bound."""
        arrays, log_jacobian = {name: value.copy() for name, value in self._start.items()}, 0.0
        for (name, cells, each), first, stop in zip(self._maps, self._edges, self._edges[1:], strict=False):
            arrays[name].flat[cells], slope = each.bind(point[first:stop])
            log_jacobian += slope
        return {name: each if each.shape else each.item() for name, each in arrays.items()}, log_jacobian
