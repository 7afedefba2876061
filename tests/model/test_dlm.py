import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from sgdlm.model.dlm import Dynamics, Observation, evolve, predict, student_log_density, update
from tests import cases


def test_daily_updates_equal_one_conjugate_regression():
    rng, days = np.random.default_rng(0), 25
    prior = belief = cases.random_belief(rng, cases.CYCLE, predictors=2, spread=0.7)
    regressors, values = rng.normal(size=(2, days, 3)), rng.normal(size=(2, days))
    noise, score = rng.uniform(1, 3, (2, days)), 0
    for day in range(days):
        seen = Observation(values[:, day], regressors[:, day], noise[:, day])
        score += student_log_density(*predict(belief, seen)[:2], belief.dof)
        belief = update(belief, seen)
    for j, (mean, scale, dof, variance) in enumerate(zip(*prior, strict=True)):
        x, error = regressors[j], values[j] - regressors[j] @ mean
        joint = variance * np.diag(noise[j]) + x @ scale @ x.T
        gain = scale @ x.T @ np.linalg.inv(joint)
        ratio = (dof + error @ np.linalg.solve(joint, error)) / (dof + days)
        expected = mean + gain @ error, ratio * (scale - gain @ x @ scale), dof + days, ratio * variance
        for part, value in zip(belief, expected, strict=True):
            assert_allclose(part[j], value, rtol=1e-9)
        assert_allclose(score[j], stats.multivariate_t(shape=joint, df=dof).logpdf(error))


def test_discounts_act_by_block_after_the_transition():
    rng = np.random.default_rng(0)
    posterior, matrices = cases.random_belief(rng, cases.CYCLE, predictors=2), rng.normal(size=(2, 3, 3))
    phi, gamma, beta = rng.uniform(0.8, 1, (3, 2))
    prior = evolve(posterior, Dynamics(2, phi, gamma, beta, matrices))
    for j, matrix in enumerate(matrices):
        scale = matrix @ posterior.scale[j] @ matrix.T
        scale[:2, :2] /= phi[j]
        scale[2, 2] /= gamma[j]
        expected = matrix @ posterior.mean[j], scale, beta[j] * posterior.dof[j], posterior.variance[j]
        for part, value in zip(prior, expected, strict=True):
            assert_allclose(part[j], value)
