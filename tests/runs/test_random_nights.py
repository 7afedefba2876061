"""Whatever a vendor sends and whenever a run is killed, a store equals a new one made from the same data."""

import shutil
import signal
from itertools import count

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sgdlm
from sgdlm.cli import main
from tests.cases import factor_returns
from tests.runs.forks import fork_server

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning"),
    pytest.mark.usefixtures("no_waiting_for_the_disk"),
]
ROWS, TRAINING, SERIES, NIGHTS = 130, 44, 6, 10
KINDS = ["prices", "levels", "log-returns"]


def truth_of(kind, seed):
    returns = factor_returns(ROWS, SERIES, seed)
    if kind != "levels":
        return (100 * np.exp(returns.cumsum())).round(4) if kind == "prices" else returns.round(6)
    months = pd.date_range("2010-01-01", periods=ROWS, freq="MS")
    season = 0.3 * np.sin(2 * np.pi * months.month.values / 12)[:, None]
    return pd.DataFrame(5000 * np.exp(season + 3 * returns.values), months, returns.columns).round()


def settings_of(kind, truth):
    settings = {"values": kind, "train_until": str(truth.index[TRAINING].date()), "horizon": 2}
    return settings | {"recouple": "analytic", "draws": 100, "parents": 2, "threads": 1}


def command(source, store, settings):
    flags = [str(each) for name, value in settings.items() for each in ("--" + name.replace("_", "-"), value)]
    return ["run", str(source), "--store", str(store), *flags]


@pytest.fixture(scope="module")
def fork(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("warm-up"), truth_of("levels", 0)
    truth[:50].to_csv(folder / "input.csv")
    with fork_server(command(folder / "input.csv", folder / "store", settings_of("levels", truth))) as call:
        yield call


class Vendor:
    """Publishes `table`, which strays from the truth and comes back to it."""

    def __init__(self, kind, seed):
        self.kind, self.rng, self.truth = kind, np.random.default_rng([seed, len(kind)]), truth_of(kind, seed)
        self.rows = int(self.rng.choice([TRAINING + 4, TRAINING + 62]))  # The second is near a chunk's end.
        self.table = self.truth[: self.rows].copy()

    def next_day(self):
        rng, table = self.rng, self.table
        new = self.truth[self.rows : self.rows + rng.integers(3)]
        self.rows += len(new)
        table = pd.concat([table, new])
        for _ in range(rng.integers(3)):
            row = -int(rng.integers(1, 7 if rng.random() < 0.8 else len(table) - 2))
            day, name = table.index[row], rng.choice(table.columns)
            match rng.choice(["error", "correction", "blank", "late row"], p=[0.3, 0.3, 0.2, 0.2]):
                case "error":
                    table.loc[day, name] = (table.loc[day, name] * rng.choice([0.8, 0.95, 1.03])).round(4)
                case "correction":
                    table = pd.concat(
                        [table[:day][:-4], self.truth[: self.rows][table[:day][-4:].index[0] :]]
                    )
                case "blank" if row < -1 or len(new):
                    table.loc[day, name] = (
                        np.nan if table.loc[day].count() == SERIES else table.loc[day, name]
                    )
                case "late row" if row < -1:
                    table = table.drop(day)
        if self.kind == "levels" and rng.random() < 0.1:
            self.truth, table = self.truth * 10, table * 10
        self.table = table

    def delivery(self, taken):
        """The whole table, or a tail that shows all that has changed since the store had `taken`."""
        table, rng = self.table, self.rng
        old, new = taken.align(table.loc[: taken.index[-1]])
        changed = ((old != new) & (old.notna() | new.notna())).any(axis=1)
        since = min([taken.index[-1], *changed.index[changed]])
        complete = np.flatnonzero(table[table.index < since].notna().all(axis=1))
        tail = table[complete[-1] - rng.integers(2) :] if len(complete) > 1 and rng.random() < 0.6 else table
        if self.kind == "prices":
            tail = tail * 2.0 ** rng.integers(-2, 3, SERIES)  # which leaves every bit of the returns
        if self.kind == "levels" and rng.random() < 0.3:
            tail = tail.reindex([*tail.index, *self.truth.index[self.rows :][:3]])
        return tail[rng.permutation(tail.columns)]


def load(store):
    return xr.open_zarr(store, chunks=None).load()


def files(store):
    return {str(file.relative_to(store)): file.read_bytes() for file in store.rglob("*") if file.is_file()}


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.every(25)
def test_a_store_equals_a_new_one_after_any_night(fork, tmp_path, kind, seed):
    vendor, source, store = Vendor(kind, seed), tmp_path / "input.csv", tmp_path / "store"
    settings, issued = settings_of(kind, vendor.truth), {}
    arguments, rng, taken = command(source, store, settings), vendor.rng, vendor.table
    vendor.table.to_csv(source)
    assert main(arguments) == 0
    for _ in range(NIGHTS):
        before = load(store)
        # A late row is filled in, and never issued.
        days = before["forecast_sd"].groupby("time")
        issued |= {day: forecast for day, forecast in days if not issued or day > max(issued)}
        vendor.next_day()
        vendor.delivery(taken).to_csv(source)
        vendor.table.to_csv(tmp_path / "whole.csv")
        expected = sgdlm.run(tmp_path / "whole.csv", None, settings)
        if rng.random() < 0.3:
            assert fork(arguments, run_step=int(rng.integers(250)))[0] in (0, -signal.SIGKILL)
            left = load(store)
            assert left.equals(before) or left.equals(expected.isel(time=slice(left.sizes["time"])))
        assert main(arguments) == 0
        xr.testing.assert_equal(load(store), expected)
        taken = vendor.table
    found = sgdlm.as_issued(store)["forecast_sd"]
    for day, forecast in issued.items():
        xr.testing.assert_equal(found.sel(time=[day]).reindex_like(forecast), forecast)


@pytest.mark.parametrize("stride", [17, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_a_kill_at_any_step_of_a_revision(fork, tmp_path, stride):
    """The revision drops a row, and with it a chunk, and brings a new series."""
    truth, source, start = truth_of("prices", 0), tmp_path / "input.csv", tmp_path / "start"
    settings = settings_of("prices", truth)
    first = truth[: TRAINING + 66].drop(columns="S5")
    first.to_csv(source)
    assert main(command(source, start, settings)) == 0
    truth[: len(first)].assign(S5=truth["S5"][len(first) - 4 :]).drop(first.index[-3]).to_csv(source)
    finished, store = shutil.copytree(start, tmp_path / "finished"), tmp_path / "store"
    assert main(command(source, finished, settings)) == 0
    before, after, seen = load(start), load(finished), []
    assert (before.sizes["time"], after.sizes["time"], after.sizes["series"]) == (65, 64, 6)
    for step in count(0, stride):
        shutil.copytree(start, store)
        if (status := fork(command(source, store, settings), run_step=step)[0]) == 0:
            break
        assert status == -signal.SIGKILL
        seen.append(load(store).identical(after))
        assert seen[-1] or load(store).identical(before)
        assert sgdlm.as_issued(store)["pit"][:, :5].equals(before["pit"])
        assert main(command(source, store, settings)) == 0
        assert load(store).identical(after)
        assert files(store).keys() == files(finished).keys(), step
        shutil.rmtree(store)
    assert set(seen) == {False, True}
    assert seen == sorted(seen)
