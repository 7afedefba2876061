"""What three workers do with a night, a backfill and a query, and what the client sends and gets."""

import pickle
import threading
import time
from contextlib import contextmanager
from functools import partial

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, get_worker
from numpy.testing import assert_array_equal, assert_equal

import sgdlm
from sgdlm.cli import main
from sgdlm.engines.abandoning import Abandoned, unless_abandoned
from sgdlm.engines.cluster import steps, worker
from sgdlm.engines.cluster.calls import Caller
from sgdlm.engines.cluster.engine import ClusterEngine
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.cpu.samples import WholeSample
from sgdlm.engines.plan import make_plan
from sgdlm.engines.samples.questions import RoughQuartiles
from sgdlm.engines.samples.request import Request, View
from sgdlm.errors import DeviceError, NumericalError
from sgdlm.forecasts.issued import issue
from tests import cases

RETURNS = cases.factor_returns(days=72, series=9)
RETURNS.iloc[66:68, 2] = np.nan
BOOK = {"S0": 0.7, "S2": -0.4, "S5": 0.2}
SETTINGS = {"horizon": 5, "draws": 3300, "device": "cpu", "portfolios": {"book": BOOK}}
CONFIG = cases.settings(RETURNS, training=60, preset="default", **SETTINGS)

pytestmark = pytest.mark.filterwarnings("ignore:portfolios:sgdlm.SgdlmWarning")


@pytest.fixture(scope="module")
def client(shared_cluster):
    for _ in range(3):
        shared_cluster.add_worker()
    shared_cluster.wait_for(3)
    with Client(shared_cluster.address, set_as_default=False) as connected:
        yield connected


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "s"
    sgdlm.run(RETURNS, path, CONFIG)
    return path


@pytest.fixture
def messages(monkeypatch):
    """The sizes of what leaves the client and what comes back, and the functions that workers are given."""
    seen = {"sent": [], "fetched": [], "called": []}

    def note(args):
        seen["sent"] += [len(each) for each in args if isinstance(each, bytes)]

    def share(caller, data, workers, real=Caller.share):
        note([data])
        return real(caller, data, workers)

    def submit(caller, function, calls, *urgent, real=Caller.submit):
        for args in calls.values():
            note(args)
            seen["called"].append(function)
        return real(caller, function, calls, *urgent)

    def results(*args, real=Caller.results):
        found = real(*args)
        seen["fetched"].append(len(pickle.dumps(found)))
        return found

    monkeypatch.setattr(Caller, "share", share)
    monkeypatch.setattr(Caller, "submit", submit)
    monkeypatch.setattr(Caller, "results", results)
    return seen


@contextmanager
def replaced_on_workers(client, name, value):
    client.run(lambda: vars(worker).update({"original": getattr(worker, name), name: value}))
    try:
        yield
    finally:
        client.run(lambda: setattr(worker, name, worker.original))


def wait_until_ready(engine, workers):
    deadline = time.monotonic() + 60
    while len(engine.roster.ready()) != workers:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def request_of(draws, **options):
    rng = np.random.default_rng(0)
    graph = cases.random_graph(rng, 20, 2)
    return Request(make_plan(graph), cases.forecast_task(rng, graph, **options), range(draws))


@pytest.mark.slow
def test_whole_days_and_split_nights_give_the_plain_runs_bits(client, store, tmp_path, messages):
    sgdlm.run(RETURNS[:66], tmp_path / "s", CONFIG, client=client)
    assert messages["called"].count(worker.analyse) == 6 and worker.answer not in messages["called"]
    for days in (67, 68, 69):
        sgdlm.run(RETURNS[:days], tmp_path / "s", client=client)
    assert messages["called"].count(worker.analyse) == 6 and worker.answer in messages["called"]
    found = sgdlm.run(RETURNS, tmp_path / "s", client=client)
    xr.testing.assert_identical(found.load(), xr.open_zarr(store).load())
    assert np.isfinite(found["holding_value_at_risk"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("draws", [None, 12_000])
def test_queries_give_the_same_bits_on_a_cluster(client, store, draws, messages):
    for query in (
        partial(sgdlm.risk, store, BOOK),
        partial(sgdlm.covariance, store),
        partial(sgdlm.simulate, store),
    ):
        messages["called"].clear()
        xr.testing.assert_identical(query(draws=draws, client=client), query(draws=draws, device="cpu"))
        assert {worker.answer, worker.draw} & set(messages["called"])


def test_the_risk_command_joins_a_scheduler(client, store, tmp_path, capsys, messages):
    (tmp_path / "w.csv").write_text("series,weight\nS0,1\n")
    command = ["risk", str(store), "--weights", str(tmp_path / "w.csv"), "--json", "--device", "cpu"]
    assert main(command) == 0
    plain = capsys.readouterr().out
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == plain and worker.answer in messages["called"]


def test_the_client_sends_and_gets_one_message_and_the_plan_once(client, messages, monkeypatch):
    monkeypatch.setattr(steps, "_FAN_IN", 2)
    rng = np.random.default_rng(0)
    graph = cases.random_graph(rng, 20, 2)
    plan, task = make_plan(graph), cases.importance_task(graph, cases.random_belief(rng, graph))
    engine = ClusterEngine(client, "cpu", 90)
    engine.importance_sums(plan, task, range(1000))
    for each in messages.values():
        each.clear()
    found, plain = (each.importance_sums(plan, task, range(1000)) for each in (engine, CpuEngine()))
    assert messages["called"].count(worker.draw) == 3
    assert messages["sent"] == [len(steps.packed(task))] and len(messages["fetched"]) == 1
    assert_array_equal(found.moments, plain.moments)
    assert_array_equal(found.tallies, plain.tallies)


def test_what_the_client_fetches_hardly_grows_with_the_draws(client, messages):
    engine, fetched = ClusterEngine(client, "cpu", 90), []
    for request in (request_of(30_000), request_of(300_000)):
        messages["fetched"].clear()
        found, plain = (each.analyse(request, partial(issue, None)) for each in (engine, CpuEngine()))
        assert_equal(found, plain)
        fetched.append(sum(messages["fetched"]))
    assert fetched[1] < min(2 * fetched[0], request.path_bytes / 200)


@pytest.mark.parametrize("days", [1, 3])
def test_an_overflow_is_the_models_error_and_not_a_workers(client, days):
    request, engine = request_of(4000), ClusterEngine(client, "cpu", 90)
    request.task.prior.variance[3] = 1e78
    with pytest.raises(NumericalError, match="overflowed"):
        engine.analyse(request, partial(issue, None), days)
    assert len(engine.roster.ready()) == 3


def test_workers_are_checked_again_for_each_run(client):
    def fail(*_):
        raise DeviceError("a sticky fault")

    ClusterEngine(client, "cpu", 90)
    with (
        replaced_on_workers(client, "check_engine", fail),
        pytest.raises(DeviceError, match="a sticky fault"),
    ):
        ClusterEngine(client, "cpu", 90)


@pytest.mark.slow
def test_runs_that_overlap_share_a_workers_engine(client):
    def engines(first, second):
        return [id(worker._checked_engine(lease)[0]) for lease in (first, second)]

    leases = [ClusterEngine(client, "cpu", 60).roster.lease for _ in range(2)]
    assert leases[0] != leases[1]
    for first, second in client.run(engines, *leases).values():
        assert first == second


def test_auto_warns_of_workers_whose_gpus_cannot_start(client):
    with (
        replaced_on_workers(client, "startup_failure", lambda: "the driver is too old"),
        pytest.warns(sgdlm.SgdlmWarning, match="using the CPU.*the driver is too old"),
    ):
        assert ClusterEngine(client, "auto", 90).roster.device == "cpu"


def test_auto_takes_the_cpu_if_every_gpu_fails_its_check(client):
    with (
        replaced_on_workers(client, "device_count", lambda: 1),
        pytest.warns(sgdlm.SgdlmWarning, match="using the CPU.*does not work"),
    ):
        roster = ClusterEngine(client, "auto", 90).roster
    assert roster.device == "cpu" and len(roster.ready()) == 3


def test_every_worker_draws_its_share_at_the_first_question(client, messages):
    ClusterEngine(client, "cpu", 90).analyse(request_of(4000), lambda s: s.ask(RoughQuartiles(View.DAYS)))
    assert messages["called"].count(worker.answer) == 3


def test_each_call_runs_on_its_own_worker(client):
    caller = Caller(client, 90)
    workers = caller.members()
    assert caller.call(workers, lambda: get_worker().address) == workers


@contextmanager
def pausing(client, engine, address):
    """Gives the function that pauses that worker."""

    def set_fraction(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    def pause():
        client.run(set_fraction, 1e-9, workers=[address])
        wait_until_ready(engine, 2)

    try:
        with pytest.warns(sgdlm.SgdlmWarning, match="short of memory"):
            yield pause
    finally:
        client.run(set_fraction, 0.8, workers=[address])
        wait_until_ready(engine, 3)


@pytest.mark.slow
def test_a_paused_workers_draws_are_made_by_the_others(client):
    request, engine = request_of(5000), ClusterEngine(client, "cpu", 90)

    def analysis(sample):
        issue(None, sample)
        pause()
        return issue(None, sample)

    with pausing(client, engine, engine.roster.ready()[-1]) as pause:
        found = engine.analyse(request, analysis)
    assert_equal(found, CpuEngine().analyse(request, partial(issue, None)))


def test_a_whole_day_does_not_wait_for_a_plan_that_a_paused_worker_holds_up(client, monkeypatch):
    request, engine, analysis = request_of(500), ClusterEngine(client, "cpu", 90), partial(issue, None)
    last, share, abandoned = engine.roster.ready()[-1], Caller.share, threading.Event()

    def held_up(caller, data, workers):
        if last not in workers:
            return share(caller, data, workers)
        pause()
        return client.submit(bytes, data, workers=[last], pure=False)

    monkeypatch.setattr(Caller, "share", held_up)
    watchdog = threading.Timer(60, abandoned.set)
    watchdog.start()
    with pausing(client, engine, last) as pause:
        found = unless_abandoned(abandoned, engine.analyse, request, analysis, 3)
    watchdog.cancel()
    assert_equal(found, CpuEngine().analyse(request, analysis))


def test_a_worker_keeps_no_more_draws_than_its_limit_allows():
    request, used = request_of(1_000_000), psutil.Process().memory_info().rss
    kept = [
        isinstance(CpuEngine(1, limit).sample(request), WholeSample) for limit in (used, 2 * used + 2**30)
    ]
    assert kept == [False, True]


def test_the_wait_for_a_worker_can_be_abandoned(client):
    caller, abandoned = Caller(client, 90), threading.Event()
    abandoned.set()
    never = caller.submit(int, {"no-such-worker": ()})
    with pytest.raises(Abandoned):
        unless_abandoned(abandoned, caller.results, never, [])


@pytest.mark.slow
def test_a_worker_may_die_between_two_questions_about_its_draws(client, shared_cluster):
    request, engine = request_of(5000, horizon=2), ClusterEngine(client, "cpu", 90)

    def analysis(sample):
        before = issue(None, sample)
        shared_cluster.workers[0].kill()
        return before, issue(None, sample)

    with pytest.warns(sgdlm.SgdlmWarning, match="lost worker"):
        found = engine.analyse(request, analysis)
    shared_cluster.add_worker()
    shared_cluster.wait_for(3)
    assert_equal(found, (CpuEngine().analyse(request, partial(issue, None)),) * 2)
