import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sgdlm.engines.cuda.engine import SOURCE
from sgdlm.engines.cuda.launcher import read_source
from tests.engines.cuda import shim

pytestmark = pytest.mark.slow

RUNTIMES = {"address": "libasan.so", "thread": "libtsan.so"}
# Both are in the pivoting kernel, so catching them also shows that the case reaches it.
FAULTS = {
    "address": ("matrix[matrix.size];", "matrix[matrix.size] + 1;"),
    "thread": ("__syncthreads();\n            clear_below", "clear_below"),
}
REPORTS = {"address": "heap-buffer-overflow", "thread": "data race"}
# GCC 12's runtimes crash when a thread-local block happens to begin 16 bytes into a page.
NO_TLS_GUESS = "intercept_tls_get_addr=0"


def run_under(sanitizer, source, script="tests.engines.cuda.sanitized"):
    shim.build(read_source(source), sanitizer)  # Here, so that the compiler does not inherit the preload.
    runtime = subprocess.check_output(["g++", f"-print-file-name={RUNTIMES[sanitizer]}"], text=True).strip()
    settings = {
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": f"detect_leaks=0:{NO_TLS_GUESS}",
        "TSAN_OPTIONS": f"halt_on_error=1:{NO_TLS_GUESS}",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", script, sanitizer, source]
    root = Path(__file__).parents[3]
    return subprocess.run(command, env=os.environ | settings, cwd=root, capture_output=True, text=True)


@pytest.mark.parametrize("sanitizer", RUNTIMES)
def test_the_kernels_are_clean(sanitizer):
    result = run_under(sanitizer, SOURCE)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("sanitizer", RUNTIMES)
def test_a_planted_fault_is_caught(sanitizer, tmp_path):
    header = SOURCE.with_name("pivoting.cuh")
    (tmp_path / header.name).write_text(header.read_text().replace(*FAULTS[sanitizer]))
    result = run_under(sanitizer, Path(shutil.copy(SOURCE, tmp_path)))
    assert result.returncode != 0
    assert REPORTS[sanitizer] in result.stderr
