import numpy as np
import pytest
from scipy.signal import lfilter

from sgdlm.engines.cpu.samples import sample_of
from sgdlm.engines.samples.request import HeldPortfolios
from sgdlm.forecasts import horizons
from sgdlm.forecasts.risk import risk_figures

DAYS = np.arange(126)[:, None, None]


def longest_horizon(paths):
    return horizons.longest_horizon(sample_of(paths))


def longest_holding(paths, weights):
    figures = risk_figures(sample_of(paths, HeldPortfolios(weights[None], tuple(range(1, len(paths) + 1)))))
    return horizons.longest_holding(figures["sd"].values[0], figures["return_quantile"].values[0])


def noise(draws, series=8, seed=0):
    """Student-t with five degrees of freedom, and a common part."""
    rng = np.random.default_rng(seed)
    return 0.01 * (rng.standard_t(5, (126, series, draws)) + rng.standard_t(5, (126, 1, draws))) / 1.8


def pegged(paths):
    paths[:, 0], paths[:, 1], paths[:, 2] = 0, 1e-4 + 1e-10 * paths[:, 2], 1e-7 * paths[:, 2]
    return paths


HEALTHY = {
    "t5": lambda paths: paths,
    "reverting from a calm": lambda paths: paths * (3 - 2 * 0.97**DAYS),
    "lag": lambda paths: lfilter([0.1], [1, -0.95], paths, axis=0),
    "negative lag": lambda paths: lfilter([1], [1, 0.9], paths, axis=0),
    "unit root": lambda paths: 0.01 * paths.cumsum(axis=0),
    "season": lambda paths: paths + 0.2 * np.sin(DAYS * np.pi / 6),
    "drift": lambda paths: 0.01 * paths + 0.007,
    "pegged": pegged,
}


@pytest.mark.parametrize("draws", [100, 2000])
@pytest.mark.parametrize("kind", HEALTHY)
def test_healthy_paths_hold(kind, draws):
    paths = HEALTHY[kind](noise(draws)).astype(np.float32)
    assert longest_horizon(paths) == 126
    for weights in (
        np.full(8, 1 / 8),
        np.eye(8)[0],
        np.eye(8)[1],
        -np.eye(8)[3],
        np.eye(8)[3] - np.eye(8)[4],
    ):
        assert longest_holding(paths, weights) == 126


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_one_wild_series_is_caught_on_its_day_in_any_units(unit):
    paths = noise(2000)
    paths[30:, 3, :100] *= 100
    paths[:, 3] *= unit
    paths = paths.astype(np.float32)
    assert longest_horizon(paths) == longest_horizon(paths[:31]) == longest_horizon(paths[:30]) == 30


def test_a_wild_average_is_caught_though_no_series_shows_it():
    paths = np.random.default_rng(0).normal(size=(12, 400, 1000)).astype(np.float32)
    paths[9:, :, :50] += 4
    assert longest_horizon(paths[:, :1]) == 12
    assert longest_horizon(paths) == 9


def test_runaways_that_are_rare_in_each_series_are_caught_together():
    paths = noise(1000, series=40).astype(np.float32)
    paths[20, np.arange(40), np.arange(40)] = 5
    assert longest_horizon(paths[:, :4]) == 126
    assert longest_horizon(paths) == 20


def test_an_explosion_of_all_paths_is_caught():
    assert 1 < longest_horizon((noise(500) * 1.5**DAYS).astype(np.float32)) < 12


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
@pytest.mark.parametrize(("day", "longest"), [(0, 1), (1, 1), (7, 7)])
def test_overflow_ends_the_paths_but_one_day_is_never_refused(value, day, longest):
    paths = noise(100).astype(np.float32)
    paths[day:, 2, 5] = value
    assert longest_horizon(paths) == longest


def test_compounding_can_blow_up_paths_that_hold():
    paths = np.random.default_rng(0).normal(0, 0.2, (126, 1, 10_000)).astype(np.float32)
    assert longest_horizon(paths) == 126
    # A lognormal's deviation is 2.5 times its quartiles' at σ = 1.1, which is day 30; clipping delays that.
    assert 30 <= longest_holding(paths, np.array([-1.0])) <= 45
