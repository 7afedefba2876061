"""The emulation refuses what a device would get wrong."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.engines.cuda.fake_cupy import FakeCupy
from tests.engines.cuda.fake_streams import StreamHazard

SOURCE = """
extern "C" __global__ void reverse(int waiting, float* values) {
    __shared__ float held[8];
    held[threadIdx.x] = values[threadIdx.x];
    if (threadIdx.x < waiting) __syncthreads();
    values[threadIdx.x] = held[7 - threadIdx.x];
}

extern "C" __global__ void __launch_bounds__(64) exchange(int written, float* values) {
    extern __shared__ float held[];
    if (threadIdx.x < written) held[threadIdx.x] = __shfl_xor_sync(0xffffffff, values[threadIdx.x], 5);
    __syncthreads();
    values[threadIdx.x] = held[blockDim.x - 1 - threadIdx.x];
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


def exchange(written, threads=64, shared_bytes=256, most_shared=None):
    kernel, values = CUPY.RawKernel(SOURCE, "exchange"), CUPY.asarray(np.arange(threads, dtype=np.float32))
    if most_shared:
        kernel.max_dynamic_shared_size_bytes = most_shared
    kernel((1,), (threads,), (np.int32(written), values), shared_mem=shared_bytes)
    return values.get()[::-1]


def test_warps_shuffle_apart_and_dynamic_shared_memory_starts_as_nan():
    assert_array_equal(exchange(64), np.arange(64) ^ 5)
    assert_array_equal(exchange(32), np.append(np.arange(32) ^ 5, np.full(32, np.nan)))


def test_a_shuffle_that_some_lanes_skip_is_reported():
    with pytest.raises(AssertionError, match="only some threads"):
        exchange(40)
    assert_array_equal(exchange(64), np.arange(64) ^ 5)


@pytest.mark.parametrize(
    "launch", [{"threads": 96}, {"shared_bytes": 50_000}, {"most_shared": 240_000}], ids=str
)
def test_a_launch_beyond_the_cards_limits_is_refused(launch):
    with pytest.raises(RuntimeError, match="INVALID_VALUE"):
        exchange(32, **launch)


def test_more_shared_memory_can_be_asked_for():
    assert_array_equal(exchange(64, shared_bytes=50_000, most_shared=50_000), exchange(64))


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
