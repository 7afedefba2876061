"""A chunk is read as it was committed, or refused by its variable and days."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from sgdlm.inputs.status import Status
from sgdlm.store import chunks, publishing, survey
from sgdlm.store.damage import DamageError
from sgdlm.store.metadata import for_zarr, other_keys
from sgdlm.store.reader import LastCommit, open_store
from sgdlm.store.root import read_root
from tests.store.test_store import block, commit, dataset, days

pytestmark = [
    pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning"),
    pytest.mark.usefixtures("no_waiting_for_the_disk"),
]

NAMES = ("observed", "status", "parent", "coefficient", "forecast_sd", "forecast_mean", "ess", "target_time")


def rows(start, stop, series, slots):
    """Return days without diagnostics, and with forecasts only from the second chunk on."""
    blank = {"ess": np.nan, "status": np.full(series, Status.JUMP.value)}
    early = dict.fromkeys(("forecast_sd", "forecast_mean"), np.nan)
    made = days(start, stop, series, slots)
    return [row | blank | (early if day < 64 else {}) for day, row in enumerate(made, start)]


# In the third chunk of rows, series and slots outgrow their first chunks.
ROWS = rows(0, 130, 3, 2) + rows(130, 140, 520, 17)
WHOLE = dataset(ROWS, 520, 17, NAMES)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    commit(folder / "s", dataset(ROWS[:100], names=NAMES), 100, [0, 64])
    shutil.copytree(folder / "s", folder / "backup")
    commit(folder / "s", dataset(ROWS[100:130], names=NAMES), 130)
    commit(folder / "s", WHOLE.isel(time=slice(130, None)), 140)
    return folder


@pytest.fixture
def path(made, tmp_path):
    return shutil.copytree(made / "s", tmp_path / "s")


def forget_checksums(path):
    """Make it a store from before commits recorded them."""
    root = read_root(path)
    publishing.publish(path, replace(root, arrays={name: for_zarr(a) for name, a in root.arrays.items()}))


def check_files(path):
    LastCommit(path, read_root(path)).check_files()


def flip(file, at=-20):
    content = bytearray(file.read_bytes())
    content[at] ^= 16
    file.write_bytes(content)


def block_with_a_folder(file):
    file.unlink()
    file.mkdir()


SPOILERS = {
    "missing": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:40]),
    "flipped": flip,
    "unreadable": block_with_a_folder,
}


def assert_second_chunk_refused(path, name):
    message = f"{name}: a chunk is missing or damaged for 2020-03-05 to 2020-05-07.*--to 2020-03-04 "
    stored = open_store(path)
    assert_array_equal(stored[name][:64], WHOLE[name][:64])
    assert_array_equal(stored[name][128:], WHOLE[name][128:])
    array = read_root(path).arrays[name]
    for read in (stored[name].load, lambda: chunks.read_rows(path / name, array), lambda: check_files(path)):
        with pytest.raises(DamageError, match=message):
            read()


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("how", SPOILERS)
@pytest.mark.every(3)
def test_an_old_chunk_is_refused_and_the_others_are_read(path, how, recorded):
    if not recorded:
        forget_checksums(path)
    SPOILERS[how](path / "observed/c.1.0")
    assert_second_chunk_refused(path, "observed")


@pytest.mark.parametrize("source", ["backup/observed/c.1.0", "s/observed/c.0.0"])
def test_so_is_an_older_copy_or_another_chunk(made, path, source):
    shutil.copy(made / source, path / "observed/c.1.0")
    assert_second_chunk_refused(path, "observed")


@pytest.mark.parametrize("name", ["status", "parent", "forecast_sd"])
def test_without_checksums_other_variables_show_a_loss_also_after_a_commit(path, name):
    forget_checksums(path)
    commit(path, dataset(rows(140, 141, 520, 17), 520, 17, NAMES), 141)
    next(path.glob(f"{name}/c.1.*")).unlink()
    with pytest.raises(DamageError, match=f"{name}: .* 2020-03-05 to 2020-05-07"):
        open_store(path)[name].load()


@pytest.mark.parametrize("recorded", [True, False])
def test_chunks_that_held_only_fill_need_no_file(path, recorded):
    if not recorded:
        forget_checksums(path)
    xr.open_zarr(path, chunks=None)[["ess", "forecast_sd"]].load().to_zarr(path, mode="r+")
    for absent in ("observed/c.1.1", "status/c.0.1", "parent/c.0.0.1", "ess/c.0", "forecast_sd/c.0.0.0"):
        assert not (path / absent).exists()
    xr.testing.assert_identical(open_store(path).load(), WHOLE)
    check_files(path)


def test_the_first_rows_of_a_variable_that_an_upgrade_added_need_no_file(tmp_path):
    commit(path := tmp_path / "s", block(0, 200, names=("cumulative_quantile", "forecast_sd")), 200)
    forget_checksums(path)
    (path / "cumulative_quantile/c.0.0.0.0").unlink()
    assert open_store(path).cumulative_quantile[:64].isnull().all()
    (path / "cumulative_quantile/c.2.0.0.0").unlink()
    with pytest.raises(DamageError, match=r"c\.2\.0\.0\.0 is missing"):
        open_store(path).load()


def test_no_flipped_bit_changes_a_value(tmp_path):
    commit(path := tmp_path / "s", written := block(0, 3), 3)
    arrays = read_root(path).arrays
    for name in written.data_vars:
        (file,) = (path / name).glob("c.*")
        whole, refused = file.read_bytes(), 0
        for bit in range(8 * 16):  # Zstandard's own checksum does not cover its header.
            file.write_bytes((int.from_bytes(whole, "little") ^ 1 << bit).to_bytes(len(whole), "little"))
            try:
                assert_array_equal(chunks.read_rows(path / name, arrays[name]), written[name])
            except DamageError:
                refused += 1
        assert refused > 100


def test_a_lost_folder_is_refused_for_all_its_days(path):
    shutil.rmtree(path / "coefficient")
    with pytest.raises(DamageError, match=r"coefficient: .* 2020-01-01 to 2020-05-19.*make it again"):
        open_store(path).coefficient[-1].load()


@pytest.mark.parametrize("name", ["time", "series"])
@pytest.mark.parametrize("how", [*SPOILERS, "older"])
def test_a_store_with_damaged_labels_does_not_open(made, path, name, how):
    SPOILERS.get(how, lambda file: shutil.copy(made / "backup" / name / "c.0", file))(path / name / "c.0")
    with pytest.raises(DamageError, match=f"{name}: a chunk is missing or damaged for every day"):
        open_store(path)


def test_damaged_times_of_a_variable_do_not_keep_the_store_from_opening(path):
    flip(path / "target_time/c.0.0")
    stored = open_store(path)
    with pytest.raises(DamageError, match="target_time"):
        stored.target_time.load()


def test_an_older_copy_of_the_last_chunk_is_not_taken_for_a_users_values(tmp_path):
    commit(path := tmp_path / "s", block(0, 70), 70)
    older = (path / "parent/c.1.0.0").read_bytes()
    commit(path, block(70, 72), 72)
    (path / "parent/c.1.0.0").unlink()
    (path / "parent/c.1.0.0").write_bytes(older)
    rewinding = LastCommit(path, read_root(path), allow_overwritten=True)
    for use in (rewinding.dataset.load, lambda: commit(path, block(72, 73), 73)):
        with pytest.raises(DamageError, match="is an older copy"):
            use()


def test_a_loss_in_an_array_of_another_encoding_is_refused(path):
    same = xr.open_zarr(path, chunks=None)[["observed"]].load().drop_encoding()
    shutil.rmtree(path / "observed")
    same.to_zarr(path, mode="a", encoding={"observed": {"chunks": (10, 520)}})
    check_files(path)
    (path / "observed/c/7/0").unlink()
    with pytest.raises(DamageError, match="observed for 2020-03-05 to 2020-05-07"):
        open_store(path)


def test_a_reader_is_not_misled_by_later_commits(made, tmp_path):
    path = shutil.copytree(made / "backup", tmp_path / "s")
    earlier = LastCommit(path, read_root(path))
    commit(path, WHOLE.isel(time=slice(100, None)), 140)
    xr.testing.assert_identical(earlier.dataset.load(), dataset(ROWS[:100], names=NAMES))
    earlier.check_files()


def test_an_array_can_be_cut_and_go_on_under_its_other_keys(path):
    array, directory = read_root(path).arrays["observed"], path / "observed"
    for file in list(directory.glob("c.[01].*")):
        (directory / file.name.removeprefix("c.")).hardlink_to(file)
    cut = array | {"shape": [70, 520], "chunk_key_encoding": other_keys(array)}
    revised = chunks.append(directory, cut, np.ones((5, 520)))
    assert_array_equal(
        chunks.read_rows(directory, revised), [*WHOLE.observed.values[:70], *np.ones((5, 520))]
    )
    assert_array_equal(chunks.read_rows(directory, array), WHOLE.observed)
    shutil.copy(directory / "c.1.0", directory / "1.0")
    with pytest.raises(DamageError, match=r"\(1\.0 was overwritten"):
        chunks.read_rows(directory, revised)


def test_beyond_what_it_can_afford_to_read_a_survey_still_finds_every_loss(path, monkeypatch):
    monkeypatch.setattr(survey, "MOST_BYTES_READ", 0)
    (path / "observed/c.2.1").unlink()
    (path / "parent/c.2.0.0").write_bytes(b"")
    (path / f"state/{read_root(path).checkpoints[64]}.npz").unlink()
    flip(path / "status/c.0.0")
    with pytest.raises(DamageError, match=r"state is missing.* for 2020-03-04.*--to 2020-03-03 ") as error:
        check_files(path)
    assert "observed for 2020-05-08 to 2020-05-19, parent for 2020-05-08 to 2020-05-19. " in str(error.value)
