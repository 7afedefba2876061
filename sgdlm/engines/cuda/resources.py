"""`python -m sgdlm.engines.cuda.resources`: compile the kernels with NVRTC, which needs no GPU."""

import re
from pathlib import Path
from typing import NamedTuple

from sgdlm.engines.cuda.launcher import OPTIONS, read_source

ARCHITECTURES = ("sm_80", "sm_90")

_REPORT = re.compile(
    r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers",
    re.DOTALL,
)


class Usage(NamedTuple):
    stack_bytes: int
    spilled_bytes: int
    registers: int


class Compiled(NamedTuple):
    log: str
    ptx: str


def compile_source(source: str, architecture: str) -> Compiled:
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    # CuPy adds -ftz=true to whatever it compiles.
    options = [*OPTIONS, "-ftz=true", f"--gpu-architecture={architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
        return Compiled(nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode())
    except nvrtc.NVRTCError as error:
        error.add_note(nvrtc.getProgramLog(program))
        raise
    finally:
        nvrtc.destroyProgram(program)


def compile_kernels(path: Path, architecture: str) -> dict[str, Usage]:
    """What each kernel of a .cu file needs per thread."""
    log = compile_source(read_source(path), architecture).log
    return {name: Usage(*map(int, figures)) for name, *figures in _REPORT.findall(log)}


def main() -> None:
    print(f"| Kernel | Registers, {' / '.join(ARCHITECTURES)} | Spilled bytes | Stack bytes |")
    print("|---|--:|--:|--:|")
    for path in sorted(Path(__file__).parents[2].rglob("*.cu")):
        targets = [compile_kernels(path, target) for target in ARCHITECTURES]
        for name in sorted(targets[0]):
            stack, spilled, registers = zip(*(target[name] for target in targets), strict=True)
            cells = [" / ".join(map(str, figures)) for figures in (registers, spilled, stack)]
            print(f"| `{name}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
