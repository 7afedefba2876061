import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.model.graph import EMPTY
from sgdlm.model.parents import Ranking, without_market


def choose(ranking, count, kept=None, average=None):
    """Each series' new parents, as lists. `average` flags the members of a parent of all."""
    series = ranking.returns.shape[1]
    kept = np.empty((series, 0), int) if kept is None else kept
    members = np.empty((0, series), bool) if average is None else average[None]
    chosen = ranking.choose(np.full(series, count), kept, members, np.ones((series, len(members)), bool))
    return [row[row != EMPTY].tolist() for row in chosen]


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("rule", ["correlation", "regression"])
def test_parents_equal_a_search_for_each_series(rule, count):
    rng = np.random.default_rng(0)
    returns = rng.normal(1, 1, (60, 8)) @ rng.normal(size=(8, 8))
    covariance = np.cov(returns.T)
    chosen = choose(Ranking(returns, rule, ridge=0.1, standardise=False, allowed=np.ones(8, bool)), count)
    for j in range(8):
        others = np.delete(np.arange(8), j)
        penalised = covariance[np.ix_(others, others)] + 0.1 * covariance.diagonal().mean() * np.eye(7)
        effects = np.linalg.solve(penalised, covariance[others, j])
        strength = effects if rule == "regression" else np.corrcoef(returns.T)[j, others]
        assert_array_equal(chosen[j], others[np.argsort(-np.abs(strength))][:count])


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("rule", ["correlation", "regression"])
def test_twins_are_neither_mutual_parents_nor_parents_of_one_child(rule, gaps):
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(200, 5)) + rng.normal(size=(200, 1))
    returns[:, 1] = 0.01 * rng.normal(size=200) - 3 * returns[:, 0]
    returns[rng.random(returns.shape) < gaps] = np.nan
    ranking = Ranking(returns, rule, ridge=0.1, standardise=True, allowed=np.arange(5) != 4)
    chosen = list(map(set, choose(ranking, 4)))
    assert chosen[:2] == [{2, 3}, {0, 2, 3}]
    assert all(len(parents & {0, 1}) == 1 and 4 not in parents for parents in chosen[2:])


def by_correlation(series, allowed):
    """A ranking, and each series' allowed candidates in order."""
    returns = np.random.default_rng(1).normal(size=(50, series))
    order = np.argsort(-np.abs(np.corrcoef(returns.T)), axis=1)[:, 1:]
    return Ranking(returns, "correlation", 0.1, True, allowed), [row[allowed[row]].tolist() for row in order]


def test_kept_parents_count_towards_half_of_an_average():
    ranking, order = by_correlation(12, np.ones(12, bool))
    kept = np.array([[EMPTY, int(j == 0)] for j in range(12)])
    for j, chosen in enumerate(choose(ranking, 12, kept, average=np.arange(12) < 8)):
        within = [k for k in order[j] if k < 8 and k != kept[j, 1]]
        assert chosen == [k for k in order[j] if k >= 8 or k in within[:2]]


def test_a_rank_is_the_place_among_the_allowed_candidates():
    ranking, order = by_correlation(9, np.arange(9) != 4)
    parents = np.array([[(j + 1) % 9, EMPTY, (j + 5) % 9] for j in range(9)])
    places = [{k: place for place, k in enumerate(row)} | {4: 18, EMPTY: -1} for row in order]
    assert ranking.ranks(parents).tolist() == [[places[j][k] for k in parents[j]] for j in range(9)]


def test_the_signal_does_not_depend_on_the_layout_in_memory_or_change_the_returns():
    rng = np.random.default_rng(0)
    returns = np.where(rng.random((90, 40)) < 0.1, np.nan, rng.normal(size=(90, 40)))
    by_columns = np.asfortranarray(returns)
    assert_array_equal(without_market(returns), without_market(by_columns))
    assert_array_equal(returns, by_columns)
