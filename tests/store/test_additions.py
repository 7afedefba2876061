"""What users do to a store with xarray and Zarr either works or is refused, and loses nothing."""

import json
import pickle
import shutil
from itertools import count

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from sgdlm.errors import InputError
from sgdlm.store.reader import check_last_commit, load_state, open_store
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
    pytest.mark.filterwarnings(
        "ignore::zarr.errors.ZarrUserWarning", "ignore::zarr.errors.UnstableSpecificationWarning"
    ),
    pytest.mark.usefixtures("no_waiting_for_the_disk"),
]

NUMBERS = np.array([[0, 0, 0], [0, 0, 0], [1, 2, 3], [4, 0, 6], [7, 8, 0]])
KINDS = {
    "float": (NUMBERS / 2, {}),
    "float filled with zero": (NUMBERS / 2, {"fill_value": 0.0}),
    "complex": (NUMBERS * 1j, {}),
    "int64": (NUMBERS, {}),
    "uint64": (NUMBERS.astype("u8"), {}),
    "uint8 to its limit": ((255 * (NUMBERS > 3)).astype("u1"), {}),
    "int8 to its limit": ((-128 * (NUMBERS > 3)).astype("i1"), {}),
    "bool": (NUMBERS > 3, {}),
    "packed": (NUMBERS / 2, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}),
    "sharded": (NUMBERS, {"shards": (4, 2)}),
    "sharded float": (NUMBERS / 2, {"shards": (4, 2)}),
    "datetime": (np.datetime64("2020-01-01", "ns") + NUMBERS * np.timedelta64(1, "D"), {}),
    "timedelta": (NUMBERS * np.timedelta64(10**9, "ns"), {}),
    "text": (NUMBERS.astype(str).astype(object), {}),
    "fixed text": (NUMBERS.astype("U3"), {}),
}


@pytest.fixture
def path(tmp_path):
    commit(tmp_path / "s", block(0, 5), 5)
    return tmp_path / "s"


def add(path, values=NUMBERS, encoding=None, **options):
    mine = xr.Dataset({"mine": (("time", "series"), values)})
    mine.to_zarr(path, mode="a", encoding={"mine": {"chunks": (2, 2), **(encoding or {})}}, **options)


def settle(path):
    with StoreWriter(path):
        pass


def assert_padded(variable, values):
    assert_array_equal(variable.values[:5, :3], values)
    missing = variable.values == "" if values.dtype.kind in "OU" else variable.isnull().values
    assert missing.sum() == missing.size - values.size
    assert not missing[:5, :3].any()


@pytest.mark.parametrize("consolidated", [None, False])
def test_the_attributes_outlive_an_append(tmp_path, consolidated):
    path, events = tmp_path / "s", {"events": "[1]"}
    commit(path, block(0, 5).assign_attrs(events), 5)
    xr.Dataset(attrs={"owner": "desk", "model": "mine"}).to_zarr(path, mode="a", consolidated=consolidated)
    assert "settings" not in json.loads((path / "zarr.json").read_text())["attributes"]
    expected = block(0, 5).assign_attrs(events, owner="desk")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(open_store(path))).load(), expected)
    commit(path, block(5, 6).assign_attrs(events), 6)
    add(path, np.zeros((6, 3)), consolidated=consolidated)
    commit(path, block(6, 7), 7)
    assert xr.open_zarr(path).attrs == block(0, 1).attrs | {"owner": "desk"}


def test_a_users_attributes_can_be_changed_and_deleted(path):
    zarr.open_group(path).attrs.update(owner="desk", note="old")
    zarr.open_array(path / "parent").attrs["comment"] = "checked"
    commit(path, block(5, 6).assign_attrs(open_store(path).attrs), 6)
    zarr.open_group(path).attrs["note"] = "new"
    del zarr.open_group(path).attrs["owner"]
    commit(path, block(6, 7), 7)
    assert xr.open_zarr(path).attrs == block(0, 1).attrs | {"note": "new"}
    assert xr.open_zarr(path).parent.comment == "checked"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.every(3)
def test_a_variable_grows_with_missing_values(path, kind):
    values, encoding = KINDS[kind]
    add(path, values, encoding)
    theirs, before = files(path / "mine"), xr.open_zarr(path)
    commit(path, block(5, 6, 4), 6)
    commit(path, block(6, 70, 7), 70)
    for opened in (xr.open_zarr(path), xr.open_zarr(path, consolidated=False), open_store(path)):
        assert_padded(opened["mine"], values)
    assert_array_equal(before["mine"], values)
    assert {name for name, content in theirs.items() if files(path / "mine")[name] != content} == {
        "zarr.json"
    }
    whole = np.resize(values, (70, 7))
    xr.Dataset({"mine": (("time", "series"), whole)}).to_zarr(path, mode="a")
    commit(path, block(70, 71, 7), 71)
    assert_array_equal(xr.open_zarr(path)["mine"][:70], whole)


def test_arrays_made_by_zarr_do_no_harm(path):
    group = zarr.open_group(path)
    group.create_array("mine", data=NUMBERS > 3, dimension_names=["time", "series"])
    group.create_array("unnamed", data=NUMBERS)
    commit(path, block(5, 6), 6)
    assert_padded(xr.open_zarr(path)["mine"], NUMBERS > 3)
    assert_array_equal(zarr.open_array(path / "unnamed"), NUMBERS)


def test_groups_and_other_dimensions_are_left_alone(path):
    mine = xr.open_zarr(path).parent.load().drop_encoding().to_dataset()
    mine.to_zarr(path, group="desk/kept.partial", mode="a")
    other = xr.Dataset({"scalar": 3, "yearly": ("year", [1, 2])}, {"year": [2020, 2021]})
    other.to_zarr(path, mode="a", consolidated=False)
    theirs = {name: files(path / name) for name in ("desk", "scalar", "yearly", "year")}
    commit(path, block(5, 6, 4), 6)
    assert {name: files(path / name) for name in theirs} == theirs
    xr.testing.assert_identical(xr.open_zarr(path, group="desk/kept.partial").load(), mine)
    xr.testing.assert_equal(xr.open_zarr(path)[["scalar", "yearly"]].load(), other)


def test_a_variable_is_removed_with_its_folder(path):
    add(path)
    commit(path, block(5, 6), 6)
    shutil.rmtree(path / "mine")
    assert "mine" not in open_store(path)
    commit(path, block(6, 7), 7)
    assert_holds(path, block(0, 7))


@pytest.mark.parametrize("mode", ["a", "r+"])
def test_the_whole_dataset_can_be_written_back(tmp_path, mode):
    path, rows = tmp_path / "s", [row | {"ess": np.nan} for row in days(0, 67)]
    commit(path, dataset(rows[:66]), 66)
    xr.open_zarr(path).load().to_zarr(path, mode=mode)
    assert not (path / "ess/c.0").exists()  # Zarr deletes a chunk without values.
    check_last_commit(path)
    commit(path, dataset(rows[66:]), 67)
    assert_holds(path, dataset(rows))


def test_consolidating_changes_nothing(path):
    before = files(path)
    zarr.consolidate_metadata(path)
    assert files(path) != before
    settle(path)
    assert files(path) == before


def test_a_root_written_back_late_does_not_undo_a_commit(path):
    stale = zarr.open_group(path)
    commit(path, block(5, 6), 6)
    stale.attrs["owner"] = "desk"
    settle(path)
    assert load_state(path) == (6, state(6))
    assert_holds(path, block(0, 6).assign_attrs(owner="desk"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "meddle",
    [pytest.param(False, marks=pytest.mark.exhaustive), True],
    ids=["left alone", "then appended to"],
)
def test_a_kill_at_any_step_loses_nothing(path, tmp_path, meddle):
    add(path)
    new, seen = block(5, 7, 4, 3), set()
    expected = {5: block(0, 5), 7: dataset(days(0, 5) + days(5, 7, 4, 3), 4, 3, FEW)}
    for step in count():
        copy = shutil.copytree(path, tmp_path / str(step))
        if not commit_until(step, Killed(), copy, new, 7):
            break
        if meddle:
            # xarray accepts only as many days as the coordinate's own file has.
            found = zarr.open_array(copy / "time").shape[0]
            xr.Dataset({"late": ("time", np.ones(found))}).to_zarr(copy, mode="a")
        else:
            assert_padded(xr.open_zarr(copy)["mine"], NUMBERS)
        rows, saved = load_state(copy)
        assert saved == state(rows)
        seen.add(rows)
        xr.testing.assert_identical(open_store(copy)[[*FEW, "node"]].load(), expected[rows])
        check_last_commit(copy)
        settle(copy)
        assert_padded(xr.open_zarr(copy, consolidated=False)["mine"], NUMBERS)
        if rows == 5:
            commit(copy, new, 7)
        xr.testing.assert_identical(xr.open_zarr(copy)[[*FEW, "node"]].load(), expected[7])
        if meddle:
            assert_array_equal(xr.open_zarr(copy).late, np.where(np.arange(7) < found, 1, np.nan))
        assert_padded(xr.open_zarr(copy)["mine"], NUMBERS)
    assert seen == {5, 7}


@pytest.mark.slow
def test_a_kill_while_a_killed_commit_is_undone_loses_nothing(path, tmp_path, monkeypatch):
    add(path)
    settle(path)
    for step in count():
        killed = shutil.copytree(path, tmp_path / f"first {step}")
        commit_until(step, Killed(), killed, block(5, 7), 7)
        if zarr.open_array(killed / "mine").shape[0] == 7:
            break
    assert load_state(killed)[0] == 5
    monkeypatch.setattr(test_store, "commit", settle)
    seen = set()
    for step in count():
        copy = shutil.copytree(killed, tmp_path / f"second {step}")
        if not commit_until(step, Killed(), copy):
            break
        zarr.consolidate_metadata(copy)
        settle(copy)
        seen.add(rows := load_state(copy)[0])
        xr.testing.assert_identical(xr.open_zarr(copy).drop_vars("mine").load(), block(0, rows))
        assert_padded(xr.open_zarr(copy)["mine"], NUMBERS)
    assert seen == {5, 7}


def refused(path, message):
    before = files(path)
    for use in (check_last_commit, lambda path: commit(path, block(7, 8), 6)):
        with pytest.raises(InputError, match=message):
            use(path)
    assert files(path) == before


def test_appended_days_are_neither_shown_nor_overwritten(path):
    block(5, 7).to_zarr(path, append_dim="time")
    refused(path, "append_dim.*sgdlm rewind")
    xr.testing.assert_identical(open_store(path).load(), block(0, 5))


@pytest.mark.parametrize("rows", [3, 6])
def test_a_variable_of_another_length_is_refused(path, rows):
    add(path, np.ones((rows, 3)))
    refused(path, f"mine has {rows} entries along time.*Move the folder")
    xr.testing.assert_identical(open_store(path).load(), block(0, 5))


@pytest.mark.parametrize("dim", ["series", "time"])
def test_overwritten_labels_are_refused_until_they_are_put_back(path, dim):
    mine = xr.open_zarr(path).parent.load().drop_encoding().rename("mine")
    mine.isel({dim: slice(None, None, -1)}).to_zarr(path, mode="a")
    refused(path, f"overwrote the labels of {dim}")
    with pytest.raises(InputError, match=f"labels of {dim}"):
        open_store(path)
    mine.to_zarr(path, mode="a")
    commit(path, block(5, 6), 6)
    xr.testing.assert_identical(xr.open_zarr(path).drop_vars("mine").load(), block(0, 6))


@pytest.mark.parametrize("mode", ["a", "r+"])
def test_overwritten_values_are_refused_until_they_are_put_back(path, mode):
    parent = xr.open_zarr(path).parent.load()
    (2 * parent).to_zarr(path, mode=mode)
    refused(path, "overwrote parent")
    with pytest.raises(InputError, match="overwrote parent"):
        open_store(path)
    parent.to_zarr(path, mode=mode)
    commit(path, block(5, 6), 6)
    assert_holds(path, block(0, 6))


@pytest.mark.parametrize("name", ["parent", "time", "series"])
def test_an_array_in_another_encoding_is_read_but_not_extended(path, name):
    same = xr.open_zarr(path)[[name]].load().drop_encoding()
    shutil.rmtree(path / name)
    same.to_zarr(path, mode="a")
    refused(path, f"rewrote {name} in another encoding.*sgdlm rewind")
    xr.testing.assert_equal(open_store(path).load(), block(0, 5))


@pytest.mark.parametrize(("shape", "message"), [((5, 3), "another shape"), ((5, 3, 2), "overwrote parent")])
def test_a_replaced_array_is_refused(path, shape, message):
    dims = ("time", "series", "slot")[: len(shape)]
    zarr.create_array(path / "parent", data=np.ones(shape), dimension_names=dims, overwrite=True)
    refused(path, "another program")
    with pytest.raises(InputError, match=message):
        open_store(path)
