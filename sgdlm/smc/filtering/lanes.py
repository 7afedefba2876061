"""What the particle kernels add to `sgdlm.engines.cpu.lanes`."""

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from sgdlm.engines.cpu.lanes import FLOATS, WIDTH, WORDS


@intrinsic
def pick(_: Any, choices: Any, indices: Any) -> Any:
    """Lane i is lane `indices[i]` of `choices`. LLVM makes this one permutation where it can."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[0]
        for place in map(ir.IntType(32), range(WIDTH)):
            chosen = builder.extract_element(args[0], builder.extract_element(args[1], place))
            result = builder.insert_element(result, chosen, place)
        return result

    return FLOATS(FLOATS, WORDS), generate
