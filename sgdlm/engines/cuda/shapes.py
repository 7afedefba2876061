"""Choose how a thread block eliminates a graph: where the dense tail begins, and which kernel does it.

The choice depends on the graph and the card's shared memory alone, so every batch of draws rounds alike.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.cuda.constants import STATIC_SHARED_BYTES, TAIL_CELL
from sgdlm.engines.cuda.launcher import Sizes
from sgdlm.engines.plan import Schedule


class Shape(NamedTuple):
    """A block has `side`² threads, each with `tile`² cells of the tail in its registers."""

    side: int
    tile: int
    in_shared: bool = True  # or the workspace is in global memory

    @property
    def threads(self) -> int:
        return self.side**2

    @property
    def resident(self) -> int:
        """The blocks that a multiprocessor has registers for. One runs while another waits at a barrier."""
        return 3 if self.tile <= 6 else 2 if self.tile <= 8 else 1

    @property
    def padding(self) -> int:
        """Unused cells after each row of the tail. One spreads a column over the banks of shared memory."""
        return int(self.in_shared)

    @property
    def sizes(self) -> Sizes:
        names = "SIDE", "TILE", "RESIDENT", "IN_SHARED"
        return tuple(zip(names, (self.side, self.tile, self.resident, int(self.in_shared)), strict=True))


# Each is compiled when first used. They are few, so that new parents seldom need another.
_FOR_FEW_NODES = (Shape(4, 2),)
_FOR_MANY_NODES = tuple(Shape(16, tile) for tile in (2, 4, 5, 6, 8, 12))
_FOR_ANY_SIZE = Shape(16, 4, in_shared=False)
SHAPES = (*_FOR_FEW_NODES, *_FOR_MANY_NODES, _FOR_ANY_SIZE)

_FEW_NODES = 80  # Up to here most threads of a large block would only wait at barriers.
_MOST_SHARED_CELLS = 2**16  # They are numbered in 16 bits.

# Costs in units of a sparse term, fitted to an H100's times for each shape on graphs of 400 stocks.
_PER_HELD_PIVOT, _PER_HELD_CUBE = 280, 1 / 70
_PER_PANEL_PIVOT, _PER_PANEL_CUBE = 500, 1 / 28
_WAITING = 3  # at barriers, relative to the work. A multiprocessor's resident blocks share it.
_GLOBAL_SLOWDOWN = 16


def choose_shape(schedule: Schedule, shared_bytes: int) -> tuple[Shape, int]:
    """Return the cheapest shape and its tail, which has the constant and at least the schedule's rows."""
    rows = len(schedule.position) + 1
    below = np.bincount(schedule.lower_column.astype(np.int64), minlength=schedule.head)
    beside = np.diff(schedule.upper_start.astype(np.int64))
    terms, head_cells = (np.append(0, np.cumsum(each)) for each in (below * beside, below + beside + 1))

    def cheapest(shape: Shape) -> tuple[float, Shape, int]:
        held = shape.side * shape.tile
        tails = np.arange(held, max(rows, held) + shape.side, shape.side)
        tails = tails[rows - tails <= schedule.head]
        heads = np.maximum(rows - tails, 0)
        costs = terms[heads] + _PER_HELD_PIVOT * held + _PER_HELD_CUBE * held**3
        costs += _PER_PANEL_PIVOT * (tails - held) + _PER_PANEL_CUBE * (tails**3 - held**3)
        if shape.in_shared:
            cells = -(-(TAIL_CELL + tails * (tails + shape.padding) + head_cells[heads]) // 4) * 4
            room = (shared_bytes + STATIC_SHARED_BYTES) // (4 * cells + STATIC_SHARED_BYTES)
            resident = np.minimum(room, shape.resident)
            fits = (resident > 0) & (cells <= _MOST_SHARED_CELLS)
            costs = np.where(fits, costs * (1 + _WAITING / np.maximum(resident, 1)), np.inf)
        else:
            costs *= _GLOBAL_SLOWDOWN
        return costs.min(), shape, int(tails[costs.argmin()])

    shapes = _FOR_FEW_NODES if rows <= _FEW_NODES else _FOR_MANY_NODES
    _, shape, tail = min(map(cheapest, (*shapes, _FOR_ANY_SIZE)))
    return shape, tail
