import pytest

import sgdlm
from sgdlm.evaluation.study.baselines import update_baseline


@pytest.mark.exhaustive
def test_the_ewma_reaches_its_reference_log_score(reference_dir, tmp_path):
    config = sgdlm.Config(preset="paper", train_until="2003-12-31", tune_until="2005-12-30")
    update_baseline("ewma", reference_dir / "data/sp500_2000_2013.csv.gz", tmp_path / "s", config)
    scores = sgdlm.evaluate(tmp_path / "s")
    assert scores.days == 1972
    assert scores.log_score.item() == pytest.approx(1179, abs=3)
