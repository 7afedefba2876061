"""The default preset on real prices, with the closed form and few draws to keep it short."""

import pytest

import sgdlm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")]


def test_it_beats_the_rivals_on_every_count(reference_dir):
    dates = {"train_until": "2003-12-31", "forecast_from": "2005-12-30"}
    config = sgdlm.Config(recouple="analytic", draws=384, **dates)
    scores = sgdlm.evaluate(sgdlm.run(reference_dir / "data/sp500_2000_2013.csv.gz", None, config))
    assert scores["log_score"] >= 1237
    assert scores["coverage_error"].item() <= 0.0035
    assert 0.983 <= scores["market_coverage"].sel(level=0.99) <= 0.997
    assert 0.935 <= scores["market_coverage"].sel(level=0.95) <= 0.965
    assert scores["min_variance_volatility"] <= 0.089
