import sys

import pytest

from benchmarks.kernel_resources import ARCHITECTURES, compile_kernels, every_source
from sgdlm.engines.cuda.constants import MOST_STATES_IN_REGISTERS, STATIC_SHARED_BYTES
from sgdlm.engines.cuda.launcher import kernel_names, read_source

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the dev extra brings NVRTC only on Linux")

USUAL = list(every_source())
OTHERS = [each for each in every_source(range(1, MOST_STATES_IN_REGISTERS + 2)) if each not in USUAL]
SPILLING = """
extern "C" __global__ void __launch_bounds__(1024) crowded(volatile float* values) {
    float held[100];
    _Pragma("unroll") for (int i = 0; i < 100; ++i) held[i] = values[i];
    _Pragma("unroll") for (int i = 0; i < 100; ++i) values[99 - i] = held[i];
}
"""


def marked(sources, mark):
    return [
        pytest.param(path, sizes, marks=mark, id=f"{path.parents[1].name}-{path.stem}{dict(sizes) or ''}")
        for path, sizes in sources
    ]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    ("path", "sizes"), marked(USUAL, pytest.mark.slow) + marked(OTHERS, pytest.mark.exhaustive)
)
def test_nvrtc_compiles_every_kernel_without_spills(path, sizes, architecture):
    source = read_source(path, sizes)
    usage = compile_kernels(source, architecture)
    assert sorted(usage) == sorted(kernel_names(source))
    assert not any(use.spilled_bytes for use in usage.values())
    if dict(sizes).get("STATES", 0) <= MOST_STATES_IN_REGISTERS:
        assert not any(use.stack_bytes for use in usage.values())  # Every array is in registers.
    if "eliminate" in usage:
        assert 0 < usage["eliminate"].static_shared_bytes <= STATIC_SHARED_BYTES


def test_the_sources_are_found():
    assert {"kernels.cu", "states.cu", "elimination.cu"} <= {path.name for path, _ in USUAL}


def test_a_spill_is_seen():
    assert compile_kernels(SPILLING, ARCHITECTURES[0])["crowded"].spilled_bytes > 0
