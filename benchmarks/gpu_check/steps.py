"""The steps. Each returns what it found, or raises Failed or NotRun."""

import os
import re
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from xml.etree import ElementTree

import numpy as np

from benchmarks.gpu_check.agreement import check_close, check_equal
from benchmarks.gpu_check.commands import Commands, Failed, NotRun, excerpt
from benchmarks.gpu_check.stores import Stores

CHECKS = ("doctor", "tests", "sanitizer", "run", "dask-cuda", "shared-card")
TIMINGS = ("kernels", "speed")

# Only these are collected, since other tests import packages that a GPU machine may lack.
TEST_FOLDERS = ("tests/engines", "tests/smc/cuda")
_PYTEST = "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "gpu"
_TEST_PROCESSES = 4
_SANITIZERS = ("memcheck", "racecheck", "synccheck")
_CLEAN = re.compile(r"^=+ \w+ SUMMARY: 0 (errors|hazards)", re.MULTILINE)


class Steps:
    def __init__(self, commands: Commands, options: Namespace) -> None:
        self._commands, self._options, self._stores = commands, options, Stores(commands, options)

    def card(self) -> str:
        return self._commands.python("card", "-m", "benchmarks.gpu_check.card").splitlines()[-1]

    def doctor(self) -> str:
        return self._commands.python("doctor", "-m", "sgdlm", "doctor", "--device", "cuda")

    def tests(self) -> str:
        listing = self._commands.python("tests", *_PYTEST, "--collect-only", *TEST_FOLDERS)
        tests = re.findall(r"^tests/\S+\.py::.+$", listing, re.MULTILINE)
        if not tests:
            raise Failed(f"pytest lists no GPU tests:\n{excerpt(listing)}")
        shares = np.array_split(tests, min(_TEST_PROCESSES, len(tests)))

        def run(number: int) -> str:
            name, share = f"tests-{number + 1}", shares[number]
            report = self._commands.folder / f"{name}.xml"
            output = self._commands.python(name, *_PYTEST, "--tb=short", f"--junitxml={report}", *share)
            cases = ElementTree.parse(report).iter("testcase")
            if skipped := len(share) - sum(case.find("skipped") is None for case in cases):
                raise Failed(f"{skipped} of {len(share)} GPU tests did not run:\n{excerpt(output)}")
            return output.splitlines()[-1]

        return f"All {len(tests)} GPU tests passed.\n{_together(run, range(len(shares)))}"

    def sanitizer(self) -> str:
        toolkit = os.environ.get("CUDA_HOME", "/usr/local/cuda")
        program = shutil.which(
            "compute-sanitizer", path=os.pathsep.join([*os.get_exec_path(), f"{toolkit}/bin"])
        )
        if not program:
            raise NotRun(
                f"compute-sanitizer is neither on the PATH nor in {toolkit}/bin. It comes with CUDA."
            )

        def run(tool: str) -> str:
            # CuPy raises for the API's errors that matter, and libraries provoke harmless ones as they load.
            options = (
                "--tool",
                tool,
                "--error-exitcode",
                1,
                "--report-api-errors",
                "no",
                "--launch-timeout",
                0,
            )
            case = sys.executable, "-m", "benchmarks.gpu_check.every_kernel"
            output = self._commands.run(tool, program, *options, *case)
            # It exits with 0 in some cases in which it checked nothing.
            launched = re.search(r"^launched all .*$", output, re.MULTILINE)
            if not (launched and _CLEAN.search(output)):
                raise Failed(f"{tool} did not end with a clean summary:\n{excerpt(output)}")
            return f"{tool}: {launched[0]}, and found nothing"

        return _together(run, _SANITIZERS)

    def run(self) -> str:
        return check_close(*self._stores.made("cuda", "cpu"), self._stores.draws)

    def dask_cuda(self) -> str:
        if not find_spec("dask_cuda"):
            raise NotRun("Dask-CUDA is not installed. It comes with sgdlm[cuda12] and sgdlm[cuda13].")
        return check_equal(*self._stores.made("dask-cuda", "cuda"))

    def shared_card(self) -> str:
        return check_equal(*self._stores.made("shared-card", "cuda"))

    def kernels(self) -> str:
        return self._benchmark("kernels")

    def speed(self) -> str:
        return self._benchmark("gpu")

    def _benchmark(self, name: str) -> str:
        prices = ["--prices", self._options.prices] if self._options.prices else []
        output = self._commands.python(
            name, "-m", "benchmarks", name, *prices, *["--tiny"] * self._options.tiny
        )
        return re.sub(r"^## .*\n", "", output, flags=re.MULTILINE)


def _together(work: Callable[..., str], items: Iterable[object]) -> str:
    """What each item's work found. If any failed, Failed tells of them all."""
    with ThreadPoolExecutor() as pool:
        parts = [pool.submit(work, item) for item in items]
    text = "\n".join(str(part.exception() or part.result()) for part in parts)
    if any(part.exception() for part in parts):
        raise Failed(text)
    return text
