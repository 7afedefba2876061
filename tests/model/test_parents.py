import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.model.parents import choose_parents


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("rule", ["correlation", "regression"])
def test_parents_equal_a_search_for_each_series(rule, count):
    rng = np.random.default_rng(0)
    returns = rng.normal(1, 1, (60, 8)) @ rng.normal(size=(8, 8))
    covariance, chosen = np.cov(returns.T), choose_parents(returns, count, rule, ridge=0.1)
    for j in range(8):
        others = np.delete(np.arange(8), j)
        penalised = covariance[np.ix_(others, others)] + 0.1 * covariance.diagonal().mean() * np.eye(7)
        effects = np.linalg.solve(penalised, covariance[others, j])
        strength = effects if rule == "regression" else np.corrcoef(returns.T)[j, others]
        assert_array_equal(chosen[j], others[np.argsort(-np.abs(strength))][:count])
