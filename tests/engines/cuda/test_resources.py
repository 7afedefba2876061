import sys

import pytest

from sgdlm.engines.cuda.engine import SOURCE
from sgdlm.engines.cuda.launcher import kernel_names, read_source
from sgdlm.engines.cuda.resources import ARCHITECTURES, compile_kernels


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the dev extra brings NVRTC only on Linux")
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_nvrtc_compiles_every_kernel_without_spills(architecture):
    usage = compile_kernels(SOURCE, architecture)
    assert sorted(usage) == sorted(kernel_names(read_source(SOURCE)))
    assert not any(use.spilled_bytes for use in usage.values())
    assert usage["eliminate"].stack_bytes == 0  # The tail's tile is in registers.
