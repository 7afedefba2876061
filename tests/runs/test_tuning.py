import json

import pytest
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.runs.new_store import read_split
from sgdlm.runs.tuning import tune
from tests.cases import factor_returns, settings

RETURNS = factor_returns()
END = RETURNS.index[59].date()


def tuned(returns=RETURNS, **given):
    config = settings(returns, tune_until=END, **given)
    return tune(read_split(returns, config), config)


def test_the_choice_has_the_best_score_and_ignores_later_days():
    chosen, candidates = tuned()
    changed = RETURNS.copy()
    changed.iloc[60:] *= 3
    assert tuned(changed) == (chosen, candidates)
    plain = sgdlm.run(RETURNS, None, settings(RETURNS, recouple="analytic", until=END, **chosen))
    assert_allclose(plain.log_score.mean(), max(each["log_score"] for each in candidates))


@pytest.mark.slow
def test_processes_and_a_cluster_agree_with_one_core():
    fixed = {"delta_phi": 0.99, "beta": 0.97}
    alone = tuned(**fixed)
    assert tuned(threads=2, **fixed) == alone
    assert tuned(workers=1, **fixed) == alone


@pytest.mark.slow
def test_a_store_keeps_its_tuned_discounts(tmp_path):
    given = {"tune_until": END, "beta": 0.9}
    sgdlm.run(RETURNS[:70], tmp_path / "s", settings(RETURNS, **given))
    result = sgdlm.run(RETURNS, tmp_path / "s", settings(RETURNS, **given))
    chosen = tuned(beta=0.9).chosen
    assert chosen["beta"] == 0.9
    assert chosen.items() <= json.loads(result.attrs["settings"]).items()
    assert sgdlm.evaluate(result).days == 20


@pytest.mark.parametrize(
    ("dates", "complaint"),
    [
        ({"tune_until": "2030-01-01"}, "outside the input"),
        ({"tune_until": RETURNS.index[32].date()}, "tuning needs"),
        ({"tune_until": END, "forecast_from": RETURNS.index[50].date()}, "before tune_until"),
    ],
)
def test_bad_periods_are_refused(dates, complaint):
    with pytest.raises(sgdlm.InputError, match=complaint):
        sgdlm.run(RETURNS, None, settings(RETURNS, **dates))
