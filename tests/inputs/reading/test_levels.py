from pathlib import Path

import pytest

from sgdlm import SgdlmWarning, read_returns
from sgdlm.cli import main
from sgdlm.inputs.quotes import load_quotes
from sgdlm.inputs.reading.options import ReadOptions

DATA = Path(__file__).parents[3] / "data"


@pytest.mark.parametrize("stored", [None, "prices"])
def test_sales_read_as_prices_are_warned_of_until_that_is_confirmed(stored):
    fallback = ReadOptions(values=stored)
    with pytest.warns(SgdlmWarning, match="read as prices, but they have seasons"):
        load_quotes(DATA / "sales.csv", fallback)
    assert load_quotes(DATA / "sales.csv", fallback, values="prices").found.values == "prices"
    assert load_quotes(DATA / "sample.csv", fallback).found.values == "prices"


def test_a_store_of_levels_goes_on_without_a_warning():
    assert load_quotes(DATA / "sales.csv", ReadOptions(values="levels")).found.values == "levels"


@pytest.mark.slow
def test_status_goes_on_saying_that_sales_were_read_as_prices(tmp_path, capsys):
    store, few = str(tmp_path / "s.zarr"), ["--recouple", "analytic", "--draws", "100"]
    dates = [
        "--train-until",
        read_returns(DATA / "sales.csv", values="prices").indexes["time"][39].date().isoformat(),
    ]
    assert main(["run", str(DATA / "sales.csv"), "--store", store, *few, *dates]) == 0
    capsys.readouterr()
    main(["status", store])
    assert "read as prices, but they have seasons" in " ".join(capsys.readouterr().out.split())
