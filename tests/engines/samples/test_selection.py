"""Order statistics by counting, against a sort."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.engines.cpu.batch import HostBatch
from sgdlm.engines.samples import selection
from sgdlm.engines.samples.questions import Members
from sgdlm.engines.samples.request import NO_PORTFOLIOS, HeldPortfolios, View, split_runs
from sgdlm.engines.samples.sample import BatchedSample


class Counted(BatchedSample):
    def __init__(self, paths, parts, books=NO_PORTFOLIOS):
        shares = split_runs(range(paths.shape[2]), parts)
        batches = [HostBatch(lambda share=share: paths[..., share], books, 1) for share in shares]
        super().__init__(paths.shape, books, batches, keep_paths=False, keep_returns=True)
        self.rounds = self.fetched = 0

    def ask(self, question):
        answer = super().ask(question)
        self.rounds += 1
        self.fetched += len(answer[1]) if isinstance(question, Members) else 0
        return answer


def awkward_rows(rng, count):
    normal = rng.normal(size=count)
    return [
        normal,
        rng.standard_cauchy(count) ** 3,
        np.zeros(count),
        np.where(normal > 0, 0.0, -0.0),
        np.round(normal),
        np.maximum(normal, 0),
        1e-4 + 1e-11 * normal,
        1e-41 * normal,
        np.sort(normal),
        3e38 * np.tanh(normal),
        np.where(normal < -1, -np.inf, normal),
        np.where(np.arange(count) < 64, 1e30 * normal, normal),
        np.where(np.arange(count) < 64, 5, normal),
    ]


@pytest.mark.parametrize(("count", "parts"), [(100, 1), (2049, 2), (30_000, 7)])
def test_it_finds_what_a_sort_finds(count, parts):
    rng = np.random.default_rng(count)
    paths = np.array([awkward_rows(rng, count) for _ in range(2)], np.float32)
    ranks = np.unique([0, 1, count // 2, count // 2 + 1, count - 1, *rng.integers(count, size=20)])
    sample = Counted(paths, parts)
    assert_array_equal(sample.order_statistics(View.DAYS, ranks), np.sort(paths.reshape(-1, count))[:, ranks])
    assert sample.rounds < 20


def test_rows_that_are_narrowed_in_several_groups(monkeypatch):
    monkeypatch.setattr(selection, "_BINS_AT_ONCE", 600)
    rng = np.random.default_rng(1)
    paths = np.array([awkward_rows(rng, 9000) for _ in range(3)], np.float32)
    ranks = np.unique([0, 4500, 4501, 8999, *rng.integers(9000, size=20)])
    found = Counted(paths, 2).order_statistics(View.DAYS, ranks)
    assert_array_equal(found, np.sort(paths.reshape(-1, 9000))[:, ranks])


def test_returns_keep_all_their_bits_and_their_ties():
    rng = np.random.default_rng(0)
    paths = np.array([[rng.normal(size=9000), np.round(rng.normal(size=9000))]], np.float32)
    weights, ranks = np.array([[0.3, -0.7], [0, 1]]), np.array([0, 17, 4500, 8999])
    exact = (weights[..., None] * np.expm1(paths[0].astype(float))).sum(axis=1)
    found = Counted(paths, 3, HeldPortfolios(weights, (1,))).order_statistics(View.RETURNS, ranks)
    assert_array_equal(found, np.sort(exact)[:, ranks])


def test_ranks_among_overflowed_draws_are_nan_and_other_rows_are_right():
    paths = np.random.default_rng(0).normal(size=(1, 4, 3000)).astype(np.float32)
    paths[0, 0], paths[0, 1, :30], paths[0, 2, ::2] = np.nan, np.inf, np.nan
    ranks = np.array([5, 1400, 2990])
    exact = np.sort(paths[0])[:, ranks]
    found = Counted(paths, 2).order_statistics(View.DAYS, ranks)
    assert_array_equal(found, np.where(np.isfinite(exact), exact, np.nan))


@pytest.mark.parametrize("count", [10_000, 400_000])
def test_few_rounds_leave_few_draws_to_fetch(count):
    paths = np.random.default_rng(0).standard_t(5, (1, 6, count)).astype(np.float32)
    sample = Counted(paths, 4)
    sample.order_statistics(View.DAYS, (np.linspace(0.005, 0.995, 17) * count).astype(int))
    assert sample.rounds <= 5 and 0 < sample.fetched <= 6 * 17 * 16
