"""Real prices, against figures from an independent dense filter."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sgdlm

pytestmark = [
    pytest.mark.exhaustive,
    pytest.mark.filterwarnings("ignore:jumps of more than", "ignore:moves that fit a split"),
    pytest.mark.filterwarnings("ignore:forecast_from .* no forecast yet"),
]
FILTER_ONLY = {
    "preset": "paper",
    "recouple": "analytic",
    "train_until": "2003-12-31",
    "forecast_from": "2014-01-01",
}


@pytest.fixture(scope="module")
def returns(reference_dir):
    return sgdlm.read_returns(reference_dir / "data/sp500_2000_2013.csv.gz")


@pytest.mark.parametrize("graph", ["correlation", "regression", "heavy"])
def test_the_closed_form_gives_the_reference_score_on_every_day(reference_dir, returns, graph):
    expected = pd.read_csv(reference_dir / "reference/log_score.csv", index_col=0, parse_dates=True)[graph]
    config = sgdlm.Config(parents=reference_dir / f"reference/parents_{graph}.csv", **FILTER_ONLY)
    result = sgdlm.run(returns, config=config)
    assert_array_equal(result["time"], expected.index)
    assert set(result["recoupling"].values) == {"analytic"}
    assert_allclose(result["log_score"], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("graph", "rule"),
    [("correlation", {"parent_rule": "correlation"}), ("regression", {}), ("heavy", {"ridge": 0.15})],
)
def test_chosen_parents_are_the_reference_graph(reference_dir, returns, graph, rule):
    expected = pd.read_csv(reference_dir / f"reference/parents_{graph}.csv", keep_default_na=False)
    day = sgdlm.run(returns, config=sgdlm.Config(until="2004-01-02", **FILTER_ONLY, **rule)).isel(time=0)
    parents = zip(day["series"].values, day["node"].values[day["parent"].values], strict=True)
    assert {(child, name) for child, names in parents for name in names} == set(map(tuple, expected.values))
