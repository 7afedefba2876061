"""Every command notices damage in what it reads, and the way out that it names leads to a whole store."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import xarray as xr

import sgdlm
from sgdlm.cli import main
from sgdlm.evaluation.health import check_health
from sgdlm.evaluation.study.baselines import update_baseline
from sgdlm.store.root import read_root
from tests.cases import factor_returns, settings
from tests.store.test_damage import SPOILERS

pytestmark = [
    pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning"),
    pytest.mark.usefixtures("no_waiting_for_the_disk"),
]

RETURNS = factor_returns(170, 3)
DAYS = [str(day.date()) for day in RETURNS.index[30:]]
CONFIG = settings(RETURNS, recouple="analytic")
HOWS = ["missing", pytest.param("truncated", marks=pytest.mark.exhaustive)]
SECOND_CHUNK = f"observed: a chunk is missing or damaged for {DAYS[64]} to {DAYS[127]}"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    store = tmp_path_factory.mktemp("damage") / "whole"
    sgdlm.run(RETURNS, store, CONFIG)
    return store


@pytest.fixture
def store(whole, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(whole, tmp_path / "my store")


def state_finding(store):
    return next(each for each in check_health(store).findings if each.subject == "state")


@pytest.mark.parametrize("how", HOWS)
def test_every_command_exits_with_2_and_names_the_days(whole, store, capsys, how):
    RETURNS.rename_axis("date").to_csv("returns.csv")
    Path("weights.csv").write_text("series,weight\nS0,1\n")
    SPOILERS[how](store / "observed/c.1.0")
    for command in (
        ["run", "returns.csv", "--values", "log-returns", "--store", store],
        ["evaluate", store],
        ["evaluate", whole, "--against", store],
        ["report", store, "--out", "report.html"],
        ["risk", store, "--weights", "weights.csv", "--as-of", DAYS[100]],
        ["rewind", store, "--to", DAYS[-1], "--out", "copy"],
    ):
        assert main(list(map(str, command))) == 2
        assert SECOND_CHUNK in " ".join(capsys.readouterr().err.split()), command
    assert main(["status", str(store), "--max-age", "100000"]) == 3
    assert SECOND_CHUNK in capsys.readouterr().out
    assert not Path("copy").exists() and not Path("report.html").exists()


@pytest.mark.parametrize("how", HOWS)
@pytest.mark.parametrize("opener", ["path", "run", "xarray"])
def test_so_does_every_function_however_the_store_was_opened(whole, store, opener, how):
    forecasts = {
        "path": lambda: store,
        "run": lambda: sgdlm.run(RETURNS[-1:], store),
        "xarray": lambda: xr.open_zarr(store, chunks=None),
    }[opener]()
    SPOILERS[how](store / "observed/c.1.0")
    for use in (
        sgdlm.evaluate,
        lambda each: sgdlm.simulate(each, as_of=DAYS[100]),
        lambda each: sgdlm.posterior(each, as_of=DAYS[100]),
        lambda each: sgdlm.plots.fan_chart(each, "S0"),
    ):
        with pytest.raises(sgdlm.InputError, match=SECOND_CHUNK):
            use(forecasts)
    if opener != "path":
        early = [each.isel(time=slice(60)) for each in (forecasts, xr.open_zarr(whole, chunks=None))]
        xr.testing.assert_identical(*map(sgdlm.evaluate, early))


@pytest.mark.parametrize(
    "lost",
    [
        ["pit/c.2.0", "forecast_quantile/c.1.0.0.0", "observed/c.2.0"],
        pytest.param(["state/{checkpoint}.npz"], marks=pytest.mark.exhaustive),
        pytest.param(["state/{latest}.npz"], marks=pytest.mark.exhaustive),
    ],
)
def test_the_rewind_that_status_advises_gives_a_whole_store(whole, store, lost):
    root = read_root(store)
    for name in lost:
        (store / name.format(checkpoint=root.checkpoints[128], latest=root.state)).unlink()
    finding = state_finding(store)
    assert finding.attention
    assert main(shlex.split(re.search("`sgdlm (.*)`", finding.text)[1])) == 0
    xr.testing.assert_identical(sgdlm.run(RETURNS, "NEW").load(), xr.open_zarr(whole).load())
    assert not state_finding("NEW").attention


@pytest.mark.exhaustive
def test_a_restored_chunk_makes_the_store_whole_and_a_night_does_not_hide_its_loss(tmp_path, whole):
    sgdlm.run(RETURNS[:-1], store := tmp_path / "s", CONFIG)
    (store / "pit/c.0.0").rename(tmp_path / "backup")
    sgdlm.run(RETURNS, store)
    assert re.search(f"pit: .* {DAYS[0]} to {DAYS[63]}.*backup.*make it again", state_finding(store).text)
    (tmp_path / "backup").rename(store / "pit/c.0.0")
    xr.testing.assert_identical(sgdlm.evaluate(store), sgdlm.evaluate(whole))


@pytest.mark.slow
def test_a_report_does_not_leave_out_its_stress_test_for_a_lost_state(store, capsys):
    (store / f"state/{read_root(store).state}.npz").unlink()
    assert main(["report", str(store), "--out", "report.html"]) == 2
    assert "saved state is missing" in capsys.readouterr().err


def test_a_baseline_is_not_told_to_rewind_since_it_cannot(tmp_path):
    update_baseline("ewma", RETURNS, tmp_path / "s", CONFIG)
    (tmp_path / "s/observed/c.1.0").unlink()
    with pytest.raises(sgdlm.InputError, match=f"{SECOND_CHUNK}.*move the store away"):
        update_baseline("ewma", RETURNS, tmp_path / "s", CONFIG)
