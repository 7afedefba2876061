"""Compile .cu files and launch their kernels."""

import re
import threading
from pathlib import Path
from typing import Any

import numpy as np

from sgdlm.engines import paths, plan, streams
from sgdlm.engines.cuda import constants
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.samples import exact, request
from sgdlm.model import followers, importance, return_map, skew

OPTIONS = ("--std=c++17",)

Sizes = tuple[tuple[str, int], ...]  # the names and values for which a file is compiled

_HEADERS = Path(__file__).parent
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
# Python's definitions are the only ones; every source starts with them.
_CONSTANTS = {
    "BLOCK": importance.BLOCK,
    "FIXED_POINT": importance.FIXED_POINT,
    "LOG_WEIGHT_CAP": importance.LOG_WEIGHT_CAP,
    "TALLIES": len(importance.Tally),
    **{f"TALLY_{tally.name}": tally.value for tally in importance.Tally},
    "EXACT_PARTS": len(exact.UNITS),
    "RUN": request.RUN,
    "LARGEST_LOG_RETURN": request.LARGEST_LOG_RETURN,
    "FIRST_FACTOR": paths.FIRST_FACTOR,
    "SMALL_PIVOT": plan.SMALL_PIVOT,
    "PHILOX_ROUNDS": streams.ROUNDS,
    **{f"PHILOX_MULTIPLIER_{i}": value for i, value in enumerate(streams.MULTIPLIERS)},
    **{f"PHILOX_KEY_STEP_{i}": value for i, value in enumerate(streams.KEY_STEPS)},
    **{name: getattr(streams, name) for name in ("NORMAL", "PRECISION", "KEPT", "LOST")},
    **{
        name: getattr(streams, name)
        for name in ("COMMON", "FACTOR_NORMAL", "FACTOR_SHOCK", "QUOTE", "LASTING")
    },
    "FADE": return_map.FADE,
    "LARGEST_LEAD": followers.LARGEST_LEAD,
    "LEAST_BASKET": followers.LEAST_BASKET,
    "BEND": skew.BEND,
    "CENTRE": skew.CENTRE,
    **{name: value for name, value in vars(constants).items() if name.isupper()},
}


def read_source(path: Path, sizes: Sizes = ()) -> str:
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

    definitions = [f"#define {name} ({value})\n" for name, value in (*_CONSTANTS.items(), *sizes)]
    return "".join(definitions) + expand(path)


def kernel_names(source: str) -> list[str]:
    return re.findall(r'extern "C" __global__ void (?:__launch_bounds__\(.*?\) )?(\w+)\(', source)


def origin(stream: streams.Stream, batch: range) -> list[np.uint32]:
    """The arguments that tell a kernel which random numbers are the batch's."""
    return [np.uint32(word) for word in (*stream, batch.start)]


_SCALARS = {int: np.int32, bool: np.int32, float: np.float64}


class Launcher:
    """The kernels of some files. A file is compiled at the first launch with each of its sizes."""

    def __init__(self, device: Device, *files: Path) -> None:
        self._device = device
        self._files = {name: file for file in files for name in kernel_names(read_source(file))}
        self._kernels: dict[tuple[str, Sizes], Any] = {}
        self._compiling = threading.Lock()

    def __call__(
        self,
        name: str,
        blocks: int,
        *arguments: Any,
        threads: int = importance.BLOCK,
        shared_bytes: int = 0,
        sizes: Sizes = (),
    ) -> None:
        """Launch a kernel. Python's int and bool go as int, float as double; NumPy's scalars are kept."""
        kernel = self._kernels.get((name, sizes)) or self._compiled(name, sizes, shared_bytes > 0)
        typed = [_SCALARS[type(each)](each) if type(each) in _SCALARS else each for each in arguments]
        kernel((blocks,), (threads,), tuple(typed), shared_mem=shared_bytes)

    def _compiled(self, name: str, sizes: Sizes, has_dynamic_shared: bool) -> Any:
        kernel = self._device.cupy.RawKernel(read_source(self._files[name], sizes), name, options=OPTIONS)
        with self._compiling:  # Otherwise days that start together would each compile the same file.
            kernel.compile()
        if has_dynamic_shared:
            # Always the most, since every engine of the process shares the compiled function and its limit.
            kernel.max_dynamic_shared_size_bytes = self._device.shared_bytes
        self._kernels[name, sizes] = kernel
        return kernel
