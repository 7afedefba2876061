"""Draw, eliminate and sum, a block at a time: the importance sample never exists in memory."""

import math
from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, kernel, routine
from sgdlm.engines.cpu.elementary import exp
from sgdlm.engines.cpu.elimination import Workspace, eliminate
from sgdlm.engines.cpu.lanes import (
    WIDTH,
    Array,
    Lanes,
    allocate,
    fma,
    joined,
    lane,
    load,
    load_two,
    nearest,
    prefetch,
    store,
    store_two,
    totals,
)
from sgdlm.engines.cpu.philox import Site, of_series
from sgdlm.engines.cpu.variates import GAMMA_SCRATCH, GROUP, correlate, fill_log_gammas, fill_normals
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


class Block(NamedTuple):
    """One block's draws."""

    room: int  # for one series in `variates`
    variates: Array  # by tile and series: log g, √g, then z
    weights: Array  # less the control
    weighted: Array  # two of a series' variates times the weights, tile by tile
    log_precisions: Array  # of one tile
    spreads: Array  # 1/√g of a group
    deviations: Array  # of one series
    scratch: Array


def make_block(series: int, states: int) -> Block:
    # Normals come in fours, whose surplus may land on the next log g and √g before those are written.
    room = max(states + 2, 4 * -(-states // 4))
    # Precisions come in pairs, so the last series may bring a spare one, which must stay zero: it can land in
    # a tile that is not drawn, and is then summed with no weight.
    sizes = (TILES * series + 1) * room, TILES, 2 * TILES, series + 1, GROUP, states, GAMMA_SCRATCH
    return Block(room, *map(allocate, sizes))


@inlined
def _draw_group(site: Site, count: int, states: int, drawn: Block, start: int) -> None:
    """The variates and spreads of `count` series, from the site's on."""
    fill_normals(site, states, drawn.variates, start + 2, count, drawn.room)
    for i in range(0, count, 2):
        logs = load_two(drawn.log_precisions, site[3] + i)
        roots = exp(logs * 0.5)
        store_two(drawn.spreads, i, 1.0 / roots)
        store_two(drawn.variates, start + i * drawn.room, logs, drawn.room)
        store_two(drawn.variates, start + i * drawn.room + 1, roots, drawn.room)


@routine
def _draw_tile(
    proposal: Proposal, stream: Stream, draw: int, drawn: Block, tile: int, entries: Array
) -> None:
    series, states = proposal.mean.shape
    slots = states - proposal.predictors
    site = stream.seed, stream.moment, draw, np.int64(0), stream.purpose
    fill_log_gammas(site, np.int64(PRECISION), proposal.shape, drawn.scratch, drawn.log_precisions)
    for j in range(series):
        here = (tile * series + j) * drawn.room
        if j % GROUP == 0:
            _draw_group(of_series(site, j), min(GROUP, series - j), states, drawn, here)
        correlate(proposal.root, j, proposal.predictors, drawn.variates, here + 2, drawn.deviations)
        spread = load(drawn.spreads, j % GROUP)
        for slot in range(slots):
            state = proposal.predictors + slot
            value = fma(load(drawn.deviations, state), spread, proposal.mean[j, np.uintp(state)])
            store(entries, j * (slots + 1) + slot, value)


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
def _fixed_point(sums: Lanes) -> Lanes:
    return nearest(totals(sums) * np.float32(FIXED_POINT))


@inlined
def _products(drawn: Block, start: int, stride: int) -> Lanes:
    """Multiply the two weighted variates by the two at `start`, and sum over the tiles."""
    u, v = load(drawn.weighted, 0), load(drawn.weighted, 1)
    x, y = load(drawn.variates, start), load(drawn.variates, start + 1)
    ux, uy, vx, vy = u * x, u * y, v * x, v * y
    for tile in range(1, TILES):
        u, v = load(drawn.weighted, 2 * tile), load(drawn.weighted, 2 * tile + 1)
        x, y = load(drawn.variates, start + tile * stride), load(drawn.variates, start + tile * stride + 1)
        ux, uy, vx, vy = fma(u, x, ux), fma(u, y, uy), fma(v, x, vx), fma(v, y, vy)
    return joined(joined(ux, uy), joined(vx, vy))


@routine
def _add_moments(drawn: Block, states: int, moments: Array) -> None:
    """Add a block's weighted moments in 2 × 2 squares, dropping what lies outside the triangle."""
    stride, variates = len(moments) * drawn.room, drawn.variates
    for j in range(len(moments)):
        here, sums = j * drawn.room + 1, moments[j]
        for a in range(0, states + 1, 2):
            for tile in range(TILES):
                weight, place = load(drawn.weights, tile), here + a + tile * stride
                prefetch(variates, place + drawn.room)  # A block's variates outgrow the nearer caches.
                prefetch(variates, place + drawn.room + 1)
                store(drawn.weighted, 2 * tile, weight * load(variates, place))
                store(drawn.weighted, 2 * tile + 1, weight * load(variates, place + 1))
            for b in range(0, a + 1, 2):
                square = _fixed_point(_products(drawn, here + b, stride))
                cell = a * (a + 1) // 2 + b
                sums[np.uintp(cell)] += np.int64(lane(square, 0))
                if b < a:
                    sums[np.uintp(cell + 1)] += np.int64(lane(square, 1))
                if a < states:
                    sums[np.uintp(cell + a + 1)] += np.int64(lane(square, 2))
                    sums[np.uintp(cell + a + 2)] += np.int64(lane(square, 3))
        logs = load(drawn.weights, 0) * load(variates, here - 1)
        for tile in range(1, TILES):
            prefetch(variates, here - 1 + tile * stride + drawn.room)
            logs = fma(load(drawn.weights, tile), load(variates, here - 1 + tile * stride), logs)
        sums[-1] += np.int64(lane(_fixed_point(logs), 0))


@kernel
def importance_sums(
    plan: Schedule,
    space: Workspace,
    drawn: Block,
    proposal: Proposal,
    reference: Reference,
    stream: Stream,
    first: int,
    stop: int,
    moments: Array,
    tallies: Array,
) -> None:
    """Add draws `first` to `stop` into zeroed `moments` and `tallies`."""
    for block in range(len(tallies)):
        tallies[block, Tally.LARGEST_LOG_WEIGHT.value] = -np.inf
        for tile in range(TILES):
            draw = first + block * BLOCK + tile * WIDTH
            store(drawn.weights, tile, 0.0)
            if draw < stop:
                _draw_tile(proposal, stream, draw, drawn, tile, space.entries)
                eliminate(plan, space, np.bool_(False))
                _weigh_tile(
                    space, reference, min(WIDTH, stop - draw), drawn.weights[tile * WIDTH :], tallies[block]
                )
        _add_moments(drawn, proposal.mean.shape[1], moments)


@kernel
def log_weights(
    plan: Schedule,
    space: Workspace,
    drawn: Block,
    proposal: Proposal,
    stream: Stream,
    first: int,
    stop: int,
    out: Array,
) -> None:
    """Write log|det(I−Γ)| of draws `first` to `stop`, each at its own number."""
    for draw in range(first, stop, WIDTH):
        _draw_tile(proposal, stream, draw, drawn, np.int64(0), space.entries)
        eliminate(plan, space, np.bool_(False))
        for i in range(min(WIDTH, stop - draw)):
            out[draw + i] = space.log_det[i]
