from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.dense import common_draws
from sgdlm.engines.plan import make_plan
from sgdlm.errors import DeviceError, NumericalError
from sgdlm.model.dlm import Observation
from sgdlm.model.importance import FIXED_POINT
from sgdlm.model.shocks import Shocks
from tests import cases
from tests.engines.cpu.test_common import make_task
from tests.engines.cuda.emulator import emulated

DRAWS = range(128, 1100)


def problem(series=30, slots=5, **paths):
    rng = np.random.default_rng(2)
    graph = cases.random_graph(rng, series, slots, aggregates=1, fill=0.9)
    task = cases.forecast_task(rng, graph, **paths)
    noise = np.where(np.arange(series) == 1, np.inf, 1.5)
    seen = Observation(rng.normal(size=series), rng.normal(size=task.prior.mean.shape), noise)
    return make_plan(graph), cases.importance_task(graph, task.prior, seen), task


def answers(engine, plan, weighing, task):
    sums = engine.importance_sums(plan, weighing, DRAWS)
    return sums.moments, sums.tallies, engine.forecast(plan, task, DRAWS)


def assert_same_bits(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("shape", [{}, {"series": 3, "slots": 2, "others": 140}, {"series": 131, "slots": 1}])
def test_one_step_is_the_cpu_engines_draw_for_draw(cuda_engine, shape):
    case = problem(**shape)
    moments, tallies, paths = answers(cuda_engine, *case)
    expected = answers(CpuEngine(1), *case)
    assert_allclose(moments, expected[0], atol=1e-5 * FIXED_POINT * len(DRAWS))
    assert_allclose(tallies, expected[1], rtol=1e-4, atol=1e-3)
    assert_allclose(paths, expected[2], atol=1e-4 * paths.std())


@pytest.mark.slow
def test_a_whole_run_agrees_with_the_cpu(cuda_engine):
    returns = cases.factor_returns(days=50)
    found, expected, reseeded = (
        sgdlm.run(returns, config=cases.settings(returns, horizon=2, lags=1, **given))
        for given in ({"device": "cuda"}, {"device": "cpu"}, {"device": "cpu", "seed": 99})
    )
    assert (found["recoupling"] == "importance").any()
    assert not found["forecast_mean"].equals(expected["forecast_mean"])
    for name in ("forecast_mean", "forecast_quantile", "coefficient", "ess"):
        assert_array_equal(found[name].isnull(), expected[name].isnull())
        monte_carlo_error = abs(reseeded[name] - expected[name]).mean()
        assert abs(found[name] - expected[name]).mean() < 0.1 * monte_carlo_error


@pytest.mark.parametrize("given", [False, True], ids=["stream", "scenario"])
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"shocks": Shocks(), "factors": 1},
        {"factors": 11, "lags": 3, "others": 2},
        {"factors": 5, "unit": 1e25},
    ],
    ids=["volatility", "a factor", "sectors and lags", "huge units"],
)
def test_the_common_shocks_of_many_thin_days_are_the_references(cuda_engine, form, given):
    graph, task = make_task(60, thin=True, given=given, **form)
    draws, commons, launch = range(256, 512), [], cuda_engine._launch

    def only_common(name, blocks, *arguments, **how):
        if name == "draw_common":
            launch(name, blocks, *arguments, **how)
            commons.append(arguments[-1].get())

    cuda_engine._launch = only_common
    cuda_engine.forecast(make_plan(graph), task, draws)
    expected = common_draws(task, draws, task.given(draws) if given else None).astype(float)
    errors = np.abs(commons[0] - expected) / np.maximum(
        abs(expected), abs(expected).mean(axis=2, keepdims=True)
    )
    assert errors.max() < 1e-3
    assert np.quantile(errors[-10:], 0.99) < 1e-5


def test_two_threads_may_share_the_engine(cuda_engine):
    problems = [problem(series, horizon=2) for series in (9, 12, 15, 9)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda case: answers(cuda_engine, *case), problems))
    for found, case in zip(together, problems, strict=True):
        assert_same_bits(found, answers(cuda_engine, *case))


def test_a_variance_that_is_not_positive_definite_is_refused(cuda_engine):
    plan, weighing, _ = problem()
    weighing.prior.scale[1, 0, 0] *= -1
    with pytest.raises(NumericalError, match="positive definite"):
        cuda_engine.importance_sums(plan, weighing, DRAWS)


@pytest.mark.parametrize("limit", ["memory", "capacity"], ids=["reported", "unexpected"])
def test_short_memory_makes_smaller_batches_and_the_same_bits(limit):
    case = problem(horizon=3, lags=1)
    with emulated() as cupy:
        expected = answers(CudaEngine(), *case)
        assert {blocks for name, blocks in cupy.launches if name == "eliminate"} == {len(DRAWS)}
    with emulated() as cupy:
        cupy.capacity = 1_500_000
        setattr(cupy, limit, cupy.capacity)
        assert_same_bits(answers(CudaEngine(), *case), expected)
    assert max(blocks for name, blocks in cupy.launches if name == "eliminate") < len(DRAWS)
    assert (cupy.refusals > 0) == (limit == "capacity")


def test_no_room_for_one_block_is_a_device_error():
    with emulated(memory=100_000), pytest.raises(DeviceError, match="out of memory"):
        answers(CudaEngine(), *problem())


def test_the_plan_goes_up_once_and_a_day_takes_one_copy_each_way():
    plan, weighing, _ = problem()
    with emulated() as cupy:
        engine = CudaEngine()
        engine.importance_sums(plan, weighing, DRAWS)
        cupy.uploads, cupy.downloads = [], []
        sums = engine.importance_sums(make_plan(plan.graph), weighing, DRAWS)
    [(uploaded,)], [(downloaded,)] = cupy.uploads, cupy.downloads
    beliefs = sum(array.nbytes for array in (*weighing.prior, *weighing.observation))
    assert uploaded == pytest.approx(beliefs, abs=100)
    assert downloaded == pytest.approx(sums.moments.nbytes + sums.tallies.nbytes, abs=100)


def test_the_host_waits_for_nothing_along_the_paths():
    plan, _, task = problem(horizon=4, lags=1)
    with emulated() as cupy:
        engine, waits = CudaEngine(), set()
        cupy.before_launch = lambda *_: waits.add((cupy.streams.current, cupy.streams.current.epoch))
        engine.forecast(plan, task, DRAWS)
    assert len(waits) == len(cupy.downloads) == 1
