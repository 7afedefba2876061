"""Install each CUDA extra alone in a new environment, and start a Dask-CUDA cluster from it.

    python -m tests.cluster.fresh_extras [cuda12] [cuda13]

It needs no GPU. It downloads gigabytes, so CI does not run it.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from tests.cluster.deployments import ROOT

# The oldest cards that the manual sends to each extra.
OLDEST = {"cuda12": ["sm_60", "sm_70"], "cuda13": ["sm_75"]}
COMPILE = f"""
import runpy, sys
from cupy.cuda import nvrtc
from sgdlm.engines.cuda.launcher import OPTIONS, read_source

sources = list(runpy.run_path({str(ROOT / "benchmarks/kernel_resources.py")!r})["every_source"]())
assert sources
for target in sys.argv[1:]:
    for source, sizes in sources:
        program = nvrtc.createProgram(read_source(source, sizes), source.name, [], [])
        nvrtc.compileProgram(program, [*OPTIONS, "-arch=" + target])
print("NVRTC", nvrtc.getVersion(), "compiled", len(sources), "sources for", *sys.argv[1:])
print("its oldest target:", min(nvrtc.getSupportedArchs()))
"""


def works(extra):
    # Nothing may come from the checkout or from the caller's environment.
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with tempfile.TemporaryDirectory(prefix=f"sgdlm-{extra}-") as folder:
        venv.create(folder, with_pip=True)
        steps = [
            ["-m", "pip", "install", "--quiet", f"{ROOT}[{extra}]"],
            ["-m", "pip", "check"],
            [Path(__file__).with_name("start_cuda_cluster.py")],
            ["-c", COMPILE, *OLDEST[extra]],
        ]
        python = Path(folder, "bin/python")
        return all(
            subprocess.run([python, *step], cwd=folder, env=variables).returncode == 0 for step in steps
        )


def main(extras):
    if unknown := set(extras) - set(OLDEST):
        sys.exit(f"error: {', '.join(sorted(unknown))} is no CUDA extra. Use {' or '.join(OLDEST)}.")
    failed = False
    for extra in extras:
        passed = works(extra)
        print(f"{extra}: {'passed' if passed else 'FAILED'}", flush=True)
        failed |= not passed
    sys.exit(failed)


if __name__ == "__main__":
    main(sys.argv[1:] or list(OLDEST))
