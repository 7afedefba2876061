import errno
import fcntl
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from sgdlm.errors import InputError, SgdlmError
from sgdlm.forecasts.probabilities import LEVELS, PROBABILITIES
from sgdlm.store import reader as store_module
from sgdlm.store.memory import MemoryWriter
from sgdlm.store.reader import load_state, open_store
from sgdlm.store.schema import DECLARED, FORMAT_VERSION, VARIABLES, leading
from sgdlm.store.writer import StoreWriter

pytestmark = pytest.mark.usefixtures("no_waiting_for_the_disk")

RECOUPLINGS = ("none", "analytic", "importance")
FEW = ("parent", "recoupling")


def coords(series, slots):
    names = [f"S{i} é/{'x' * (i % 5)}" for i in range(series)]
    nodes = ["market", *names]
    return {
        "series": names,
        "node": nodes,
        "slot": range(slots),
        "horizon": [1, 2],
        "predictor": ["oil"],
        "portfolio": ["core"],
        "holding_period": [5, 10],
    }


def days(start, stop, series=3, slots=2):
    sizes = {dim: len(labels) for dim, labels in coords(series, slots).items()} | {"probability": 17}
    rows = []
    for day in range(start, stop):
        rng = np.random.default_rng([day, series])
        row = {name: rng.uniform(2, 60, [sizes[dim] for dim in v.dims[1:]]) for name, v in VARIABLES.items()}
        time = np.datetime64("2020-01-01") + np.timedelta64(24 * day + day % 7, "h")
        targets = time + np.array([1, 2][: day % 3], "timedelta64[D]")  # Some are left at NaT.
        rows.append(row | {"time": time, "recoupling": RECOUPLINGS[day % 3], "target_time": targets})
    return rows


def dataset(rows, series=3, slots=2, names=tuple(VARIABLES)):
    """Stack the rows, and pad each value with its variable's fill."""
    labels = coords(series, slots) | {"probability": PROBABILITIES, "time": [row["time"] for row in rows]}
    dims = {dim for name in names for dim in VARIABLES[name].dims} | (
        {"node"} if "parent" in names else set()
    )
    values = {dim: np.array(labels[dim], DECLARED[dim].dtype) for dim in dims}
    for name in names:
        variable = VARIABLES[name]
        values[name] = np.full([len(labels[dim]) for dim in variable.dims], variable.fill, variable.dtype)
        for day, row in enumerate(rows):
            values[name][(day, *leading(np.shape(row[name])))] = row[name]
    attrs = {"model": "sgdlm", "settings": "{}", "format_version": FORMAT_VERSION, "sgdlm_version": "0"}
    return xr.Dataset(
        {name: (DECLARED[name].dims, each, DECLARED[name].attrs()) for name, each in values.items()},
        attrs=attrs,
    )


def block(start, stop, series=3, slots=2, names=FEW):
    return dataset(days(start, stop, series, slots), series, slots, names)


def state(rows):
    return {"rows": np.array(rows)}


def commit(path, new, rows, checkpoints=()):
    with StoreWriter(path) as writer:
        writer.commit(new, state(rows), {at: state(at) for at in checkpoints})


def files(directory):
    return {str(p.relative_to(directory)): p.is_file() and p.read_bytes() for p in directory.rglob("*")}


def assert_holds(path, expected):
    xr.testing.assert_identical(xr.open_zarr(path).load(), expected)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "forecasts.zarr"


class Killed(BaseException):
    pass


def commit_until(step, failure, *args, action=None):
    """Commit, failing at the given change to the disk. After a kill, no later change happens either."""
    steps, failed = count(), []

    def guard(real):
        def guarded(*args, **kwargs):
            if next(steps) == step or (failed and isinstance(failure, Killed)):
                failed.append(True)
                raise failure
            return real(*args, **kwargs)

        return guarded

    with pytest.MonkeyPatch.context() as patch:
        for name in ("fsync", "replace", "unlink", "rmdir") if isinstance(failure, Killed) else ("fsync",):
            patch.setattr(os, name, guard(getattr(os, name)))
        try:
            (action or commit)(*args)
        except Killed:
            return True
    return False


def test_probabilities_are_clean_decimals():
    assert len(PROBABILITIES) == 2 * len(LEVELS) + 3
    assert PROBABILITIES[:9] == (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.4, 0.45, 0.5)
    assert PROBABILITIES[9:] == (0.55, 0.6, 0.75, 0.9, 0.95, 0.975, 0.99, 0.995)


def test_a_growing_store_reads_back_in_plain_xarray(path):
    rows, memory = [], MemoryWriter()
    shapes = [
        (0, 0, 2, 0),
        (0, 3, 2, 0),
        (3, 64, 3, 2),
        (64, 65, 70, 2),
        (65, 65, 130, 2),
        (65, 131, 131, 17),
    ]
    with StoreWriter(path) as writer:
        assert not writer.exists and not memory.exists
        for start, stop, *size in shapes:
            rows += days(start, stop, *size)
            for target in (writer, memory):
                target.commit(dataset(rows[start:], *size), state(stop))
                assert target.exists
    expected = dataset(rows, 131, 17)
    assert_holds(path, expected)
    for ds in (open_store(path), memory.dataset(), xr.open_zarr(path, chunks=None)):
        xr.testing.assert_identical(ds, expected)
        for name in VARIABLES.keys() - {"recoupling"}:
            assert ds[name].dtype == VARIABLES[name].dtype
        assert ds.recoupling.values[:3].tolist() == list(RECOUPLINGS)
        assert ds.forecast_quantile.sel(probability=0.025, series="S1 é/x").notnull().all()
    assert xr.open_zarr(path, decode_times=False).time.dtype == np.int64


def test_nights_and_one_backfill_leave_the_same_bytes(tmp_path):
    commit(tmp_path / "once", block(0, 67), 67)
    for start, stop in [(0, 63), (63, 64), (64, 65), (65, 67)]:
        commit(tmp_path / "nightly", block(start, stop), stop)
    assert files(tmp_path / "once") == files(tmp_path / "nightly")


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ds: ds.isel(series=[1, 0, 2]), "series labels"),
        (lambda ds: ds.isel(slot=[0]), "slot labels"),
        (lambda ds: ds.assign_coords(horizon=[1, 3]), "horizon labels"),
        (lambda ds: ds.isel(time=[1, 0]), "in order"),
        (lambda ds: ds.assign_coords(time=block(1, 3).time), "later than"),
        (lambda ds: ds.drop_vars("parent"), "differ in parent"),
    ],
)
def test_a_block_that_does_not_follow_is_refused(path, in_memory, spoil, message):
    names = ("parent", "forecast_sd")
    with MemoryWriter() if in_memory else StoreWriter(path) as writer:
        writer.commit(block(0, 2, names=names), state(2))
        before = files(path.parent)
        with pytest.raises(InputError, match=message):
            writer.commit(spoil(block(2, 4, names=names)), state(4))
        assert files(path.parent) == before


@pytest.mark.slow
@pytest.mark.parametrize("old_rows", [0, 63])
def test_a_kill_at_any_step_leaves_the_old_store_or_the_new(tmp_path, old_rows):
    start, undisturbed = tmp_path / "start", tmp_path / "undisturbed"
    start.mkdir()
    old, new = block(0, old_rows), block(old_rows, 65, 4, 3)
    whole = dataset(days(0, old_rows) + days(old_rows, 65, 4, 3), 4, 3, FEW)
    if old_rows:
        commit(start / "s", old, old_rows)
    shutil.copytree(start, undisturbed)
    commit(undisturbed / "s", new, 65, [64])
    seen = set()
    for step in count():
        path = shutil.copytree(start, tmp_path / str(step)) / "s"
        if not commit_until(step, Killed(), path, new, 65, [64]):
            break
        rows = 0
        if path.exists():
            rows, saved = load_state(path)
            assert saved == state(rows)
            assert_holds(path, whole if rows == 65 else old)
        seen.add(rows)
        with StoreWriter(path) as writer:
            if rows < 65:
                writer.commit(new, state(65), {64: state(64)})
        assert files(path.parent) == files(undisturbed)
    assert seen == {old_rows, 65}


@pytest.mark.parametrize("same_writer", [False, True])
def test_what_a_failed_commit_wrote_never_surfaces(path, monkeypatch, same_writer):
    def replace_all_but_the_root(source, target, real=os.replace):
        if Path(target) == path / "zarr.json":
            raise Killed
        real(source, target)

    commit(path, block(0, 2), 2, [0])
    with StoreWriter(path) as writer:
        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(os, "replace", replace_all_but_the_root)
            writer.commit(block(2, 130, 140, 20), state(130), {2: state(-1), 64: state(-1)})
        if same_writer:
            writer.commit(block(2, 70), state(70))
    if not same_writer:
        commit(path, block(2, 70), 70)
    commit(path, block(70, 71, 150, 20), 71)
    assert_holds(path, dataset(days(0, 70) + days(70, 71, 150, 20), 150, 20, FEW))
    assert load_state(path, 69) == (0, state(0))


def test_files_and_directories_are_synced_before_the_root_is_replaced(path, monkeypatch):
    commit(path, block(0, 2), 2)
    unsynced = set()

    def fsync(descriptor):
        synced.add(os.fstat(descriptor).st_ino)
        unsynced.discard(os.fstat(descriptor).st_ino)

    def replace(source, target, real=os.replace):
        synced.remove(Path(source).stat().st_ino)
        assert Path(target) != path / "zarr.json" or not unsynced
        unsynced.add(Path(target).parent.stat().st_ino)
        real(source, target)

    synced = set()
    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "replace", replace)
    commit(path, block(2, 3, 4), 3)
    assert synced and not unsynced


@pytest.mark.parametrize("step", [0, 3, 9])
def test_a_full_disk_keeps_the_last_commit(path, step):
    full = OSError(errno.ENOSPC, "No space left on device")
    with pytest.raises(SgdlmError, match="disk is full"):
        commit_until(step, full, path, block(0, 2), 2)
    assert not files(path.parent)
    commit(path, block(0, 2), 2)
    with pytest.raises(SgdlmError, match="disk is full"):
        commit_until(step, full, path, block(2, 3), 3)
    assert_holds(path, block(0, 2))
    assert load_state(path) == (2, state(2))


def test_a_reader_sees_whole_days_during_appends(path):
    def append():
        for day in range(55, 80):
            commit(path, block(day, day + 1), day + 1)

    whole = block(0, 80)
    commit(path, block(0, 55), 55)
    thread = threading.Thread(target=append)
    thread.start()
    while thread.is_alive():
        ds = open_store(path).load()
        xr.testing.assert_identical(ds, whole.isel(time=slice(ds.sizes["time"])))
    assert_holds(path, whole)


def test_a_state_replaced_while_it_is_loaded_is_loaded_again(path, monkeypatch):
    def commit_first(*args):
        monkeypatch.undo()
        commit(path, block(2, 3), 3)
        return store_module.read_state(*args)

    commit(path, block(0, 2), 2)
    monkeypatch.setattr(store_module, "read_state", commit_first)
    assert load_state(path) == (3, state(3))


def test_a_second_writer_is_told_who_holds_the_store(path):
    with StoreWriter(path) as writer:
        for day in range(2):
            with pytest.raises(SgdlmError, match=f"pid {os.getpid()} .* started 2") as error:
                commit(path, block(5, 6), 6)
            assert socket.gethostname() in str(error.value)
            writer.commit(block(day, day + 1), state(day + 1))
    assert_holds(path, block(0, 2))


def test_a_dead_writers_lock_frees_itself(path):
    script = (
        "import sys, sgdlm.store.writer as w\nwith w.StoreWriter(sys.argv[1]): print(flush=True); input()"
    )
    command = [sys.executable, "-c", script, str(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(SgdlmError, match=f"pid {holder.pid} "):
            commit(path, block(0, 1), 1)
        holder.kill()
    commit(path, block(0, 1), 1)
    assert list(path.parent.iterdir()) == [path]


def test_a_writer_of_an_earlier_release_and_this_one_exclude_each_other(path):
    """Those lock the same file with a bare flock."""
    commit(path, block(0, 1), 1)
    with (path / "writer.lock").open("a+b", buffering=0) as theirs:
        fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
        theirs.write(b"pid 7")
        with pytest.raises(SgdlmError, match="written by pid 7"):
            commit(path, block(1, 2), 2)
    with StoreWriter(path), (path / "writer.lock").open("a+b") as theirs, pytest.raises(BlockingIOError):
        fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_nothing_is_left_if_nothing_is_committed(tmp_path):
    with StoreWriter(tmp_path / "new" / "folder" / "s.zarr"):
        pass
    assert not files(tmp_path)


def test_an_empty_directory_behind_a_link_becomes_the_store(tmp_path, path):
    (tmp_path / "empty").mkdir()
    path.symlink_to(tmp_path / "empty")
    commit(path, block(0, 1), 1)
    assert path.is_symlink()
    assert_holds(path, block(0, 1))


@pytest.mark.parametrize(
    ("name", "text"),
    [("", "prices"), ("notes.txt", ""), ("zarr.json", "{"), ("zarr.json", '{"attributes": {}}')],
)
def test_a_foreign_path_is_never_touched(path, name, text):
    (path / name).parent.mkdir(exist_ok=True)
    (path / name).write_text(text)
    before = files(path.parent)
    for use in (open_store, load_state, lambda path: commit(path, block(0, 1), 1)):
        with pytest.raises(InputError, match="not an sgdlm store"):
            use(path)
    assert files(path.parent) == before


def test_urls_absent_stores_and_newer_formats_are_refused(path):
    for url in ("memory://forecasts.zarr", Path("memory://forecasts.zarr")):
        with pytest.raises(InputError, match="URL"):
            StoreWriter(url)
    with pytest.raises(InputError, match="no store"):
        open_store(path)
    commit(path, block(0, 1), 1)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (path / "zarr.json").write_text(json.dumps(root))
    for use in (open_store, lambda path: commit(path, block(1, 2), 2)):
        with pytest.raises(InputError, match="Upgrade"):
            use(path)


def test_checkpoints_stay_and_other_states_go(path):
    commit(path, block(0, 3), 3, [1, 3])
    commit(path, block(3, 5), 5)
    commit(path, block(5, 7), 7)
    for rows, nearest in {1: 1, 2: 1, 3: 3, 6: 3, 7: 7, 99: 7, None: 7}.items():
        assert load_state(path, rows) == (nearest, state(nearest))
    assert len(list(path.rglob("*.npz"))) == 3
    with pytest.raises(InputError, match="first is at row 1"):
        load_state(path, 0)


def test_a_state_keeps_its_types_and_is_never_pickled(path):
    saved = {"file": np.array(["é", "GE"]), "day": np.array("2020-01-01", "M8[D]"), "C": np.eye(2, 3).T}
    with StoreWriter(path) as writer:
        with pytest.raises(ValueError, match="pickle"):
            writer.commit(block(0, 1), {"anything": np.array([{}])})
        writer.commit(block(0, 1), saved)
    for name, values in saved.items():
        np.testing.assert_array_equal(load_state(path)[1][name], values, strict=True)


def test_a_damaged_or_missing_state_is_detected(path):
    commit(path, block(0, 1), 1)
    (file,) = path.rglob("*.npz")
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    with pytest.raises(InputError, match="state is damaged"):
        load_state(path)
    file.unlink()
    with pytest.raises(InputError, match="state is missing"):
        load_state(path)


@pytest.mark.parametrize("spoil", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:-1])])
def test_a_damaged_chunk_is_not_built_upon(path, spoil):
    commit(path, block(0, 1), 1)
    spoil(path / "parent" / "c.0.0.0")
    with pytest.raises(InputError, match="missing or damaged"):
        commit(path, block(1, 2), 2)
