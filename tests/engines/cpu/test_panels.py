"""Every processor's register block gives the same product, whichever one runs the tests."""

import numba
import numpy as np
import pytest

from sgdlm.engines.cpu import panels
from sgdlm.engines.cpu.lanes import WIDTH


@pytest.mark.parametrize("registers", [(16, 4), (8, 2), (4, 4), (4, 2)])
def test_a_block_loses_the_product_of_two_panels(monkeypatch, registers):
    monkeypatch.setattr(panels, "_register_block", lambda _: registers)
    # An intrinsic's code is written anew for each function that calls it.
    subtract = numba.njit(lambda strip, upper, depth: panels.subtract_product(strip, 4, 20, upper, 8, depth))
    # Whole numbers, so that the answer is exact.
    before, upper = np.random.default_rng(0).integers(-9, 10, (2, 30, 4, WIDTH)).astype(np.float32)
    for depth in range(0, 24, 4):
        strip, expected = before.copy(), before.copy()
        subtract(strip, upper, depth)
        expected[1:5] -= np.einsum("krl,kcl->crl", before[5:][:depth], upper[2:][:depth])
        np.testing.assert_array_equal(strip, expected)
