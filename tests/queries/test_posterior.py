import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sgdlm
from sgdlm.model import closed_form
from sgdlm.runs.replay import close_of, replay_step
from tests.cases import factor_returns, settings
from tests.values import panels


def stored(folder, returns, **given):
    return folder / "s.zarr", sgdlm.run(returns, folder / "s.zarr", settings(returns, **given)).load()


def assert_mean(draws, expected, size):
    """`size` is the effective number of draws."""
    assert (np.abs(draws.mean(axis=0) - expected) <= 4.5 * draws.std(axis=0) / np.sqrt(size) + 1e-7).all()


@pytest.fixture(scope="module")
def ragged(tmp_path_factory):
    folder, returns = tmp_path_factory.mktemp("posterior"), factor_returns(days=40, series=5)
    returns.iloc[35, 1] = np.nan
    factor_returns(40, 1, seed=1).set_axis(["oil"], axis=1).rename_axis("date").to_csv(folder / "p.csv")
    return stored(folder, returns, preset="default", lags=1, predictors=folder / "p.csv")


@pytest.mark.parametrize("row", [0, 5, -1])
def test_the_draws_centre_on_the_stored_coefficients(ragged, row):
    store, result = ragged
    day = result.isel(time=row)
    draws = sgdlm.posterior(store, draws=4000, as_of=day["time"].values)
    filled = day["parent"].values >= 0
    assert draws["time"] == day["time"]
    assert draws["predictor"].values.tolist() == ["level", "lag_1", "oil"]
    assert_array_equal(draws["parent"].values[filled], result["node"].values[day["parent"].values[filled]])
    # The stored means use a control variate, so the importance sample's own noise counts too.
    size = 1 / (1 / 4000 + 1 / day["ess"].item())
    assert_mean(draws["coefficient"].values[:, filled], day["coefficient"].values[filled], size)
    assert_allclose(draws.attrs["ess"], day["ess"], rtol=1e-4)


def test_the_predictors_of_levels_are_not_among_the_states(tmp_path):
    values = panels.sales(64, 3)
    panels.sales(66, 1, seed=1).set_axis(["price"], axis=1).rename_axis("date").to_csv(tmp_path / "p.csv")
    result = panels.run(values, predictors=tmp_path / "p.csv", parents=2, lags=1)
    day, draws = result.isel(time=-1), sgdlm.posterior(result, draws=4000)
    filled = day["parent"].values >= 0
    assert filled.any()
    assert draws["predictor"].values.tolist() == ["lag_1"]
    assert_mean(draws["coefficient"].values[:, filled], day["coefficient"].values[filled], 4000)


@pytest.mark.slow
def test_a_cycle_of_two_matches_quadrature_and_the_closed_form(tmp_path):
    returns = factor_returns(days=60, series=2) + factor_returns(days=60, series=1, seed=1).values
    store, _ = stored(tmp_path, returns, parents=1, importance_draws=200_000, delta_gamma=0.8)
    replayed = replay_step(*close_of(store, None))[1].naive
    naive, draws = replayed.belief, sgdlm.posterior(store, draws=100_000, seed=3)
    size = 1 / (1 / 100_000 + 1 / draws.attrs["ess"])

    centre, spread = naive.mean[:, 1], np.sqrt(naive.scale[:, 1, 1])
    z = np.stack(np.meshgrid(*[np.linspace(-25, 25, 801)] * 2), axis=-1).reshape(-1, 2)
    gamma = centre + spread * z
    mass = stats.t.pdf(z, naive.dof).prod(axis=1) * np.abs(1 - gamma.prod(axis=1))
    precision = (naive.dof + 1) / (naive.dof + z**2) / naive.variance
    mass, found = mass / mass.sum(), draws["coefficient"].values[..., 0].astype(float)
    assert (np.abs(mass @ gamma - centre) > 10 * spread / np.sqrt(size)).all()  # The weights matter.
    assert_mean(found, mass @ gamma, size)
    assert_mean(found.prod(axis=1), mass @ gamma.prod(axis=1), size)
    assert_mean(draws["precision"].values, mass @ precision, size)

    exact, _ = closed_form.recouple(naive, replayed.determinant.sensitivity)
    states = np.concatenate([draws["predictor_coefficient"], draws["coefficient"]], axis=-1).astype(float)
    scaled = draws["precision"].values[..., None] * (states - exact.mean)
    # The closed form weighs by the determinant with its sign, which some of these draws change.
    assert_mean(np.sign(1 - found.prod(axis=1))[:, None, None] * scaled, 0, size)


def test_without_recoupling_the_draws_are_normal_gamma(tmp_path):
    store, _ = stored(tmp_path, factor_returns(days=33), recouple="none")
    naive, draws = replay_step(*close_of(store, None))[1].naive.belief, sgdlm.posterior(store, draws=5000)
    level = (draws["predictor_coefficient"][..., 0] - naive.mean[:, 0]) / np.sqrt(naive.scale[:, 0, 0])
    precision = draws["precision"] * naive.variance * naive.dof
    for u in (stats.t.cdf(level, naive.dof), stats.chi2.cdf(precision, naive.dof)):
        assert stats.kstest(u.ravel(), "uniform").pvalue > 0.001


def test_series_may_have_no_parents(tmp_path):
    store, _ = stored(tmp_path, factor_returns(days=33), parents=0)
    assert sgdlm.posterior(store, draws=3)["coefficient"].isnull().all()


def test_a_seed_repeats_its_draws(ragged):
    first, again, other = (sgdlm.posterior(ragged[0], draws=9, seed=seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert (first["precision"] != other["precision"]).all()


def test_far_more_draws_than_the_sample_is_worth_get_a_warning(ragged):
    with pytest.warns(sgdlm.SgdlmWarning, match="repeat each other"):
        sgdlm.posterior(ragged[0], draws=11_000)


@pytest.mark.parametrize("given", [{"draws": 0}, {"draws": 10**9}, {"seed": -1}, {"as_of": "1990-01-01"}])
def test_bad_requests_are_refused(ragged, given):
    with pytest.raises(sgdlm.InputError):
        sgdlm.posterior(ragged[0], **given)
