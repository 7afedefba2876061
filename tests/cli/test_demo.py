from pathlib import Path

import pytest
import xarray as xr


@pytest.mark.slow
def test_the_demo_runs_twice_and_says_that_it_is_simulated(command):
    first, second = command("demo"), command("demo")
    assert (first.status, second.status) == (0, 0)
    assert "simulated" in first.out
    assert "Log score" in first.out
    assert first.out == second.out
    assert xr.open_zarr("sgdlm-demo/forecasts.zarr").sizes["series"] == 400
    assert "All 400 series" in Path("sgdlm-demo/report.html").read_text()
    assert "staleness" not in Path("sgdlm-demo/report.html").read_text()


def test_the_demo_keeps_someone_elses_prices(command):
    Path("prices.csv").write_text("date,GE\n")
    assert command("demo --out .").status == 2
    assert Path("prices.csv").read_text() == "date,GE\n"


def test_a_folder_that_cannot_be_made_gets_one_line_and_status_1(command):
    Path("file").touch()
    result = command("demo --out file/demo")
    assert (result.status, result.err.count("\n")) == (1, 1)
