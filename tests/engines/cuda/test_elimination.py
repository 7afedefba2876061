"""The pivoting space, and the order in which a sparse row is loaded and stored."""

import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.engines.cuda import elimination
from sgdlm.engines.cuda.engine import SOURCE, CudaEngine
from sgdlm.engines.cuda.launcher import read_source
from sgdlm.engines.cuda.resources import ARCHITECTURES, compile_source
from sgdlm.engines.plan import make_plan
from sgdlm.model.graph import Graph
from tests import cases
from tests.engines.cuda.emulator import emulated

DRAWS = range(300)
PROBE = """
extern "C" __global__ void probe(
    const unsigned* __restrict__ packed, const float* __restrict__ drawn, float* scratch) {
    const Plan plan = unpack_plan(packed);
    const Column<float> row = column_of(scratch, plan.scratch);
    reduce_row(plan, {column_of(drawn, plan.drawn), drawn}, {row, row.from(plan.size), row, row}, plan.head);
}
"""


def forecast(coefficient, prepare=lambda cupy: None):
    """The paths, and the matrices and doubtful draws of each launch with pivoting."""
    rng, launches = np.random.default_rng(0), []
    graph = Graph(np.array([[1, 2], [0, 2], [0, 1]]), np.zeros((0, 3)))
    task = cases.forecast_task(rng, graph, spread=0.003)
    task.prior.mean[:, 1:] = coefficient  # At one, the second pivot is nearly zero.

    def note(name, arguments):
        if name == "eliminate_with_pivoting":
            launches.append((arguments[4].shape[0], arguments[5]))

    with emulated() as cupy:
        cupy.before_launch = note
        prepare(cupy)
        return CudaEngine().forecast(make_plan(graph), task, DRAWS), launches


def test_without_doubtful_draws_there_is_no_pivoting():
    assert forecast(0.2)[1] == []


def test_the_pivoting_space_is_bounded_and_its_size_changes_no_bit(monkeypatch):
    expected, [(matrices, doubts)] = forecast(1.0)
    assert 20 < matrices == doubts < len(DRAWS) / 2

    def refuse_more_than_five(cupy):
        def empty(shape, dtype, real=cupy.empty):
            if dtype is np.float64 and len(shape) == 3 and shape[0] > 5:
                raise cupy.cuda.memory.OutOfMemoryError
            return real(shape, dtype)

        cupy.empty = empty

    found, [(matrices, _)] = forecast(1.0, refuse_more_than_five)
    assert 1 < matrices <= 5
    assert_array_equal(found, expected)
    monkeypatch.setattr(elimination, "_MOST_DENSE_BYTES", 1)
    found, launches = forecast(1.0)
    assert launches == [(1, doubts)]
    assert_array_equal(found, expected)


def loads_and_stores(source, architecture):
    """Of the workspace in `reduce_row`, as L and S in the order of the PTX."""
    accesses = re.findall(r"\b(ld|st)\.global\.f32", compile_source(source + PROBE, architecture).ptx)
    return "".join(access[0].upper() for access in accesses)


@pytest.mark.skipif(sys.platform != "linux", reason="the dev extra brings NVRTC only on Linux")
def test_four_entries_are_loaded_before_any_is_stored():
    source = read_source(SOURCE.with_name("elimination.cuh")).partition('extern "C"')[0]
    one_by_one = source.replace("LOADED_TOGETHER = 4", "LOADED_TOGETHER = 1")
    assert 8 * "L" in loads_and_stores(source, ARCHITECTURES[0])
    assert 4 * "L" not in loads_and_stores(one_by_one, ARCHITECTURES[0])
