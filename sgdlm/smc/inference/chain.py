"""Chains of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

The filter's likelihood is unbiased, so a chain that keeps its current estimate until it accepts another
has the exact posterior as its target, for any number of particles.

A cycle is one step of a random walk, then leaps to points that the fitted proposal draws afresh. A leap does
not depend on where the chain is, so a whole cycle of all chains is evaluated at once.
"""

import math
from collections import Counter

import numpy as np
from numpy.random import Generator

from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats
from sgdlm.smc.inference.mixture import Mixture
from sgdlm.smc.inference.target import Position, Target

Move = tuple[Position, bool]  # where a chain is, and whether it has just arrived
_STARTING_TRIES = 20
_WIDE_LEAPS = 0.15


class RandomWalk:
    """Normal steps, each shaped like a random component of the proposal.

    Adapting learns one shape from the chain, and scales it towards one acceptance in five.
    """

    def __init__(self, origin: Floats, roots: Floats) -> None:
        self._mean, self._covariance = origin, roots[0] @ roots[0].T
        self._roots: np.ndarray = roots
        self._log_scale, self._seen = math.log(2 / math.sqrt(len(origin) or 1)), 0

    def propose(self, rng: Generator, point: Floats) -> Floats:
        return point + math.exp(self._log_scale) * rng.choice(self._roots) @ rng.standard_normal(len(point))

    def adapt(self, point: Floats, acceptance: float) -> None:
        self._seen += 1
        # Later points count for more, so that the way in from a poor start is forgotten.
        rate, offset = 2 / (self._seen + 20), point - self._mean
        self._mean = self._mean + rate * offset
        self._covariance = (1 - rate) * (self._covariance + rate * np.outer(offset, offset))
        self._roots = np.linalg.cholesky([self._covariance + 1e-9 * np.diag(self._covariance.diagonal())])
        # Noise in the likelihood caps the acceptance rate, and must not shrink the steps to nothing.
        self._log_scale = max(-1.5, self._log_scale + (acceptance - 0.2) / self._seen**0.6)


def first_positions(target: Target, rng: Generator, starts: Floats, paths: bool) -> list[Position]:
    positions = target.evaluate(rng, starts, paths)
    for _ in range(_STARTING_TRIES):
        if not (failed := [chain for chain, each in enumerate(positions) if each.log_target == -math.inf]):
            return positions
        for chain, position in zip(failed, target.evaluate(rng, starts[failed], paths), strict=True):
            positions[chain] = position
    if (position := positions[failed[0]]).estimate.fault:
        target.likelihood.estimate(position.values, target.settings)  # It raises with the cause.
    raise InputError("the prior or the likelihood is zero at the start. Change it, or add particles.")


class Chains:
    def __init__(
        self, target: Target, rng: Generator, proposal: Mixture, starts: Floats, paths: bool
    ) -> None:
        self._target, self._rng, self._paths = target, rng, paths
        self._proposal = proposal.guarded(_WIDE_LEAPS)
        self._positions = first_positions(target, rng, starts, paths)
        self._walks = [RandomWalk(start, proposal.roots) for start in starts]
        self.faults = Counter[str]()  # of the proposals; "" counts the sound ones

    def advance(self, moves: int, leaps: int, adapt: bool = False) -> list[list[Move]]:
        """Make `moves` moves, with up to `leaps` leaps after each step of the walk. Return them by chain."""
        made: list[list[Move]] = [[] for _ in self._walks]
        while (left := moves - len(made[0])) > 0:
            for own, more in zip(made, self._cycle(min(leaps, left - 1), adapt), strict=True):
                own += more
        return made

    def _cycle(self, leaps: int, adapt: bool) -> list[list[Move]]:
        rng, here = self._rng, np.array([each.point for each in self._positions])
        points = np.concatenate(
            [
                [walk.propose(rng, point), *self._proposal.draw(rng, leaps)]
                for walk, point in zip(self._walks, here, strict=True)
            ]
        )
        offered = self._target.evaluate(rng, points, self._paths)
        self.faults.update(each.estimate.fault for each in offered)
        densities, offers = np.split(self._proposal.log_density(np.vstack([here, points])), [len(here)])
        made, places = [], iter(range(len(points)))
        for chain, (current, density) in enumerate(zip(self._positions, densities, strict=True)):
            moves = []
            for leap, place in zip(range(leaps + 1), places, strict=False):
                log_ratio = offered[place].log_target - current.log_target
                acceptance = math.exp(min(0.0, log_ratio + (density - offers[place] if leap else 0)))
                if accepted := rng.random() < acceptance:
                    current, density = offered[place], offers[place]
                if adapt and not leap:
                    self._walks[chain].adapt(current.point, acceptance)
                moves.append((current, accepted))
            self._positions[chain] = current
            made.append(moves)
        return made
