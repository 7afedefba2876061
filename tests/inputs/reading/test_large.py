"""Files that span many blocks and pieces, which are made small here."""

import numpy as np
import pandas as pd
import pytest

from sgdlm import InputError, read_returns


@pytest.fixture
def prices(monkeypatch):
    monkeypatch.setattr("sgdlm.inputs.reading.delimited._BLOCK_BYTES", 512)
    monkeypatch.setattr("sgdlm.inputs.reading.numbers._ROWS_AT_ONCE", 16)
    monkeypatch.setattr("sgdlm.inputs.reading.table._COLUMNS_AT_ONCE", 2)
    days = pd.bdate_range("2024-01-01", periods=40, name="date")
    series = pd.Index(["E", "CODE", "A", "D", "B"], name="ticker")
    return pd.DataFrame(np.random.default_rng(0).uniform(90, 110, (40, 5)).round(2), days, series)


@pytest.mark.parametrize("footer", ["", "\nSource: a vendor,,\n"])
@pytest.mark.parametrize("shape", ["wide", "long", "shuffled with repeats"])
def test_blocks_join_up(prices, tmp_path, shape, footer):
    table = prices if shape == "wide" else prices.stack().rename("close")
    if shape == "shuffled with repeats":
        table = pd.concat([table, table.iloc[:7]]).sample(frac=1, random_state=0)
    (path := tmp_path / "prices.csv").write_text(table.to_csv() + footer)
    returns = read_returns(path).to_pandas()
    assert list(returns) == list(prices if shape == "wide" else table.index.unique("ticker"))
    np.testing.assert_allclose(returns[prices.columns], np.log(prices).diff()[1:], atol=1e-14)


def test_the_leftmost_bad_column_is_reported(prices, tmp_path):
    prices.iloc[30, 1] = prices.iloc[2, 4] = np.inf
    prices.to_csv(path := tmp_path / "prices.csv")
    with pytest.raises(InputError, match="line 32, column CODE"):
        read_returns(path)
