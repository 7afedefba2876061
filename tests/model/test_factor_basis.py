"""The change of basis untangles the factors, and leaves each sector to its own members."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sgdlm.model.factor_basis import change_of_basis


def tangled(general, sectors):
    rng, factors = np.random.default_rng(0), general + sectors
    loadings = rng.normal(size=(24, factors)) + 2 * np.eye(factors)[general - 1]
    loadings[:, general:] *= np.arange(24)[:, None] // 6 == np.arange(sectors)
    root = rng.normal(size=(factors, 2 * factors + 1)) * rng.uniform(0.3, 3, (factors, 1))
    return loadings, root @ root.T, rng.uniform(5, 50, 24)


@pytest.mark.parametrize(("general", "sectors"), [(1, 0), (4, 0), (1, 2), (3, 3)])
def test_general_factors_become_uncorrelated_and_all_keep_their_scales(general, sectors):
    loadings, long_run, noise = tangled(general, sectors)
    change = change_of_basis(loadings, long_run, noise, general)
    after = change @ long_run @ change.T
    assert_allclose(after.diagonal(), long_run.diagonal())
    assert_allclose(after[:general], np.diag(long_run.diagonal())[:general], atol=1e-9)
    assert_allclose((loadings @ np.linalg.inv(change))[loadings == 0], 0, atol=1e-12)


def test_the_first_factor_settles_on_the_leading_principal_component():
    loadings, long_run, noise = tangled(4, 0)
    common = loadings @ long_run @ loadings.T
    sd = np.sqrt(common.diagonal() + noise)
    for _ in range(200):
        change = change_of_basis(loadings, long_run, noise, 4)
        loadings, long_run = loadings @ np.linalg.inv(change), change @ long_run @ change.T
    values, vectors = np.linalg.eigh(common / np.outer(sd, sd))
    first = loadings[:, 0] * np.sqrt(long_run[0, 0]) / sd
    assert_allclose(np.outer(first, first), values[-1] * np.outer(vectors[:, -1], vectors[:, -1]), atol=1e-8)
    assert_allclose(change, np.eye(4), atol=1e-8)


def test_factors_without_loadings_stay_as_they_are():
    assert_allclose(change_of_basis(np.zeros((5, 3)), np.diag([1.0, 2, 3]), np.ones(5), 2), np.eye(3))


def test_nearly_collinear_factors_are_untangled():
    loadings, _, noise = tangled(4, 0)
    long_run = np.ones((4, 4)) + 1e-6 * np.eye(4)
    change = change_of_basis(loadings, long_run, noise, 4)
    assert_allclose(change @ long_run @ change.T, np.diag(long_run.diagonal()), atol=1e-8)
