import math

import numpy as np
import pytest

from sgdlm import smc
from sgdlm.smc.filtering.cloud_kernels import draw_ancestors, normalise, weighted_moments
from sgdlm.smc.resampling.kernels import METHODS, make_scratch
from sgdlm.smc.streams import ANCESTORS


@pytest.mark.parametrize("count", [1, 7, 1003])
def test_normalising_agrees_with_exact_sums(count):
    given = np.random.default_rng(0).random(count) ** 8
    weights, total = given.copy(), math.fsum(given)
    assert normalise(weights) == pytest.approx((total, total**2 / math.fsum(given**2)), rel=1e-13)
    np.testing.assert_allclose(weights, given / total, rtol=1e-13)


def test_moments_keep_their_digits_and_ignore_only_particles_of_no_weight():
    rng = np.random.default_rng(1)
    cells, weights = rng.normal([[0], [1e8], [0]], 1, (3, 1003)), rng.dirichlet(np.ones(1003))
    weights[:3] = 0
    weights /= weights.sum()
    cells[:, :3], cells[2, 500] = [np.nan, np.inf, -np.inf], np.inf
    means, variances = np.empty((2, 3))
    weighted_moments(cells, weights, means, variances)
    np.testing.assert_allclose(means, np.average(cells[:, 3:], 1, weights[3:]), rtol=1e-12)
    expected = np.cov(cells[:2, 3:], aweights=weights[3:], ddof=0).diagonal()
    np.testing.assert_allclose(variances, [*expected, np.nan], rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_ancestors_are_those_of_the_public_function(method):
    weights, ancestors = np.random.default_rng(2).dirichlet(np.ones(203)), np.empty(203, np.int32)
    scratch = tuple(make_scratch(203, 203))
    for seed in range(3):
        draw_ancestors(METHODS.index(method), weights, (seed, 0, 0, 0, ANCESTORS), scratch, ancestors)
        np.testing.assert_array_equal(ancestors, smc.resample(weights, 203, method, seed))
