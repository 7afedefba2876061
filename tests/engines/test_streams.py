import numpy as np
import pytest
from scipy import stats

from sgdlm.engines.streams import PRECISION, Purpose, Stream, Variates, philox
from tests.cases import STREAM

# Philox4x32-10's known answers, as published with Random123 (Salmon et al., 2011): key, counter, words.
KNOWN = [
    ((0, 0), (0, 0, 0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 4, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0xA4093822, 0x299F31D0),
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


@pytest.mark.parametrize(("key", "counter", "words"), KNOWN)
def test_philox_known_answers(key, counter, words):
    assert tuple(map(int, philox(key, *counter))) == words


def test_variates_are_unrelated_across_every_part_of_the_counter():
    day, count, columns = np.datetime64("2020-03-02"), 20_000, []
    streams = [
        Stream.of(seed, day + np.timedelta64(later, "D"), purpose)
        for seed in (0, 1)
        for later in (0, 1)
        for purpose in Purpose
    ]
    for stream in streams:
        variates = Variates(stream, range(count), 2)
        columns += [variates.normals(step, 5).reshape(count, -1) for step in (0, 1)]
        columns.append(variates.log_gamma(0, PRECISION, np.full(2, 9.0)))
    table = np.hstack(columns)
    correlations = np.corrcoef(np.hstack([table[1:], table[:-1]]).T)
    assert np.abs(np.triu(correlations, 1)).max() < 5.5 / np.sqrt(count)


def test_the_defined_gammas_are_gammas():
    shapes = np.array([0.05, 0.9, 1, 4, 1000])
    draws = Variates(STREAM, range(20_000), len(shapes)).log_gamma(0, PRECISION, shapes) + np.log(shapes)
    for shape, column in zip(shapes, draws.T, strict=True):
        assert stats.kstest(column, stats.loggamma(shape).cdf).pvalue > 1e-3
