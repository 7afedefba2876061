import fcntl
import json
import os
import threading
from datetime import date

import numpy as np
import pandas as pd
import pytest

from sgdlm.cli import main
from sgdlm.evaluation.health import check_health
from sgdlm.filter.record import Fit, Observed
from sgdlm.forecasts.record import DayRecord, Forecast, Marginals
from sgdlm.inputs.status import Status
from sgdlm.store.schema import as_dataset
from sgdlm.store.writer import StoreWriter

SERIES = list("ABCDEFGH")
DAYS = pd.bdate_range("2024-03-01", "2024-03-28").values  # The next is Good Friday.
NEXT_MORNING = date(2024, 3, 29)
CORE = {
    "observed": np.full(8, 0.01),
    "status": np.zeros(8),
    "forecast_mean": np.zeros((1, 8)),
    "forecast_sd": np.ones((1, 8)),
}


def record(day, row):
    observed = Observed(row["observed"], row["status"], None)
    fit = Fit(None, None, row.get("recoupling"), row.get("ess"), None, None)
    forecast = Forecast(Marginals(row["forecast_mean"], row["forecast_sd"], None))
    return DayRecord(day, observed, 0.0, 8, fit, forecast=forecast)


@pytest.fixture
def make(tmp_path, no_waiting_for_the_disk):

    def store(changes=(), days=DAYS, baseline=False, **settings):
        usual = CORE if baseline else CORE | {"ess": 900, "recoupling": "importance"}
        rows = [dict(usual) for _ in days]
        for day, change in dict(changes).items():
            rows[day] |= change
        settings |= {"recouple": "importance", "importance_draws": 1000}
        attrs = {"model": "ewma"} if baseline else {"model": "sgdlm", "settings": json.dumps(settings)}
        with StoreWriter(tmp_path / "store") as writer:
            writer.commit(
                as_dataset(
                    list(map(record, days, rows)), list(usual), {"series": SERIES, "horizon": [1]}, attrs
                ),
                {},
            )
        return tmp_path / "store"

    return store


def flagged(flag, count, size=0.01):
    return {"status": np.where(np.arange(8) < count, flag, 0), "observed": np.full(8, size)}


def findings(store):
    return {finding.subject: finding for finding in check_health(store, today=NEXT_MORNING).findings}


@pytest.mark.parametrize(
    ("changes", "subject", "attention"),
    [
        ({-1: {"ess": 19}}, "ess", True),
        ({-1: {"ess": 21}}, "ess", False),
        ({-2: {"ess": 19}}, "ess", False),
        ({day: {"ess": 19} for day in range(6)}, "ess", True),
        ({-1: {"recoupling": "analytic"}}, "fallbacks", False),
        ({-1: {"recoupling": "none"}}, "fallbacks", True),
        ({-1: flagged(Status.MISSING, 1)}, "missing", False),
        ({-1: flagged(Status.MISSING, 4)}, "missing", True),
        ({-1: flagged(Status.STALE, 8)}, "stale", True),
        ({day: flagged(Status.STALE, 4) for day in range(20)}, "stale", False),
        ({-1: flagged(Status.DELISTED, 4)}, "delisted", False),
        ({-1: flagged(Status.WARMING_UP, 4)}, "warming up", False),
        ({-1: flagged(Status.DUPLICATE, 1)}, "duplicate", False),
        ({-1: flagged(Status.JUMP, 1, -0.2)}, "jumps", False),
        ({-1: flagged(Status.JUMP, 1, -0.69)}, "jumps", True),
        ({-2: flagged(Status.JUMP, 1, -0.69)}, "jumps", False),
        ({-1: {"forecast_sd": np.ones((1, 7))}}, "forecasts", True),
    ],
)
def test_only_what_calls_for_action_needs_attention(make, changes, subject, attention):
    found = findings(make(changes))
    assert subject in found
    assert [name for name in found if found[name].attention] == [subject] * attention


@pytest.mark.parametrize(
    ("calendar", "day", "age", "healthy"),
    [
        ("XNYS", 1, 0, True),
        ("XNYS", 2, 1, True),
        ("XNYS", 3, 2, False),
        (None, 3, 3, True),
        (None, 4, 4, False),
    ],
)
def test_age_over_easter(make, calendar, day, age, healthy):
    health = check_health(make(calendar=calendar), today=date(2024, 4, day))
    assert (health.age, health.healthy) == (age, healthy)


def test_a_skipped_trading_day_is_named(make):
    gaps = findings(make(days=np.delete(DAYS, -2), calendar="XNYS"))["gaps"]
    assert (gaps.days, gaps.attention) == (["2024-03-27"], True)


def test_a_long_gap_is_named(make):
    assert findings(make(days=np.delete(DAYS, range(5, 12))))["gaps"].days == ["2024-03-19"]


def test_a_baseline_of_one_row_is_examined(make):
    assert check_health(make(days=DAYS[-1:], baseline=True), today=NEXT_MORNING).healthy


@pytest.mark.parametrize("pattern", ["state/*.npz", "observed/c.*"])
def test_a_lost_file_needs_attention(make, pattern):
    store = make()
    next(store.glob(pattern)).unlink()
    assert findings(store)["state"].attention


def test_only_a_live_writer_is_named(make):
    store = make()
    with StoreWriter(store):
        assert f"pid {os.getpid()} " in check_health(store).writer
    (store / "writer.lock").write_text("pid 1, long dead")
    assert check_health(store).writer is None


def test_a_writer_that_starts_during_the_probe_waits_for_it(make):
    store = make()
    probe = (store / "writer.lock").open("w+b")
    fcntl.flock(probe, fcntl.LOCK_SH)
    threading.Timer(0.1, probe.close).start()
    with StoreWriter(store):
        assert check_health(store).writer


def test_the_command_gives_json_and_an_exit_status(make, capsys):
    store = str(make({-1: flagged(Status.JUMP, 1, -0.2)}))
    assert main(["status", store, "--json"]) == 3
    report = json.loads(capsys.readouterr().out)
    assert (report["healthy"], report["last_day"]) == (False, "2024-03-28")
    assert main(["status", store, "--max-age", "100000"]) == 0
    assert "-0.2 in A on 2024-03-28" in capsys.readouterr().out
