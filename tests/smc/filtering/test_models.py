from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from sgdlm import InputError, smc
from tests.smc.state_spaces import assert_within_error, kalman, log_normal

SWITCHING = smc.RegimeVolatility(
    [smc.Regime(0.004, 0.3, -4.8, 0.2, -0.8), smc.Regime(-0.004, 0.5, -4, 0.4, 0.5), smc.Regime()],
    100.0,
    probabilities=[0.7, 0.3, 0],
    transition_matrix=[[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0.3, 0, 0.7]],
)
PRICES = 100 + np.array([0.01, 0.0, -0.02, np.nan, -0.04, -0.02, -0.03, 0.0])


class PlainRegimes(smc.Model):
    """The model's equations, simulated blindly."""

    def initial(self, rng, n):
        regime = rng.choice(3, n, p=SWITCHING.probabilities)
        before = {"price": rng.normal(100, 0.01, n), "log_volatility": rng.normal(-4.6, 0.5, n)}
        return self.transition(rng, 0, before | {"regime": np.eye(3, dtype=bool)[regime]})

    def transition(self, rng, t, x):
        odds, level = (x["regime"] @ np.array(SWITCHING.transition_matrix)).cumsum(1), x["log_volatility"]
        regime = (rng.random((len(level), 1)) > odds[:, :2]).sum(1)
        drift, theta, mu, sigma, rho = np.array(SWITCHING.regimes)[regime].T
        one, two = rng.normal(size=(2, len(level)))
        return {
            "price": x["price"] + drift + np.exp(level) * one,
            "log_volatility": (1 - theta) * level
            + theta * mu
            + sigma * (rho * one + np.sqrt(1 - rho**2) * two),
            "regime": np.eye(3, dtype=bool)[regime],
        }

    def log_observation(self, t, x, y):
        return log_normal(y - x["price"], 1e-4)


def test_regimes_match_plain_simulation():
    ours, plain = (
        xr.concat([smc.particle_filter(model, PRICES, seed=s, smooth=smooth) for s in range(24)], "run")
        for model, smooth in ((SWITCHING, "backward"), (PlainRegimes(), "genealogy"))
    )
    for name in set(plain) - {"ess", "resampled"}:
        assert_within_error(ours[name] - plain[name], 0)


@pytest.mark.parametrize("price", [100, 100_000])
def test_price_variance_is_accurate_far_from_zero(price):
    y = price + np.random.default_rng(0).normal(0, 0.01, 60).cumsum()
    y[20:23] = np.nan
    level = smc.LocalLevel(1e-4, 1e-4, price, 2e-4)
    steady = smc.RegimeVolatility(
        [smc.Regime(theta=0, sigma=0)],
        price,
        initial_log_volatility=np.log(0.01),
        initial_log_volatility_sd=0,
    )
    exact = kalman(smc.LocalLevel(1, 1, 0, 2), (y - price) * 100)
    for model, name in ((level, "level"), (steady, "price")):
        results = smc.particle_filter(model, y, particles=100_000)
        np.testing.assert_allclose(
            results[f"{name}_variance"] * 1e4, exact.filtered_state_cov[0, 0], rtol=0.04
        )
        np.testing.assert_allclose(
            (results[f"{name}_mean"] - price) * 100, exact.filtered_state[0], atol=0.03
        )


def test_volatility_smoothers_agree():
    model, y = smc.StochasticVolatility(-1, 0.8, 0.5), [0.1, 2, np.nan, -0.3, 0.05]
    gaps = [
        smc.particle_filter(model, y, seed=seed, smooth="backward").smoothed_volatility_mean
        - smc.particle_filter(model, y, seed=seed, smooth="genealogy").smoothed_volatility_mean
        for seed in range(20)
    ]
    assert_within_error(gaps, 0)


def stormy_prices():
    return 100 + np.random.default_rng(1).normal(0, np.repeat([0.01, 0.1, 0.01], [300, 60, 300])).cumsum()


def test_a_transition_matrix_makes_regimes_recognisable():
    fresh = smc.RegimeVolatility([smc.Regime(theta=0.2), smc.Regime(theta=0.2, mu=-2.3)], 100)
    sticky = replace(fresh, transition_matrix=[[0.99, 0.01], [0.01, 0.99]])
    blind, storm = (smc.particle_filter(m, stormy_prices()).regime_probability[:, 1] for m in (fresh, sticky))
    assert storm[:300].mean() < 0.1 and storm[310:360].mean() > 0.9
    np.testing.assert_allclose(blind[:300].mean(), 0.5, atol=0.02)


def test_high_volatility_has_hysteresis():
    model = smc.RegimeVolatility([smc.Regime(sigma=0.2)], 100, calibration=smc.Calibration())
    results = smc.particle_filter(model, stormy_prices())
    volatility, high = results.volatility_mean.to_series(), results.high_volatility.values
    short, long = (volatility.ewm(span=span, adjust=False).mean().values for span in (10, 200))
    np.testing.assert_array_equal(high[1:], (short / long)[1:] > np.where(high[:-1], 1.2, 1.5))
    assert high[310:340].all() and (high & (short < 1.5 * long)).any() and not high[-1]
    np.testing.assert_array_equal(results.resampled[1:], results.ess[:-1] < np.where(high[:-1], 2800, 2000))


def test_poor_tracking_widens_vol_of_vol_until_new_parameters_come():
    stale = smc.RegimeVolatility([smc.Regime(theta=0.5)], 100)
    model, y = replace(stale, calibration=smc.Calibration()), stormy_prices()[:360]
    running = smc.Filter(model)
    assert running.run(y).sigma_scale[-1] > 1.1
    assert running.log_likelihood > smc.particle_filter(stale, y).log_likelihood
    running.set_model(replace(model, regimes=[smc.Regime(theta=0.9, mu=-2.3)]))
    row = running.update(y[-1])
    assert row["sigma_scale"] == 1 and row["log_volatility_mean"] > -2.7


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: smc.StochasticVolatility(0, 1, 0.1), "phi"),
        (lambda: smc.StochasticVolatility(np.nan, 0.5, 0.1), "mu"),
        (lambda: smc.LocalLevel(0, 1), "observation_variance"),
        (lambda: replace(SWITCHING, regimes=[]), "regimes"),
        (lambda: replace(SWITCHING, transition_matrix=np.ones((3, 3))), "transition_matrix"),
        (lambda: replace(SWITCHING, calibration=smc.Calibration(leave=2)), "leave"),
        (lambda: smc.Filter(SWITCHING).set_model(smc.RegimeVolatility([smc.Regime()], 1)), "3 regimes"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(InputError, match=message):
        build()
