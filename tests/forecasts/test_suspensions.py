"""Holdings whose prices stop, stand still or jump."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sgdlm
from sgdlm.evaluation.health import check_health
from sgdlm.report.stress import stress_section
from tests.cases import factor_returns

RETURNS = factor_returns(160, 12)
TENTHS = {f"S{j}": 0.1 for j in (0, *range(3, 12))}
BOOKS = {"halt": {"S0": -0.2, "S9": 0.8}, "outage": {"S1": 0.5, "S9": 0.5}, "small": TENTHS}


def run(returns, store=None, **given):
    small = {"recouple": "analytic", "parents": 2, "draws": 200, "threads": 1, "values": "log-returns"}
    dates = {"train_until": returns.index[59].date(), "until": returns.index[-1].date()}
    return sgdlm.run(returns, store, sgdlm.Config(**small | dates | given)).load()


def withheld(stored, book, name="value_at_risk"):
    """Return the rows of the input whose closes have no figure."""
    lacking = stored[name].sel(portfolio=book).isnull().values
    return 60 + np.flatnonzero(lacking.reshape(len(lacking), -1).any(axis=1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_halt_is_given_up_and_an_outage_is_waited_for(tmp_path):
    returns = RETURNS.assign(
        X=RETURNS["S1"].values[::-1], Y=RETURNS["S2"].values[::-1], NEW=RETURNS["S3"].values[::-1]
    )
    returns.loc[returns.index[65] :, "S0"] = np.nan
    returns.loc[returns.index[75:155], ["S1", "X", "Y"]] = np.nan
    returns.loc[returns.index[:100], "NEW"] = np.nan
    given = {"portfolios": BOOKS | {"new": {"NEW": 0.5, "S9": 0.5}}, "horizon": 5}
    stored = run(returns, **given)
    for name in ("value_at_risk", "holding_value_at_risk"):
        assert_array_equal(withheld(stored, "halt", name), range(65 + 9, 65 + 62))
        assert_array_equal(withheld(stored, "outage", name), range(75 + 9, 155))
        assert not len(withheld(stored, "small", name)) and not len(withheld(stored, "new", name))
    assert sgdlm.evaluate(stored)["backtest_days"].sel(portfolio="outage").max() == 99 - (155 - 84)
    for rows in (74, 85, 127, 156, 160):
        nightly = run(returns[:rows], tmp_path / "s", **given)
    assert nightly.equals(stored)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")
def test_a_holding_that_warms_up_again_after_a_long_outage_is_not_cash():
    returns = factor_returns(380, 6)
    returns.iloc[65:330, :3] = np.nan
    stored = run(returns, portfolios={"b": {"S0": 0.5, "S5": 0.5}})
    assert_array_equal(withheld(stored, "b"), range(65 + 9, 330 + 39))


def test_everything_says_why_a_figure_is_withheld(tmp_path):
    returns, path = RETURNS[:75].copy(), tmp_path / "s"
    returns.iloc[63:, 0] = np.nan
    with pytest.warns(sgdlm.SgdlmWarning) as caught:
        run(returns, path, portfolios=BOOKS)
    assert any("of halt is withheld as NaN, since S0 stopped" in str(each.message) for each in caught)
    (finding,) = (each for each in check_health(path).findings if each.subject == "portfolios")
    assert finding.attention and finding.series == ["S0"] and "halt" in finding.text
    section = stress_section(path)
    assert "halt is left out, since S0" in section.text
    assert "halt" not in [row.label for row in section.tables[0].rows]
    with pytest.raises(sgdlm.InputError, match=r"delisted: S0.*understates"):
        sgdlm.risk(path, BOOKS["halt"])
    with pytest.raises(sgdlm.InputError, match="S0 had no forecast"):
        sgdlm.risk(path, {"S9": 1}, given={"halt": -0.01})


def said_of(stored, name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        sgdlm.risk(stored, {name: 0.5, "S9": 0.5})
    return [str(each.message) for each in caught]


def test_risk_names_the_holdings_whose_prices_are_unusual():
    returns = RETURNS[:66].copy()
    returns.iloc[-1, 0], returns.iloc[-5:, 1], returns.iloc[-1, 2], returns.iloc[-4:, 3] = -0.5, 0, np.nan, 0
    with warnings.catch_warnings(action="ignore"):
        stored = run(returns)
    for name, text in {"S0": "jumped", "S1": "stood still", "S2": "did not trade"}.items():
        (message,) = said_of(stored, name)
        assert message.startswith(f"{name} {text}")
    assert not said_of(stored, "S3")


def test_risk_notices_a_whole_feed_that_has_frozen():
    returns = RETURNS[:68].copy()
    returns.iloc[-5:] = 0
    with warnings.catch_warnings(action="ignore"):
        stored = run(returns)
    assert said_of(stored, "S0")[0].startswith("S0, S9 stood still")
