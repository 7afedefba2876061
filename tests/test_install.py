"""An installed copy must be complete: it runs with the checkout out of reach."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import xarray as xr

from sgdlm.evaluation.study.simulated_market import simulate_market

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
@pytest.mark.parametrize("package", [wheel, pytest.param(git_url, marks=pytest.mark.exhaustive)])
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


READ_ONLY_NIGHT = """
import os, sys
import sgdlm
from sgdlm.cli import main

assert sgdlm.__file__.startswith(os.environ["HOME"]), sgdlm.__file__
assert not any(os.access(folder, os.W_OK) for folder, _, _ in os.walk(os.environ["HOME"]))
sys.exit(
    main("run prices.csv --store out.zarr --parents 2 --draws 200 --importance-draws 200".split())
    or main("report out.zarr --out report.html".split())
)
"""


def unprivileged():
    """A prefix for a command. Root ignores file modes until it gives up its capabilities."""
    if os.geteuid():
        return []
    if not shutil.which("setpriv"):
        pytest.skip("as root, this needs setpriv")
    return ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]


@pytest.mark.exhaustive
def test_a_read_only_copy_forecasts_with_no_cache_to_write_to(tmp_path):
    home = tmp_path / "home"
    shutil.copytree(CHECKOUT / "sgdlm", home / "sgdlm", ignore=shutil.ignore_patterns("__pycache__"))
    for path in (home, *home.rglob("*")):
        path.chmod(0o555)
    simulate_market(series=9, days=60).to_pandas().to_csv(tmp_path / "prices.csv")
    environment = {"HOME": str(home), "PYTHONPATH": str(home), "PATH": os.environ["PATH"]}
    command = [*unprivileged(), sys.executable, "-c", READ_ONLY_NIGHT]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (xr.open_zarr(tmp_path / "out.zarr").forecast_sd[-1] > 0).all()
    assert (tmp_path / "report.html").exists()
