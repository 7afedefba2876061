import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from sgdlm.smc.inference.posterior import draw_posterior

QUICK = "--values log-returns --particles 200 --draws 150 --warmup 100 --chains 1"


@pytest.fixture
def truth(tmp_path):
    rng, days = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=500, name="date")
    x = lfilter([0.3], [1, -0.95], rng.normal(size=(500, 2)), axis=0) + np.array([-9, -7])
    returns = pd.DataFrame(rng.normal(0, np.exp(x / 2)), days, ["A", "B"]).assign(NEW=np.nan)
    returns.iloc[:50, 1] = returns.iloc[200, 0] = np.nan
    returns.iloc[-3:, 2] = [0.01, -0.02, 0.01]
    returns.to_csv(tmp_path / "all.csv")
    returns[["B"]].to_csv(tmp_path / "one.csv")
    return x


@pytest.mark.slow
def test_recovers_the_volatility_of_each_series(command, truth):
    done = command(f"volatility all.csv --out all.zarr {QUICK}")
    assert done.status == 0 and "NEW: left out" in done.err
    results = xr.open_zarr("all.zarr").load()
    assert results.series.values.tolist() == ["A", "B"]
    assert results.volatility_mean.isnull().sum("time").values.tolist() == [0, 50]
    errors = (results.log_variance_mean - truth) ** 2 / results.log_variance_variance
    np.testing.assert_allclose(errors.mean("time"), 1, atol=0.5)
    np.testing.assert_allclose(results.sigma.mean(["chain", "draw"]), 0.3, atol=0.15)

    assert command(f"volatility one.csv --out one.zarr --threads 1 {QUICK}").status == 0
    np.testing.assert_allclose(xr.open_zarr("one.zarr").phi, results.phi.sel(series=["B"]), rtol=1e-5)


def test_never_overwrites(command, truth):
    done = command(f"volatility all.csv --out one.csv {QUICK}")
    assert done.status == 2 and "already exists" in done.err


def test_a_doubt_about_a_fit_names_its_series(command, truth, monkeypatch):
    def doubting_the_longer(target, effort):
        posterior = draw_posterior(target, effort)
        return posterior._replace(problems=["several peaks."] * (len(target.likelihood._y) == 500))

    monkeypatch.setattr("sgdlm.smc.inference.volatility.draw_posterior", doubting_the_longer)
    done = command("volatility all.csv --out all.zarr --values log-returns --draws 10 --warmup 5 --chains 1")
    assert "warning: A: several peaks.\n" in done.err


def test_no_advice_names_levels_which_the_command_refuses(command, truth):
    done = command("volatility all.csv --out all.zarr")
    assert done.status == 2 and "--values returns" in done.err and "levels" not in done.err
