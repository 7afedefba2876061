"""From each step's weighted particles to arrays shaped like the model's variables."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from sgdlm.model.arrays import Floats
from sgdlm.smc.bugs.monitors import Monitors
from sgdlm.smc.bugs.program import CELLS, Plan
from sgdlm.smc.filtering.cloud_kernels import weighted_moments
from sgdlm.smc.filtering.model import Arrays

_POINTS = 128


class Layout:
    """Where the monitored cells of all steps, laid end to end, belong in their variables."""

    def __init__(self, plan: Plan, monitor: Monitors) -> None:
        self._monitor, self._variables = monitor, {name: plan.graph.variables[name] for name in monitor}
        starts, steps = np.full(len(plan.graph.nodes) + 1, -1), list[int]()
        for t, step in enumerate(plan.steps):
            for node in step.monitored:
                starts[node.number] = len(steps)
                steps += [t] * math.prod(node.shape)
        self.steps = np.array(steps, dtype=int)
        self._sources = {
            name: np.where(starts[each.owners] < 0, -1, starts[each.owners] + each.offsets)
            for name, each in self._variables.items()
        }

    def arrange(self, name: str, cells: np.ndarray, extra: Sequence[str], known: str = "") -> xr.Variable:
        """Shape `cells` (cell, *extra) as the variable. Unsampled cells get their value, zero or NaN."""
        chosen = np.ix_(*self._monitor[name])
        sources, values = self._sources[name][chosen], self._variables[name].values[chosen]
        padded = np.concatenate([cells, np.full((1, *cells.shape[1:]), np.nan)])[sources]
        if known:
            fill = values if known == "value" else np.where(np.isnan(values), np.nan, 0)
            padded[sources < 0] = fill[sources < 0].reshape(-1, *[1] * len(extra))
        if self._variables[name].shape == (1,):
            return xr.Variable(extra, padded[0])
        return xr.Variable([*(f"{name}_dim_{axis}" for axis in range(sources.ndim)), *extra], padded)

    def coordinates(self) -> Arrays:
        """Return the monitored axes' labels, counted from 1 as in the model."""
        return {
            f"{name}_dim_{axis}": indices + 1
            for name, axes in self._monitor.items()
            for axis, indices in enumerate(axes)
            if self._variables[name].shape != (1,)
        }


class Summary:
    def __init__(self, probabilities: Floats, density: bool, keep: bool, merge_copies: bool) -> None:
        self._probabilities, self._density, self._merge_copies = probabilities, density, merge_copies
        self._keep, self._particles = keep, 1
        self._rows: dict[int, Arrays] = {}

    def add(self, t: int, monitored: Arrays, weights: Floats) -> None:
        if not monitored:
            return
        cells = monitored[CELLS]
        weights = weights if len(cells) > 1 else np.ones(1)
        row = self._rows[t] = _moments(cells.T, weights)
        if self._keep:
            row["particles"], row["weights"] = np.broadcast_arrays(cells.T, weights)
            self._particles = len(weights)
        # A particle that is ruled out may hold anything.
        if (self._probabilities.size or self._merge_copies or self._density) and not weights.all():
            cells, weights = cells[weights > 0], weights[weights > 0]
        if self._probabilities.size:
            row["quantile"] = np.array([_quantiles(x, weights, self._probabilities) for x in cells.T])
        if self._merge_copies:
            row["ess"] = np.array([_distinct_size(x, weights) for x in cells.T])
        if self._density:
            row["grid"], row["density"] = np.stack([_density(x, weights) for x in cells.T], axis=1)

    def variables(self, layout: Layout, monitor: Collection[str], prefix: str) -> dict[str, xr.Variable]:
        # A statistic's axes, and what it is for a known cell.
        kinds: dict[str, tuple[dict[str, int], str]] = {"mean": ({}, "value"), "variance": ({}, "zero")}
        if self._probabilities.size:
            kinds["quantile"] = {"probability": self._probabilities.size}, "value"
        if self._merge_copies:
            kinds["ess"] = {}, ""
        if self._density:
            kinds["grid"] = kinds["density"] = {"point": _POINTS}, ""
        if self._keep:
            axes = {"particle": self._particles}
            kinds |= {"particles": (axes, "value"), "weights": (axes, "")}
        rows, found = [self._rows[t] for t in sorted(self._rows)], {}
        for kind, (axes, known) in kinds.items():
            cells = np.concatenate([np.empty((0, *axes.values())), *(row[kind] for row in rows)])
            for name in monitor:
                found[f"{prefix}{name}_{kind}"] = layout.arrange(name, cells, list(axes), known)
        return found


def _moments(cells: Floats, weights: Floats) -> Arrays:
    mean, variance = np.empty(len(cells)), np.empty(len(cells))
    weighted_moments(np.ascontiguousarray(cells, float), weights, mean, variance)
    return {"mean": mean, "variance": variance}


def _quantiles(x: Floats, weights: Floats, probabilities: Floats) -> Floats:
    order = x.argsort()
    sums = weights[order].cumsum()
    return x[order[sums.searchsorted(probabilities * sums[-1])]]


def _distinct_size(x: Floats, weights: Floats) -> float:
    """Return the effective sample size with copies counted once, or NaN for whole numbers."""
    if (x == np.floor(x)).all():
        return math.nan
    merged = np.bincount(np.unique(x, return_inverse=True)[1], weights)
    return 1 / float(merged @ merged)


def _density(x: Floats, weights: Floats) -> Floats:
    """Return a grid and a kernel density on it; or, for a few whole numbers, their probabilities."""
    counted = (weights > 1e-12) & np.isfinite(x)
    x, weights = x[counted], weights[counted]
    if not x.size:
        return np.full((2, _POINTS), np.nan)
    low, high = x.min(), x.max()
    if (x == np.floor(x)).all() and high - low < _POINTS:
        grid = low + np.arange(_POINTS)
        return np.where(grid <= high, [grid, np.bincount((x - low).astype(int), weights, _POINTS)], np.nan)
    spread = math.sqrt(weights @ np.square(x - weights @ x))
    bandwidth = max(1.06 * spread * (weights @ weights) ** 0.2, 1e-9 * max(abs(low), abs(high)))
    mass, edges = np.histogram(x, _POINTS, (low - 3 * bandwidth, high + 3 * bandwidth), weights=weights)
    width = edges[1] - edges[0]
    return np.array([edges[1:] - width / 2, gaussian_filter1d(mass, bandwidth / width) / width])
