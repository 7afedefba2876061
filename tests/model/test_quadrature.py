"""Fixed points, against integrals that are known exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sgdlm.model.quadrature import StudentProposal, mixture_points


def proposal_of(size, dof=7.0):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, 2 * size + 2))
    return StudentProposal(rng.normal(size=size), root @ root.T / root.shape[1], dof)


@pytest.mark.parametrize("size", [1, 3, 10])
def test_the_density_is_the_multivariate_t(size):
    proposal = proposal_of(size)
    points = 3 * np.random.default_rng(0).normal(size=(20, size))
    exact = stats.multivariate_t(proposal.centre, proposal.scale, proposal.dof).logpdf(points)
    assert_allclose(proposal.log_density(points), exact)


@pytest.mark.parametrize("size", [1, 3, 10])
def test_the_points_follow_it_more_evenly_than_chance(size):
    proposal = proposal_of(size)
    deviations = proposal.points(2048) - proposal.centre
    distances = np.vecdot(deviations @ np.linalg.inv(proposal.scale), deviations) / size
    assert_allclose(deviations.mean(axis=0), 0, atol=1e-12)
    assert stats.kstest(distances[:1024], stats.f(size, proposal.dof).cdf).pvalue > 0.5


def test_one_more_coordinate_leaves_the_others_as_they_were():
    wider = proposal_of(2).with_one_more(3.0, 0.25)
    assert_allclose(wider.centre, [*proposal_of(2).centre, 3])
    assert_allclose(wider.scale[:2, :2], proposal_of(2).scale)
    assert_allclose(wider.scale[2], [0, 0, 0.25])


@pytest.mark.parametrize(("size", "number"), [(1, 128), (2, 4096), (9, 128), (30, 512)])
def test_a_normal_density_integrates_to_one_within_a_standard_error_of_random_points(size, number):
    near = proposal_of(size, dof=100.0)
    wide = StudentProposal(near.centre + 1, 9 * near.scale, 7.0)
    points, log_proposal = mixture_points([(near, 0.875), (wide, 0.125)], number)
    ratios = np.exp(
        stats.multivariate_normal(near.centre + 0.02, 0.95 * near.scale).logpdf(points) - log_proposal
    )
    assert len(points) == number
    assert abs(ratios.mean() - 1) < stats.sem(ratios)


def test_each_of_two_far_modes_gets_its_own_mass():
    left, right = (StudentProposal(np.array([place, 0]), np.eye(2), 7.0) for place in (-20.0, 20.0))
    points, log_proposal = mixture_points([(left, 0.75), (right, 0.25)], 2048)
    for mode in (left, right):
        ratios = np.exp(stats.multivariate_normal(mode.centre, np.eye(2)).logpdf(points) - log_proposal)
        assert abs(ratios.mean() - 1) < stats.sem(ratios)
