import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.plan import make_plan
from tests import cases


def results(engine, seed):
    rng = np.random.default_rng(seed)
    graph = cases.random_graph(rng, 30, 5, aggregates=2, fill=0.8)
    plan, task = make_plan(graph), cases.forecast_task(rng, graph, horizon=2, lags=1, spread=0.3)
    sums = engine.importance_sums(plan, cases.importance_task(graph, task.prior), range(1100))
    return sums.moments, sums.tallies, engine.forecast(plan, task, range(1100))


@pytest.mark.parametrize("threads", [1, 2, 3, 16])
def test_threads_and_earlier_work_change_no_bit(threads):
    used = CpuEngine(threads)
    results(used, seed=1)
    for result, expected in zip(results(used, seed=0), results(CpuEngine(1), seed=0), strict=True):
        assert_array_equal(result, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_older_processors_make_the_same_draws(name, features, tmp_path):
    if name == "haswell" and platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("needs an x86 processor")
    target = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    tests = Path(__file__).parents[1] / "test_dense.py"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "cpu", str(tests)]
    done = subprocess.run(command, env=os.environ | target, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
