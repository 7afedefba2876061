import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm
from tests.cases import factor_returns, settings


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder, returns = tmp_path_factory.mktemp("simulation"), factor_returns(days=170)
    factor_returns(170, 1, seed=1).rename_axis("date").to_csv(folder / "predictors.csv")
    config = settings(returns, lags=1, horizon=3, seed=7, predictors=folder / "predictors.csv")
    return folder / "store.zarr", sgdlm.run(returns, folder / "store.zarr", config).load()


@pytest.mark.parametrize("row", [None, 0, 20, 127, 128])
def test_the_draws_are_those_behind_the_stored_quantiles(stored, row):
    store, result = stored
    day = result.isel(time=-1 if row is None else row)
    draws = sgdlm.simulate(store, as_of=None if row is None else str(day["time"].values)[:10])
    assert draws["time"] == day["time"]
    quantiles = np.quantile(draws.values, day["probability"].values, axis=0, method="weibull")
    assert_allclose(np.moveaxis(quantiles, 0, -1), day["forecast_quantile"], atol=1e-7)


def test_more_draws_and_steps_extend_the_same_paths(stored):
    draws = sgdlm.simulate(stored[0])
    assert_array_equal(sgdlm.simulate(stored[0], horizon=6, draws=333)[:200, :3], draws)
    assert (sgdlm.simulate(stored[0], seed=0) != draws).all()


def test_a_weekend_means_the_close_before(stored):
    assert sgdlm.simulate(stored[0], as_of="2021-03-07").identical(
        sgdlm.simulate(stored[0], as_of="2021-03-05")
    )


@pytest.mark.parametrize("given", [{"as_of": "2020-01-01"}, {"as_of": "soon"}, {"horizon": 0}, {"draws": 0}])
def test_bad_requests_are_refused(stored, given):
    with pytest.raises(sgdlm.InputError):
        sgdlm.simulate(stored[0], **given)
