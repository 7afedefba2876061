import pytest

import sgdlm
from sgdlm.evaluation.study.baselines import update_baseline


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "log_score", "coverage_error", "volatility"),
    [
        ("ewma-t", 1217.8, 0.013, 0.102),
        ("garch-dcc", 1197.4, 0.003, 0.121),
    ],
)
def test_a_rival_is_as_strong_as_its_reference(
    model, log_score, coverage_error, volatility, reference_dir, tmp_path
):
    config = sgdlm.Config(train_until="2003-12-31", forecast_from="2005-12-30")
    update_baseline(model, reference_dir / "data/sp500_2000_2013.csv.gz", tmp_path / "s", config)
    scores = sgdlm.evaluate(tmp_path / "s")
    assert scores.days == 1972
    # Far above it would mean a look at the future.
    assert log_score - 0.5 < scores.log_score.item() < log_score + 4
    assert scores.coverage_error.item() < coverage_error
    assert scores.min_variance_volatility.item() == pytest.approx(volatility, abs=0.002)


@pytest.mark.exhaustive
def test_garch_dcc_is_calibrated_and_beats_the_plain_ewma_on_25_stocks(reference_dir, tmp_path):
    returns = sgdlm.read_returns(reference_dir / "data/sp500_2000_2013.csv.gz")[:, ::16]
    config = sgdlm.Config(train_until="2005-12-30", until="2009-12-31")
    for model in ("garch-dcc", "ewma"):
        update_baseline(model, returns, tmp_path / model, config)
    scores = sgdlm.evaluate(tmp_path / "garch-dcc", against=tmp_path / "ewma")
    assert scores.coverage_error.item() < 0.02
    assert (scores.difference / scores.standard_error).sel(score="log_score") > 3
