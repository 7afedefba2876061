"""Compile a .cu file and launch its kernels."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from sgdlm.engines import plan, streams
from sgdlm.engines.samples import request
from sgdlm.model import importance

OPTIONS = ("--std=c++17",)

_HEADERS = Path(__file__).parent
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
# Python's definitions are the only ones; every source starts with them.
_CONSTANTS = {
    "BLOCK": importance.BLOCK,
    "FIXED_POINT": importance.FIXED_POINT,
    "LOG_WEIGHT_CAP": importance.LOG_WEIGHT_CAP,
    "TALLIES": len(importance.Tally),
    **{f"TALLY_{tally.name}": tally.value for tally in importance.Tally},
    "RUN": request.RUN,
    "LARGEST_LOG_RETURN": request.LARGEST_LOG_RETURN,
    "PANEL": plan.PANEL,
    "SMALL_PIVOT": plan.SMALL_PIVOT,
    "PHILOX_ROUNDS": streams.ROUNDS,
    **{f"PHILOX_MULTIPLIER_{i}": value for i, value in enumerate(streams.MULTIPLIERS)},
    **{f"PHILOX_KEY_STEP_{i}": value for i, value in enumerate(streams.KEY_STEPS)},
    **{name: getattr(streams, name) for name in ("NORMAL", "PRECISION", "KEPT", "LOST")},
}


def read_source(path: Path) -> str:
    """The file as one text. Headers, from beside it or from this folder, are pasted in once each,
    because CuPy's disk cache would not notice a change to them."""
    seen = set()

    def paste(match: re.Match[str]) -> str:
        if match[1] in seen:
            return ""
        seen.add(match[1])
        beside = path.parent / match[1]
        return expand(beside if beside.exists() else _HEADERS / match[1])

    def expand(file: Path) -> str:
        return _INCLUDE.sub(paste, file.read_text(encoding="utf-8"))

    return "".join(f"constexpr auto {name} = {value};\n" for name, value in _CONSTANTS.items()) + expand(path)


def kernel_names(source: str) -> list[str]:
    return re.findall(r'extern "C" __global__ void (\w+)\(', source)


def origin(stream: streams.Stream, batch: range) -> list[np.uint32]:
    """The arguments that tell a kernel which random numbers are the batch's."""
    return [np.uint32(word) for word in (*stream, batch.start)]


def _typed(argument: Any) -> Any:
    if isinstance(argument, np.generic):
        return argument
    if isinstance(argument, int):
        return np.int32(argument)
    return np.float64(argument) if isinstance(argument, float) else argument


class Launcher:
    """The kernels of one file, each compiled at its first launch."""

    def __init__(self, cupy: Any, path: Path) -> None:
        source = read_source(path)
        self._kernels = {name: cupy.RawKernel(source, name, options=OPTIONS) for name in kernel_names(source)}

    def __call__(self, name: str, blocks: int, *arguments: Any, threads: int = importance.BLOCK) -> None:
        """Python's int and bool are passed as int, its float as double, and NumPy's scalars as they are."""
        self._kernels[name]((blocks,), (threads,), tuple(map(_typed, arguments)))
