"""Replay the plan on a tile of sixteen draws.

Rows are reduced one after another in a work row that stays in the nearest cache. Only U is kept, scaled
to a unit diagonal: the right-hand side is one of its columns, so L is never needed again.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, routine
from sgdlm.engines.cpu.elementary import LOG_TWO, log
from sgdlm.engines.cpu.lanes import (
    WIDTH,
    Array,
    Lanes,
    absolute,
    allocate,
    bits_of,
    every,
    fma,
    fms,
    from_bits,
    from_signed,
    load,
    minimum,
    select,
    splat,
    store,
)
from sgdlm.engines.cpu.panels import subtract_product
from sgdlm.engines.cpu.pivoting import solve_with_pivoting
from sgdlm.engines.plan import PANEL, SMALL_PIVOT, Plan, Schedule

_SIGN_AND_FRACTION, _ONE = np.int32(-0x7F800001), 0x3F800000
# A panel of U serves this many strips while it is near.
_STRIPS = 4


class Workspace(NamedTuple):
    entries: Array
    row: Array  # zero between rows
    pivots: Array
    upper: Array  # the head's rows
    strips: Array  # of four rows of the tail, each by column
    panels: Array  # the tail's U, in panels of four columns, each by row
    solution: Array
    log_det: Array
    sign: Array
    dense: Array  # for draws that are done again; its pages are touched only then
    dense_solution: Array


def make_workspace(plan: Plan) -> Workspace:
    size, panels = plan.schedule.size, plan.tail // PANEL
    entries = allocate(len(plan.blank_entries))
    entries.reshape(-1, WIDTH)[:] = plan.blank_entries[:, None]
    upper = len(plan.schedule.upper_column)
    counts = (
        size,
        size,
        upper,
        _STRIPS * PANEL * plan.tail,
        PANEL**2 * panels * (panels + 1) // 2,
        size,
        1,
        1,
    )
    row, pivots, upper_rows, strip, tail, solution, log_det, sign = map(allocate, counts)
    dense = np.empty((size, size)), np.empty(size)
    return Workspace(entries, row, pivots, upper_rows, strip, tail, solution, log_det, sign, *dense)


@inlined
def _panel_start(panel: int) -> int:
    return PANEL * PANEL // 2 * panel * (panel + 1)


@inlined
def _reduce_row(plan: Schedule, space: Workspace, i: int) -> None:
    """Put row i of I−Γ in the work row, and eliminate the head's pivots from it."""
    row = space.row
    store(row, i, 1.0)
    for e in range(plan.entry_start[i], plan.entry_start[i + 1]):
        store(row, plan.entry_column[e], 0.0 - load(space.entries, plan.entry_index[e]))
    for step in range(plan.lower_start[i], plan.lower_start[i + 1]):
        k = plan.lower_column[step]
        factor = load(row, k)
        store(row, k, 0.0)
        for e in range(plan.upper_start[k], plan.upper_start[k + 1]):
            column = plan.upper_column[e]
            store(row, column, fms(factor, load(space.upper, e), load(row, column)))


@routine
def _factor_head(plan: Schedule, space: Workspace) -> None:
    row = space.row
    for i in range(plan.head):
        _reduce_row(plan, space, i)
        pivot = load(row, i)
        store(space.pivots, i, pivot)
        store(row, i, 0.0)
        inverse = 1.0 / pivot
        for e in range(plan.upper_start[i], plan.upper_start[i + 1]):
            store(space.upper, e, load(row, plan.upper_column[e]) * inverse)
            store(row, plan.upper_column[e], 0.0)


@inlined
def _finish_lower(strip: Array, block: int, panels: Array, corner: int) -> None:
    """A block left of the diagonal: divide by the unit triangle at `corner`."""
    for c in range(1, PANEL):
        for r in range(PANEL):
            value = load(strip, block + PANEL * c + r)
            for k in range(c):
                value = fms(load(strip, block + PANEL * k + r), load(panels, corner + PANEL * k + c), value)
            store(strip, block + PANEL * c + r, value)


@inlined
def _finish_diagonal(space: Workspace, block: int, corner: int, first_row: int) -> None:
    """Factor the diagonal block, leaving the pivots' reciprocals on its diagonal."""
    strip = space.strips
    for k in range(PANEL):
        pivot = load(strip, block + PANEL * k + k)
        store(space.pivots, first_row + k, pivot)
        inverse = 1.0 / pivot
        store(strip, block + PANEL * k + k, inverse)
        for c in range(k + 1, PANEL):
            above = load(strip, block + PANEL * c + k) * inverse
            store(space.panels, corner + PANEL * k + c, above)
            for r in range(k + 1, PANEL):
                cell = block + PANEL * c + r
                store(strip, cell, fms(load(strip, block + PANEL * k + r), above, load(strip, cell)))


@inlined
def _finish_upper(strip: Array, block: int, diagonal: int, panels: Array, out: int) -> None:
    """A block right of the diagonal: divide by the diagonal block's L."""
    for r in range(PANEL):
        for c in range(PANEL):
            value = load(strip, block + PANEL * c + r)
            for k in range(r):
                value = fms(load(strip, diagonal + PANEL * k + r), load(panels, out + PANEL * k + c), value)
            store(panels, out + PANEL * r + c, value * load(strip, diagonal + PANEL * r + r))


@inlined
def _finish_block(space: Workspace, strip: int, i: int, j: int, head: int) -> None:
    """Block (i, j) of the tail, whose rows are at `strip`."""
    block, start, area = strip + PANEL * PANEL * j, _panel_start(j), PANEL * PANEL
    subtract_product(space.strips, block, strip, space.panels, start, PANEL * min(i, j))
    if j < i:
        _finish_lower(space.strips, block, space.panels, start + area * j)
    elif j == i:
        _finish_diagonal(space, block, start + area * i, head + PANEL * i)
    else:
        _finish_upper(space.strips, block, strip + area * i, space.panels, start + area * i)


@routine
def _factor_tail(plan: Schedule, space: Workspace) -> None:
    head, tail = plan.head, plan.size - plan.head
    for first in range(0, tail // PANEL, _STRIPS):
        strips = min(_STRIPS, tail // PANEL - first)
        for r in range(PANEL * strips):
            _reduce_row(plan, space, head + PANEL * first + r)
            start = r // PANEL * PANEL * tail + r % PANEL
            for column in range(tail):
                store(space.strips, start + PANEL * column, load(space.row, head + column))
                store(space.row, head + column, 0.0)
        for j in range(tail // PANEL):
            for s in range(strips):
                _finish_block(space, s * PANEL * tail, first + s, j, head)


@routine
def _substitute(plan: Schedule, space: Workspace) -> None:
    head, solution = plan.head, space.solution
    for i in range(head, plan.size - 1):
        store(solution, i, 0.0)
    store(solution, plan.size - 1, 1.0)
    for column in range(plan.size - head - 1, 0, -1):
        known, start = load(solution, head + column), _panel_start(column // PANEL) + column % PANEL
        for i in range(column):
            store(
                solution,
                head + i,
                fms(load(space.panels, start + PANEL * i), known, load(solution, head + i)),
            )
    for i in range(head - 1, -1, -1):
        value = splat(0.0)
        for e in range(plan.upper_start[i], plan.upper_start[i + 1]):
            value = fms(load(space.upper, e), load(solution, plan.upper_column[e]), value)
        store(solution, i, value)


@routine
def _multiply_pivots(plan: Schedule, space: Workspace) -> Lanes:
    """Store the determinant's log and sign, and give the smallest pivot."""
    product, smallest, exponent = splat(1.0), splat(1.0), bits_of(splat(0.0))
    for i in range(plan.size):
        pivot = load(space.pivots, i)
        smallest = minimum(absolute(pivot), smallest)
        bits = bits_of(product * pivot)
        exponent += ((bits >> 23) & 0xFF) - 127
        product = from_bits((bits & _SIGN_AND_FRACTION) | _ONE)
    store(space.log_det, 0, fma(from_signed(exponent), LOG_TWO, log(absolute(product))))
    store(space.sign, 0, select(product < 0.0, -1.0, 1.0))
    return smallest


@routine
def eliminate(plan: Schedule, space: Workspace, solve: bool) -> None:
    """From `space.entries`, fill `log_det` and `sign`, and `solution` if asked."""
    _factor_head(plan, space)
    _factor_tail(plan, space)
    if solve:
        _substitute(plan, space)
    smallest = _multiply_pivots(plan, space)
    if every(smallest >= SMALL_PIVOT):
        return
    store(space.pivots, 0, smallest)
    for i in range(WIDTH):
        if space.pivots[i] < SMALL_PIVOT:
            log_det, sign = solve_with_pivoting(
                plan, space.entries[i::WIDTH], space.dense, space.dense_solution
            )
            space.log_det[i], space.sign[i] = log_det, sign
            for node in range(plan.size):
                space.solution[node * WIDTH + i] = space.dense_solution[node]
