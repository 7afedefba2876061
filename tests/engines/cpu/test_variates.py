"""The lanes' random numbers and elementary functions, through small kernels."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sgdlm.engines import streams
from sgdlm.engines.cpu.elementary import circle, exp, log
from sgdlm.engines.cpu.lanes import WIDTH, bits_of, from_bits, load, store
from sgdlm.engines.cpu.philox import philox
from sgdlm.engines.cpu.variates import GAMMA_SCRATCH, box_muller, fill_log_gammas, fill_normals, log_gamma
from sgdlm.engines.streams import PRECISION, Variates
from tests.cases import STREAM

SEED, MOMENT, PURPOSE = STREAM
SHAPES = [0.01, 0.1, 0.5, 0.999, 1.0, 2.5, 25.0, 1000.0]


@numba.njit
def lane_words(site, index):
    out, words = np.empty(4 * WIDTH, np.float32), philox(site, index)
    for i in range(4):
        store(out, i, from_bits(words[i]))
    return out


@numba.njit
def words_of_draws(draws, index):
    return lane_words((SEED, MOMENT, bits_of(load(draws, 0)), 3, PURPOSE), index)


@numba.njit
def lane_normals(tiles):
    out = np.empty(tiles * 8 * WIDTH, np.float32)
    for tile in range(tiles):
        fill_normals((SEED, MOMENT, tile * WIDTH, 0, PURPOSE), np.int64(8), out, 8 * tile)
    return out


@numba.njit
def normals_both_ways(series, count):
    together, singly = np.zeros((2, 15 * series * WIDTH), np.float32)
    fill_normals((SEED, MOMENT, 48, 7, PURPOSE), count, together, 1, series, 15)
    for i in range(series):
        fill_normals((SEED, MOMENT, 48, 7 + i, PURPOSE), count, singly, 1 + 15 * i)
    return together, singly


@numba.njit
def lane_log_gammas(tiles, shape):
    out = np.empty(tiles * WIDTH, np.float32)
    for tile in range(tiles):
        store(out, tile, log_gamma((SEED, MOMENT, tile * WIDTH, 0, PURPOSE), np.int64(PRECISION), shape))
    return out


@numba.njit
def log_gammas_both_ways(draw, shapes):
    together, singly = np.empty((2, len(shapes) * WIDTH), np.float32)
    scratch = np.zeros(GAMMA_SCRATCH * WIDTH, np.float32)
    fill_log_gammas((SEED, MOMENT, draw, 0, PURPOSE), np.int64(PRECISION), shapes, scratch, together)
    for j in range(len(shapes)):
        store(singly, j, log_gamma((SEED, MOMENT, draw, j, PURPOSE), np.int64(PRECISION), shapes[j]))
    return together, singly


@numba.njit
def lane_functions(x):
    """log, exp, and of x's bits as a word: cosine, sine, and Box and Muller's radius."""
    out = np.empty((5, len(x)), np.float32)
    for i in range(len(x) // WIDTH):
        value = load(x, i)
        cosine, sine = circle(bits_of(value))
        radius = box_muller(bits_of(value), bits_of(value) & 0)[0]
        for row, result in enumerate((log(value), exp(value), cosine, sine, radius)):
            store(out[row], i, result)
    return out


def assert_tail_counts(values, distribution, shares):
    for share in shares:
        low, high = stats.binom.interval(1 - 1e-5, len(values), share)
        assert low <= np.count_nonzero(values < distribution.ppf(share)) <= high
        assert low <= np.count_nonzero(values > distribution.isf(share)) <= high


@pytest.mark.parametrize(
    "site", [(0, 0, 0, 0, 0), (SEED, MOMENT, 2**31 - 8, 399, PURPOSE + 4), (2**32 - 1, 7, 16, 1, 0)]
)
def test_philox_equals_its_definition(site):
    seed, moment, first, series, purpose = site
    expected = streams.philox((seed, moment), first + np.arange(WIDTH), series, purpose, PRECISION + 2)
    assert_array_equal(lane_words(site, PRECISION + 2).view(np.uint32).reshape(4, WIDTH), expected)


def test_each_lane_may_have_any_draw():
    draws = np.random.default_rng(0).integers(2**32, size=WIDTH, dtype=np.uint32)
    expected = streams.philox((SEED, MOMENT), draws, 3, PURPOSE, 5)
    assert_array_equal(words_of_draws(draws.view(np.float32), 5).view(np.uint32).reshape(4, WIDTH), expected)


@pytest.mark.parametrize("series", [1, 16, 35])
def test_gammas_drawn_for_all_series_equal_those_drawn_singly(series):
    for draw in range(0, 20 * WIDTH, WIDTH):
        assert_array_equal(*log_gammas_both_ways(draw, np.resize(np.roll(SHAPES, draw // WIDTH), series)))


def test_normals_equal_their_definition():
    normals = lane_normals(500).reshape(-1, 8, WIDTH).mT.reshape(-1, 8)
    error = np.abs(normals - Variates(STREAM, range(len(normals)), 1).normals(0, 8)[:, 0])
    # A uniform next to one is coarse in float32, and gives a radius next to zero.
    assert error.max() < 3e-4
    assert np.quantile(error, 0.99) < 3e-6


def test_normals_are_normal_far_into_the_tails():
    normals = lane_normals(2**17)
    assert stats.kstest(normals[:500_000].astype(float), "norm").pvalue > 1e-3
    assert_tail_counts(normals, stats.norm, [0.5, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])


@pytest.mark.parametrize("shape", SHAPES)
def test_gammas_equal_their_definition(shape):
    expected = Variates(STREAM, range(1000 * WIDTH), 1).log_gamma(0, PRECISION, np.array([shape]))[:, 0]
    assert np.count_nonzero(~np.isclose(lane_log_gammas(1000, shape), expected, rtol=1e-4, atol=1e-4)) <= 2


@pytest.mark.parametrize("shape", SHAPES)
def test_gammas_are_gammas_far_into_the_tails(shape):
    logs = lane_log_gammas(2**16, shape).astype(float) + np.log(shape)
    assert np.isfinite(logs).all()
    assert stats.kstest(logs[:100_000], stats.loggamma(shape).cdf).pvalue > 1e-3
    assert_tail_counts(logs, stats.loggamma(shape), [0.5, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5])


def test_log_is_accurate():
    x = np.concatenate([np.geomspace(1e-37, 1e38, 2**16), np.linspace(0.5, 2, 2**16)]).astype(np.float32)
    assert_allclose(lane_functions(x)[0], np.log(x.astype(float)), rtol=4e-7)


def test_exp_is_accurate_and_saturates():
    x = np.linspace(-87, 88, 2**17, dtype=np.float32)
    assert_allclose(lane_functions(x)[1], np.exp(x.astype(float)), rtol=3e-7)
    extreme = np.resize(np.float32([-np.inf, -1e4, 1e4, np.inf]), WIDTH)
    assert_allclose(lane_functions(extreme)[1], np.exp(extreme.astype(float).clip(-87, 88)), rtol=1e-6)


def test_every_kind_of_word_gives_a_point_and_a_radius():
    words = np.concatenate([np.arange(32), np.linspace(0, 2**32 - 1, 2**16)]).astype(np.uint32)
    cosine, sine, radius = lane_functions(words.view(np.float32))[2:]
    assert_allclose(cosine + 1j * sine, np.exp(2j * np.pi * (words / 2**32)), atol=2e-6)
    assert_allclose(radius**2, -2 * np.log((words + 0.5) / 2**32), rtol=1e-6, atol=3e-7)


@pytest.mark.parametrize("count", [1, 4, 5, 12])
@pytest.mark.parametrize("series", [2, 7, 16])
def test_series_drawn_together_have_the_normals_that_each_has_alone(series, count):
    together, singly = normals_both_ways(series, count)
    assert np.count_nonzero(singly) >= series * count * WIDTH
    np.testing.assert_array_equal(together, singly)
