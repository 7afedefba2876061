"""`python -m benchmarks.kernel_resources`: compile the kernels with NVRTC, which needs no GPU."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import sgdlm
from sgdlm.engines.cuda.constants import MOST_STATES_IN_REGISTERS, TAIL_CELL
from sgdlm.engines.cuda.launcher import OPTIONS, Sizes, read_source
from sgdlm.engines.cuda.shapes import SHAPES

ARCHITECTURES = ("sm_80", "sm_90")

# The default model's number of states, the most that stay in registers, and one of the rest.
_SHOWN_STATES = (11, MOST_STATES_IN_REGISTERS, 143)
_TYPICAL_HEAD_CELLS = 13_000  # The default model of 400 stocks has about as many.
_REPORT = re.compile(
    r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores"
    r".*?Used (\d+) registers([^\n]*)",
    re.DOTALL,
)


class Usage(NamedTuple):
    """Shared memory is a block's, and the rest a thread's."""

    registers: int
    spilled_bytes: int
    stack_bytes: int
    static_shared_bytes: int


def every_source(states: Iterable[int] = _SHOWN_STATES) -> Iterator[tuple[Path, Sizes]]:
    """Each .cu file of the package, with each of the sizes that it is compiled for."""
    sizes: dict[str, list[Sizes]] = {
        "states.cu": [(("STATES", count),) for count in states],
        "elimination.cu": [shape.sizes for shape in SHAPES],
    }
    for path in sorted(Path(sgdlm.__file__).parent.rglob("*.cu")):
        yield from ((path, each) for each in sizes.get(path.name, [()]))


def compile_kernels(source: str, architecture: str) -> dict[str, Usage]:
    """What each kernel of the source needs."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    # CuPy adds -ftz=true to whatever it compiles.
    options = [*OPTIONS, "-ftz=true", f"--gpu-architecture={architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
        log = nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError as error:
        error.add_note(nvrtc.getProgramLog(program))
        raise
    finally:
        nvrtc.destroyProgram(program)
    return {
        name: Usage(
            int(registers), int(spilled), int(stack), sum(map(int, re.findall(r"(\d+) bytes smem", rest)))
        )
        for name, stack, spilled, registers, rest in _REPORT.findall(log)
    }


def _dynamic_shared(sizes: dict[str, int]) -> str:
    """Of the elimination, which is the only kernel that asks for any."""
    if not sizes.get("IN_SHARED"):
        return "0"
    tail = sizes["SIDE"] * sizes["TILE"]
    return f"{4 * (TAIL_CELL + tail * (tail + 1)):,} and the head"


def main() -> None:
    print(f"Each figure is for {' / '.join(ARCHITECTURES)}. Shared memory is in bytes.\n")
    print("| Kernel | Sizes | Registers | Spilled bytes | Stack bytes | Static shared | Dynamic shared |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for path, sizes in every_source():
        targets = [compile_kernels(read_source(path, sizes), target) for target in ARCHITECTURES]
        label = ", ".join(f"{name.lower()} {value}" for name, value in sizes)
        for name in sorted(targets[0]):
            figures = zip(*(target[name] for target in targets), strict=True)
            cells = [" / ".join(map(str, each)) for each in figures]
            print(f"| `{name}` | {label} | {' | '.join(cells)} | {_dynamic_shared(dict(sizes))} |")
    print(f"\nThe head takes 4 bytes a cell: about {4 * _TYPICAL_HEAD_CELLS:,} for 400 stocks by default.")


if __name__ == "__main__":
    main()
