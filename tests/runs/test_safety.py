"""Real processes are killed, stopped, raced and starved of disk; the store stays whole."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

from sgdlm.cli import main
from sgdlm.evaluation.study.simulated_market import simulate_market
from sgdlm.store.reader import load_state
from sgdlm.store.writer import StoreWriter
from tests.runs.forks import fork_server

pytestmark = pytest.mark.usefixtures("no_waiting_for_the_disk")

PRICES = simulate_market(5, 331).to_pandas()
PRICES.iloc[:94, 4] = np.nan  # First return in row 65 of the store, the first of a new chunk.
DAYS = [str(day) for day in PRICES.index.date[31:]]
SETTINGS = (
    f"--preset paper --parents 2 --draws 100 --importance-draws 200 --train-until {PRICES.index.date[30]} "
    "--device cpu --threads 1"
).split()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("safety")
    PRICES.to_csv(folder / "prices.csv")
    return folder


@pytest.fixture(scope="module")
def until(folder):
    """The arguments that bring a store up to so many rows."""
    source = str(folder / "prices.csv")
    return lambda store, rows: ["run", source, "--store", str(store), *SETTINGS, "--until", DAYS[rows - 1]]


@pytest.fixture(scope="module")
def undisturbed(folder, until):
    def store(rows):
        path = folder / f"{rows}.zarr"
        assert path.exists() or main(until(path, rows)) == 0
        return path

    return store


@pytest.fixture(scope="module")
def fork(folder, until):
    with fork_server(until(folder / "warm-up", 2)) as call:
        yield call


@pytest.fixture
def store(tmp_path):
    return tmp_path / "forecasts.zarr"


def load(store):
    return xr.open_zarr(store, chunks=None).load()


def files(store):
    return {str(file.relative_to(store)): file.read_bytes() for file in store.rglob("*") if file.is_file()}


def whole_rows(store, final):
    """How many rows a plain reader sees, having checked each against the finished store."""
    if not store.exists():
        return 0
    seen = load(store)
    xr.testing.assert_identical(seen, final.isel({dim: slice(size) for dim, size in seen.sizes.items()}))
    return seen.sizes["time"]


@contextmanager
def started(*arguments):
    with subprocess.Popen(
        [sys.executable, *arguments], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


def recorded_commit(arguments):
    """What a run would commit, so that it need not be computed again for each kill."""
    commits = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(StoreWriter, "commit", lambda _, *commit, **how: commits.append((commit, how)))
        assert main(arguments) == 0
    (commit,) = commits
    return commit


def kills_at_every_step(fork, arguments, start, finished, store):
    """From the store `start`, if any, which a run with `arguments(path)` turns into `finished`."""
    expected, seen, recorded = files(finished), [], finished.with_name("commit")
    before, after = (load(path) if path else None for path in (start, finished))
    commit, options = recorded_commit(arguments(start or store))
    recorded.write_bytes(pickle.dumps((commit, options)))
    for step in count():
        if start:
            shutil.copytree(start, store)
        status, _ = fork([str(store), str(recorded)], step=step)
        if status == 0:
            break
        assert status == -signal.SIGKILL
        seen.append(store.exists() and load(store).identical(after))
        assert seen[-1] or (load(store).identical(before) if start else not store.exists())
        if seen[-1] or step % 10 == 0:
            assert main(arguments(store)) == 0
        else:
            with StoreWriter(store) as writer:
                writer.commit(*commit, **options)
        assert files(store) == expected, step
        shutil.rmtree(store)
        assert not list(store.parent.iterdir())
    print(f"{step} kill points")
    assert set(seen) == {False, True}
    assert seen == sorted(seen)
    assert step > 4 * len(after.data_vars)


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new"), [(0, 2), (64, 65)], ids=["first commit", "night with a listing"])
def test_a_kill_at_every_write_and_rename(fork, until, undisturbed, store, old, new):
    start = undisturbed(old) if old else None
    kills_at_every_step(fork, lambda path: until(path, new), start, undisturbed(new), store)


@pytest.mark.exhaustive
def test_a_kill_at_every_step_of_a_night_with_events(fork, folder, until, undisturbed, store):
    first, second, third, fourth, _ = PRICES.columns
    events = [f"{first},rename,NEW", f"{second},split,1.001", f"{third},ignore,", f"{fourth},break,"]
    (folder / "events.csv").write_text(
        "date,series,event,value\n" + "".join(f"{DAYS[64]},{e}\n" for e in events)
    )

    def arguments(path):
        return [*until(path, 66), "--events", str(folder / "events.csv")]

    batch, nightly = folder / "with events.zarr", shutil.copytree(undisturbed(64), folder / "that night.zarr")
    assert main(arguments(batch)) == main(arguments(nightly)) == 0
    assert load(batch)["series"][0] == "NEW"
    xr.testing.assert_identical(load(nightly), load(batch))
    kills_at_every_step(fork, arguments, undisturbed(64), nightly, store)


@pytest.mark.slow
def test_random_kills_of_a_backfill(fork, until, undisturbed, store):
    final, seen = load(undisturbed(300)), set()
    _, duration = fork(until(store, 300))
    for shares in np.random.default_rng(0).uniform(0.05, 0.6, (2, 3)):
        shutil.rmtree(store)
        for share in shares:
            fork(until(store, 300), seconds=share * duration)
            seen.add(whole_rows(store, final))
        assert fork(until(store, 300))[0] == 0
        assert files(store) == files(undisturbed(300))
    assert seen - {0, 300}


@pytest.mark.exhaustive
def test_a_reader_sees_whole_days_during_200_appends(until, undisturbed, store):
    final, seen = load(undisturbed(201)), []
    shutil.copytree(undisturbed(1), store)
    commit_daily = (
        "import os, sys; from sgdlm.cli import main; from sgdlm.runs import loop;"
        "os.fsync = lambda _: None;"
        "loop._MOST_COMMIT_SECONDS = loop._LEAST_COMMIT_SECONDS = 0; sys.exit(main())"
    )
    with subprocess.Popen([sys.executable, "-c", commit_daily, *until(store, 201)]) as writer:
        while writer.poll() is None:
            seen.append(whole_rows(store, final))
    assert writer.returncode == 0
    assert seen == sorted(seen)
    assert len(set(seen)) > 10
    assert files(store) == files(undisturbed(201))


@pytest.mark.slow
def test_a_second_writer_is_refused_until_the_first_dies(until, undisturbed, store, capsys):
    with started("-m", "sgdlm", *until(store, 300)) as first:
        wait_for(store, first)
        first.send_signal(signal.SIGSTOP)
        assert main(until(store, 300)) == 1
        assert f"pid {first.pid} " in capsys.readouterr().err
    assert main(until(store, 300)) == 0
    assert files(store) == files(undisturbed(300))


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [[], pytest.param(["--workers", "1"], marks=pytest.mark.slow)])
@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
@pytest.mark.every(3)
def test_a_signal_ends_the_run_in_one_line(until, undisturbed, store, send, number, cluster):
    # The tests may be a background job, which inherits an ignored Ctrl-C.
    script = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from sgdlm.cli import main; sys.exit(main())"
    )
    with started("-c", script, *until(store, 300), *cluster) as process:
        wait_for(store, process)
        children = psutil.Process(process.pid).children(recursive=True)
        send(process.pid, number)
        lines = process.communicate(timeout=60)[1].splitlines()
    assert process.returncode == 128 + number
    *rest, last = (
        line for line in lines if not line.startswith(("settings", "drawing")) and "done" not in line
    )
    assert (rest, last.split(".")[0]) == ([], f"stopped by {number.name}")
    assert bool(children) == bool(cluster)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, 1)[1])
    assert not (store / "writer.lock").exists()
    assert whole_rows(store, load(undisturbed(300))) == load_state(store)[0] < 300


@pytest.mark.parametrize("spoil", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:-9])])
def test_a_bad_state_stops_the_run_and_a_rewind_recovers(until, undisturbed, store, capsys, spoil):
    shutil.copytree(undisturbed(64), store)
    latest = json.loads((store / "state/zarr.json").read_text())["attributes"]["latest"]
    spoil(store / "state" / f"{latest}.npz")
    before, mended = files(store), store.with_name("mended")
    assert main(until(store, 65)) == 2
    assert "the saved state is" in capsys.readouterr().err
    assert main(["status", str(store), "--max-age", "100000"]) == 3
    assert files(store) == before
    assert main(["rewind", str(store), "--to", DAYS[62], "--out", str(mended)]) == 0
    assert main(until(mended, 65)) == 0
    assert files(mended) == files(undisturbed(65))


@pytest.fixture
def small_disk(tmp_path):
    command = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("free", [0, 20_000, 60_000])
def test_a_full_disk_keeps_the_last_commit(until, undisturbed, small_disk, capsys, free):
    store, ballast = shutil.copytree(undisturbed(64), small_disk / "store"), small_disk / "ballast"
    ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free - free))
    assert main(until(store, 128)) == 1
    assert "the disk is full" in capsys.readouterr().err
    assert whole_rows(store, load(undisturbed(128))) == 64
    ballast.unlink()
    assert main(until(store, 128)) == 0
    assert files(store) == files(undisturbed(128))
