"""The emulation refuses what a device would get wrong."""

import numpy as np
import pytest

from tests.engines.cuda.fake_cupy import FakeCupy
from tests.engines.cuda.fake_streams import StreamHazard

SOURCE = """
extern "C" __global__ void reverse(int waiting, float* values) {
    __shared__ float held[8];
    held[threadIdx.x] = values[threadIdx.x];
    if (threadIdx.x < waiting) __syncthreads();
    values[threadIdx.x] = held[7 - threadIdx.x];
}
"""
CUPY = FakeCupy()
VALUES = np.arange(8, dtype=np.float32)


def reverse(*arguments):
    CUPY.RawKernel(SOURCE, "reverse")((1,), (8,), arguments)


def test_threads_meet_at_a_barrier():
    values = CUPY.asarray(VALUES)
    reverse(np.int32(8), values)
    assert values.get().tolist() == VALUES[::-1].tolist()


def test_a_barrier_that_some_threads_skip_is_reported():
    with pytest.raises(AssertionError, match="only some threads"):
        reverse(np.int32(3), CUPY.asarray(VALUES))


@pytest.mark.parametrize(
    "arguments",
    [(np.int32(8),), (8, CUPY.asarray(VALUES)), (np.int32(8), VALUES), (np.int32(8), CUPY.zeros(8, float))],
    ids=["too few", "untyped scalar", "host array", "wrong dtype"],
)
def test_arguments_must_match_the_signature(arguments):
    with pytest.raises(TypeError, match="reverse takes"):
        reverse(*arguments)


def test_another_stream_must_wait_for_an_array():
    cupy = FakeCupy()
    with cupy.cuda.Stream() as first:
        values = cupy.asarray(VALUES)
    with cupy.cuda.Stream():
        with pytest.raises(StreamHazard, match="before another stream"):
            values.get()
        first.synchronize()
        cupy.RawKernel(SOURCE, "reverse")((1,), (8,), (np.int32(8), values))
    with first, pytest.raises(StreamHazard, match="before another stream"):
        values.get()


def test_an_array_must_outlive_another_streams_work_on_it():
    cupy = FakeCupy()
    values = cupy.asarray(VALUES)
    cupy.streams.current.synchronize()
    with cupy.cuda.Stream() as other:
        cupy.RawKernel(SOURCE, "reverse")((1,), (8,), (np.int32(8), values))
    del values
    with pytest.raises(StreamHazard, match="freed"):
        other.synchronize()
