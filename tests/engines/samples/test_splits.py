"""No figure depends on how the draws are divided, and each agrees with plain NumPy."""

import math
from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from sgdlm.engines.cpu import samples
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.plan import make_plan
from sgdlm.engines.samples.exact import exact_parts, rounded_sum
from sgdlm.engines.samples.request import RUN, HeldPortfolios, Request, split_runs
from sgdlm.forecasts.issued import NextDay, issue
from sgdlm.forecasts.probabilities import TAIL_PROBABILITIES
from sgdlm.forecasts.risk import risk_figures
from sgdlm.forecasts.summaries import clipped_covariance, first_day_limits
from tests import cases

SERIES = 60
BOOKS = HeldPortfolios(
    np.array([np.full(SERIES, 1 / SERIES), np.eye(SERIES)[3] - np.eye(SERIES)[55]]), (1, 3)
)
NEXT_DAY = NextDay(np.where(np.arange(SERIES) % 7, 0.01, np.nan), np.arange(SERIES) > 3)


def request_of(count):
    rng = np.random.default_rng(0)
    graph = cases.random_graph(rng, SERIES, 2)
    return Request(make_plan(graph), cases.forecast_task(rng, graph, horizon=3), range(count), BOOKS)


def covariance(sample):
    return clipped_covariance(*first_day_limits(sample), sample)


@pytest.mark.parametrize("count", [3 * RUN + 1, 5000])
def test_draws_made_again_in_batches_give_the_same_bits(monkeypatch, count):
    request, analyses = request_of(count), (partial(issue, NEXT_DAY), covariance, risk_figures)
    whole = [CpuEngine(2).analyse(request, analysis) for analysis in analyses]
    monkeypatch.setattr(samples, "_BATCH_BYTES", 1)
    monkeypatch.setattr(samples, "_has_room", lambda *_: False)
    engine, sizes = CpuEngine(1), set()
    monkeypatch.setattr(engine, "forecast", lambda *a: sizes.add(len(a[2])) or CpuEngine.forecast(engine, *a))
    batched = [engine.analyse(request, analysis) for analysis in analyses]
    assert max(sizes) < 2 * RUN and len(whole[0].marginals.sd) > 1
    assert_equal(batched[:2], whole[:2])
    xr.testing.assert_identical(batched[2], whole[2])


def heavy_paths():
    rng = np.random.default_rng(1)
    paths = 0.02 * (rng.standard_t(2.5, (3, SERIES, 4321)) + rng.standard_t(2.5, (3, 1, 4321)))
    paths[0, 3, 5] = 4
    return paths.astype(np.float32)


def clipped(values):
    low, median, high = np.quantile(values, [0.01, 0.5, 0.99], axis=-1, method="weibull", keepdims=True)
    held = values.clip(median - 2 * (high - low), median + 2 * (high - low))
    assert (held != values).any()
    return held


def test_the_covariance_is_that_of_the_clipped_draws():
    paths = heavy_paths()
    exact = np.cov(clipped(paths[0].astype(float)))
    assert_allclose(covariance(samples.sample_of(paths)), exact, atol=1e-5 * exact.max())


@pytest.mark.parametrize("book", [0, 1])
def test_risk_figures_are_those_of_the_clipped_returns(book):
    paths = heavy_paths()
    found = risk_figures(samples.sample_of(paths, BOOKS)).isel(portfolio=book, horizon=-1)
    gains = BOOKS.weights[book, :, None] * np.expm1(paths.astype(float).sum(axis=0))
    total = clipped(gains.sum(axis=0))
    gains *= total / gains.sum(axis=0)
    assert_allclose([found["mean"], found["sd"]], [total.mean(), total.std(ddof=1)], rtol=1e-9)
    assert_allclose(found["sd_contribution"], np.cov(gains, total)[-1, :-1] / total.std(ddof=1), atol=1e-12)
    for p in TAIL_PROBABILITIES:
        tail, quantile = found.sel(probability=p), np.quantile(total, p, method="weibull")
        error = np.maximum(quantile - total, 0).std(ddof=1) / (p * len(total) ** 0.5)
        assert_allclose(tail["value_at_risk"], -quantile, rtol=1e-9)
        assert_allclose(tail["expected_shortfall"], -total[total <= quantile].mean(), rtol=1e-9)
        assert_allclose(tail["expected_shortfall_error"], error, rtol=1e-9)
        assert_allclose(tail["expected_shortfall_contribution"], -gains[:, total <= quantile].mean(axis=1))
        assert_allclose(tail["value_at_risk_contribution"].sum(), -quantile, rtol=1e-7)


@pytest.mark.parametrize("largest", [10, 28])
def test_exact_parts_add_up_in_any_order(largest):
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000) * 10.0 ** rng.integers(-15, largest, 5000)
    assert values.sum() != values[::-1].cumsum()[-1]
    sums = [exact_parts(rng.permutation(values)).cumsum(axis=1)[:, -1] for _ in range(3)]
    assert_array_equal(sums[1:], sums[:-1])
    assert rounded_sum(sums[0]) == pytest.approx(math.fsum(values), rel=3e-16)


@pytest.mark.parametrize("count", [100, RUN, RUN + 1, 10_000, 10**6 + 1])
@pytest.mark.parametrize("parts", [1, 2, 3, 64])
def test_shares_are_whole_runs_and_cover_the_draws(count, parts):
    shares = split_runs(range(count), parts)
    assert [share.start for share in shares] == [0, *(share.stop for share in shares[:-1])]
    assert shares[-1].stop == count and len(shares) == min(parts, max(count // RUN, 1))
    assert all(share.start % RUN == 0 and len(share) >= min(count, RUN) for share in shares)
