"""False alarms and detections, on simulated errors of a known scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sgdlm.model.breaks import Rivals, undone
from sgdlm.model.constants import Constants

CONSTANTS, DOF = Constants(), 5.0


def verdicts(errors):
    """(days, 2, m) for a rise and a fall. The watch starts again after each."""
    series = errors.shape[1]
    rivals, found = Rivals.blank(series), []
    for day in errors:
        rivals = rivals.after(np.array([day, day]), np.full(series, DOF), ~np.isnan(day), CONSTANTS)
        found.append(np.array(rivals.variance_changes(CONSTANTS)))
        rivals = rivals.cleared((found[-1] != 1).any(axis=0))
    return np.array(found)


def errors_of(days, series):
    return np.random.default_rng(0).standard_t(DOF, (days, series))


def test_false_alarms_are_as_rare_as_the_evidence_promises():
    """By Lorden's bound, a cumulative sum passes h by chance at most once in exp(h) days."""
    errors = errors_of(1000, 1000)
    alarms = (verdicts(errors) != 1).sum(axis=(0, 2))
    bound = errors.size * np.exp(-np.array([CONSTANTS.rise_evidence, CONSTANTS.fall_evidence]))
    assert (alarms <= bound + 3 * np.sqrt(bound)).all()
    assert alarms.sum() < errors.size / 100_000


@pytest.mark.parametrize(("ratio", "days"), [(5, 15), (10, 7), (100, 4), (1 / 20, 15), (1 / 100, 12)])
def test_a_break_is_found_within_days_and_at_about_its_size(ratio, days):
    errors = errors_of(80, 1000)
    errors[20:] *= ratio
    found, wrong = verdicts(errors).transpose(1, 0, 2)[:: 1 if ratio > 1 else -1]
    first = (found != 1).argmax(axis=0)
    assert (wrong == 1).all() and first.min() >= 20
    assert np.median(first) - 19 <= days
    assert 0.5 < np.median(np.sqrt(found[first, np.arange(1000)])) / ratio < 2


@pytest.mark.parametrize("size", [20.0, 1e6, 1e-12])
def test_one_error_of_any_size_decides_nothing(size):
    errors = errors_of(40, 1000)
    errors[20] = size
    assert (verdicts(errors) != 1).any(axis=(0, 1)).mean() < 0.005


def test_the_jump_that_begins_a_break_is_no_part_of_its_size():
    rises = verdicts(np.array([1e4, *[20.0] * 9])[:, None])[:, 0, 0]
    assert_allclose(rises[rises != 1][0], 400)


def test_gaps_neither_add_evidence_nor_lose_it():
    errors = 10 * errors_of(15, 50)
    spaced = np.full((30, 50), np.nan)
    spaced[::2] = errors
    assert_array_equal(verdicts(spaced)[::2], verdicts(errors))


def test_only_a_large_error_that_comes_back_is_a_bad_print():
    earlier, today = np.array([[30, -29], [-30, 31], [30, 30], [30, -3], [30, -90], [1, -1]]).T / 100
    assert undone(earlier, today, np.full(6, 0.01), CONSTANTS).tolist() == [True, True, *[False] * 4]
