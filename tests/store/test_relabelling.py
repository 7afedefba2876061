"""A commit changes labels and adds rows in one step."""

import shutil
from itertools import count

import pytest
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.store.memory import MemoryWriter
from sgdlm.store.reader import load_state, open_store
from sgdlm.store.writer import StoreWriter
from tests.store import test_store
from tests.store.test_store import (
    FEW,
    Killed,
    assert_holds,
    block,
    commit,
    commit_until,
    dataset,
    days,
    files,
    state,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning"),
    pytest.mark.usefixtures("no_waiting_for_the_disk"),
]


def renamed(ds, name, position=1):
    series, nodes = ds.series.values.copy(), ds.node.values.copy()
    series[position] = nodes[position + 1] = name
    return ds.assign_coords(
        series=ds.series.copy(data=series).variable, node=ds.node.copy(data=nodes).variable
    )


def relabel(path, new, rows):
    with StoreWriter(path) as writer:
        writer.commit(new, state(rows), relabel=True)


@pytest.mark.slow
@pytest.mark.parametrize("series", [3, 4100], ids=["few", "beyond one chunk"])
def test_labels_change_again_and_again(tmp_path, series):
    path, memory, rows = tmp_path / "s", MemoryWriter(), []
    with StoreWriter(path) as writer:
        for day, (name, changes) in enumerate(["A+", "B+", "B-", "B+", "C+", "C-", "A+"]):
            rows += days(day, day + 1, series + day)
            new = renamed(dataset(rows[-1:], series + day, names=FEW), name)
            for target in (writer, memory):
                target.commit(new, state(day + 1), relabel=changes == "+")
            expected = renamed(dataset(rows, series + day, names=FEW), name)
            for ds in (xr.open_zarr(path), xr.open_zarr(path, consolidated=False), open_store(path)):
                xr.testing.assert_identical(ds.load(), expected)
            xr.testing.assert_identical(memory.dataset(), expected)


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("spoil", "allowed", "message"),
    [
        (lambda ds: renamed(ds, "new"), False, "must begin with"),
        (lambda ds: renamed(ds, ds.series.values[0]), True, "distinct"),
        (lambda ds: ds.isel(series=[0, 1]), True, "no fewer"),
        (lambda ds: ds.assign_coords(slot=[1, 0]), True, "slot labels"),
    ],
)
def test_other_changes_are_refused(tmp_path, in_memory, spoil, allowed, message):
    with MemoryWriter() if in_memory else StoreWriter(tmp_path / "s") as writer:
        writer.commit(block(0, 2), state(2))
        before = files(tmp_path)
        with pytest.raises(InputError, match=message):
            writer.commit(spoil(block(2, 4)), state(4), relabel=allowed)
        assert files(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "first", [True, pytest.param(False, marks=pytest.mark.exhaustive)], ids=["first time", "second time"]
)
def test_a_kill_at_any_step_leaves_the_old_labels_or_the_new(tmp_path, monkeypatch, first):
    start, old = tmp_path / "start", block(0, 3) if first else renamed(block(0, 3), "earlier")
    commit(start, block(0, 2), 2)
    relabel(start, old.isel(time=[2]), 3)
    new = renamed(block(3, 5, 4), "new")
    expected = {3: old, 5: renamed(dataset(days(0, 3) + days(3, 5, 4), 4, names=FEW), "new")}
    undisturbed, seen = shutil.copytree(start, tmp_path / "undisturbed"), []
    relabel(undisturbed, new, 5)
    monkeypatch.setattr(test_store, "commit", relabel)
    for step in count():
        path = shutil.copytree(start, tmp_path / str(step))
        if not commit_until(step, Killed(), path, new, 5):
            break
        seen.append(rows := load_state(path)[0])
        assert_holds(path, expected[rows])
        xr.testing.assert_identical(open_store(path).load(), expected[rows])

        appended = shutil.copytree(path, tmp_path / f"{step} appended")
        xr.Dataset().to_zarr(appended, mode="a")
        xr.testing.assert_identical(open_store(appended).load(), expected[load_state(appended)[0]])
        if rows == 3:
            # The new labels do not surface if the next commit keeps the old.
            kept = shutil.copytree(path, tmp_path / f"{step} kept")
            commit(kept, block(3, 4).assign_coords(series=old.series, node=old.node), 4)
            assert_holds(kept, block(0, 4).assign_coords(series=old.series, node=old.node))
        with StoreWriter(path) as writer:
            if rows == 3:
                writer.commit(new, state(5), relabel=True)
        assert files(path) == files(undisturbed)
    assert set(seen) == {3, 5} and seen == sorted(seen)


def test_a_reader_of_the_commit_before_still_finds_its_labels(tmp_path):
    commit(tmp_path / "s", block(0, 2), 2)
    unread = xr.open_zarr(tmp_path / "s", create_default_indexes=False)
    relabel(tmp_path / "s", renamed(block(2, 3), "new"), 3)
    assert unread.series.values.tolist() == block(0, 2).series.values.tolist()
