"""An installed copy must be complete: it runs with the checkout out of reach."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import xarray as xr

from sgdlm.pipeline.market import simulate_market

CHECKOUT = Path(__file__).parents[1]


def python(*arguments, **options):
    result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def wheel(folder):
    python("-m", "build", "--wheel", "--outdir", folder, CHECKOUT, cwd=folder)
    return next(folder.glob("*.whl"))


def git_url(_):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("this copy of the source is not a git repository")
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_forecasts(package, tmp_path):
    target = tmp_path / "installed"
    python("-m", "pip", "install", "--no-deps", "--target", target, package(tmp_path))
    prices = simulate_market(series=4, days=130).to_pandas()
    prices.to_csv(tmp_path / "prices.csv")
    day = prices.index[120].date()
    line = (
        f"run prices.csv --store out.zarr --parents 1 --draws 100 --train-until {day} --forecast-from {day}"
    )

    # -S skips the .pth file that points an editable install at the checkout; the dependencies stay in reach.
    search_path = os.pathsep.join([str(target), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    environment = os.environ | {"PYTHONPATH": search_path}
    python("-S", target / "bin" / "sgdlm", *line.split(), cwd=tmp_path, env=environment)
    assert (xr.open_zarr(tmp_path / "out.zarr").forecast_sd[-1] > 0).all()
