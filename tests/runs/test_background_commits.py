"""Commits are written beside the following days, and the store is as safe as if the run waited for each."""

import errno
import os
import signal
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import sgdlm
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.errors import NumericalError, SgdlmError
from sgdlm.forecasts.record import DayRecord
from sgdlm.runs import loop, sgdlm_run
from sgdlm.store import lock
from sgdlm.store.reader import load_state
from sgdlm.store.writer import StoreWriter
from tests import cases

RETURNS = cases.factor_returns(days=70)
CONFIG = cases.settings(RETURNS, 40, "paper", device="cpu", recouple="analytic")
BLOCK = 4  # days in a commit
PATIENCE = 60  # seconds, spent only if a test fails
PAUSE = 0.3  # seconds in which a run that failed to wait would be seen to go on


@pytest.fixture(scope="module")
def plain():
    return sgdlm.run(RETURNS, None, CONFIG)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "forecasts.zarr"


class Watch:
    """Calls `on_day[n]` before the nth day is filtered, and `on_commit[n]` before the nth commit's rename."""

    def __init__(self, monkeypatch):
        self.days = self.commits = 0
        self.on_day, self.on_commit = {}, {}
        filter_day, replace = sgdlm_run.filter_day, os.replace

        def filtering(*arguments):
            self.days += 1
            self.on_day.get(self.days, lambda: None)()
            return filter_day(*arguments)

        def replacing(source, target):
            if Path(target).name == "zarr.json" and (Path(target).parent / "state").is_dir():
                self.commits += 1
                self.on_commit.get(self.commits, lambda: None)()
            replace(source, target)

        monkeypatch.setattr(sgdlm_run, "filter_day", filtering)
        monkeypatch.setattr(os, "replace", replacing)

    def wait_for_day(self, day):
        deadline = time.monotonic() + PATIENCE
        while self.days < day:
            assert time.monotonic() < deadline
            time.sleep(0.002)
        time.sleep(PAUSE)


@pytest.fixture
def watch(monkeypatch, plain, no_waiting_for_the_disk):
    monkeypatch.setattr(loop, "_COMMIT_DAYS", BLOCK)
    monkeypatch.setattr(loop, "_LEAST_COMMIT_SECONDS", 0)
    monkeypatch.setattr(loop, "_MOST_COMMIT_SECONDS", float("inf"))
    # The filter is then one day ahead of the finished rows.
    monkeypatch.setattr(CpuEngine, "days_at_once", lambda *_: 0)
    return Watch(monkeypatch)


def assert_holds(store, plain, rows):
    xr.testing.assert_equal(xr.open_zarr(store).load(), plain.isel(time=slice(rows)))
    assert load_state(store)[0] == rows and not (store / lock.LOCK_FILE).exists()


def fail(error):
    raise error


def test_a_slow_disk_lets_one_block_be_gathered_and_no_more(watch, store, plain):
    reached = []
    watch.on_commit[1] = lambda: (watch.wait_for_day(2 * BLOCK + 1), reached.append(watch.days))
    watch.on_commit[-(-plain.sizes["time"] // BLOCK)] = lambda: time.sleep(PAUSE)
    xr.testing.assert_equal(sgdlm.run(RETURNS, store, CONFIG).load(), plain)
    assert reached == [2 * BLOCK + 1]


@pytest.mark.parametrize("commit", [2, 8], ids=["early", "last"])
def test_a_failed_commit_ends_the_run_on_the_next_day(watch, store, plain, commit):
    failed = threading.Event()
    watch.on_commit[commit] = lambda: (failed.set(), fail(OSError(errno.ENOSPC, "no space")))
    watch.on_day[commit * BLOCK + 2] = lambda: (failed.wait(PATIENCE), time.sleep(PAUSE))
    with pytest.raises(SgdlmError, match="the disk is full"):
        sgdlm.run(RETURNS, store, CONFIG)
    assert watch.commits == commit and watch.days <= commit * BLOCK + 2
    assert_holds(store, plain, (commit - 1) * BLOCK)


def test_good_days_follow_the_commit_that_was_making_the_store(watch, store, plain):
    watch.on_commit[1] = lambda: watch.wait_for_day(BLOCK + 3)
    watch.on_day[BLOCK + 3] = lambda: fail(NumericalError("no"))
    with pytest.raises(NumericalError):
        sgdlm.run(RETURNS, store, CONFIG)
    assert_holds(store, plain, BLOCK + 2)


def test_good_days_do_not_follow_a_commit_that_failed(watch, store, plain):
    watch.on_commit[2] = lambda: (watch.wait_for_day(2 * BLOCK + 3), fail(OSError(errno.ENOSPC, "no space")))
    watch.on_day[2 * BLOCK + 3] = lambda: fail(NumericalError("no"))
    with pytest.raises(SgdlmError, match="the disk is full"):
        sgdlm.run(RETURNS, store, CONFIG)
    assert_holds(store, plain, BLOCK)


@pytest.mark.parametrize("presses", [1, 3])
def test_ctrl_c_frees_the_lock_only_when_the_commit_is_written(watch, store, plain, presses):
    holders = []

    def press():
        watch.wait_for_day(3 * BLOCK + 1)
        for _ in range(presses):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(PAUSE)
            holders.append(lock.holder(store))

    watch.on_commit[2] = press
    # The tests may be a background job, which inherits an ignored Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sgdlm.run(RETURNS, store, CONFIG)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(holders) == presses and all(holders)
    assert_holds(store, plain, 2 * BLOCK)


class Counting(loop.Run):
    """Its state is one array, which each day changes in place."""

    variables, attributes, replayable = ("log_score",), {}, True

    def __init__(self, watch):
        self._watch = watch

    def records(self, state, panel, resumed):
        for close in panel:
            state[0][...] += 1
            self._watch.days += 1
            yield [state[0]], DayRecord(close.time, None, float(state[0]), 1)

    def coordinates(self, state):
        return {}

    def arrays(self, state):
        return {"count": state[0]}


def test_later_days_do_not_change_a_state_that_is_being_written(watch, store, monkeypatch):
    def late(*arguments, commit=StoreWriter.commit, **options):
        watch.wait_for_day(2 * BLOCK)
        commit(*arguments, **options)

    monkeypatch.setattr(StoreWriter, "commit", late)
    monkeypatch.setattr(loop, "_CHECKPOINT_DAYS", BLOCK)
    closes = [SimpleNamespace(time=day) for day in RETURNS.index.values[: 2 * BLOCK]]
    with StoreWriter(store) as writer:
        loop.advance(Counting(watch), [np.zeros(())], 0, closes, writer, None)
    for rows in 0, BLOCK, 2 * BLOCK:
        assert load_state(store, rows) == (rows, {"count": rows})
