"""Conditions, as functions of the values z = Bf + u − d on which the model is linear."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sgdlm.engines.base import ForecastTask
from sgdlm.engines.samples.request import LARGEST_LOG_RETURN
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.levels.transforms import POWERS, restored
from sgdlm.model.terms import Term


@dataclass(frozen=True, eq=False)
class Conditions:
    task: ForecastTask
    weights: Floats  # (k, m)
    terms: Integers  # (k,)
    targets: Floats  # (k,)

    @cached_property
    def involved(self) -> Integers:
        return np.flatnonzero(self.weights.any(axis=0))

    def take(self, rows: list[int]) -> "Conditions":
        return Conditions(self.task, self.weights[rows], self.terms[rows], self.targets[rows])

    def at(self, linear: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Return how far the `involved` series (series, n) miss the targets (k, n), and the slopes."""
        weights, misses = self.weights[:, self.involved], np.empty((len(self.terms), linear.shape[1]))
        values, slopes = linear, {0: np.ones((len(linear), 1))}
        for term in range(self.terms.max() + 1):
            if term:
                values, slope = self._tapered(values) if term == Term.LOG_RETURN else self._valued(values)
                slopes[term] = slopes[term - 1] * slope
            misses[self.terms == term] = weights[self.terms == term] @ values
        return misses - self.targets[:, None], slopes

    def gradient(self, slopes: dict[int, Floats]) -> Floats:
        """Return the conditions' gradient (k, m), from the slopes at one point."""
        gradient = self.weights.copy()
        gradient[:, self.involved] *= [slopes[term][:, 0] for term in self.terms]
        return gradient

    def jacobian(self, slopes: dict[int, Floats], moves: Floats) -> Floats:
        """Return the conditions' Jacobians (n, k, k) by steps along `moves` (k, involved, n)."""
        result = np.empty((len(moves), len(moves), moves.shape[2]))
        for term in np.unique(self.terms):
            rows = self.terms == term
            result[:, rows] = self.weights[rows][:, self.involved] @ (moves * slopes[term])
        return result.T

    def _tapered(self, linear: Floats) -> tuple[Floats, Floats | float]:
        if not (factors := self.task.shocks.factors):
            return linear, 1.0
        taper = factors.taper[self.involved, None]
        ratio = linear / taper
        root = np.sqrt(1 + ratio * ratio)
        return taper * np.copysign(np.log(abs(ratio) + root), ratio), 1 / root  # arcsinh, from the same root

    def _valued(self, errors: Floats) -> tuple[Floats, Floats]:
        if not (path_map := self.task.path_map):
            gains = np.expm1(np.minimum(errors, LARGEST_LOG_RETURN))
            return gains, gains + 1
        mean, root, power = (
            each[self.involved, None] for each in (path_map.mean[0], path_map.root[0, 0], path_map.power)
        )
        values = restored(transformed := mean + root * errors, power)
        of_roots = np.where(power == POWERS["sqrt"], 2 * np.maximum(transformed, 0), 1)
        return values, root * np.where(power == POWERS["log"], values, of_roots)
