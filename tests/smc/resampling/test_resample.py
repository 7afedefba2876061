import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from sgdlm.engines.streams import philox, uniform
from sgdlm.errors import InputError
from sgdlm.smc.resampling import kernels
from sgdlm.smc.resampling.resample import resample
from sgdlm.smc.streams import ANCESTORS

every_method = pytest.mark.parametrize("method", kernels.METHODS)


def uneven(size):
    """Runs of zeros at both ends and within."""
    weights = np.random.default_rng(size).lognormal(0, 2, size)
    weights[np.cos(np.arange(size) / 3) > 0.8] = weights[-2:] = 0
    return weights


def cut_and_look_up(weights, words):
    size, n = len(weights), len(words)
    scratch, out = kernels.make_scratch(size, n), np.zeros(n, np.int32)
    scratch.words[:n] = words
    kernels.accumulate(weights, kernels.TICKS, 0, scratch.cumulative, 0, size)
    kernels.count_points(kernels.CUTPOINT, scratch, 0, size)
    kernels.find_cuts(scratch.ends, scratch.cuts, 0, size)
    kernels.look_up(scratch.cumulative, scratch.words, scratch.cuts, out, 0, n)
    return scratch.cuts, out


def test_the_table_of_mcalinn_and_nakatsuma():
    cdf = [0, 0.1182, 0.2350, 0.2971, 0.4053, 0.4571, 0.5109, 0.6258, 0.7583, 0.8659, 1]
    u = np.array([0.0020, 0.2974, 0.0421, 0.7461, 0.4011, 0.5377, 0.7145, 0.6732, 0.1481, 0.8691])
    cuts, indices = cut_and_look_up(np.diff(cdf), u * 2**32)
    assert_array_equal(cuts + 1, [1, 1, 2, 4, 4, 6, 7, 8, 9, 10])  # The paper misprints the second as 2.
    assert_array_equal(indices + 1, [1, 4, 1, 8, 4, 7, 8, 8, 2, 10])


def test_extreme_uniforms_stay_on_weights_that_sum_below_one():
    weights = np.array([0, *[0.1] * 10, 0], np.float64) * (1 - 1e-7)
    assert_array_equal(cut_and_look_up(weights, [0, 2**32 - 1])[1], [1, 10])


@pytest.mark.parametrize("method", kernels.METHODS[:3])
@pytest.mark.parametrize(("size", "n"), [(9, 1), (9, 1000), (1000, 7), (40_001, 50_003)])
def test_indices_invert_the_distribution_function(method, size, n):
    weights, j = uneven(size), np.arange(n)
    u = uniform(np.choose(j // 16 % 4, philox((5, 0), j // 64 * 16 + j % 16, 0, ANCESTORS, 0)))
    points = {"cutpoint": u, "systematic": (j + u[0]) / n, "stratified": (j + u) / n}[method]
    expected = np.searchsorted(np.cumsum(weights) / weights.sum(), points, side="right")
    for threads in (1, 2, 3):
        assert_array_equal(resample(weights, n, method, 5, threads=threads), expected)


@every_method
def test_offspring_counts_are_unbiased(method):
    weights, n, runs = np.array([0, 0.02, 0.31, 0, 0.07, 0.45, 0.15, 0]), 11, 2000
    counts = np.array([np.bincount(resample(weights, n, method, seed), minlength=8) for seed in range(runs)])
    assert (np.abs(counts.mean(axis=0) - n * weights) <= 4 * stats.sem(counts)).all()
    if method in ("systematic", "residual"):
        assert (counts >= np.floor(n * weights)).all()


@pytest.mark.parametrize("method", kernels.METHODS[1:])
@pytest.mark.parametrize("size", [1, 10, 49, 4000])
def test_equal_weights_keep_every_particle(method, size):
    assert_array_equal(resample(np.full(size, 0.1), size, method), np.arange(size))


@every_method
@pytest.mark.parametrize(("small", "large"), [(0, 5e-324), (1e-30, 1), (1e280, 1.7e308)])
def test_a_dominant_weight_takes_all(method, small, large):
    weights = np.full(40_000, float(small))
    weights[20_000] = large
    assert (resample(weights, 40_000, method, threads=3) == 20_000).all()


@pytest.mark.slow
@every_method
def test_eight_million_particles(method):
    size = 2**23
    weights = np.resize(np.array([0.0, 1, 3, 0]), size) * np.repeat([1, 2], size // 2)
    chosen = resample(weights, size, method, threads=2)
    counts = np.bincount(chosen % 4 + 4 * (chosen >= size // 2), minlength=8)
    expected = size * np.array([0, 1, 3, 0, 0, 2, 6, 0]) / 12
    assert (np.abs(counts - expected) <= 4 * np.sqrt(expected)).all()


@numba.njit
def in_a_kernel(method, weights, total, scratch, out):
    kernels.resample_into(
        method, weights, len(weights), total, (0, 0, 0, 0, ANCESTORS), scratch, out, len(out)
    )


@every_method
def test_the_routine_for_kernels_agrees(method):
    scratch, out = kernels.make_scratch(1001, 1001), np.zeros(1001, np.int32)
    for weights in (uneven(1001).astype(np.float32), np.ones(1001, np.float32)):
        in_a_kernel(kernels.METHODS.index(method), weights, 0.6 * float(weights.sum()), scratch, out)
        assert_array_equal(out, resample(weights, 1001, method))


@pytest.mark.parametrize(
    "given",
    [
        *({"weights": bad} for bad in ([1, np.nan], [1, np.inf], [1, -1], [0, 0], [], [[1]], ["a"])),
        {"weights": np.ma.masked_equal([1, 2], 2)},
        *({"n": bad} for bad in (0, 2.5, 2**40)),
        *[{"method": "other"}, {"seed": -1}, {"threads": 0}, {"device": "gpu"}],
    ],
)
def test_bad_requests_are_refused(given):
    with pytest.raises(InputError, match=rf"^(resample: )?{next(iter(given))}\b"):
        resample(**{"weights": [1, 2], "n": 3} | given)
