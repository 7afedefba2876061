"""The scoring of books, and its rival, against exact values."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.book_panels import mended
from benchmarks.book_scores import ALL_BOOKS, daily_terms, held_returns, pinball, scores
from benchmarks.book_tables import cell
from benchmarks.historical import by_bootstrap, by_root_of_time


def dated(values):
    return pd.Series(values, pd.bdate_range("2020-01-01", periods=len(values)), dtype=float)


def constant_terms(returns, ours, rival):
    def figures(loss):
        return pd.DataFrame({0.01: loss, 0.025: loss, 0.05: 1.6, 0.95: -1.6}, returns.index)

    return daily_terms(returns, figures(ours), figures(rival))


def test_held_returns_need_prices_at_both_ends_and_are_dated_by_their_first_day():
    prices = pd.DataFrame({"A": dated([100, 110, np.nan, 121]), "B": dated([10, 9, 9, 18])})
    one, two = (held_returns(prices, {"A": 1, "B": -0.5}, days) for days in (1, 2))
    assert one.to_dict() == pytest.approx({prices.index[1]: 0.1 + 0.05})
    assert two.to_dict() == pytest.approx({prices.index[2]: 0.1 - 0.5})


def test_pinball_loss():
    assert pinball(dated([-3, -2, 1]), dated([2, 2, 2]), 0.01).tolist() == pytest.approx([0.99, 0, 0.03])


def test_scores_of_known_returns():
    returns = dated([-3, 1, 1, 1])
    table = scores({"a": constant_terms(returns, 2, 4), "b": constant_terms(returns, 4, 4)})
    ratio = (0.99 + 3 * 0.03) / (0.01 + 3 * 0.05)
    assert table.loc["a", ["days", "beyond_99", "rival_beyond_99"]].tolist() == [4, 0.25, 0]
    assert table.loc["a", "deviation"] == pytest.approx(3**-0.5)
    assert table["pinball_1"].to_dict() == pytest.approx({"a": ratio, "b": 1, ALL_BOOKS: (ratio + 1) / 2})


def test_errors_allow_for_overlap_and_for_books_that_move_together():
    outcomes = np.random.default_rng(0).choice([-3, 1], 1000, p=[0.1, 0.9])
    terms = constant_terms(dated(outcomes.repeat(10)), 2, 2)
    errors = scores({"a": terms, "b": terms})["beyond_99_error"]
    assert errors["a"] == pytest.approx((0.1 * 0.9 / 1000) ** 0.5, rel=0.2)
    assert errors[ALL_BOOKS] == pytest.approx(errors["a"])


def test_marks():
    assert cell(1.0, 0.02, (0, 1.05)) == "1.00 ± 0.04"
    assert cell(1.08, 0.02, (0, 1.05)) == "1.08 ± 0.04 ?"
    assert cell(1.1, 0.02, (0, 1.05)) == "1.10 ± 0.04 MISSED"
    assert cell(0, 0, (0.004, 0.017), share_of=400) == "0.00 ± 0.63 ?"


def test_the_rival_on_returns_of_one_size():
    returns = dated([0.01, -0.01] * 10)
    assert by_root_of_time(returns, [0.01], 4, window=6).to_numpy() == pytest.approx(0.02)
    assert by_bootstrap(returns, [0.01], 4, window=6).to_numpy() == pytest.approx(1 - 0.99**4)


def test_the_bootstrap_feeds_each_return_into_the_next_deviation():
    returns = dated([-0.01, -0.02, 0])
    sd = ((0.94 * 0.01**2 + 0.02**2) / 1.94) ** 0.5
    wealth = (1 - 2 * sd) * (1 - 2 * sd * (0.94 + 0.06 * 2**2) ** 0.5)
    assert by_bootstrap(returns, [0.01], 2, window=1).to_numpy() == pytest.approx(1 - wealth)


@pytest.mark.parametrize("way", [by_root_of_time, by_bootstrap])
def test_the_rival_does_not_see_its_own_day(way):
    returns = dated(np.random.default_rng(0).normal(0, 0.01, 30))
    crashed = returns.mask(returns.index == returns.index[-1], -0.5)
    assert way(returns, [0.01], 2, window=20).equals(way(crashed, [0.01], 2, window=20))


def test_mending_takes_out_holidays_spikes_and_splits_but_not_a_crash():
    market = dated([100, 101, 101, 102, 103, 104, 105])
    flaws = {"spike": [1, 1, 1, 1.2, 1, 1, 1], "split": [1] * 4 + [0.5] * 3, "crash": [1] * 5 + [0.8] * 2}
    prices = pd.DataFrame({name: market * each for name, each in (flaws | dict.fromkeys("ABCD", 1)).items()})
    expected = prices.assign(spike=market.mask(market == 102), split=market.mask(market == 103))
    pd.testing.assert_frame_equal(mended(prices), expected.drop(prices.index[2]), check_freq=False)
