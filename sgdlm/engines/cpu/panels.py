"""The register-blocked heart of the dense tail: a 4 × 4 block less the product of two panels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sgdlm.engines.cpu.lanes import WIDTH, address, call_llvm
from sgdlm.engines.plan import PANEL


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

        for piece in range(WIDTH // lanes):
            for column in range(0, PANEL, columns):
                cells = [(c, r) for c in range(column, column + columns) for r in range(PANEL)]
                homes = [at(target, c * PANEL + r, piece) for c, r in cells]
                sums = [cgutils.alloca_once_value(builder, builder.load(home, align=4)) for home in homes]
                with cgutils.for_range(builder, args[5]) as loop:
                    offset = builder.mul(loop.index, word(PANEL))
                    rows, entries = builder.gep(left, [offset]), builder.gep(right, [offset])
                    for (c, r), running in zip(cells, sums, strict=True):
                        a = builder.fneg(builder.load(at(rows, r, piece), align=4))
                        b = builder.load(at(entries, c, piece), align=4)
                        builder.store(call_llvm(builder, "fmuladd", a, b, builder.load(running)), running)
                for home, running in zip(homes, sums, strict=True):
                    builder.store(builder.load(running), home, align=4)

    return types.void(strip, types.intp, types.intp, upper, types.intp, types.intp), generate
