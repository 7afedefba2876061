"""Fit a proposal to the posterior, and choose the number of particles, before any draw is kept.

Each round draws from the proposal and refits it to those draws, weighted by (posterior ÷ proposal) ** power.
The power is the highest that leaves enough effective draws, and reaches one as the proposal arrives.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import logsumexp

from sgdlm.model.arrays import Floats
from sgdlm.smc.inference.mixture import Mixture, effective_size
from sgdlm.smc.inference.search import find_peaks
from sgdlm.smc.inference.target import Target

MOST_PARTICLES = 20_000
_NOISE = 0.7  # the variance of the log-likelihood that gives most effective draws for the work
_EFFECTIVE_SHARE, _NEAR = 0.2, 0.5
_EXPLORING = 0.4  # the share of wide draws, once the proposal is near
_PAIRS, _MOST_COMPONENTS = 12, 10


class Warmed(NamedTuple):
    proposal: Mixture
    starts: Floats  # one for each chain
    settled: bool  # whether the proposal has reached the posterior
    rugged: bool = False  # whether a higher peak may well have been missed


def warm_up(target: Target, rng: Generator, start: Floats, effort: int, chains: int, tune: bool) -> Warmed:
    if not (size := len(start)):
        for _ in range(3 * tune):
            _set_particles(target, _particles_needed(target, rng, np.empty((_PAIRS, 0))))
        return Warmed(Mixture(np.ones(1), np.empty((1, 0)), np.empty((1, 0, 0))), np.empty((chains, 0)), True)
    limit, count = effort * (10 + 3 * size), 100 + 30 * size
    peaks, rugged = find_peaks(target, rng, start, limit // 3)
    means = np.array([each.point for each in peaks])
    roots = np.array([np.diag(each.widths) for each in peaks])
    proposal = Mixture(np.full(len(peaks), 1 / len(peaks)), means, roots)
    points, weights, power = means, proposal.shares, 0.0
    rounds: list[tuple[Mixture, Floats, Floats]] = []
    demands: list[float] = []
    while target.evaluations + count <= limit and peaks[0].height > -math.inf:
        source = proposal.guarded(_EXPLORING) if power >= _NEAR else proposal
        drawn = source.draw(rng, count)
        if (heights := target.heights(rng, drawn)).max() == -math.inf:
            proposal = proposal._replace(roots=proposal.roots / 4)
            continue
        if power < _NEAR:  # Rounds from the way in would only hold the proposal back.
            rounds, demands = [], []
        rounds.append((source, drawn, heights))
        points, log_weights = _pooled(rounds)
        weights, power = _tempered(log_weights, _EFFECTIVE_SHARE * count)
        effective = effective_size(weights)
        if len(proposal.shares) < min(_MOST_COMPONENTS, effective // (12 * (size + 1))) and power >= _NEAR:
            proposal = proposal.grown(points[weights.argmax()])
        for _ in range(5 if power >= _NEAR else 1):
            proposal = proposal.refitted(points, weights)
        if tune:
            damping = power if power < _NEAR else 1  # A low power damps the noise too.
            demands.append(_particles_needed(target, rng, rng.choice(points, _PAIRS, p=weights), damping))
            _set_particles(target, float(np.mean(demands[-4:])))
        if power == 1 and effective > min(250 * size, 700 + 40 * size):
            break
    return Warmed(proposal, rng.choice(points, chains, p=weights), power >= _NEAR, rugged)


def _pooled(rounds: list[tuple[Mixture, Floats, Floats]]) -> tuple[Floats, Floats]:
    """Weigh all draws as if from their proposals' average (Cornuet, Marin, Mira and Robert, 2012)."""
    proposals, drawn, heights = zip(*rounds, strict=True)
    points = np.concatenate(drawn)
    log_density = logsumexp([each.log_density(points) for each in proposals], axis=0)
    return points, np.concatenate(heights) - log_density


def _tempered(log_weights: Floats, wanted: float) -> tuple[Floats, float]:
    relative = log_weights - log_weights.max()

    def surplus(log_power: float) -> float:
        return effective_size(np.exp(math.exp(log_power) * relative)) - wanted

    power = 1.0 if surplus(0) >= 0 else math.exp(brentq(surplus, -40, 0) if surplus(-40) > 0 else -40)
    weights = np.exp(power * relative)
    return weights / weights.sum(), power


def _set_particles(target: Target, wanted: float) -> None:
    most = min(3 * target.settings.particles, MOST_PARTICLES)
    particles = int(np.clip(wanted, target.likelihood.fewest_particles, most))
    target.settings = replace(target.settings, particles=particles)


def _particles_needed(target: Target, rng: Generator, points: Floats, damping: float = 1) -> float:
    """Find the particles that bring the log-likelihood's variance to _NOISE, from two runs at each point."""
    first, second = target.heights(rng, np.vstack([points, points])).reshape(2, -1)
    with np.errstate(all="ignore"):
        variances = np.fmin(np.square(damping * (first - second)) / 2, 10)
    return variances.mean() * target.settings.particles / _NOISE
