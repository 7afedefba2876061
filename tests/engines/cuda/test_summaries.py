"""Each summary of DeviceBatch against HostBatch, on the very same paths."""

from functools import partial, reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sgdlm.engines.cpu.batch import HostBatch
from sgdlm.engines.cuda import summaries
from sgdlm.engines.cuda.summaries import DeviceBatch
from sgdlm.engines.samples.exact import rounded_sum
from sgdlm.engines.samples.request import RUN, HeldPortfolios, View, split_runs
from sgdlm.engines.samples.sample import BatchedSample
from sgdlm.errors import NumericalError
from sgdlm.model.importance import BLOCK

HORIZON, SERIES, COUNT = 3, 6, 2 * RUN + 37
BOOKS = HeldPortfolios(
    np.array([[0.2, 0.3, 0, 0, 0.4, 0.1], [0, 1, 0, -1, 0, 0], [0, 0, 2, 0, 0, 0]]),
    (1, 2),
    np.array([[1, 3], [2, 3], [1, 2]]),
)


@pytest.fixture(autouse=True)
def overflow_is_expected():
    with np.errstate(over="ignore", invalid="ignore"):
        yield


def tame_paths(series=SERIES, count=COUNT):
    paths = 0.1 * np.random.default_rng(0).standard_t(3, (HORIZON, series, count))
    paths[:, 1] = paths[:, 1].round(1)  # ties, with zeros of both signs
    paths[:, 2] = 0
    paths[0, 0, 7] = 45  # beyond LARGEST_LOG_RETURN
    return paths.astype(np.float32)


def wild_paths():
    paths = tame_paths()
    paths[0, 3, 5], paths[1, 3, RUN + 1], paths[2, 5, -1] = np.nan, -np.nan, np.inf
    paths[0, 4, RUN + 9], paths[:2, 5, 11] = -np.inf, 3e38
    return paths


PATHS = pytest.mark.parametrize("paths", [tame_paths(), wild_paths()], ids=["tame", "wild"])


def on_device(engine, paths, books=BOOKS):
    """The rest of the last block holds draws that every summary would notice."""
    count = paths.shape[2]
    padded = np.pad(paths, [(0, 0), (0, 0), (0, -count % BLOCK)], constant_values=-np.inf)
    return DeviceBatch(engine._device, engine._launch, partial(engine._cupy.asarray, padded), count, books)


def both(engine, paths, books=BOOKS):
    return on_device(engine, paths, books), HostBatch(lambda: paths, books, threads=1)


def edges_for(host, view):
    """None, two or four for each row. Returns differ by rounding, so only the other edges lie on draws."""
    rows = []
    for row, draws in enumerate(host.first_draws(view, 2)):
        inner = np.sort(np.nan_to_num(draws)) + 1e-7 * (view is View.RETURNS)
        rows.append([[-np.inf, *inner, np.inf], [0, 0.1], []][row % 3])
    return np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(view.dtype)


@PATHS
@pytest.mark.parametrize("view", View)
def test_draws_counts_and_members(cuda_engine, paths, view):
    device, host = both(cuda_engine, paths)
    same = partial(assert_allclose, rtol=1e-13, atol=1e-15) if view is View.RETURNS else assert_array_equal
    for count in (64, 2 * COUNT):
        same(device.first_draws(view, count), host.first_draws(view, count), strict=True)
    question = view, *edges_for(host, view)
    assert_array_equal(device.count_below(*question), host.count_below(*question), strict=True)
    for found, expected in zip(device.pick(*question), host.pick(*question), strict=True):
        same(found, expected, strict=True)


def test_brackets_may_be_empty(cuda_engine):
    starts, edges = 2 * np.arange(HORIZON * SERIES + 1), np.tile(np.float32([900, 901]), HORIZON * SERIES)
    rows, values = on_device(cuda_engine, tame_paths()).pick(View.DAYS, starts, edges)
    assert len(rows) == len(values) == 0


@PATHS
@pytest.mark.parametrize("view", [View.DAYS, View.DAYS_AND_SUMS])
def test_clipped_sums(cuda_engine, paths, view):
    device, host = both(cuda_engine, paths)
    high = np.linspace(0.1, 0.5, len(host.first_draws(view, 1)), dtype=np.float32)
    low = -high / 2
    high[0] = np.nan
    found, expected = (rounded_sum(batch.clipped_sums(view, low, high)) for batch in (device, host))
    assert_allclose(found, expected, rtol=1e-5, atol=1e-5, strict=True)
    assert np.isnan(found[..., 1:]).any() == np.isnan(paths).any()


@PATHS
def test_outcomes_and_runaways(cuda_engine, paths):
    device, host = both(cuda_engine, paths)
    outcome, summed = np.float32([np.nan, 0.1, 0, -0.05, np.inf, 0.02, 0.123]), np.arange(SERIES) % 3 > 0
    assert_array_equal(device.count_outcomes(outcome, summed), host.count_outcomes(outcome, summed))
    centre = np.linspace(-0.1, 0.1, HORIZON * (SERIES + 1), dtype=np.float32).reshape(HORIZON, -1)
    reach = 0.6 + centre
    reach[1, 0], reach[2, -1] = np.nan, 0.2
    found = device.count_runaways(centre, reach)
    assert_array_equal(found, host.count_runaways(centre, reach))
    assert found[1].all() and found[0].any() == np.isnan(paths).any()


def window_question():
    scale = np.linspace(1, 2, 6).reshape(3, 2, 1)
    return scale * [-0.3, 0.4], scale[..., None] * [[-np.inf, np.inf, 0.01], [-0.3, -0.1, -0.2], [0, 0, 0]]


@PATHS
def test_window_sums(cuda_engine, paths, monkeypatch):
    device, host = both(cuda_engine, paths)
    found, expected = (batch.window_sums(*window_question()) for batch in (device, host))
    assert_allclose(rounded_sum(found), rounded_sum(expected), rtol=1e-11, atol=1e-12, strict=True)
    monkeypatch.setattr(summaries, "_WINDOW_BYTES", 1)
    assert_array_equal(device.window_sums(*window_question()), found)
    halves = (on_device(cuda_engine, paths[..., part]) for part in split_runs(range(COUNT), 2))
    assert_array_equal(sum(half.window_sums(*window_question()) for half in halves), found)


@pytest.mark.parametrize(("series", "count"), [(SERIES, COUNT), (BLOCK + 2, 50)])
def test_products(cuda_engine, series, count):
    paths, high = tame_paths(series, count), np.linspace(0.1, 0.5, series, dtype=np.float32)
    paths[0, 4, 3], paths[1, 0, 0], high[2] = np.inf, np.nan, 0
    device, host = both(cuda_engine, paths)
    assert_array_equal(device.products(-high / 3, high), host.products(-high / 3, high), strict=True)
    paths[0, -1, -1] = np.nan
    with pytest.raises(NumericalError):
        on_device(cuda_engine, paths).products(-high, high)


@pytest.mark.parametrize("view", View)
def test_order_statistics_are_exact_across_batches(cuda_engine, view):
    paths, ranks = tame_paths(), np.array([0, 20, COUNT // 2, COUNT - 1])
    batches = [on_device(cuda_engine, paths[..., part]) for part in split_runs(range(COUNT), 2)]
    draws = reduce(partial(np.append, axis=1), [batch.first_draws(view, COUNT) for batch in batches])
    sample = BatchedSample(paths.shape, BOOKS, batches, keep_paths=False, keep_returns=True)
    assert_array_equal(sample.order_statistics(view, ranks), np.sort(draws)[:, ranks])


@PATHS
@pytest.mark.parametrize("view", View)
@pytest.mark.parametrize(
    "ranks", [[0], [5, 5, 6, COUNT - 1], range(0, COUNT, 30)], ids=["one", "repeated", "many"]
)
def test_one_batch_selects_what_a_sort_and_the_search_find(cuda_engine, paths, view, ranks):
    batch, ranks = on_device(cuda_engine, paths), np.array(ranks)
    found, expected = batch.order_statistics(view, ranks), np.sort(batch.first_draws(view, COUNT))[:, ranks]
    assert_array_equal(found, np.where(expected == np.inf, np.nan, expected), strict=True)
    sample = BatchedSample(paths.shape, BOOKS, [batch], keep_paths=True, keep_returns=True)
    assert_array_equal(found, sample.order_statistics(view, ranks))


def test_arguments_that_kernels_would_overrun_are_refused(cuda_engine):
    with pytest.raises(ValueError, match="shape"):
        on_device(cuda_engine, tame_paths()).clipped_sums(View.DAYS, *np.ones((2, SERIES), np.float32))
    with pytest.raises(ValueError, match="do not fit"):
        on_device(cuda_engine, tame_paths(), BOOKS._replace(steps=BOOKS.steps + 1)).first_draws(
            View.RETURNS, 1
        )
