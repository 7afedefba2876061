"""Fixed points, against integrals that are known exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sgdlm.model.quadrature import StudentMixture


def centre_and_scale(size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, 2 * size + 2))
    return rng.normal(size=size), root @ root.T / root.shape[1]


def mixture_of(*parts):
    """Each part is a share, a centre, a scale and degrees of freedom."""
    return StudentMixture(*(np.array(each, float) for each in zip(*parts, strict=True)))


@pytest.mark.parametrize("size", [1, 3, 10])
def test_the_density_is_a_mixture_of_multivariate_ts(size):
    centre, scale = centre_and_scale(size)
    parts = (0.75, centre, scale, 7), (0.25, -centre, 4 * scale, 3)
    points, log_density = mixture_of(*parts).points(64)
    exact = sum(share * stats.multivariate_t(*law).pdf(points.T) for share, *law in parts)
    assert_allclose(log_density, np.log(exact))


@pytest.mark.parametrize("size", [1, 3, 10])
def test_the_points_follow_it_more_evenly_than_chance(size):
    centre, scale = centre_and_scale(size)
    deviations = mixture_of((1, centre, scale, 7)).points(2048)[0].T - centre
    distances = np.vecdot(deviations @ np.linalg.inv(scale), deviations) / size
    assert_allclose(deviations.mean(axis=0), 0, atol=1e-12)
    assert stats.kstest(distances[:1024], stats.f(size, 7).cdf).pvalue > 0.5


@pytest.mark.parametrize(("size", "number"), [(1, 128), (2, 4096), (9, 128), (30, 512)])
def test_a_normal_density_integrates_to_one_within_a_standard_error_of_random_points(size, number):
    centre, scale = centre_and_scale(size)
    mixture = mixture_of((0.875, centre, scale, 100), (0.125, centre + 1, 9 * scale, 7))
    points, log_proposal = mixture.points(number)
    ratios = np.exp(stats.multivariate_normal(centre + 0.02, 0.95 * scale).logpdf(points.T) - log_proposal)
    assert points.shape == (size, number)
    assert abs(ratios.mean() - 1) < stats.sem(ratios)


def test_each_of_two_far_modes_gets_its_own_mass():
    mixture = mixture_of((0.75, [-20, 0], np.eye(2), 7), (0.25, [20, 0], np.eye(2), 7))
    points, log_proposal = mixture.points(2048)
    for centre in mixture.centres:
        ratios = np.exp(stats.multivariate_normal(centre, np.eye(2)).logpdf(points.T) - log_proposal)
        assert abs(ratios.mean() - 1) < stats.sem(ratios)
