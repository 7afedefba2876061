import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.model.parents import Ranking


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("rule", ["correlation", "regression"])
def test_parents_equal_a_search_for_each_series(rule, count):
    rng = np.random.default_rng(0)
    returns = rng.normal(1, 1, (60, 8)) @ rng.normal(size=(8, 8))
    covariance, ranking = np.cov(returns.T), Ranking(returns, rule, ridge=0.1, standardise=False)
    for j in range(8):
        others = np.delete(np.arange(8), j)
        penalised = covariance[np.ix_(others, others)] + 0.1 * covariance.diagonal().mean() * np.eye(7)
        effects = np.linalg.solve(penalised, covariance[others, j])
        strength = effects if rule == "regression" else np.corrcoef(returns.T)[j, others]
        assert_array_equal(
            ranking.choose(j, count, [], np.ones(8, bool)), others[np.argsort(-np.abs(strength))][:count]
        )


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("rule", ["correlation", "regression"])
def test_twins_are_neither_mutual_parents_nor_parents_of_one_child(rule, gaps):
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(200, 5)) + rng.normal(size=(200, 1))
    returns[:, 1] = 0.01 * rng.normal(size=200) - 3 * returns[:, 0]
    returns[rng.random(returns.shape) < gaps] = np.nan
    ranking = Ranking(returns, rule, ridge=0.1, standardise=True)
    chosen = [set(ranking.choose(j, 4, [], np.arange(5) != 4)) for j in range(5)]
    assert chosen[:2] == [{2, 3}, {0, 2, 3}]
    assert all(len(parents & {0, 1}) == 1 and 4 not in parents for parents in chosen[2:])
