"""Planted loadings are found again from returns with gaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sgdlm.model.constants import Constants
from sgdlm.model.factor_analysis import Sample, extend_loadings, fit_loadings
from sgdlm.model.factors import Loadings

DAYS, SERIES, GENERAL, FACTORS = 1500, 30, 2, 4
SECTOR = np.repeat([2, 3, -1], [8, 8, 14])
COLUMNS = np.column_stack([np.tile(np.arange(GENERAL), (SERIES, 1)), SECTOR])


def planted(gaps):
    """The loadings, the factors and the returns, whose sizes differ a hundredfold."""
    rng = np.random.default_rng(0)
    values = [rng.uniform(0.7, 1.3, SERIES), 0.7 * (-1) ** np.arange(SERIES), 0.9 * (SECTOR >= 0)]
    size = np.geomspace(0.001, 0.1, SERIES)
    loadings = Loadings(np.column_stack(values) * size[:, None], COLUMNS)
    factors = rng.normal(size=(DAYS, FACTORS))
    returns = factors @ loadings.dense(FACTORS).T + size * (0.5 + rng.normal(size=(DAYS, SERIES)))
    returns[rng.random(returns.shape) < gaps] = np.nan
    return loadings, factors, returns


def shared_error(found, loadings, returns):
    """The root mean square error of BB′, as a correlation, which no rotation changes."""
    ours, theirs = (each.dense(FACTORS) / np.nanstd(returns, axis=0)[:, None] for each in (found, loadings))
    return np.sqrt(np.mean((ours @ ours.T - theirs @ theirs.T) ** 2))


@pytest.mark.parametrize("gaps", [0, 0.4])
def test_planted_loadings_are_recovered(gaps):
    loadings, factors, returns = planted(gaps)
    found, path = fit_loadings(Sample.of(returns), COLUMNS, GENERAL, FACTORS, Constants())
    assert shared_error(found, loadings, returns) < 1.5 / np.sqrt(DAYS * (1 - gaps))
    assert (found.values[SECTOR < 0, -1] == 0).all() and (found.values[:, 0] > 0).all()
    assert (np.corrcoef(path.mean.T, factors.T).diagonal(FACTORS)[[0, 2, 3]] > 0.7).all()


def test_bad_prints_do_not_become_a_factor():
    loadings, _, returns = planted(0.1)
    spoilt = returns.copy()
    spoilt[[100, 700], [3, 20]] = 100 * np.nanstd(returns, axis=0)[[3, 20]]
    found, _ = fit_loadings(Sample.of(spoilt), COLUMNS, GENERAL, FACTORS, Constants())
    assert shared_error(found, loadings, returns) < 1.5 / np.sqrt(DAYS * 0.9)


def test_the_factors_are_as_uncertain_as_their_posterior_says():
    loadings, factors, returns = planted(0.4)
    sd = np.array([3, 0.5, 2, 1])
    rescaled = loadings._replace(values=loadings.values / sd[COLUMNS])
    _, path = extend_loadings(
        Sample.of(returns), rescaled, np.ones(SERIES, bool), np.diag(sd**2), Constants()
    )
    errors = (factors - factors.mean(axis=0)) * sd - path.mean
    squares = errors**2 / np.einsum("taa->ta", path.covariance)
    assert_allclose(squares.mean(axis=0), 1, atol=4 * np.sqrt(2 / DAYS))


def test_newcomers_get_their_loadings_and_the_others_keep_theirs():
    loadings, _, returns = planted(0.1)
    fitted, sd = np.arange(SERIES) % 7 > 0, np.array([3, 0.5, 2, 1])
    returns[:-600, ~fitted] = np.nan
    given = np.where(fitted[:, None], loadings.values / sd[COLUMNS], 99.0)
    found, _ = extend_loadings(
        Sample.of(returns), Loadings(given, COLUMNS), fitted, np.diag(sd**2), Constants()
    )
    assert_allclose(found.values[fitted], given[fitted])
    errors = (found.values * sd[COLUMNS] - loadings.values) / np.nanstd(returns, axis=0)[:, None]
    assert np.abs(errors).max() < 4 * 0.8 / np.sqrt(540)  # Noise is under 0.8 of each series' deviation.
    assert_array_equal(found.values[SECTOR < 0, -1], 0)


def test_more_factors_than_series_and_a_still_series_give_finite_loadings():
    returns = planted(0.2)[2][:60, :3]
    returns[:, 2] = 0
    found, path = fit_loadings(Sample.of(returns), np.tile(np.arange(5), (3, 1)), 5, 5, Constants())
    assert np.isfinite(path.mean).all() and np.isfinite(found.values).all() and not found.values[2].any()
