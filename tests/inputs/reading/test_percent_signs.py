"""A return without a percent sign is never scaled by another's, nor one with a sign taken whole."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sgdlm import InputError, read_returns
from sgdlm.inputs.quotes import load_quotes

DAYS = pd.bdate_range("2020-01-01", periods=40, name="date")
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.001, (40, 24)), DAYS).round(6).add_prefix("S")
SIGNED = RETURNS.map("{:.4%}".format)


def test_a_file_of_decimals_after_one_of_percentages_keeps_its_scale(tmp_path):
    SIGNED["S0"].rename("return").to_csv(tmp_path / "S0.csv")
    RETURNS["S1"].rename("return").to_csv(tmp_path / "S1.csv")
    assert_allclose(read_returns(tmp_path), np.log1p(RETURNS[["S0", "S1"]]))


@pytest.mark.parametrize(
    ("rows", "columns", "place"),
    [(slice(None), 1, "line 2, column S1"), (39, 3, "line 41, column S3"), (slice(None), slice(23), "S0")],
)
def test_signs_on_only_some_values_are_refused(tmp_path, rows, columns, place):
    mixed = SIGNED.copy()
    mixed.iloc[rows, columns] = RETURNS.astype(str).iloc[rows, columns]
    mixed.to_csv(tmp_path / "returns.csv")
    with pytest.raises(InputError, match=f"{place}: .* no percent sign"):
        read_returns(tmp_path / "returns.csv", values="returns")


def test_the_flag_says_that_bare_values_are_in_percent_too():
    mixed = SIGNED.assign(S1=SIGNED["S1"].str.rstrip("%"))
    assert_allclose(read_returns(mixed, values="returns", percent=True), np.log1p(RETURNS))


@pytest.mark.parametrize("long", [False, True])
def test_zeros_gaps_and_codes_need_no_sign(tmp_path, long):
    cells, expected = SIGNED.copy(), RETURNS.copy()
    cells.iloc[5, :3], expected.iloc[5, :3] = ["0", "", "-99.99"], [0, np.nan, np.nan]
    table = cells.rename_axis(columns="ticker").stack().rename("return") if long else cells
    table[::-1].to_csv(tmp_path / "returns.csv")
    assert_allclose(read_returns(tmp_path / "returns.csv").sel(series=list(RETURNS)), np.log1p(expected))


def test_signs_count_in_memory_too():
    assert_allclose(load_quotes(SIGNED).observed, np.log1p(RETURNS))
    with pytest.raises(InputError, match="have percent signs"):
        load_quotes(SIGNED, percent=False)
