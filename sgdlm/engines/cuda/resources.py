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


def compile_kernels(path: Path, architecture: str) -> dict[str, Usage]:
    """What each kernel of a .cu file needs per thread."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(read_source(path), path.name, (), ())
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
    return {name: Usage(*map(int, figures)) for name, *figures in _REPORT.findall(log)}


def main() -> None:
    print("| Kernel | Target | Registers | Spilled bytes | Stack bytes |\n|---|---|--:|--:|--:|")
    for path in sorted(Path(__file__).parents[2].rglob("*.cu")):
        for target in ARCHITECTURES:
            for name, use in sorted(compile_kernels(path, target).items()):
                print(f"| `{name}` | {target} | {use.registers} | {use.spilled_bytes} | {use.stack_bytes} |")


if __name__ == "__main__":
    main()
