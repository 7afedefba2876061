import numpy as np
import pytest
from scipy.stats import binom, norm

from sgdlm.evaluation.backtest import overlapping_test


def test_by_hand():
    hits = np.array([1, 0, 1, 0, 0, np.nan, 1, 0])
    # The even closes have 3 of 4; doubled for the two sides, and again for the two sets.
    assert overlapping_test(hits, 2, 0.05) == pytest.approx((7, 3, 3 / 7, 4 * binom.sf(2, 4, 0.05)))
    assert overlapping_test(np.zeros(1000), 5, 0.05)[3] == pytest.approx(10 * 0.95**200)
    assert overlapping_test(np.zeros(3), 5, 0.05) == (3, 0, 0, 1)
    assert overlapping_test(np.full(3, np.nan), 5, 0.05) == pytest.approx((0, 0, np.nan, np.nan), nan_ok=True)


@pytest.mark.parametrize("period", [5, 20])
def test_true_forecasts_are_rarely_rejected_and_narrow_ones_often(period):
    walks = np.random.default_rng(0).normal(size=(400, 2000)).cumsum(axis=1)
    returns = (walks[:, period:] - walks[:, :-period]) / np.sqrt(period)

    def rejected(width):
        return np.mean(
            [overlapping_test(r < width * norm.ppf(0.05), period, 0.05)[3] < 0.05 for r in returns]
        )

    assert rejected(1) <= 0.05
    assert rejected(0.5) > 0.9
