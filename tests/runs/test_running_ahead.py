"""The filter runs ahead of the forecasts as far as the engine asks, and no further."""

import threading
import time

import pytest
import xarray as xr

import sgdlm
from sgdlm.engines.abandoning import Abandoned
from sgdlm.engines.cpu import engine as cpu
from sgdlm.engines.turns import waves
from sgdlm.errors import NumericalError
from sgdlm.runs import loop, sgdlm_run
from sgdlm.runs.run_warnings import RunWarnings
from sgdlm.store.writer import StoreWriter
from tests import cases

RETURNS = cases.factor_returns(days=50)


class Watch:
    """Counts days that are filtered and forecasts that are done. Every third forecast is slow."""

    def __init__(self, monkeypatch):
        self.filtered = self.begun = self.done = self.lead = self.at_once = self.overlaps = 0
        lock, filter_day, analyse = threading.Lock(), sgdlm_run.filter_day, cpu.CpuEngine.analyse

        def filtering(*args):
            found = filter_day(*args)
            self.filtered += 1
            self.lead = max(self.lead, self.filtered - self.done)
            self.overlaps += self.begun > self.done
            return found

        def analysing(*args):
            with lock:
                self.begun += 1
                self.at_once, slow = max(self.at_once, self.begun - self.done), self.begun % 3 == 1
            time.sleep(0.1 * slow)
            found = analyse(*args)
            with lock:
                self.done += 1
            return found

        monkeypatch.setattr(sgdlm_run, "filter_day", filtering)
        monkeypatch.setattr(cpu.CpuEngine, "analyse", analysing)


def test_forecasts_that_end_out_of_order_are_stored_in_order(monkeypatch):
    config = cases.settings(RETURNS, horizon=2, device="cpu")
    plain, watch = sgdlm.run(RETURNS, None, config), Watch(monkeypatch)
    monkeypatch.setattr(cpu.CpuEngine, "days_at_once", lambda *_: 4)
    xr.testing.assert_identical(sgdlm.run(RETURNS, None, config), plain)
    assert 1 < watch.at_once <= 4 and watch.lead <= 4 + 2


@pytest.mark.parametrize(("threads", "overlaps"), [(1, False), (2, True)])
def test_under_a_limit_the_filter_waits_for_each_forecast(monkeypatch, threads, overlaps):
    monkeypatch.setattr(cpu, "usable_cores", lambda: 2)
    watch = Watch(monkeypatch)
    sgdlm.run(RETURNS, None, cases.settings(RETURNS, threads=threads, device="cpu"))
    assert watch.at_once == 1 and bool(watch.overlaps) == overlaps


def test_the_engine_has_its_next_day_while_a_row_is_stored(monkeypatch):
    begun, overlapped, analyse = threading.Semaphore(0), [], cpu.CpuEngine.analyse

    def analysing(*args):
        begun.release()
        return analyse(*args)

    def noting(*_):
        if not overlapped:  # The first row waits for its own forecast to have begun, and for the next.
            overlapped.append(begun.acquire(timeout=60) and begun.acquire(timeout=60))

    monkeypatch.setattr(cpu.CpuEngine, "analyse", analysing)
    monkeypatch.setattr(cpu.CpuEngine, "days_at_once", lambda *_: 1)
    monkeypatch.setattr(RunWarnings, "note", noting)
    sgdlm.run(RETURNS, None, cases.settings(RETURNS, device="cpu"))
    assert overlapped == [True]


@pytest.mark.parametrize("ahead", [0, 9])
def test_the_days_before_a_failure_are_added_to_a_store_but_begin_none(monkeypatch, tmp_path, ahead):
    config = cases.settings(RETURNS, device="cpu")
    plain, filter_day = sgdlm.run(RETURNS, None, config), sgdlm_run.filter_day

    def failing(state, close, *rest):
        if close.time == plain["time"].values[6]:
            raise NumericalError("no")
        return filter_day(state, close, *rest)

    monkeypatch.setattr(sgdlm_run, "filter_day", failing)
    monkeypatch.setattr(cpu.CpuEngine, "days_at_once", lambda *_: ahead)
    monkeypatch.setattr(loop, "_LEAST_COMMIT_SECONDS", 0)
    monkeypatch.setattr(loop, "_MOST_COMMIT_SECONDS", float("inf"))
    with pytest.raises(NumericalError):
        sgdlm.run(RETURNS, tmp_path / "s", config)
    assert not (tmp_path / "s").exists()
    sgdlm.run(RETURNS[: plain["time"].values[1]], tmp_path / "s", config)
    with pytest.raises(NumericalError):
        sgdlm.run(RETURNS, tmp_path / "s", config)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "s").load(), plain.isel(time=slice(6)))


def test_an_interrupt_ends_the_forecasts_in_flight(monkeypatch):
    filter_day, begun, ended = sgdlm_run.filter_day, threading.Event(), []

    def interrupted(*args):
        if begun.wait(0.05):
            raise KeyboardInterrupt
        return filter_day(*args)

    def endless(*_):
        begun.set()
        try:
            for _ in waves(range(10**7), 1):
                time.sleep(0.001)
        except Abandoned:
            ended.append(True)
            raise

    monkeypatch.setattr(sgdlm_run, "filter_day", interrupted)
    monkeypatch.setattr(cpu.CpuEngine, "forecast", endless)
    monkeypatch.setattr(cpu.CpuEngine, "days_at_once", lambda *_: 9)
    with pytest.raises(KeyboardInterrupt):
        sgdlm.run(RETURNS, None, cases.settings(RETURNS, device="cpu"))
    assert ended


def test_quick_days_after_the_first_chunk_share_a_commit_even_if_the_next_fails(monkeypatch, tmp_path):
    config, commits, commit = cases.settings(RETURNS, device="cpu"), [], StoreWriter.commit
    plain, filter_day = sgdlm.run(RETURNS, None, config), sgdlm_run.filter_day

    def failing(state, close, *rest):
        if close.time == plain["time"].values[6]:
            raise NumericalError("no")
        return filter_day(state, close, *rest)

    def counted(writer, block, *states, **options):
        commits.append(block.sizes["time"])
        commit(writer, block, *states, **options)

    monkeypatch.setattr(sgdlm_run, "filter_day", failing)
    monkeypatch.setattr(StoreWriter, "commit", counted)
    monkeypatch.setattr(loop, "_COMMIT_DAYS", 2)
    for name in ("_LEAST_COMMIT_SECONDS", "_MOST_COMMIT_SECONDS"):
        monkeypatch.setattr(loop, name, float("inf"))
    with pytest.raises(NumericalError):
        sgdlm.run(RETURNS, tmp_path / "s", config)
    assert commits == [2, 4]
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "s").load(), plain.isel(time=slice(6)))
