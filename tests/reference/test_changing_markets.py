"""Real prices with listings, pegs and holes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sgdlm
from sgdlm.evaluation.study.baselines import update_baseline
from sgdlm.forecasts.probabilities import LEVELS
from sgdlm.inputs.status import Status
from tests.cases import assert_forecasts_follow_status

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")]


def covered(result, level):
    """For each outcome with a forecast and no flag but a jump, 1 inside the interval and 0 outside."""
    bounds = result["forecast_quantile"].sel(horizon=1).shift(time=1)
    low, high = (bounds.sel(probability=round(0.5 + side * level / 2, 6), drop=True) for side in (-1, 1))
    inside = (low <= result["observed"]) & (result["observed"] <= high)
    return inside.where(low.notnull() & result["status"].isin([0, Status.JUMP]))


@pytest.mark.parametrize(
    ("name", "with_market_parent"), [("eurostoxx50_2000_2015", 145.2), ("ecb_fx_1999_2026", 135.1)]
)
def test_a_ragged_market_needs_no_model_settings(reference_dir, name, with_market_parent, tmp_path):
    config = sgdlm.Config(draws=500, importance_draws=1000, threads=1)
    result = sgdlm.run(reference_dir / f"data/{name}.csv.gz", config=config)
    assert_forecasts_follow_status(result)
    coverage = float(covered(result, 0.95).mean())
    print(f"{name}: 95% intervals cover {coverage:.2%}")
    assert 0.93 < coverage < 0.97
    update_baseline("ewma-t", reference_dir / f"data/{name}.csv.gz", tmp_path / "ewma", sgdlm.Config())
    ours, baseline = (sgdlm.evaluate(each)["log_score"].item() for each in (result, tmp_path / "ewma"))
    print(f"{name}: log score {ours:.1f}, and the heavy-tailed EWMA's {baseline:.1f}")
    assert ours > max(baseline, with_market_parent)


def test_the_end_of_the_francs_peg_is_learnt_within_days(reference_dir):
    config = sgdlm.Config(recouple="analytic", forecast_from="2015-01-14", until="2015-02-12", threads=1)
    franc = sgdlm.run(reference_dir / "data/ecb_fx_1999_2026.csv.gz", config=config).sel(series="CHF")
    inside = covered(franc, 0.99).sel(time=slice("2015-01-16", None))
    loss = -franc["forecast_quantile"].sel(horizon=1, probability=0.01, time=slice("2015-01-14", None))
    print(f"{int((inside == 0).sum())} misses; 1% value at risk {(100 * loss.values).round(2)}")
    assert inside.count() == 20 and (inside == 0).sum() <= 4
    assert loss[6:].min() > 5 * loss[0]


def test_blanking_prices_leaves_coverage_as_it_was(reference_dir):
    prices = pd.read_csv(reference_dir / "data/sp500_2000_2013.csv.gz", index_col=0, parse_dates=True)
    prices = prices["2005":"2008"]
    blanked = prices.mask(np.random.default_rng(0).random(prices.shape) < 0.02)
    config = sgdlm.Config(recouple="analytic", draws=300, forecast_from="2006-07-01", threads=1)
    results = [sgdlm.run(np.log(table).diff()[1:], config=config) for table in (prices, blanked)]
    for level in LEVELS:
        whole, holed = xr.align(*(covered(result, level) for result in results))
        shift = float((holed - whole).mean())
        print(f"{level:.0%}: coverage moves by {100 * shift:+.2f} points")
        assert abs(shift) < 0.005


def test_garch_dcc_is_the_stronger_rival_on_currencies(reference_dir, tmp_path):
    """It lies between the heavy-tailed EWMA and the least that the default model must score."""
    update_baseline(
        "garch-dcc", reference_dir / "data/ecb_fx_1999_2026.csv.gz", tmp_path / "s", sgdlm.Config()
    )
    score = sgdlm.evaluate(tmp_path / "s")["log_score"].item()
    print(f"GARCH-DCC's log score on the currencies is {score:.1f}")
    assert 132.4 < score < 135.1
