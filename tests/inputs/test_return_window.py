"""Windows share their rows, and yet none ever changes."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sgdlm.inputs.return_window import with_row

ROWS = np.random.default_rng(0).normal(size=(400, 3)).astype(np.float32)


@pytest.mark.parametrize("most", [1, 50, 300])
def test_every_window_keeps_the_last_rows_of_its_day(most):
    window, spare, windows = ROWS[:0], None, []
    for row in ROWS:
        window, spare = with_row(window, spare, row, most)
        windows.append(window)
    for days, window in enumerate(windows, start=1):
        assert_array_equal(window, ROWS[:days][-most:], strict=True)
    assert np.shares_memory(*windows[-2:]) == (most > 1)


def test_two_days_from_one_window_do_not_see_each_other():
    start = with_row(ROWS[:9], None, ROWS[9], 10)
    first, second = with_row(*start, ROWS[10], 10), with_row(*start, ROWS[20], 10)
    later = with_row(*first, ROWS[11], 10), with_row(*second, ROWS[21], 10)
    assert_array_equal(start[0], ROWS[:10])
    assert_array_equal(first[0], ROWS[1:11])
    assert_array_equal(later[0][0], ROWS[2:12])
    assert_array_equal(later[1][0], ROWS[[*range(2, 10), 20, 21]])


def test_a_replaced_or_copied_window_is_not_mistaken_for_its_table():
    window, spare = with_row(ROWS[:9], None, ROWS[9], 20)
    copied = copy.deepcopy((window, spare))
    copied[0][0] = 7
    assert (with_row(*copied, ROWS[10], 20)[0][0] == 7).all()
    assert_array_equal(with_row(window[:2], spare, ROWS[10], 20)[0], ROWS[[0, 1, 10]])
