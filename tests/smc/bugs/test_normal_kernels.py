from itertools import product

import numpy as np
import pytest
from scipy import stats

from sgdlm.smc.bugs.laws import Normal
from sgdlm.smc.bugs.normal_kernels import standard_normals


@pytest.mark.parametrize("sizes", list(product([1, 603], repeat=3)))
def test_any_argument_may_be_shared_by_all_particles(sizes):
    rng = np.random.default_rng(0)
    x, mean, precision = (rng.lognormal(size=size) for size in sizes)
    law, scale = Normal(mean, precision), precision**-0.5
    np.testing.assert_allclose(law.log_density(x), stats.norm.logpdf(x, mean, scale), atol=1e-11, rtol=0)
    noise = standard_normals(np.random.default_rng(1), 603)
    np.testing.assert_allclose(law.draw(np.random.default_rng(1), 603), mean + scale * noise, 0, 1e-13)


def test_extreme_and_invalid_precisions():
    law = Normal(np.zeros(1), np.tile([np.inf, 0, -1, np.nan], 20))
    with np.errstate(all="ignore"):
        density = law.log_density(np.ones(1))
    np.testing.assert_allclose(density, np.tile([-5e299, np.nan, np.nan, np.nan], 20))
    draws = law.draw(np.random.default_rng(0), 80)
    np.testing.assert_array_equal(abs(draws), np.tile([0, np.nan, np.nan, np.nan], 20))
