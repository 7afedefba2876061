import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sgdlm.analysis.summaries import average_transform, summarise, transform
from sgdlm.errors import NumericalError
from sgdlm.io.schema import PROBABILITIES


def wild_paths(draws):
    return np.random.default_rng(0).standard_t(1.5, (2, 37, draws)).astype(np.float32)


@pytest.mark.parametrize("draws", [100, 1001, 10_000])
def test_summaries_equal_numpy_on_clipped_draws(draws):
    paths = wild_paths(draws)
    summary, exact = summarise(paths, threads=2), paths.astype(float)
    assert_array_equal(paths, wild_paths(draws))
    quantiles = np.moveaxis(np.quantile(exact, PROBABILITIES, axis=-1, method="weibull"), 0, -1)
    assert_allclose(summary["forecast_quantile"], quantiles, rtol=1e-4, atol=1e-5)
    low, median, high = np.quantile(exact, [0.01, 0.5, 0.99], axis=-1, method="weibull", keepdims=True)
    clipped = exact.clip(median - 2 * (high - low), median + 2 * (high - low))
    assert_allclose(summary["forecast_mean"], clipped.mean(axis=-1), rtol=1e-4, atol=1e-5)
    assert_allclose(summary["forecast_sd"], clipped.std(axis=-1, ddof=1), rtol=1e-4)
    for name, values in summarise(paths, threads=1).items():
        assert_array_equal(values, summary[name])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_overflow_is_refused(value):
    paths = wild_paths(200)
    paths[1, 5, 17] = value
    with pytest.raises(NumericalError, match="overflowed"):
        summarise(paths, threads=1)


def test_pits_equal_the_normal_distribution_function():
    count, observed = 40_000, np.array([-1.0, np.nan, 0.3, 2.0])
    draws = np.random.default_rng(0).standard_normal((4, count), np.float32)
    pit, market = transform(draws, observed), average_transform(draws, observed)
    assert_allclose([*pit, market], stats.norm.cdf([*observed, 1.3 / np.sqrt(3)]), atol=2 / np.sqrt(count))


def test_pits_of_extreme_and_missing_outcomes():
    draws = wild_paths(100)[0, :2]
    low, high = transform(draws, np.array([-1e9, 1e9]))
    assert 0 < low < 0.01
    assert 0.99 < high < 1
    assert np.isnan(transform(draws, np.full(2, np.nan))).all()
    assert np.isnan(average_transform(draws, np.full(2, np.nan)))
