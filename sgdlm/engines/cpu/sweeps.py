"""Solve (I−Γ) y = μ + ν for a tile of draws by Gauss–Seidel sweeps, one strongly connected part at a time.

A sweep costs one multiply-add an edge, whatever the fill. Between sweeps, Anderson's extrapolation of depth
one removes the slow mode that a market or sector makes. A draw that does not settle is eliminated instead.
Each lane stops by itself, so its result depends on no other.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, routine
from sgdlm.engines.cpu.elimination import Workspace, eliminate
from sgdlm.engines.cpu.lanes import (
    Array,
    Lanes,
    absolute,
    allocate,
    every,
    fma,
    fms,
    load,
    negated,
    select,
    splat,
    store,
)
from sgdlm.engines.plan import SPARSE_COST, Indices, Plan, Schedule
from sgdlm.model.arrays import Singles
from sgdlm.model.graph import Graph

# A part has settled once a sweep moves no value by more than this share of its size plus its noise's.
_TOLERANCE = 2.0**-19


class Sweeps(NamedTuple):
    nodes: Indices  # part after part, parents' first
    part_start: Indices
    entry_start: Indices  # of each node
    parent: Indices  # of each entry; an empty slot's is the node after the constant
    most: int  # for one part; with zero, every draw is eliminated


class Iterates(NamedTuple):
    """Vectors, by node."""

    values: Array  # then the constant one, and a zero
    swept: Array  # what the last sweep gave
    moves: Array  # how far it moved each value


def make_sweeps(plan: Plan) -> Sweeps:
    """List the sweeps' work, and allow as many as take the time of one elimination."""
    graph = plan.graph
    rows = [[*row, graph.nodes] for row in np.where(graph.filled, graph.parents, graph.nodes + 1).tolist()]
    rows += [np.flatnonzero(weights).tolist() for weights in graph.aggregates]
    entry_start = np.cumsum([0, *map(len, rows)], dtype=np.uint32)
    parent = np.fromiter(chain.from_iterable(rows), np.uint32)
    nodes = np.argsort(plan.parts, kind="stable").astype(np.uint32)
    part_start = np.cumsum([0, *np.bincount(plan.parts)]).astype(np.uint32)
    sparse_work = plan.multiply_adds - plan.tail**3 / 3 * (1 - 1 / SPARSE_COST)
    swept = int(np.diff(entry_start)[np.bincount(plan.parts)[plan.parts] > 1].sum())
    return Sweeps(nodes, part_start, entry_start, parent, int(sparse_work / swept) if swept else 0)


def make_iterates(nodes: int) -> Iterates:
    return Iterates(allocate(nodes + 2), allocate(nodes), allocate(nodes))


def node_noise(graph: Graph, noise_sd: Singles) -> Singles:
    """Each node's noise deviation. An aggregate has that of its members."""
    return np.concatenate([noise_sd, np.sqrt(graph.aggregates**2 @ noise_sd**2)], dtype=np.float32)


@inlined
def _from_parents(sweeps: Sweeps, entries: Array, values: Array, node: int) -> Lanes:
    """In two sums, so that each waits for half as many multiply-adds."""
    e, stop, one = np.uintp(sweeps.entry_start[node]), np.uintp(sweeps.entry_start[node + 1]), np.uintp(1)
    first = second = splat(0.0)
    while e + one < stop:
        first = fma(load(entries, e), load(values, sweeps.parent[e]), first)
        second = fma(load(entries, e + one), load(values, sweeps.parent[e + one]), second)
        e += one + one
    if e < stop:
        second = fma(load(entries, e), load(values, sweeps.parent[e]), second)
    return first + second


@inlined
def _sweep(sweeps: Sweeps, entries: Array, last: Iterates, noise: Array, nodes: Array) -> Lanes:
    """Give the share of this sweep's difference from the last that is best taken back."""
    along = square = splat(0.0)
    for node in nodes:
        value = _from_parents(sweeps, entries, last.values, node)
        move = value - load(last.values, node)
        unit = np.float32(1) / noise[node]
        change = (move - load(last.moves, node)) * unit
        store(last.values, node, value)
        store(last.moves, node, move)
        along, square = fma(change, move * unit, along), fma(change, change, square)
    return select(square > 0.0, along / square, 0.0)


@inlined
def _settled(last: Iterates, noise: Array, nodes: Array, before: Lanes) -> Lanes:
    """The lanes that have settled by now, given those that had before. NaN and infinity never do."""
    still = splat(1.0) > 0.0
    for node in nodes:
        size = absolute(load(last.values, node)) + noise[node]
        still &= absolute(load(last.moves, node)) < size * _TOLERANCE
        if every(before | negated(still)):
            break
    return before | still


@routine
def _settle(sweeps: Sweeps, entries: Array, last: Iterates, noise: Array, nodes: Array) -> Lanes:
    """Solve one part, and tell in which lanes it settled."""
    for node in nodes:
        store(last.values, node, 0.0)
        store(last.swept, node, 0.0)
        store(last.moves, node, 0.0)
    done = splat(0.0) > 0.0
    for turn in range(sweeps.most):
        share = _sweep(sweeps, entries, last, noise, nodes)
        settled = _settled(last, noise, nodes, done)
        # With no share, a lane that is done keeps its values.
        share = select(settled, 0.0, share) if turn else splat(0.0)
        for node in nodes:
            before = load(last.swept, node)
            value = select(done, before, load(last.values, node))
            # In the other order LLVM would make a masked store, which some processors do very slowly.
            store(last.values, node, fms(share, value - before, value))
            store(last.swept, node, value)
        done = settled
        if every(done):
            break
    return done


@routine
def solve(plan: Schedule, sweeps: Sweeps, space: Workspace, last: Iterates, noise: Array) -> bool:
    """From `space.entries`, fill `last.values`. Tell whether sweeps alone did it."""
    solved = splat(sweeps.most) > 0.0
    store(last.values, len(noise), 1.0)
    for part in range(len(sweeps.part_start) - 1 if sweeps.most else 0):
        nodes = sweeps.nodes[sweeps.part_start[part] : sweeps.part_start[part + 1]]
        if len(nodes) == 1:
            value = _from_parents(sweeps, space.entries, last.values, nodes[0])
            store(last.values, nodes[0], value)
            solved &= absolute(value) < np.inf
        else:
            solved &= _settle(sweeps, space.entries, last, noise, nodes)
    if every(solved):
        return True
    eliminate(plan, space, np.bool_(True))
    for node in range(len(noise)):
        eliminated = load(space.solution, plan.position[node])
        store(last.values, node, select(solved, load(last.values, node), eliminated))
    return False
