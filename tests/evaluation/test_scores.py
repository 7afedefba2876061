import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss
from statsmodels.api import OLS

from sgdlm import InputError, evaluate
from sgdlm.evaluation.comparison import compare
from sgdlm.evaluation.outcomes import daily_scores
from sgdlm.forecasts.probabilities import LEVELS, PROBABILITIES
from sgdlm.inputs.status import Status

DAYS, FIRST_ISSUE = pd.bdate_range("2020-01-01", periods=150), 10


@pytest.fixture(scope="module")
def forecasts():
    return random_store(0)


def random_store(seed):
    """Unrelated random numbers in every cell, so that a row out of place changes every score."""
    rng = np.random.default_rng(seed)
    observed = np.where(rng.random((150, 4)) < 0.1, np.nan, rng.normal(size=(150, 4)))
    quantiles = rng.normal(size=(150, 3, 4, 1)) + norm.ppf(PROBABILITIES)
    weights, pit = rng.dirichlet(np.ones(4), 150), rng.random(150)
    quantiles[:FIRST_ISSUE] = weights[:FIRST_ISSUE] = pit[: FIRST_ISSUE + 1] = np.nan
    quantiles[:80, :, 3] = np.nan
    pits = np.where(
        np.isfinite(observed + np.roll(quantiles[:, 0, :, 0], 1, 0)), rng.random((150, 4)), np.nan
    )
    pits[0] = np.nan
    return xr.Dataset(
        {
            "observed": (("time", "series"), observed),
            "forecast_quantile": (("time", "horizon", "series", "probability"), quantiles),
            "min_variance_weight": (("time", "series"), weights),
            "pit": (("time", "series"), pits),
            "status": (("time", "series"), np.zeros((150, 4), "uint16")),
            "observed_count": ("time", np.full(150, 4)),
            "market_pit": ("time", pit),
            "log_score": ("time", rng.normal(size=150)),
        },
        coords={
            "time": DAYS,
            "series": list("ABCD"),
            "horizon": [1, 2, 3],
            "probability": list(PROBABILITIES),
        },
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


def test_pinball_loss_and_histogram_match_other_libraries(forecasts):
    scores = evaluate(forecasts)
    for horizon in (1, 3):
        due = forecasts.forecast_quantile.sel(horizon=horizon).shift(time=horizon).values
        judged = np.isfinite(due[..., 0] + forecasts.observed.values)
        outcomes = forecasts.observed.values[judged]
        losses = [
            mean_pinball_loss(outcomes, q, alpha=p) for q, p in zip(due[judged].T, PROBABILITIES, strict=True)
        ]
        assert_allclose(scores.pinball_loss.sel(horizon=horizon), np.mean(losses))
    counts, _ = np.histogram(forecasts.pit, 20, (0, 1))
    assert_allclose(scores.pit_histogram, counts / counts.sum())


def test_split_scores_equal_those_of_the_parts(forecasts):
    march = evaluate(forecasts, by="month").sel(period="2020-03", drop=True)
    xr.testing.assert_allclose(march, evaluate(forecasts, start="2020-03-01", until="2020-03-31"))
    assert evaluate(forecasts, by="year").period.values.tolist() == ["2020"]
    own = ["coverage", "coverage_error", "pinball_loss", "pit_histogram"]
    one = evaluate(forecasts, by="series")[own].sel(series="D", drop=True)
    xr.testing.assert_allclose(one, evaluate(forecasts.sel(series=["D"]))[own])
    with pytest.raises(InputError, match="evaluate: by: 'week'"):
        evaluate(forecasts, by="week")


def test_stale_duplicate_and_empty_days_count_as_missing(forecasts):
    flagged, blanked = forecasts.copy(deep=True), forecasts.copy(deep=True)
    flagged.status[20:40, 0], flagged.status[30:60, 1] = Status.STALE, Status.DUPLICATE
    flagged.status[:, 2], flagged.observed_count[70] = Status.JUMP, 0
    blanked.observed[20:40, 0] = blanked.observed[30:60, 1] = blanked.observed[70] = np.nan
    xr.testing.assert_allclose(evaluate(flagged), evaluate(blanked))
    assert evaluate(flagged).days < evaluate(forecasts).days


def test_differences_have_the_hac_errors_of_statsmodels(forecasts):
    other = random_store(1).isel(time=slice(120))
    result = compare({"a": forecasts, "b": other}, reference="b")
    ours, theirs = xr.align(daily_scores(forecasts), daily_scores(other))
    assert result.days == ours.sizes["time"] < 120
    for score in ("log_score", "pinball_loss"):
        gaps = (ours - theirs)[score].values
        fit = OLS(gaps, np.ones(len(gaps))).fit(cov_type="HAC", cov_kwds={"maxlags": result.lags})
        found = result.sel(model="a", score=score)
        assert_allclose([found.difference, found.standard_error], [fit.params[0], fit.bse[0]])
    assert_allclose(result.value[0, 2], ours.min_variance_return.std(ddof=1) * 252**0.5)
    assert_allclose(evaluate(forecasts, against=other).standard_error, result.standard_error[0])


def test_stores_of_different_markets_are_not_compared(forecasts):
    with pytest.raises(InputError, match="different numbers of series"):
        evaluate(forecasts, against=forecasts.assign(observed_count=forecasts.observed_count - 1))
