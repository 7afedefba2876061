import numpy as np
from numpy.testing import assert_allclose

from sgdlm.model.dlm import NormalGamma
from sgdlm.model.graph import EMPTY
from sgdlm.model.regressions import Regressions
from sgdlm.model.rewiring import hand_over


def test_each_regression_is_a_least_squares_fit_on_its_own_days():
    rng = np.random.default_rng(0)
    past = np.where(rng.random((50, 7)) < 0.1, np.nan, rng.normal(3, 1, (50, 7)))
    used = (rng.random((19, 50)) < 0.8) | (np.arange(19) % 3 == 0)[:, None]
    targets = rng.normal(size=used.shape) * used
    columns = np.array([rng.permutation(np.arange(-1, 7))[:4] for _ in used])
    found = Regressions.of(targets, used, past, columns)
    coefficients = np.vecdot(np.linalg.pinv(found.gram), found.cross[:, None])
    for k, days in enumerate(used):
        regressors = past[days][:, columns[k]] * (columns[k] >= 0)
        regressors = np.nan_to_num(regressors - np.nanmean(regressors, axis=0))
        exact = np.linalg.lstsq(regressors, targets[k, days])[0]
        assert_allclose(coefficients[k], exact, atol=1e-12)
        left = targets[k, days] - regressors @ exact
        assert_allclose(found.residual_squares(coefficients)[k], left @ left)


def test_a_lost_parent_is_shared_between_its_like_and_the_noise():
    # Node 0 is 2 × node 1 + node 2. Those two have unit variance, and no covariance.
    like, rest = np.tile([1.0, -1], 10), np.tile([1.0, 1, -1, -1], 5)
    past = np.column_stack([2 * like + rest, like, rest, np.full(20, np.nan)])
    belief = NormalGamma(np.full((2, 3), 0.5), np.ones((2, 3, 3)), np.ones(2), np.ones(2))
    lost, parents = np.array([[EMPTY, EMPTY], [0, EMPTY]]), np.array([[0, 2], [EMPTY, 1]])
    hand_over(belief, lost, past, parents, past)
    transfer = 1 / 1.05  # The ridge is 5%.
    assert_allclose(belief.mean, [[0.5, 0.5, 0.5], [0.5, 0, 0.5 + transfer]])
    assert_allclose(belief.variance, [1, 1 + 0.5**2 + (1 - transfer) ** 2])
    assert_allclose(belief.scale, [np.ones((3, 3)), np.outer([1, 0, 1], [1, 0, 1])])
