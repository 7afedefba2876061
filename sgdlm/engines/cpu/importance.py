"""Draw, eliminate and sum, a block at a time: the importance sample never exists in memory."""

import math
from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, kernel, routine
from sgdlm.engines.cpu.elementary import exp
from sgdlm.engines.cpu.elimination import Workspace, eliminate
from sgdlm.engines.cpu.lanes import WIDTH, Array, Lanes, allocate, fma, load, splat, store, total
from sgdlm.engines.cpu.variates import fill_normals, log_gamma
from sgdlm.engines.plan import Schedule
from sgdlm.engines.streams import PRECISION, Stream
from sgdlm.model.importance import BLOCK, FIXED_POINT, LOG_WEIGHT_CAP, Reference, Tally

TILES = BLOCK // WIDTH


class Proposal(NamedTuple):
    """The naive posterior, ready to draw from."""

    mean: Array  # (m, p) float32
    root: Array  # (m, p, p) float32
    shape: Array  # (m,) half the degrees of freedom
    predictors: int


class Sample(NamedTuple):
    """One block's draws."""

    variates: Array  # by tile and series: log g, √g, then z
    weights: Array  # less the control
    weighted: Array


def make_sample(series: int, states: int) -> Sample:
    # Normals come in fours; the surplus lands on the next series' room before that is filled.
    return Sample(allocate(TILES * series * (states + 2) + 3), allocate(TILES), allocate(TILES))


@inlined
def correlate(root: Array, series: int, state: int, normals: Array, start: int) -> Lanes:
    """One entry of Lz."""
    value = splat(0.0)
    for k in range(state + 1):
        value = fma(root[series, state, np.uintp(k)], load(normals, start + k), value)
    return value


@routine
def _draw_tile(
    proposal: Proposal, stream: Stream, draw: int, variates: Array, start: int, entries: Array
) -> None:
    series, states = proposal.mean.shape
    slots = states - proposal.predictors
    for j in range(series):
        site, here = (stream.seed, stream.moment, draw, j, stream.purpose), start + j * (states + 2)
        log_precision = log_gamma(site, PRECISION, proposal.shape[j])
        fill_normals(site, states, variates, here + 2)
        precision_root = exp(log_precision * 0.5)
        store(variates, here, log_precision)
        store(variates, here + 1, precision_root)
        spread = 1.0 / precision_root
        for slot in range(slots):
            state = np.uintp(proposal.predictors + slot)
            deviation = correlate(proposal.root, j, proposal.predictors + slot, variates, here + 2)
            store(entries, j * (slots + 1) + slot, fma(deviation, spread, proposal.mean[j, state]))


@routine
def _weigh_tile(space: Workspace, reference: Reference, count: int, weights: Array, tally: Array) -> None:
    for i in range(count):
        log_weight = space.log_det[i] - reference.log_det
        weight = math.exp(min(log_weight, LOG_WEIGHT_CAP))
        flipped = space.sign[i] != reference.sign
        weights[i] = weight - reference.control
        tally[Tally.DRAWS.value] += 1
        tally[Tally.WEIGHT.value] += weight
        tally[Tally.SQUARED_WEIGHT.value] += weight * weight
        tally[Tally.WEIGHTED_LOG_WEIGHT.value] += weight * log_weight
        tally[Tally.FLIPS.value] += flipped
        tally[Tally.FLIPPED_WEIGHT.value] += weight * flipped
        tally[Tally.LARGEST_LOG_WEIGHT.value] = max(tally[Tally.LARGEST_LOG_WEIGHT.value], log_weight)


@inlined
def _fixed_point_sum(factors: Array, variates: Array, start: int, stride: int) -> np.int64:
    value = load(factors, 0) * load(variates, start)
    for tile in range(1, TILES):
        value = fma(load(factors, tile), load(variates, start + tile * stride), value)
    return np.int64(np.rint(total(value) * np.float32(FIXED_POINT)))


@routine
def _add_moments(sample: Sample, states: int, moments: Array) -> None:
    stride = len(moments) * (states + 2)
    for j in range(len(moments)):
        here, cell = j * (states + 2) + 1, 0
        for a in range(states + 1):
            for tile in range(TILES):
                store(
                    sample.weighted,
                    tile,
                    load(sample.weights, tile) * load(sample.variates, here + a + tile * stride),
                )
            for b in range(a + 1):
                moments[j, np.uintp(cell + b)] += _fixed_point_sum(
                    sample.weighted, sample.variates, here + b, stride
                )
            cell += a + 1
        moments[j, cell] += _fixed_point_sum(sample.weights, sample.variates, here - 1, stride)


@kernel
def importance_sums(
    plan: Schedule,
    space: Workspace,
    sample: Sample,
    proposal: Proposal,
    reference: Reference,
    stream: Stream,
    first: int,
    stop: int,
    moments: Array,
    tallies: Array,
) -> None:
    """Add draws `first` to `stop` into zeroed `moments` and `tallies`."""
    series, states = proposal.mean.shape
    for block in range(len(tallies)):
        tallies[block, Tally.LARGEST_LOG_WEIGHT.value] = -np.inf
        for tile in range(TILES):
            draw = first + block * BLOCK + tile * WIDTH
            store(sample.weights, tile, 0.0)
            if draw < stop:
                _draw_tile(
                    proposal, stream, draw, sample.variates, tile * series * (states + 2), space.entries
                )
                eliminate(plan, space, np.bool_(False))
                _weigh_tile(
                    space, reference, min(WIDTH, stop - draw), sample.weights[tile * WIDTH :], tallies[block]
                )
        _add_moments(sample, states, moments)


@kernel
def log_weights(
    plan: Schedule,
    space: Workspace,
    sample: Sample,
    proposal: Proposal,
    stream: Stream,
    first: int,
    stop: int,
    out: Array,
) -> None:
    """Write log|det(I−Γ)| of draws `first` to `stop`, each at its own number."""
    for draw in range(first, stop, WIDTH):
        _draw_tile(proposal, stream, draw, sample.variates, np.int64(0), space.entries)
        eliminate(plan, space, np.bool_(False))
        for i in range(min(WIDTH, stop - draw)):
            out[draw + i] = space.log_det[i]
