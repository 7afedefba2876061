import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import norm

from sgdlm import InputError, evaluate
from sgdlm.io.schema import LEVELS, PROBABILITIES

DAYS, FIRST_ISSUE = pd.bdate_range("2020-01-01", periods=150), 10


@pytest.fixture(scope="module")
def forecasts():
    """Unrelated random numbers in every cell, so that a row out of place changes every score."""
    rng = np.random.default_rng(0)
    observed = np.where(rng.random((150, 4)) < 0.1, np.nan, rng.normal(size=(150, 4)))
    quantiles = rng.normal(size=(150, 3, 4, 1)) + norm.ppf(PROBABILITIES)
    weights, pit = rng.dirichlet(np.ones(4), 150), rng.random(150)
    quantiles[:FIRST_ISSUE] = weights[:FIRST_ISSUE] = pit[: FIRST_ISSUE + 1] = np.nan
    quantiles[:80, :, 3] = np.nan
    return xr.Dataset(
        {
            "observed": (("time", "series"), observed),
            "forecast_quantile": (("time", "horizon", "series", "probability"), quantiles),
            "min_variance_weight": (("time", "series"), weights),
            "market_pit": ("time", pit),
            "log_score": ("time", rng.normal(size=150)),
        },
        coords={"time": DAYS, "horizon": [1, 2, 3], "probability": list(PROBABILITIES)},
    )


@pytest.mark.parametrize(("first", "last"), [(0, 149), (40, 120), (147, 149)])
def test_scores_equal_those_of_shifted_whole_arrays(forecasts, first, last):
    scores = evaluate(forecasts, start=DAYS[first], until=str(DAYS[last].date()))
    rows = {"time": slice(max(first, FIRST_ISSUE + 1), last + 1)}
    days = forecasts[rows]
    for level in LEVELS:
        for horizon in (1, 2, 3):
            due = forecasts.forecast_quantile.sel(horizon=horizon).shift(time=horizon)[rows]
            low, high = (due.sel(probability=0.5 + side * level / 2, method="nearest") for side in (-1, 1))
            inside = ((low < days.observed) & (days.observed < high)).where((low + days.observed).notnull())
            assert_allclose(scores.coverage.sel(horizon=horizon, level=level), inside.mean())
        assert_allclose(
            scores.market_coverage.sel(level=level), (abs(days.market_pit - 0.5) < level / 2).mean()
        )
    portfolio = (forecasts.min_variance_weight.shift(time=1) * forecasts.observed).sum("series")[rows]
    assert_allclose(scores.min_variance_volatility, portfolio.std(ddof=1) * 252**0.5)
    assert_allclose(scores.coverage_error, abs(scores.coverage - scores.level).mean("level"))
    assert_allclose(scores.log_score, days.log_score.mean())
    assert scores.days == days.sizes["time"]


def test_a_horizon_without_outcomes_has_no_coverage(forecasts):
    scores = evaluate(forecasts, until=DAYS[FIRST_ISSUE + 1])
    assert scores.coverage_error.isnull().values.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("dates", "complaint"),
    [
        ({"until": DAYS[FIRST_ISSUE]}, "no day"),
        ({"start": "2030-01-01"}, "no day"),
        ({"start": "May"}, "date"),
    ],
)
def test_bad_dates_are_refused(forecasts, dates, complaint):
    with pytest.raises(InputError, match=complaint):
        evaluate(forecasts, **dates)
