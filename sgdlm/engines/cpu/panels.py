"""The register-blocked heart of the dense tail: a 4 × 4 block less the product of two panels."""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sgdlm.engines.cpu.lanes import WIDTH, address, call_llvm, prefetch_line
from sgdlm.engines.plan import PANEL

# With few registers a product takes several passes, and only the first would read anything new. So it is cut
# into pieces of this depth, and each pass fetches its share of the next piece.
_DEPTH = 8


def _register_block(context: Any) -> tuple[int, int]:
    """How many lanes, and how many of the block's columns, fit in this processor's registers at once."""
    triple, _, features = context.codegen().magic_tuple()
    if "+avx512f" in features:
        return 16, 4
    if triple.startswith(("aarch64", "arm64")):
        return 4, 4
    return (8, 2) if "+avx" in features else (4, 2)


@intrinsic
def subtract_product(_: Any, strip: Any, block: Any, first: Any, upper: Any, start: Any, depth: Any) -> Any:
    """strip[block + 4c + r] −= Σ strip[first + 4k + r] · upper[start + 4k + c] over k < depth; r, c < 4."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes, columns = _register_block(context)
        part = ir.VectorType(ir.FloatType(), lanes)
        word = args[1].type
        target, left = (address(context, builder, strip, args[0], place) for place in args[1:3])
        right = address(context, builder, upper, args[3], args[4])

        def at(base: Any, vector: int, piece: int) -> Any:
            return builder.gep(
                builder.bitcast(base, part.as_pointer()), [word(vector * WIDTH // lanes + piece)]
            )

        def subtract(piece: int, column: int, begin: Any, end: Any, fetched: list[int]) -> None:
            cells = list(product(range(column, column + columns), range(PANEL)))
            homes = [at(target, c * PANEL + r, piece) for c, r in cells]
            sums = [cgutils.alloca_once_value(builder, builder.load(home, align=4)) for home in homes]
            with cgutils.for_range(builder, end, start=begin) as loop:
                offset = builder.mul(loop.index, word(PANEL))
                rows, entries = builder.gep(left, [offset]), builder.gep(right, [offset])
                for base, line in product((rows, entries), fetched):
                    prefetch_line(builder, builder.gep(base, [word(_DEPTH * PANEL + line)]))
                for (c, r), running in zip(cells, sums, strict=True):
                    a = builder.fneg(builder.load(at(rows, r, piece), align=4))
                    b = builder.load(at(entries, c, piece), align=4)
                    builder.store(call_llvm(builder, "fmuladd", a, b, builder.load(running)), running)
            for home, running in zip(homes, sums, strict=True):
                builder.store(builder.load(running), home, align=4)

        passes = list(product(range(WIDTH // lanes), range(0, PANEL, columns)))
        if len(passes) == 1:
            subtract(0, 0, word(0), args[5], [])
            return
        with cgutils.for_range_slice(builder, word(0), args[5], word(_DEPTH)) as (begin, _):
            end = builder.add(begin, word(_DEPTH))
            end = builder.select(builder.icmp_signed("<", end, args[5]), end, args[5])
            for turn, (piece, column) in enumerate(passes):
                subtract(piece, column, begin, end, [turn % PANEL])

    return types.void(strip, types.intp, types.intp, upper, types.intp, types.intp), generate
