import io
import re
import shutil
import subprocess
import sys
from pathlib import Path

import exchange_calendars
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sgdlm import Config
from sgdlm.cli import main
from sgdlm.evaluation.study.simulated_market import simulate_market

FOLDER = Path(__file__).parents[2] / "pipelines"


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A folder as the units expect it, with prices up to yesterday."""
    yesterday = pd.Timestamp.today().normalize() - pd.Timedelta(days=1)
    sessions = exchange_calendars.get_calendar("XNYS").sessions
    prices = simulate_market(12, 90).to_pandas()
    prices.set_axis(sessions[sessions <= yesterday][-90:]).to_csv(tmp_path / "prices.csv")
    text = (FOLDER / "nightly.toml").read_text()
    (tmp_path / "nightly.toml").write_text(text.replace("10_000", "500"))
    monkeypatch.chdir(tmp_path)


def test_the_settings_load_with_every_suggestion_taken(tmp_path):
    text = re.sub(r"(?m)^# (\w+ = )", r"\1", (FOLDER / "nightly.toml").read_text())
    (tmp_path / "all.toml").write_text(text)
    assert Config.from_toml(tmp_path / "all.toml").threads == 4
    assert Config.from_toml(FOLDER / "nightly.toml").calendar == "XNYS"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crontab", "sgdlm-nightly.service"])
def test_the_scheduled_commands_succeed(desk, name):
    commands = re.findall(r"(?:&& |bin/)sgdlm ([^>\n]+)", (FOLDER / name).read_text())
    assert {command.split()[0] for command in commands} == {"run", "status"}
    assert [main(command.split()) for command in commands] == [0] * len(commands)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_units(tmp_path):
    for unit in FOLDER.glob("sgdlm-nightly.*"):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/sgdlm/bin/sgdlm", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "sgdlm-nightly" not in done.stderr


@pytest.mark.slow
def test_the_example_prints_the_last_forecasts(desk):
    command = [sys.executable, FOLDER / "nightly.py", "prices.csv", "forecasts.zarr", "nightly.toml"]
    table = pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))
    np.testing.assert_allclose(table["sd"], xr.open_zarr("forecasts.zarr").forecast_sd[-1, 0], rtol=1e-6)
