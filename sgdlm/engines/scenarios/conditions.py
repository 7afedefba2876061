"""Conditions, as functions of the values z = Bf + u − d on which the model is linear."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sgdlm.engines.base import ForecastTask
from sgdlm.engines.samples.request import LARGEST_LOG_RETURN
from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.followers import led_by
from sgdlm.model.levels.transforms import POWERS, restored
from sgdlm.model.skew import Skew
from sgdlm.model.terms import Term


class Slopes(NamedTuple):
    """Of each step from z to the values, for the involved series and n draws."""

    market: Floats | float  # (n,) of what skew adds to the market's error
    own: Floats | float  # of the taper and the series' skew
    leaders: list[Floats]  # (leaders, n) of each follower's log-return by its leaders'
    value: Floats | float  # of the values by the log-returns


class _Tie(NamedTuple):
    follower: int
    leaders: Integers
    weights: Floats


@dataclass(frozen=True, eq=False)
class Conditions:
    task: ForecastTask
    weights: Floats  # (k, m)
    terms: Integers  # (k,)
    targets: Floats  # (k,)

    @cached_property
    def involved(self) -> Integers:
        """The series that the conditions name, and their leaders."""
        named = np.count_nonzero(self.weights, axis=0) > 0
        for follower, leaders, _ in self._all_ties[::-1]:
            named[leaders] |= named[follower]
        return np.flatnonzero(named)

    def take(self, rows: list[int]) -> "Conditions":
        return Conditions(self.task, self.weights[rows], self.terms[rows], self.targets[rows])

    def at(
        self, linear: Floats, market: Floats | None = None, added: Floats | None = None
    ) -> tuple[Floats, Slopes]:
        """Return how far the `involved` series (series, n) miss the targets (k, n), and the slopes.

        `linear` is without skew. A draw also has the `market`'s error (n,), and what is `added`
        (2, series, n) to its true and quoted returns whatever the day brings. Without them it has no market
        skew, and the means are added.
        """
        factors, market_slope = self.task.shocks.factors, np.zeros(1)
        if factors and market is not None:
            linear = linear + self._market_loadings * (factors.skew.of(market) - market)
            market_slope = factors.skew.slope(market) - 1
        (returns, own_slope), value_slope = self._skewed(linear), np.ones(1)
        news, backlog = map(self._of_map, ("pending", "backlog")) if added is None else added
        returns, leader_slopes = self._with_leaders(returns + news)
        stages = [linear, returns + backlog]
        if Term.VALUE in self.terms:
            values, value_slope = self._valued(stages[-1])
            stages.append(values)
        weights, misses = self.weights[:, self.involved], np.empty((len(self.terms), linear.shape[1]))
        for term, values in enumerate(stages):
            misses[self.terms == term] = weights[self.terms == term] @ values
        return misses - self.targets[:, None], Slopes(market_slope, own_slope, leader_slopes, value_slope)

    def gradient(self, slopes: Slopes) -> Floats:
        """Return the conditions' gradient (k, m) by z, from the slopes at one point."""
        part, later = self.weights[:, self.involved], self.terms != Term.LINEAR
        part[self.terms == Term.VALUE] *= np.ravel(slopes.value)
        for (follower, leaders, _), slope in zip(self._ties[::-1], slopes.leaders[::-1], strict=True):
            part[:, leaders] += np.outer(part[:, follower] * later, slope)
        part[later] *= np.ravel(slopes.own)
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
                moves = moves * (slopes.own if term == Term.LOG_RETURN else slopes.value)
            if term == Term.LOG_RETURN:
                for (follower, leaders, _), slope in zip(self._ties, slopes.leaders, strict=True):
                    moves[:, follower] += (moves[:, leaders] * slope).sum(axis=1)
            result[:, self.terms == term] = weights[self.terms == term] @ moves
        return result.T

    @cached_property
    def _all_ties(self) -> list[_Tie]:
        """Each follower that trades, after its own leaders."""
        if not (return_map := self.task.return_map):
            return []
        rows, is_open = return_map.rows, self.task.is_open[0, return_map.rows]
        ties = zip(return_map.followers, return_map.weights * is_open, strict=True)
        return [_Tie(rows[place], rows[each != 0], each[each != 0]) for place, each in ties if is_open[place]]

    @cached_property
    def _ties(self) -> list[_Tie]:
        """The same, among the involved series."""
        place = self.involved.searchsorted
        return [
            _Tie(int(place(follower)), place(leaders), weights)
            for follower, leaders, weights in self._all_ties
            if follower in self.involved
        ]

    @cached_property
    def _market_loadings(self) -> Floats:
        factors = self.task.shocks.factors
        assert factors
        return factors.matrix[self.involved, :1] * np.sqrt(factors.variance[0])

    def _of_map(self, field: str) -> Floats:
        """Return (involved, 1) a field of `SeriesMap`, which is zero for the series outside the map."""
        values = np.zeros(self.weights.shape[1])
        if return_map := self.task.return_map:
            values[return_map.rows] = getattr(return_map.series, field)
        return values[self.involved, None]

    def _with_leaders(self, returns: Floats) -> tuple[Floats, list[Floats]]:
        """Add their baskets to the followers' `returns`, in place. Also return the slopes."""
        slopes = []
        for follower, leaders, weights in self._ties:
            basket = led_by(weights, returns[leaders])
            returns[follower] += basket
            slopes.append(weights[:, None] * np.exp(returns[leaders] - basket))
        return returns, slopes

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
