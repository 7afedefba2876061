import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.samples.request import View
from sgdlm.errors import NumericalError
from sgdlm.forecasts.issued import issue
from sgdlm.forecasts.probabilities import PROBABILITIES
from sgdlm.forecasts.summaries import marginals_of, transforms_of


def summarise(paths, threads):
    return marginals_of(sample_of(paths, threads=threads), View.DAYS).reshape(*paths.shape[:2])


def transforms(draws, observed):
    return transforms_of(sample_of(draws[None]), observed, np.ones(len(observed), bool))


def wild_paths(draws):
    return np.random.default_rng(0).standard_t(1.5, (2, 37, draws)).astype(np.float32)


@pytest.mark.parametrize("draws", [100, 1001, 10_000])
def test_summaries_equal_numpy_on_clipped_draws(draws):
    paths = wild_paths(draws)
    summary, exact = summarise(paths, threads=2), paths.astype(float)
    assert_array_equal(paths, wild_paths(draws))
    quantiles = np.moveaxis(np.quantile(exact, PROBABILITIES, axis=-1, method="weibull"), 0, -1)
    assert_allclose(summary.quantiles, quantiles, rtol=1e-4, atol=1e-5)
    low, median, high = np.quantile(exact, [0.01, 0.5, 0.99], axis=-1, method="weibull", keepdims=True)
    clipped = exact.clip(median - 2 * (high - low), median + 2 * (high - low))
    assert_allclose(summary.mean, clipped.mean(axis=-1), rtol=1e-4, atol=1e-5)
    assert_allclose(summary.sd, clipped.std(axis=-1, ddof=1), rtol=1e-4)
    for alone, shared in zip(summarise(paths, threads=1), summary, strict=True):
        assert_array_equal(alone, shared)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_overflow_is_refused(value):
    paths = wild_paths(200)
    paths[1, 5, 17] = value
    with pytest.raises(NumericalError, match="overflowed"):
        issue(None, sample_of(paths[1:]))


def test_pits_equal_the_normal_distribution_function():
    count, observed = 40_000, np.array([-1.0, np.nan, 0.3, 2.0])
    draws = np.random.default_rng(0).standard_normal((4, count), np.float32)
    pit, market = transforms(draws, observed)
    assert_allclose([*pit, market], stats.norm.cdf([*observed, 1.3 / np.sqrt(3)]), atol=2 / np.sqrt(count))


def test_pits_of_extreme_and_missing_outcomes():
    draws = wild_paths(100)[0, :2]
    low, high = transforms(draws, np.array([-1e9, 1e9]))[0]
    assert 0 < low < 0.01
    assert 0.99 < high < 1
    assert np.isnan(np.hstack(transforms(draws, np.full(2, np.nan)))).all()
