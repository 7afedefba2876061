"""The filter runs ahead of the forecasts as far as the engine asks, and no further."""

import threading
import time

import pytest
import xarray as xr

import sgdlm
from sgdlm.engines.cpu import engine as cpu
from sgdlm.runs.sgdlm_run import SgdlmRun
from tests import cases

RETURNS = cases.factor_returns(days=50)


class Watch:
    """Counts days that are filtered and forecasts that are done. Every third forecast is slow."""

    def __init__(self, monkeypatch):
        self.filtered = self.begun = self.done = self.lead = self.at_once = self.overlaps = 0
        lock, filter_day, analyse = threading.Lock(), SgdlmRun.filter, cpu.CpuEngine.analyse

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

        monkeypatch.setattr(SgdlmRun, "filter", filtering)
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
