"""Whole analyses on the device: the same bits however much memory there is, and whoever else is using it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from sgdlm.engines.cluster.engine import ClusterEngine
from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.plan import make_plan
from sgdlm.engines.samples.questions import ClippedSums
from sgdlm.engines.samples.request import RUN, HeldPortfolios, Request, View
from sgdlm.errors import DeviceError, NumericalError
from sgdlm.forecasts.issued import NextDay, issue
from sgdlm.forecasts.risk import risk_figures
from sgdlm.forecasts.summaries import clipped_covariance, first_day_limits
from sgdlm.model.importance import BLOCK
from tests import cases
from tests.engines.cuda.emulator import emulated

SERIES, HORIZON, COUNT = 4, 2, 3 * RUN + 1
BOOKS = HeldPortfolios(np.array([[0.25, 0.25, 0.25, 0.25], [0, 1, 0, -1]]), (1, 2))
QUESTION = ClippedSums(View.DAYS, *np.float32([[-1], [2]]).repeat(HORIZON * SERIES, axis=1))
PATIENCE = 60  # seconds


def request_of(seed=0, count=COUNT, **given):
    rng = np.random.default_rng(seed)
    graph = cases.random_graph(rng, SERIES, 1)
    task = cases.forecast_task(rng, graph, horizon=HORIZON, lags=1)
    return Request(make_plan(graph), task, range(RUN, RUN + count), BOOKS, **given)


def update(engine, request):
    task = cases.importance_task(request.plan.graph, request.task.prior)
    sums = engine.importance_sums(request.plan, task, range(300))
    return sums.moments, sums.tallies


def figures(sample):
    issued = issue(NextDay(np.array([0.1, np.nan, -1, 2]), np.ones(SERIES, bool)), sample)
    risks = [values.values for values in risk_figures(sample).values()]
    covariance = clipped_covariance(*first_day_limits(sample), sample)
    return [*issued.marginals, *issued.transforms, issued.losses, covariance, *risks]


@cache
def with_room():
    with emulated():
        return CudaEngine().analyse(request_of(), figures)


def drawn_blocks(cupy):
    """Of each step of each launch."""
    return [blocks // SERIES for name, blocks in cupy.launches if name == "draw_step"]


def test_the_figures_are_the_hosts(cuda_engine):
    request = request_of()
    expected = figures(sample_of(cuda_engine.forecast(request.plan, request.task, request.draws), BOOKS))
    for ours, theirs in zip(cuda_engine.analyse(request, figures), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_kept_draws_are_made_once_and_never_fetched():
    count = 2 * COUNT  # Answers have nearly the same size for any count, and must be small beside the draws.
    with emulated() as cupy:
        CudaEngine().analyse(request_of(count=count), figures)
    assert drawn_blocks(cupy) == [-(-count // BLOCK)] * HORIZON
    assert cupy.downloaded < 4 * SERIES * count / 2  # half of one day's draws


def test_short_memory_gives_the_same_bits():
    """Neither all the paths nor the working space of one run have room."""
    with emulated(memory=300_000) as cupy:
        assert_equal(CudaEngine().analyse(request_of(), figures), with_room())
    assert max(drawn_blocks(cupy)) < RUN // BLOCK and not cupy.refusals


def test_memory_that_vanishes_makes_smaller_batches_and_then_an_error():
    request = request_of()
    with emulated() as cupy:
        engine = CudaEngine()
        expected = engine.sample(request).ask(QUESTION)
        sample = engine.sample(request)
        cupy.capacity = request.path_bytes
        assert_equal(sample.ask(QUESTION), expected)
        cupy.capacity = request.path_bytes // 4
        with pytest.raises(DeviceError, match="out of memory"):
            sample.ask(QUESTION)


def test_draws_are_lazy_and_go_with_their_sample():
    with emulated() as cupy:
        engine = CudaEngine()
        sample = engine.sample(request_of())
        assert not cupy.launches
        plan_bytes = cupy.used
        sample.ask(QUESTION)
        assert cupy.used > plan_bytes
        del sample
        assert cupy.used == plan_bytes


def test_returns_stay_when_the_paths_have_no_room():
    request = request_of()
    with emulated(memory=500_000) as cupy:
        sample = CudaEngine().sample(request)
        plan_bytes = cupy.used
        sample.order_statistics(View.RETURNS, np.array([30]))
        assert request.return_bytes <= cupy.used - plan_bytes < 1.1 * request.return_bytes
        assert sum(drawn_blocks(cupy)) == HORIZON * -(-COUNT // BLOCK)


def test_kept_draws_make_way_for_an_update():
    request = request_of()
    with emulated() as cupy:
        engine = CudaEngine()
        sample = engine.sample(request)
        expected = update(engine, request), sample.ask(QUESTION)
        cupy.capacity = cupy.used
        assert_equal((update(engine, request), sample.ask(QUESTION)), expected)


def test_an_update_overtakes_a_forecast_on_a_stream_of_higher_priority():
    request, streams = request_of(count=100), {}
    begun, updated = threading.Event(), threading.Event()

    def hold_the_forecast(name, _):
        streams[name] = cupy.streams.current
        if name == "draw_step":
            begun.set()
            assert updated.wait(PATIENCE)

    with emulated() as cupy, ThreadPoolExecutor(1) as pool:
        engine, cupy.before_launch = CudaEngine(), hold_the_forecast
        forecast = pool.submit(engine.sample(request).ask, QUESTION)
        assert begun.wait(PATIENCE)
        update(engine, request)
        updated.set()
        forecast.result()
    assert streams["weigh"].priority < streams["draw_step"].priority
    assert all(stream.non_blocking for stream in streams.values())


def test_a_later_question_may_come_on_another_thread_and_stream():
    with emulated() as cupy, ThreadPoolExecutor(1) as pool:
        engine = CudaEngine()
        sample = engine.sample(request_of())
        expected = sample.ask(QUESTION)
        with engine._device.use():  # This takes the stream on which the draws were made.
            assert_equal(pool.submit(sample.ask, QUESTION).result(PATIENCE), expected)
    assert len(drawn_blocks(cupy)) == HORIZON


def days(engine, threads):
    """With more plans than stay resident."""

    def day(seed):
        request = request_of(seed, 2 * RUN)
        sample = engine.sample(request)
        return (
            sample.ask(QUESTION),
            update(engine, request),
            sample.order_statistics(View.RETURNS, np.array([9])),
        )

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(day, range(6)))


def test_concurrent_days_get_the_bits_of_serial_ones(cuda_engine):
    assert_equal(days(cuda_engine, 6), days(cuda_engine, 1))


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["memory", "capacity"], ids=["reported", "unexpected"])
def test_days_that_fit_only_one_at_a_time_all_finish(limit):
    with emulated() as cupy:
        expected = days(CudaEngine(), 1)
        cupy.capacity = 200_000
        setattr(cupy, limit, cupy.capacity)
        assert_equal(days(CudaEngine(), 6), expected)


def test_days_are_drawn_ahead_and_their_questions_overtake_the_next_days_draws():
    requests, streams = [request_of(seed) for seed in range(2)], {}
    with emulated() as cupy:
        engine, cupy.before_launch = (
            CudaEngine(),
            lambda name, _: streams.update({name: cupy.streams.current}),
        )
        with engine.analyses(2) as begin:
            results = [begin(request, figures, 2) for request in requests]
            assert len(drawn_blocks(cupy)) == HORIZON and not cupy.downloads
            update(engine, requests[1])
            assert len(drawn_blocks(cupy)) == 2 * HORIZON and len(cupy.downloads) == 1
            assert cupy.launches[-1][0] == "record_step", "the draws were not queued behind the update"
            assert not streams["draw_step"].unfinished, "the host waited for the draws"
            found = [result() for result in results]
        assert len(drawn_blocks(cupy)) == 2 * HORIZON
        assert streams["sum_clipped"].priority < streams["draw_step"].priority
        assert_equal(found, [engine.analyse(request, figures) for request in requests])


def test_a_day_that_would_crowd_out_the_next_is_drawn_in_its_turn_and_only_once():
    with emulated(memory=1_500_000) as cupy, CudaEngine().analyses(3) as begin:
        results = [begin(request_of(), figures, 3) for _ in range(3)]
        assert not cupy.launches
        for result in results:
            assert_equal(result(), with_room())
    assert sum(drawn_blocks(cupy)) == 3 * HORIZON * -(-COUNT // BLOCK)


def test_a_day_that_cannot_be_drawn_fails_in_its_turn(cuda_engine):
    request = request_of(count=100)
    request.task.prior.scale[0] *= -1
    with cuda_engine.analyses(1) as begin:
        result = begin(request, figures, 1)
        with pytest.raises(NumericalError, match="positive definite"):
            result()


def test_fewer_draws_put_more_days_in_flight_on_a_workers_card():
    engine = object.__new__(ClusterEngine)
    engine.roster = SimpleNamespace(device="cuda", ready=lambda: ["one worker"])
    few, many = (engine.days_at_once(request_of(count=count), 100) for count in (10_000, 10**6))
    assert few > many == 2  # the day that it works on, and the next
