"""Check the CUDA path on a card. It exits with 1 if a step failed, and else with 3 if one was not run."""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.gpu_check.commands import Commands, Failed, NotRun
from benchmarks.gpu_check.steps import CHECKS, TIMINGS, Steps

_PASSED, _FAILED, _NOT_RUN = "passed", "FAILED", "NOT RUN"


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    known = CHECKS + TIMINGS
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("steps", nargs="*", metavar="STEP", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--prices", type=Path, help="400 stocks for ten years or more; by default simulated")
    parser.add_argument("--days", type=int, help="that each compared store holds; by default 64")
    parser.add_argument("--out", type=Path, help="a folder in which to keep every command's output")
    parser.add_argument("--limit", type=float, default=420, help="seconds after which a command has failed")
    parser.add_argument("--tiny", action="store_true", help="sizes for a rehearsal on the CPU emulator")
    options = parser.parse_args(arguments)
    if unknown := set(options.steps) - set(known):
        parser.error(f"no step is named {unknown.pop()}. Use any of {', '.join(known)}.")
    if options.prices and not options.prices.exists():
        parser.error(f"{options.prices} does not exist.")
    if options.days is not None and options.days < 2:
        parser.error("--days must be at least 2.")
    options.steps = [name for name in known if name in (options.steps or known)]
    options.prices = options.prices and options.prices.resolve()
    return options


def _take(steps: Steps, name: str) -> str:
    """Print the step's verdict as soon as it is known, and return it."""
    start = time.monotonic()
    try:
        verdict, text = _PASSED, getattr(steps, name.replace("-", "_"))()
    except NotRun as reason:
        verdict, text = _NOT_RUN, str(reason)
    except Failed as fault:
        verdict, text = _FAILED, str(fault)
    except Exception as error:  # The other steps go on.
        verdict, text = _FAILED, f"{type(error).__name__}: {error}"
    print(f"\n## {name}: {verdict} ({time.monotonic() - start:.0f} s)\n{text.strip()}\n", end="", flush=True)
    return verdict


def main(arguments: Sequence[str] | None = None) -> int:
    options, start = _options(arguments), time.monotonic()
    with tempfile.TemporaryDirectory(prefix="sgdlm-gpu-check-") as folder:
        steps = Steps(Commands(Path(folder), options.out, options.limit), options)
        try:
            card = steps.card()
        except Failed as fault:
            print(f"FAILED: no GPU can be used, so nothing was checked.\n{fault}")
            return 1
        print(f"Card: {card}. Prices: {options.prices or 'simulated'}.", flush=True)
        # The checks run together, and so do their first compilations. A timing has the machine to itself.
        with ThreadPoolExecutor(len(CHECKS)) as pool:
            running = {name: pool.submit(_take, steps, name) for name in options.steps if name in CHECKS}
        verdicts = {name: step.result() for name, step in running.items()}
        verdicts |= {name: _take(steps, name) for name in options.steps if name in TIMINGS}
    print(f"\n## {card}, after {time.monotonic() - start:.0f} s")
    for name, verdict in verdicts.items():
        print(f"{name:12}{verdict}")
    return 1 if _FAILED in verdicts.values() else 3 if _NOT_RUN in verdicts.values() else 0


if __name__ == "__main__":
    sys.exit(main())
