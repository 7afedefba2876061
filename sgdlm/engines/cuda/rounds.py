"""List the sparse work on a draw as rounds of steps, which the threads of a block take side by side.

I−Γ = LU is found in place, with a unit diagonal in L. Each entry of the head's rows and columns has a *cell*
in the draw's workspace, as has all of the dense tail. A *step* subtracts a few products of two cells from its
target, and then divides it by a pivot or by one. It is taken as soon as those cells are final, so a long sum
is mostly done by the time its last term is known. The head's back-substitution is listed in the same way, and
leaves minus the solution in the constant's column.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgdlm.engines.cpu.compiling import inlined, kernel
from sgdlm.engines.cuda.constants import ONE_CELL, TAIL_CELL, TERMS, ZERO_CELL
from sgdlm.engines.cuda.shapes import Shape
from sgdlm.engines.plan import Plan
from sgdlm.model.arrays import Integers

_TARGET, _DIVISOR, _FIRST_TERM = 0, 1, 2
_STEP_LENGTH = _FIRST_TERM + 2 * TERMS


class Rounds(NamedTuple):
    head: int
    size: int  # of the workspace, in cells
    head_rounds: int  # The rest follow the dense tail, and substitute back.
    homes: np.ndarray  # (entries,) each one's cell, or ZERO_CELL if the plan leaves it out
    starts: NDArray[np.int32]  # (rounds + 1,) in `steps`
    steps: np.ndarray  # (steps, 2 + 2 TERMS): the target, the divisor, and each term's two cells
    answers: np.ndarray  # (m,) the cells that end as minus the solution; or (0,) if none is wanted


class _Pattern(NamedTuple):
    """Rows and columns are positions in the pivot order, and the constant's is the last of the tail."""

    head: int
    tail: int
    stride: int  # from one row of the tail to the next
    entry_start: Integers
    entry_index: Integers
    entry_column: Integers
    lower_start: Integers
    lower_column: Integers
    lower_cell: Integers
    upper_start: Integers
    upper_column: Integers
    upper_cell: int  # of the first; the others follow it
    pivot_cell: Integers  # (nodes,)
    last_cell: Integers  # (nodes,) of each row: that of the constant's column, in a plan that has it


class _Listing(NamedTuple):
    """Steps as they are listed. A step's level is one more than that of any step that it waits for."""

    steps: NDArray[np.uint32]
    level: NDArray[np.int32]
    terms: NDArray[np.int32]  # so far, of each step
    latest: NDArray[np.int32]  # each cell's last step; step 0 is a full one at level 0, for cells with none
    listed: Integers  # (1,) the number of steps


def make_rounds(plan: Plan, shape: Shape, tail: int, solve: bool) -> Rounds:
    """List the rounds for a tail of that many rows. Without `solve` they only give the pivots."""
    pattern, size = _pattern(plan, tail, tail + shape.padding)
    homes = np.full(len(plan.blank_entries), ZERO_CELL, np.int64)
    listing = _blank_listing(int(np.diff(pattern.upper_start)[pattern.lower_column].sum()), size)
    _list_head(pattern, np.zeros(pattern.head + tail, np.int64), homes, listing)
    steps, starts = _in_rounds(listing, shape.threads)
    head_rounds, answers = len(starts) - 1, homes[:0]
    if solve:
        listing = _blank_listing(len(pattern.upper_column), size)
        _list_substitution(pattern, listing)
        later_steps, later_starts = _in_rounds(listing, shape.threads)
        steps, starts = np.concatenate([steps, later_steps]), np.append(starts, len(steps) + later_starts[1:])
        answers = pattern.last_cell[plan.schedule.position[: plan.graph.series]]
    number = np.uint16 if shape.in_shared else np.uint32
    lists = homes.astype(number), starts.astype(np.int32), steps.astype(number), answers.astype(number)
    return Rounds(pattern.head, size, head_rounds, *lists)


def _pattern(plan: Plan, tail: int, stride: int) -> tuple[_Pattern, int]:
    """The plan's schedule with its head cut short, and the size of the workspace. U lies by rows, and L by
    columns."""
    schedule, nodes = plan.schedule, plan.graph.nodes
    head = max(nodes + 1 - tail, 0)

    def columns(positions: np.ndarray) -> Integers:
        return np.where(positions == schedule.size - 1, head + tail - 1, positions.astype(np.int64))

    upper_start = schedule.upper_start[: head + 1].astype(np.int64)
    in_head = schedule.lower_column < head
    lower_column = schedule.lower_column[in_head].astype(np.int64)
    first_pivot = TAIL_CELL + tail * stride
    first_upper = first_pivot + head
    first_lower = first_upper + int(upper_start[-1])
    lower_cell = np.empty_like(lower_column)
    lower_cell[np.argsort(lower_column, kind="stable")] = first_lower + np.arange(len(lower_column))
    in_tail = np.arange(nodes - head)
    pattern = _Pattern(
        head,
        tail,
        stride,
        schedule.entry_start.astype(np.int64),
        schedule.entry_index.astype(np.int64),
        columns(schedule.entry_column),
        np.append(0, np.cumsum(in_head))[schedule.lower_start],
        lower_column,
        lower_cell,
        upper_start,
        columns(schedule.upper_column[: upper_start[-1]]),
        first_upper,
        np.append(first_pivot + np.arange(head), TAIL_CELL + in_tail * (stride + 1)),
        np.append(first_upper + upper_start[1:], TAIL_CELL + in_tail * stride + tail) - 1,
    )
    return pattern, -(-(first_lower + len(lower_cell)) // 4) * 4


def _blank_listing(terms: int, size: int) -> _Listing:
    most = 1 + terms // TERMS + size  # Each cell has at most one step that is not full.
    level, held, latest = (np.zeros(length, np.int32) for length in (most, most, size))
    held[0] = TERMS
    return _Listing(np.zeros((most, _STEP_LENGTH), np.uint32), level, held, latest, np.ones(1, np.int64))


def _in_rounds(listing: _Listing, threads: int) -> tuple[NDArray[np.uint32], Integers]:
    """The steps in order, and where each round starts. A large level takes several.

    Neighbours in a level share the left cell of their first term, and then have the right ones adjacent. So a
    warp's loads meet less often in a bank of shared memory.
    """
    steps, level = listing.steps[1 : listing.listed[0]], listing.level[1 : listing.listed[0]].astype(np.int64)
    order = np.argsort(level << 32 | steps[:, _FIRST_TERM])
    counts = np.bincount(level)
    place = np.arange(len(level)) - np.repeat(np.cumsum(counts) - counts, counts)
    return steps.take(order, axis=0), np.append(np.flatnonzero(place % threads == 0), len(level))


@inlined
def _begin_step(listing: _Listing, target: int) -> int:
    step = listing.listed[0]
    listing.listed[0] += 1
    listing.steps[step, _TARGET], listing.steps[step, _DIVISOR] = target, ONE_CELL
    listing.level[step] = listing.level[listing.latest[target]] + 1
    listing.latest[target] = step
    return step


@inlined
def _wait_for(listing: _Listing, step: int, cell: int) -> None:
    listing.level[step] = max(listing.level[step], listing.level[listing.latest[cell]] + 1)


@inlined
def _subtract(listing: _Listing, target: int, left: int, right: int) -> None:
    """List target −= left × right. Both cells must be final, and no step may have read the target."""
    step = listing.latest[target]
    if listing.terms[step] == TERMS:
        step = _begin_step(listing, target)
    place = _FIRST_TERM + 2 * listing.terms[step]
    listing.steps[step, place], listing.steps[step, place + 1] = left, right
    listing.terms[step] += 1
    _wait_for(listing, step, left)
    _wait_for(listing, step, right)


@inlined
def _divide(listing: _Listing, target: int, pivot: int) -> None:
    """List the division of the target by the pivot, which makes the target final."""
    step = listing.latest[target]
    if step == 0:
        step = _begin_step(listing, target)
    listing.steps[step, _DIVISOR] = pivot
    _wait_for(listing, step, pivot)


@kernel
def _list_head(pattern: _Pattern, cell_of: Integers, homes: Integers, listing: _Listing) -> None:
    """Eliminate the head's pivots from each row in turn. `cell_of` is room for a row's cells, by column."""
    head, tail = pattern.head, pattern.tail
    for i in range(len(pattern.pivot_cell)):
        if i < head:
            cell_of[i] = pattern.pivot_cell[i]
            for e in range(pattern.upper_start[i], pattern.upper_start[i + 1]):
                cell_of[pattern.upper_column[e]] = pattern.upper_cell + e
        else:
            for j in range(tail):
                cell_of[head + j] = TAIL_CELL + (i - head) * pattern.stride + j
        for e in range(pattern.lower_start[i], pattern.lower_start[i + 1]):
            cell_of[pattern.lower_column[e]] = pattern.lower_cell[e]
        for e in range(pattern.entry_start[i], pattern.entry_start[i + 1]):
            homes[pattern.entry_index[e]] = cell_of[pattern.entry_column[e]]

        for e in range(pattern.lower_start[i], pattern.lower_start[i + 1]):
            k, left = pattern.lower_column[e], pattern.lower_cell[e]
            if listing.latest[pattern.pivot_cell[k]]:  # Otherwise it is still one.
                _divide(listing, left, pattern.pivot_cell[k])
            for above in range(pattern.upper_start[k], pattern.upper_start[k + 1]):
                _subtract(listing, cell_of[pattern.upper_column[above]], left, pattern.upper_cell + above)


@kernel
def _list_substitution(pattern: _Pattern, listing: _Listing) -> None:
    """List back-substitution through the head: from its last row up, and within a row from the right."""
    for i in range(pattern.head - 1, -1, -1):
        target = pattern.last_cell[i]
        for e in range(pattern.upper_start[i + 1] - 2, pattern.upper_start[i] - 1, -1):
            _subtract(listing, target, pattern.upper_cell + e, pattern.last_cell[pattern.upper_column[e]])
        _divide(listing, target, pattern.pivot_cell[i])
