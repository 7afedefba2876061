"""A store whose settings were only in the root's attributes gets them back, and only the right ones."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import sgdlm
from sgdlm.cli import main
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.evaluation.study.baselines import update_baseline
from sgdlm.store.metadata import to_json
from sgdlm.store.root import read_root
from tests.cases import factor_returns
from tests.store.test_store import files

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning", "ignore::sgdlm.SgdlmWarning")

SHARED = {"draws": 2000, "portfolios": {"pair": {"SIM01_001": 0.6, "SIM01_002": 0.4}}, "device": "cpu"}
SECTORS = {f"SIM01_00{j}": "first" for j in (1, 2, 3)}
GIVEN = {"version-1.zip": SHARED, "version-1-factors.zip": SHARED | {"sectors": SECTORS}}
RETURNS = factor_returns(200, 5)
RETURNS.iloc[:70, 4] = np.nan
QUICK = {"draws": 200, "recouple": "analytic", "threads": 1}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unpack(archive):
    shutil.unpack_archive(Path(__file__).parents[1] / "formats" / archive)
    shutil.copytree("store.zarr", "intact.zarr")


def without_record(store="store.zarr"):
    """As a release wrote it."""
    root = replace(read_root(Path(store)), checksums={})
    if not json.loads(root.attrs["settings"]).get("calendar"):
        root.arrays.pop("target_time", None)
        shutil.rmtree(Path(store, "target_time"), ignore_errors=True)
    Path(store, "zarr.json").write_bytes(to_json(root.document()))
    Path(store, "state/zarr.json").write_bytes(to_json(root.state_group()))
    shutil.copytree(store, "intact.zarr")


def damage(**options):
    (16 * xr.open_zarr("store.zarr").forecast_sd).rename("mine").to_zarr("store.zarr", mode="a", **options)


def assert_mended(source, **given):
    with pytest.warns(sgdlm.SgdlmWarning, match="restored.*check them.*jump_limit"):
        sgdlm.run(source, "store.zarr", sgdlm.Config(**given))
    sgdlm.run(source, "intact.zarr")
    mended, intact = (xr.open_zarr(store).load() for store in ("store.zarr", "intact.zarr"))
    xr.testing.assert_identical(mended.drop_vars("mine"), intact)
    assert mended["mine"][-1].isnull().all() and mended["mine"].notnull().any()


def assert_refused(source, message="not the ones it was made with", **given):
    before = files(Path("store.zarr"))
    with pytest.raises(sgdlm.InputError, match=message):
        sgdlm.run(source, "store.zarr", sgdlm.Config(**given))
    assert files(Path("store.zarr")) == before


@pytest.mark.slow
@pytest.mark.parametrize("consolidated", [None, False])
@pytest.mark.parametrize("archive", GIVEN)
def test_a_released_store_is_mended(archive, consolidated):
    unpack(archive)
    damage(consolidated=consolidated)
    assert_mended("prices.csv", **GIVEN[archive])


@pytest.fixture(scope="module", params=GIVEN)
def damaged(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    shutil.unpack_archive(Path(__file__).parents[1] / "formats" / request.param, folder)
    xr.Dataset().to_zarr(folder / "store.zarr", mode="a", consolidated=False)
    return folder, GIVEN[request.param]


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong",
    [
        {"draws": 2001},
        {"importance_draws": 9000},
        {"seed": 1},
        {"horizon": 3},
        {"lags": 0},
        {"parents": 3},
        {"factors": 3},
        {"beta": 0.975},
        {"delta_gamma": 0.995},
        {"delta_phi": 0.9994},
        {"tail_dof": 5.1},
        {"common_volatility": False},
        {"recouple": "analytic"},
        {"preset": "paper"},
        {"priors": "paper"},
        {"parent_rule": "regression"},
        {"calendar": "XNYS"},
        {"evolution": [[0.99]]},
        {"evolution": np.eye(9).tolist()},
        {"portfolios": {}},
        {"portfolios": {"pair": {"SIM01_001": 0.61, "SIM01_002": 0.39}}},
        {"sectors": {f"SIM01_00{j}": "first" for j in (1, 2, 4)}},
        {"series_discounts": {"SIM01_004": {"beta": 0.9}}},
        {"train_until": "2020-03-10"},
        {"forecast_from": "2020-03-13"},
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_wrong_settings_are_refused(damaged, wrong):
    folder, right = damaged
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    assert_refused("prices.csv", **right | wrong)


def test_other_commands_name_the_cause_and_the_way_out(capsys):
    unpack("version-1.zip")
    damage()
    for command in ("status", "evaluate", "report --out r.html", "rewind --to 2020-03-13 --out copy"):
        assert main([*command.split(), "store.zarr"]) == 2
        message = " ".join(capsys.readouterr().err.split())
        assert 'to_zarr(mode="a")' in message and "`sgdlm run`" in message
    xr.testing.assert_identical(sgdlm.evaluate(xr.open_zarr("store.zarr")), sgdlm.evaluate("intact.zarr"))


@pytest.mark.slow
def test_a_setting_that_first_acts_after_months_is_checked():
    given = QUICK | {"parents": 1, "reselect_days": 40, "jump_limit": 6.0, "horizon": 5}
    returns = RETURNS.copy()
    returns.iloc[100, 0] = 0.11
    dates = {"train_until": returns.index[39].date(), "forecast_from": returns.index[150].date()}
    sgdlm.run(returns[:190], "store.zarr", sgdlm.Config(**given | dates))
    without_record()
    damage()
    for wrong in ({"reselect_days": 0}, {"jump_limit": 15}):
        assert_refused(returns, **given | wrong)
    assert_mended(returns[189:], **given)


@pytest.mark.slow
def test_forecasts_may_differ_by_rounding_but_not_by_one_draw(monkeypatch):
    returns, forecast = factor_returns(70, 20), CpuEngine.forecast
    given = QUICK | {"draws": 50_000, "parents": 2, "train_until": returns.index[59].date()}

    def rounded_otherwise(*arguments):
        paths = forecast(*arguments)
        return paths * (1 + 2e-5 * np.sin(np.arange(paths.shape[-1]), dtype=np.float32))

    with monkeypatch.context() as patch:
        patch.setattr(CpuEngine, "forecast", rounded_otherwise)
        stored = sgdlm.run(returns[:64], "store.zarr", sgdlm.Config(**given))
    today = sgdlm.run(returns[:64], config=sgdlm.Config(**given))
    assert (stored["pit"][1:] != today["pit"][1:]).any()
    without_record()
    damage()
    assert_refused(returns[:65], **given | {"draws": 50_001})
    assert_mended(returns[:65], **given)


@pytest.mark.slow
def test_tuned_discounts_are_found_again():
    dates = {"train_until": RETURNS.index[39].date(), "tune_until": RETURNS.index[54].date()}
    given = QUICK | dates | {"preset": "paper", "parents": 1}
    made = sgdlm.run(RETURNS[:60], "store.zarr", sgdlm.Config(**given))
    assert json.loads(made.settings)["delta_phi"] != 0.98
    without_record()
    damage()
    assert_refused(RETURNS[58:65], "tuning them again failed", **given)
    assert_mended(RETURNS[:65], **given)


@pytest.mark.slow
def test_the_input_must_be_read_as_it_was():
    given = QUICK | {"values": "returns", "calendar": "XLON"}
    days = pd.bdate_range("2021-05-10", periods=60)
    np.expm1(RETURNS[:60]).set_axis(days).iloc[:, :4].to_csv("returns.csv", index_label="date")
    sgdlm.run("returns.csv", "store.zarr", sgdlm.Config(**given, until=days[56].date()))
    without_record()
    damage()
    for wrong in ({"values": "log-returns"}, {"percent": True}, {"calendar": "XNYS"}):
        assert_refused("returns.csv", **given | wrong)
    assert_mended("returns.csv", **given)


def test_a_store_that_was_also_killed_is_mended_and_rewound():
    unpack("version-1.zip")
    damage()
    zarr.open_array("store.zarr/observed").resize((7, 9))
    assert main(["status", "store.zarr"]) == 2
    with pytest.raises(sgdlm.InputError, match="sgdlm rewind"):
        sgdlm.run("prices.csv", "store.zarr", sgdlm.Config(**SHARED))
    assert main(["rewind", "store.zarr", "--to", "2020-03-19", "--out", "copy.zarr"]) == 0
    copy = sgdlm.run("prices.csv", "copy.zarr").drop_vars("mine")
    xr.testing.assert_allclose(copy.load(), sgdlm.run("prices.csv", "intact.zarr").load(), atol=1e-4)


def test_a_released_store_that_kept_its_attributes_needs_no_mending():
    sgdlm.run(RETURNS[:60], "store.zarr", sgdlm.Config(**QUICK, forecast_from="2030-01-01"))
    without_record()
    ds = xr.open_zarr("store.zarr").load()
    ds.assign(value_at_risk=ds.observed * 2).to_zarr("store.zarr", mode="a")
    assert not list(Path("store.zarr/pit").glob("c.*"))
    extended = sgdlm.run(RETURNS[:65], "store.zarr").load()
    xr.testing.assert_identical(extended, sgdlm.run(RETURNS[:65], "intact.zarr").load())


def test_a_baseline_is_not_taken_for_an_sgdlm():
    update_baseline("ewma", RETURNS[:60], "store.zarr", sgdlm.Config())
    without_record()
    damage()
    assert_refused(RETURNS, "baseline's store cannot be mended")
