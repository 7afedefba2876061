import numpy as np
from numpy.testing import assert_allclose

from sgdlm.evaluation.baselines.ewma import Ewma
from tests.cases import factor_returns


def test_learning_at_once_is_learning_day_by_day():
    past = factor_returns(200).to_numpy(copy=True)
    past[:50, 0] = past[120] = np.nan
    daily, at_once = Ewma.blank(), Ewma.of(past)
    for returns in past:
        daily = daily.after(returns)
    assert_allclose(at_once.variance, daily.variance)
    assert_allclose(at_once.products, daily.products)
    assert_allclose(at_once.loadings, daily.loadings, 0.01)
