"""Run some benchmarks, or all, on an otherwise idle machine. Results are Markdown tables."""

import argparse
import platform
import warnings
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from sgdlm import SgdlmWarning

_NEED_A_GPU = ("kernels", "gpu")
NAMES = (
    "day",
    "host",
    "stages",
    "scale",
    "large",
    "grid",
    "footprint",
    "reading",
    "cluster",
    "scaling",
    "bounds",
    "night",
    "accuracy",
    "iewma",
    "horizons",
    "books",
    "wild",
    "breaks",
    "splits",
    "levels",
    "scenarios",
    "conditional",
    "effects",
    "learning",
    "particles",
    "bugs",
    "posteriors",
    "calibration",
    *_NEED_A_GPU,
)


def main() -> None:
    from sgdlm.cores import usable_cores

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--prices", type=Path, help="400 stocks for 13 years; by default they are simulated")
    parser.add_argument("--panels", type=Path, help="a folder with the real panels of `books` and `levels`")
    parser.add_argument("--peer-python", type=Path, help="a Python that has statsforecast")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--tiny", action="store_true", help="rehearse `gpu` or `kernels` on the CPU emulator")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no benchmark is named {unknown.pop()}")
    print(f"{platform.machine()}, {usable_cores()} cores; prices: {options.prices or 'simulated'}")
    possible = [name for name in NAMES if options.device == "cuda" or name not in _NEED_A_GPU]
    for name in options.names or possible:
        module = import_module(f"benchmarks.{name}")
        print(f"\n## {name}: {module.__doc__}")
        # Real prices have jumps and stale days, whose warnings would break up the tables.
        with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=SgdlmWarning):
            module.main(options)


if __name__ == "__main__":
    main()
