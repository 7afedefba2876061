"""The migration loses nothing, whatever was added to a store and wherever it is killed."""

import json
import shutil
from contextlib import nullcontext
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm import InputError, SgdlmError, SgdlmWarning
from sgdlm.evaluation.health import check_health
from sgdlm.evaluation.study.baselines import update_baseline
from sgdlm.runs.migration import open_any_format
from sgdlm.runs.migration.old_commit import OldCommit
from sgdlm.runs.rewind import rewind_store
from sgdlm.store import publishing
from sgdlm.store.metadata import group, to_json
from sgdlm.store.root import read_any_root, read_root
from sgdlm.store.states import read_state, write_state
from sgdlm.store.writer import StoreWriter
from tests.formats.make_store import MODELS, STORED_DAYS
from tests.formats.test_versions import ARCHIVES, assert_kept, load, unpack
from tests.store.test_store import Killed, commit_until, files

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore:.*(refitted|lost settings):sgdlm.SgdlmWarning"
)

STORE = Path("store.zarr")
SHARED = {"portfolios": {"pair": {"SIM01_001": 0.6, "SIM01_002": 0.4}}, "draws": 2000, "decimal": "."}
FIRST_SETTINGS = {
    "version-1.zip": SHARED,
    "version-1-factors.zip": SHARED | {"sectors": MODELS["factors"]["sectors"]},
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, no_waiting_for_the_disk):
    monkeypatch.chdir(tmp_path)


def add_with_xarray(name="mine"):
    """This replaces the root's attributes."""
    (16 * load().forecast_sd).drop_encoding().rename(name).to_zarr(STORE, mode="a")


def add_with_zarr(name="mine", dims=("time", "series")):
    zarr.open_group(STORE).create_array(name, data=2 * load().observed.values, dimension_names=dims)
    zarr.consolidate_metadata(STORE)


def upgrade(store):
    with StoreWriter(store) as writer:
        open_any_format(store).upgrade(writer)


def assert_refused(message, **given):
    before = files(STORE)
    with pytest.raises(InputError, match=message):
        sgdlm.run("prices.csv", STORE, given)
    assert files(STORE) == before


def test_the_market_parent_gives_way_to_the_model_of_a_new_store():
    stored = unpack("version-1.zip")
    with pytest.warns(SgdlmWarning, match="refitted with factors=2, .*=0.998, beta=0.973.*as_of"):
        extended = sgdlm.run("prices.csv", STORE).load()
    assert_kept(load(), stored)
    assert extended.refitted_after == str(stored.time.values[-1])[:10]
    new = sgdlm.run("prices.csv", None, json.loads(extended.settings))
    ours, theirs = (each.isel(time=slice(STORED_DAYS, None), slot=[0, 1]) for each in (extended, new))
    assert_allclose(ours.log_score, theirs.log_score, atol=0.02)
    assert (ours.node.values[ours.parent] == theirs.node.values[theirs.parent]).all()
    assert (extended.node.values[extended.parent[:STORED_DAYS, :, 0]] == "(market)").all()
    with pytest.warns(SgdlmWarning, match="earlier model"):
        sgdlm.risk(STORE, {"SIM01_001": 1.0}, as_of=extended.refitted_after)
    rewind_store(STORE, stored.time.values[2], "copy.zarr")
    assert sgdlm.run("prices.csv", "copy.zarr").refitted_after == str(stored.time.values[2])[:10]


def test_a_refit_keeps_a_discount_that_is_given_but_refuses_the_market_parent():
    unpack("version-1.zip")
    assert_refused("market no longer exists. Drop it", market=True)
    assert_refused("Drop factors = 0", factors=0)
    assert_refused("would change the stored model", beta=0.9)
    settings = json.loads(sgdlm.run("prices.csv", STORE, {"beta": 0.97, "factors": 3}).settings)
    assert (settings["delta_gamma"], settings["beta"], settings["factors"]) == (0.998, 0.97, 3)


def test_a_reader_outlives_an_upgrade():
    unpack("version-1.zip")
    reader = open_any_format(STORE)
    _, expected = open_any_format(STORE).state_by(STORED_DAYS)
    sgdlm.run("prices.csv", STORE)
    np.testing.assert_equal(reader.state_by(STORED_DAYS), (STORED_DAYS, expected))


def test_a_run_without_new_days_upgrades_and_adds_blank_variables():
    stored = unpack("version-1-factors.zip")
    in_memory = open_any_format(STORE).dataset.load()
    sgdlm.run("prices.csv", STORE, {"until": stored.time.values[-1]})
    xr.testing.assert_identical(load(), in_memory)
    assert in_memory.cumulative_quantile.isnull().all() and in_memory.target_time.isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("archive", "add", "given"),
    [
        ("version-2.zip", add_with_xarray, {}),
        ("version-1-factors.zip", add_with_zarr, {}),
        *((archive, add_with_xarray, given) for archive, given in FIRST_SETTINGS.items()),
    ],
)
def test_what_was_added_stays_and_changes_no_forecast(archive, add, given):
    unpack(archive)
    intact = sgdlm.run("prices.csv", shutil.copytree(STORE, "intact.zarr")).load()
    add()
    load().observed.drop_encoding().to_zarr(STORE, group="desk", mode="a")
    zarr.open_group(STORE).attrs["owner"] = "desk"
    before, theirs = load(), files(STORE / "desk")
    sgdlm.run("prices.csv", STORE, given)
    assert_kept(load(), before)
    assert files(STORE / "desk") == theirs
    xr.testing.assert_identical(load().drop_vars("mine"), intact.assign_attrs(owner="desk"))


def test_lost_settings_are_checked_as_far_as_they_left_traces():
    unpack("version-1-factors.zip")
    add_with_xarray()
    with pytest.raises(InputError, match=r"lost its settings.*sgdlm run"):
        sgdlm.evaluate(STORE)
    given = FIRST_SETTINGS["version-1-factors.zip"]
    wrong = {
        "horizon": 3,
        "lags": 0,
        "factors": 0,
        "sectors": None,
        "parents": 3,
        "portfolios": {},
        "recouple": "none",
        "common_volatility": False,
        "calendar": "XNYS",
        "train_until": "2020-03-10",
        "forecast_from": "2020-03-16",
        "aggregates": {"A": {"SIM01_001": 1}},
    }
    for name, value in wrong.items():
        assert_refused(f"do not fit its .*{name}", **given | {name: value})
    assert_refused("do not fit", **given, preset="paper")
    assert_refused("discounts were tuned", **given, tune_until="2020-03-12")
    with pytest.warns(SgdlmWarning, match="could not confirm.*beta=0.98.*seed=0"):
        sgdlm.run("prices.csv", STORE, given)


@pytest.mark.parametrize("name", ["target_time", "cumulative_quantile"])
def test_a_variable_whose_name_is_needed_stops_the_upgrade_until_it_is_moved(name):
    stored = unpack("version-1-factors.zip")
    add_with_zarr(name)
    assert_refused(f"needs the name.*{name}.*Move")
    with pytest.raises(InputError, match="needs the name"):
        rewind_store(STORE, stored.time.values[2], "copy.zarr")
    assert not check_health(STORE, max_age=10**6).healthy
    assert np.isfinite(sgdlm.evaluate(STORE).log_score)
    (STORE / name).rename(STORE / "mine")
    assert_kept(sgdlm.run("prices.csv", STORE), xr.Dataset({"mine": 2 * stored.observed}))


def test_so_does_an_attribute():
    unpack("version-1-factors.zip")
    zarr.open_group(STORE).attrs["spacing"] = "wide"
    assert_refused("attribute spacing")


def test_reordered_labels_and_lost_chunks_are_noticed_without_checksums():
    stored = unpack("version-1-factors.zip")
    (STORE / "pit/c.0.0").rename("chunk")
    assert_refused("missing or damaged")
    Path("chunk").rename(STORE / "pit/c.0.0")
    mine = stored.observed[:, ::-1].drop_encoding().to_dataset(name="mine").assign_attrs(stored.attrs)
    mine.to_zarr(STORE, mode="a")
    assert_refused("overwrote the labels of series")


def test_a_baseline_of_format_1_carries_on_and_gains_trading_days():
    last = unpack("version-2.zip").time.values[-1]
    update_baseline("ewma", "prices.csv", "whole.zarr", sgdlm.Config(train_until="2020-03-11"))
    update_baseline("ewma", "prices.csv", "old.zarr", sgdlm.Config(train_until="2020-03-11", until=last))
    old = Path("old.zarr")
    root = read_root(old)
    state = {
        k: v
        for k, v in read_state(old, root.state).items()
        if k.split(".")[1:2] not in (["trading"], ["spacing"])
    }
    attrs = {name: value for name, value in root.attrs.items() if name != "spacing"} | {"format_version": 1}
    document = replace(root, attrs=attrs).document()
    saved = document["consolidated_metadata"]["metadata"]["state"] = group(
        {"latest": write_state(old, state), "checkpoints": {}}
    )
    (old / "zarr.json").write_bytes(to_json(document))
    (old / "state/zarr.json").write_bytes(to_json(saved))
    update_baseline("ewma", "prices.csv", old, sgdlm.Config())
    xr.testing.assert_identical(load(old), load("whole.zarr"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "archive",
    [
        pytest.param(each, marks=() if each == "version-1.zip" else pytest.mark.exhaustive)
        for each in ARCHIVES
        if not each.startswith("version-3")
    ],
)
def test_a_kill_at_any_step_leaves_the_old_store_or_the_new(archive):
    unpack(archive)
    add_with_zarr()
    # Laid out as by a release, so that the root is believed over the other files.
    (STORE / "zarr.json").write_bytes(to_json(json.loads((STORE / "zarr.json").read_bytes())))
    stored, seen = load(), set()
    upgrade(undisturbed := shutil.copytree(STORE, Path("undisturbed")))
    expected = load(undisturbed)
    for step in count():
        copy = shutil.copytree(STORE, Path(str(step)))
        if not commit_until(step, Killed(), copy, action=upgrade):
            break
        now = load(copy)
        seen.add(now.format_version)
        xr.testing.assert_identical(now, stored if now.format_version == stored.format_version else expected)
        xr.testing.assert_identical(open_any_format(copy).dataset.load(), expected)
        upgrade(copy)
        assert files(copy) == files(undisturbed)
    assert seen == {stored.format_version, expected.format_version}


def test_xarray_may_write_after_a_kill_before_the_last_rename(monkeypatch):
    def all_but_the_root(directory, document, real=publishing._write):
        if directory == STORE.resolve():
            raise Killed
        real(directory, document)

    stored = unpack("version-1-factors.zip")
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(publishing, "_write", all_but_the_root)
        sgdlm.run("prices.csv", STORE)
    add_with_xarray()
    assert_kept(sgdlm.run("prices.csv", STORE), stored.assign(mine=16 * stored.forecast_sd))


def upgrade_before(monkeypatch, owner, name, given=None):
    """Let a night's run overtake a reader, just as that first calls `name`."""
    real = getattr(owner, name)

    def overtaken(*arguments):
        monkeypatch.setattr(owner, name, real)
        sgdlm.run("prices.csv", STORE, given)
        return real(*arguments)

    monkeypatch.setattr(owner, name, overtaken)


def test_a_store_that_is_upgraded_while_it_is_opened_is_opened_again(monkeypatch):
    unpack("version-1.zip")
    upgrade_before(monkeypatch, OldCommit, "__init__")
    assert open_any_format(STORE).root.current


def test_status_does_not_take_an_upgrade_for_damage(monkeypatch):
    unpack("version-1-factors.zip")
    upgrade_before(monkeypatch, OldCommit, "check")
    assert check_health(STORE, max_age=10**6).healthy


def test_a_rewind_does_not_take_the_variables_of_an_upgrade_for_a_users(monkeypatch):
    day = unpack("version-1-factors.zip").time.values[2]
    rewind_store(STORE, day, "undisturbed.zarr")
    upgrade_before(monkeypatch, OldCommit, "check_names")
    rewind_store(STORE, day, "copy.zarr")
    assert files(Path("copy.zarr")) == files(Path("undisturbed.zarr"))


def test_a_reader_is_told_to_try_again_if_the_upgrade_chose_another_model(monkeypatch):
    unpack("version-1.zip")
    upgrade_before(monkeypatch, OldCommit, "state_by", {"factors": 3})
    with pytest.raises(SgdlmError, match="Try again"):
        sgdlm.simulate(STORE)


def test_a_rewind_says_that_it_refitted_the_model():
    day = unpack("version-1.zip").time.values[2]
    with pytest.warns(SgdlmWarning, match="carries on with the refitted model"):
        rewind_store(STORE, day, "copy.zarr")


def test_a_dataset_finds_its_store_though_xarray_wiped_the_attributes():
    unpack("version-2.zip")
    add_with_xarray()
    xr.testing.assert_identical(sgdlm.simulate(load()), sgdlm.simulate(STORE))
    with pytest.raises(InputError, match="no filter's state"):
        sgdlm.simulate(load().drop_vars("log_score"))


def test_a_damaged_chunk_is_named_before_the_run_reads_it():
    unpack("version-2.zip")
    (STORE / "observed/c.0.0").write_bytes(b"")
    assert_refused("observed: a chunk is missing or damaged")


def test_status_names_a_lost_checkpoint_since_it_stops_the_upgrade():
    unpack("version-2.zip")
    (STORE / f"state/{read_any_root(STORE).checkpoints[0]}.npz").unlink()
    assert not check_health(STORE, max_age=10**6).healthy
    assert_refused("saved state is missing")


@pytest.mark.parametrize("archive", ARCHIVES)
@pytest.mark.every(2)
def test_a_lost_chunk_is_noticed_in_every_format(archive):
    stored = unpack(archive)
    commit = open_any_format(STORE)
    for name in stored.data_vars:
        (file,) = (STORE / name).glob("c.*")
        file.rename("chunk")
        blank = stored[name].isnull().all()
        with nullcontext() if blank else pytest.raises(InputError, match=f"{name}: a chunk is missing"):
            commit.dataset[name].load()
        Path("chunk").rename(file)
