import os
import subprocess
import sys
from pathlib import Path

import pytest

from sgdlm.engines.cuda.engine import SOURCES
from tests.engines.cuda.emulator import sources_with

pytestmark = pytest.mark.exhaustive

RUNTIMES = {"address": "libasan.so", "thread": "libtsan.so"}
# The sanitizer that must catch each, the case that reaches it, the file, and its text before and after.
FAULTS = {
    "overrun of shared memory": ("address", "shared", "elimination.cu", "i < size / 4", "i <= size / 4"),
    "overrun of a global workspace": ("address", "global", "elimination.cu", "i < size / 4", "i <= size / 4"),
    "overrun in pivoting": ("address", "pivoting", "pivoting.cuh", "cell < area", "cell <= area"),
    "no barrier after a round": ("thread", "shared", "rounds.cuh", "__syncthreads();", ""),
    "no barrier in the tail": (
        "thread",
        "shared",
        "tail.cuh",
        "__syncthreads();\n            Pair above",
        "Pair above",
    ),
    "no barrier in a panel": ("thread", "global", "tail.cuh", "__syncthreads();\n\n    _Pragma", "_Pragma"),
    "no barrier in pivoting": (
        "thread",
        "pivoting",
        "pivoting.cuh",
        "__syncthreads();\n        const double",
        "const double",
    ),
}
REPORTS = {"address": "heap-buffer-overflow", "thread": "data race"}
# GCC 12's runtimes crash when a thread-local block happens to begin 16 bytes into a page.
NO_TLS_GUESS = "intercept_tls_get_addr=0"


def run_under(sanitizer, *arguments, script="tests.engines.cuda.sanitized"):
    runtime = subprocess.check_output(["g++", f"-print-file-name={RUNTIMES[sanitizer]}"], text=True).strip()
    settings = {
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": f"detect_leaks=0:{NO_TLS_GUESS}",
        "TSAN_OPTIONS": f"halt_on_error=1:{NO_TLS_GUESS}",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", script, sanitizer, *arguments]
    root = Path(__file__).parents[3]
    return subprocess.run(command, env=os.environ | settings, cwd=root, capture_output=True, text=True)


@pytest.mark.parametrize("sanitizer", RUNTIMES)
def test_the_kernels_are_clean(sanitizer):
    result = run_under(sanitizer, "all", *SOURCES)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, tmp_path):
    sanitizer, case, *planted = FAULTS[fault]
    result = run_under(sanitizer, case, *sources_with(tmp_path, *planted))
    assert result.returncode != 0
    assert REPORTS[sanitizer] in result.stderr
