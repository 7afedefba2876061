"""Conditions, as functions of the values z = Bf + u − d on which the model is linear."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sgdlm.engines.base import ForecastTask
from sgdlm.engines.samples.request import LARGEST_LOG_RETURN
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.levels.transforms import POWERS, restored
from sgdlm.model.skew import Skew
from sgdlm.model.terms import Term


class Slopes(NamedTuple):
    """Of each step from z to the values, for the involved series and n draws."""

    market: Floats | float  # (n,) of what skew adds to the market's error
    own: Floats | float  # of the taper and the series' skew
    value: Floats | float  # of the values by the log-returns


@dataclass(frozen=True, eq=False)
class Conditions:
    task: ForecastTask
    weights: Floats  # (k, m)
    terms: Integers  # (k,)
    targets: Floats  # (k,)

    @cached_property
    def involved(self) -> Integers:
        """The series that the conditions name, and their leaders."""
        (followers, weights), named = self._all_followers, np.count_nonzero(self.weights, axis=0) > 0
        return np.flatnonzero(named | weights[named[followers]].any(axis=0))

    def take(self, rows: list[int]) -> "Conditions":
        return Conditions(self.task, self.weights[rows], self.terms[rows], self.targets[rows])

    def at(
        self, linear: Floats, market: Floats | None = None, added: Floats | None = None
    ) -> tuple[Floats, Slopes]:
        """Return how far the `involved` series (series, n) miss the targets (k, n), and the slopes.

        `linear` is without skew. A draw also has the `market`'s error (n,), and what is `added` (series, n)
        to its returns whatever the day brings. Without them it has no market skew, and the mean is added.
        """
        factors, market_slope = self.task.shocks.factors, np.zeros(1)
        if factors and market is not None:
            linear = linear + self._market_loadings * (factors.skew.of(market) - market)
            market_slope = factors.skew.slope(market) - 1
        (returns, own_slope), value_slope = self._skewed(linear), np.ones(1)
        stages = [linear, self._with_leaders(returns) + (self._mean_added if added is None else added)]
        if Term.VALUE in self.terms:
            values, value_slope = self._valued(stages[-1])
            stages.append(values)
        weights, misses = self.weights[:, self.involved], np.empty((len(self.terms), linear.shape[1]))
        for term, values in enumerate(stages):
            misses[self.terms == term] = weights[self.terms == term] @ values
        return misses - self.targets[:, None], Slopes(market_slope, own_slope, value_slope)

    def gradient(self, slopes: Slopes) -> Floats:
        """Return the conditions' gradient (k, m) by z, from the slopes at one point."""
        (followers, weights), later = self._followers, self.terms != Term.LINEAR
        part = self.weights[:, self.involved]
        part[self.terms == Term.VALUE] *= np.ravel(slopes.value)
        part[later] = (part[later] + part[later][:, followers] @ weights) * np.ravel(slopes.own)
        gradient = np.zeros(self.weights.shape)
        gradient[:, self.involved] = part
        return gradient

    def jacobian(self, slopes: Slopes, moves: Floats, market_moves: Floats) -> Floats:
        """Return the conditions' Jacobians (n, k, k) by steps along `moves` (k, involved, n).

        The same steps change the market's error by `market_moves` (k, n).
        """
        result, weights = np.empty((len(moves), len(moves), moves.shape[2])), self.weights[:, self.involved]
        if np.any(slopes.market):
            moves = moves + self._market_loadings * (slopes.market * market_moves)[:, None]
        for term in range(self.terms.max() + 1):
            if term:
                moves = (
                    self._with_leaders(moves * slopes.own)
                    if term == Term.LOG_RETURN
                    else moves * slopes.value
                )
            result[:, self.terms == term] = weights[self.terms == term] @ moves
        return result.T

    @cached_property
    def _all_followers(self) -> tuple[Integers, Floats]:
        """The followers (f,), and their weights (f, m) on the others' moves, through any chain of leaders."""
        return_map, is_open = self.task.return_map, self.task.is_open[0]
        if not return_map:
            return np.zeros(0, np.int64), np.zeros((0, len(is_open)))
        followers, weights = (
            return_map.rows[return_map.followers],
            np.zeros((len(return_map.weights), len(is_open))),
        )
        weights[:, return_map.rows] = return_map.weights * is_open[return_map.rows]
        for row in weights:
            row += row[followers] @ weights
        return followers, weights

    @cached_property
    def _followers(self) -> tuple[Integers, Floats]:
        """The same, among the involved series."""
        followers, weights = self._all_followers
        among = np.isin(followers, self.involved)
        return np.searchsorted(self.involved, followers[among]), weights[among][:, self.involved]

    @cached_property
    def _market_loadings(self) -> Floats:
        factors = self.task.shocks.factors
        assert factors
        return factors.matrix[self.involved, :1] * np.sqrt(factors.variance[0])

    @cached_property
    def _mean_added(self) -> Floats:
        return self._with_leaders(self._of_map("pending")) + self._of_map("backlog")

    def _of_map(self, field: str) -> Floats:
        """Return (involved, 1) a field of `SeriesMap`, which is zero for the series outside the map."""
        values = np.zeros(self.weights.shape[1])
        if return_map := self.task.return_map:
            values[return_map.rows] = getattr(return_map.series, field)
        return values[self.involved, None]

    def _with_leaders(self, moves: Floats) -> Floats:
        followers, weights = self._followers
        if len(followers):
            moves = moves.copy()
            moves[..., followers, :] += weights @ moves
        return moves

    def _skewed(self, linear: Floats) -> tuple[Floats, Floats | float]:
        """Apply the taper, and then each series' own skew."""
        if not (factors := self.task.shocks.factors):
            return linear, 1.0
        taper = factors.taper[self.involved, None]
        ratio = linear / taper
        root = np.sqrt(1 + ratio * ratio)
        values = taper * np.copysign(np.log(abs(ratio) + root), ratio)  # arcsinh, from the same root
        if not (lean := self._of_map("lean")).any():
            return values, 1 / root
        skew = Skew(lean, self._of_map("sd"))
        return skew.of(values), skew.slope(values) / root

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
