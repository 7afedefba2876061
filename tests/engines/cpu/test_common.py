"""The kernel's common shocks and factors are the NumPy reference's, to float32 rounding."""

from dataclasses import replace
from functools import partial

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.engines.cpu.common import draw_common, make_common_walker
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cpu.lanes import WIDTH, bits_of, load, store
from sgdlm.engines.dense import common_draws
from sgdlm.engines.first_day import FirstDay
from sgdlm.engines.paths import FIRST_FACTOR, path_model, path_starts, singles
from sgdlm.engines.plan import make_plan
from sgdlm.model.shocks import CommonLaw, Shocks
from tests import cases

SERIES, DRAWS = 12, range(256, 512)
# A level that often passes the largest, so that the excess matters.
COMMON = Shocks(6.0, True, 0.3, CommonLaw(dof=10.0, largest_level=0.35))


@numba.njit
def _fill(model, walker, stream, numbers, given, out):
    for tile in range(out.shape[2] // WIDTH):
        for step in range(len(out)):
            draws = bits_of(load(numbers[min(step, 1)], tile))
            site = stream.seed, stream.moment, draws, np.int64(0), stream.purpose + step
            draw_common(model, walker, site, step, given, tile)
            for row in range(out.shape[1]):
                store(out[step, row], tile, load(walker.today, row))


def from_kernel(task):
    model, starts = path_model(task).common, path_starts(task, DRAWS)
    out = np.empty((task.horizon, FIRST_FACTOR + len(model.factor_sd), len(DRAWS)), np.float32)
    walker = make_common_walker(*model.first_lags.shape)
    _fill(model, walker, task.stream, starts.numbers.view(np.float32), starts.given_common, out)
    return out


def first_day(task, draws):
    factors = len(task.shocks.factors.variance) if task.shocks.factors else 0
    waves = singles(np.sin(np.outer(np.arange(1, 3 * SERIES + factors + 3), draws)))
    parts = np.split(waves, [SERIES + 2, 2 * SERIES + factors + 2])
    return FirstDay(np.array(draws) // 3, singles(0 * task.prior.mean), *parts)


def make_task(horizon, shocks=COMMON, factors=0, lags=0, others=0, thin=False, given=False, unit=1.0):
    rng = np.random.default_rng(3)
    graph = cases.random_graph(rng, SERIES, 2)
    task = cases.forecast_task(rng, graph, horizon, lags, others, shocks=shocks)
    if factors:
        task = cases.with_factors(rng, task)
        coefficients, predictors = rng.normal(size=(2, factors, 1 + lags + others))
        variance, long_run = unit**2 * rng.uniform(0.2, 2, (2, factors))
        correlation = np.corrcoef(rng.normal(size=(factors, 30))).reshape(factors, factors)
        fields = 0.2 * coefficients, unit * predictors, variance, long_run, correlation
        forecast = task.shocks.factors
        forecast = type(forecast)(*forecast[:3], *fields, forecast.constants)
        task = replace(task, shocks=task.shocks._replace(factors=forecast))
    if thin:  # From none trading to all.
        task = replace(task, closed=np.arange(SERIES) >= (5 * np.arange(1, horizon + 1) % 13)[:, None])
    return graph, replace(task, given=partial(first_day, task)) if given else task


@pytest.mark.parametrize("given", [False, True], ids=["stream", "scenario"])
@pytest.mark.parametrize("thin", [False, True], ids=["whole days", "thin days"])
@pytest.mark.parametrize(
    "form",
    [
        {"shocks": Shocks(log_level=0.3)},
        {"shocks": Shocks(6.0, True, -0.2)},
        {"shocks": Shocks(), "factors": 1},
        {"factors": 4, "lags": 1},
        {"factors": 11, "lags": 3, "others": 2},
        {"factors": 5, "others": 1, "unit": 1e25},
    ],
    ids=["none", "volatility", "a factor", "a lag", "sectors and predictors", "huge units"],
)
@pytest.mark.slow
def test_a_year_of_steps_agrees_with_the_reference(form, thin, given):
    _, task = make_task(250, thin=thin, given=given, **form)
    found = from_kernel(task).astype(float)
    expected = common_draws(task, DRAWS, task.given(DRAWS) if given else None).astype(float)
    sizes = np.maximum(np.abs(expected), np.abs(expected).mean(axis=2, keepdims=True))
    errors = np.abs(found - expected) / sizes
    # A normal of a tiny radius comes from a uniform near one, which float32 holds coarsely.
    assert errors.max() < 1e-3
    assert np.quantile(errors[-10:], 0.99) < 5e-6


@pytest.mark.parametrize("given", [False, True], ids=["stream", "scenario"])
def test_threads_shares_and_earlier_work_change_no_bit(given):
    graph, task = make_task(6, factors=4, lags=2, others=1, thin=True, given=given)
    plan, used = make_plan(graph), CpuEngine(3)
    used.forecast(plan, make_task(3, factors=4, lags=2, others=1, unit=7.0)[1], range(1000))
    parts = [used.forecast(plan, task, share) for share in (range(384), range(384, 1000))]
    assert_array_equal(np.concatenate(parts, axis=-1), CpuEngine(1).forecast(plan, task, range(1000)))
