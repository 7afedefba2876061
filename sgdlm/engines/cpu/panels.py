"""The register-blocked heart of the dense tail: a 4 × 4 block less the product of two panels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sgdlm.engines.cpu.lanes import WIDTH, address, call_llvm, keep_order, prefetch_line
from sgdlm.engines.plan import PANEL

# With few registers a product takes several passes, and only the first would read anything new. So it is cut
# into pieces of this depth, and each pass fetches its share of the next piece.
_DEPTH = 2 * PANEL
_INDEX = cgutils.intp_t


def _register_block(context: Any) -> tuple[int, int]:
    """How many lanes, and how many of the block's columns, fit in this processor's registers at once."""
    triple, _, features = context.codegen().magic_tuple()
    if "+avx512f" in features:
        return 16, 4
    if triple.startswith(("aarch64", "arm64")):
        return 4, 4
    return (8, 2) if "+avx" in features else (4, 2)


class _Operands(NamedTuple):
    """Pointers to vectors, and how much of the block is in registers at once."""

    target: Any
    left: Any
    right: Any
    lanes: int
    columns: int

    @property
    def passes(self) -> list[tuple[int, int]]:
        """Each one's first lane and first column."""
        return list(product(range(0, WIDTH, self.lanes), range(0, PANEL, self.columns)))


@contextmanager
def _in_registers(builder: Any, operands: _Operands, lane: int, column: int) -> Iterator[Callable[..., None]]:
    """One pass's part of the block, and a function that subtracts the kth product from it."""
    part = ir.VectorType(ir.FloatType(), operands.lanes).as_pointer()

    def at(base: Any, vector: int) -> Any:
        return builder.gep(builder.bitcast(base, part), [_INDEX((vector * WIDTH + lane) // operands.lanes)])

    def subtract(k: Any) -> None:
        rows, entries = _step(builder, operands, k)
        for (c, r), running in zip(cells, sums, strict=True):
            a, b = builder.load(at(rows, r), align=4), builder.load(at(entries, c), align=4)
            builder.store(call_llvm(builder, "fmuladd", builder.fneg(a), b, builder.load(running)), running)

    cells = list(product(range(column, column + operands.columns), range(PANEL)))
    homes = [at(operands.target, c * PANEL + r) for c, r in cells]
    sums = [cgutils.alloca_once_value(builder, builder.load(home, align=4)) for home in homes]
    yield subtract
    for home, running in zip(homes, sums, strict=True):
        builder.store(builder.load(running), home, align=4)


def _step(builder: Any, operands: _Operands, k: Any) -> list[Any]:
    """Where each panel has its kth four vectors."""
    return [builder.gep(base, [builder.mul(k, _INDEX(PANEL))]) for base in (operands.left, operands.right)]


def _subtract_piece(builder: Any, operands: _Operands, begin: Any, depth: int) -> None:
    """Written out in full, since so short a loop would cost as much as its work."""
    for turn, (lane, column) in enumerate(operands.passes):
        with _in_registers(builder, operands, lane, column) as subtract:
            for k in (builder.add(begin, _INDEX(k)) for k in range(depth)):
                for vectors in _step(builder, operands, k):
                    prefetch_line(builder, builder.gep(vectors, [_INDEX(_DEPTH * PANEL + turn % PANEL)]))
                subtract(k)
                keep_order(builder)
        keep_order(builder)


@intrinsic
def subtract_product(_: Any, strip: Any, block: Any, first: Any, upper: Any, start: Any, depth: Any) -> Any:
    """strip[block + 4c + r] −= Σ strip[first + 4k + r] · upper[start + 4k + c] over k < depth; r, c < 4.

    The depth is a multiple of four.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, left = (address(context, builder, strip, args[0], place) for place in args[1:3])
        right = address(context, builder, upper, args[3], args[4])
        operands = _Operands(target, left, right, *_register_block(context))
        if len(operands.passes) == 1:
            with _in_registers(builder, operands, 0, 0) as subtract, cgutils.for_range(builder, args[5]) as k:
                subtract(k.index)
            return
        short = builder.and_(args[5], _INDEX(PANEL))
        with builder.if_then(builder.icmp_signed("!=", short, _INDEX(0))):
            _subtract_piece(builder, operands, _INDEX(0), PANEL)
        with cgutils.for_range_slice(builder, short, args[5], _INDEX(_DEPTH)) as (begin, _):
            _subtract_piece(builder, operands, begin, _DEPTH)

    return types.void(strip, types.intp, types.intp, upper, types.intp, types.intp), generate
