import numpy as np
import pandas as pd
import pytest

import sgdlm
from sgdlm.filter.record import Observed
from sgdlm.forecasts.record import DayRecord, Notes
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.spacing import Spacing
from sgdlm.runs.run_warnings import RunWarnings


@pytest.mark.parametrize(("rule", "on", "rows"), [("B", "on", "days"), ("MS", "in", "months")])
def test_warnings_count_in_the_stores_own_rows(rule, on, rows):
    times = pd.date_range("2020-04-01", periods=3, freq=rule).values
    met = RunWarnings(MarketHistory.blank(0, Spacing.of(times), ("A",)))
    for time in times:
        observed = Observed(np.zeros(1), np.zeros(1, int), np.empty((1, 0)))
        notes = Notes(cash={"A"}, unsummed={"A"}, longest_horizon=2)
        met.note(DayRecord(time, observed, 0.0, 1, notes=notes), ["A"])
    with pytest.warns(sgdlm.SgdlmWarning) as caught:
        met.report()
    unsummed, wild, cash = (str(each.message) for each in caught)
    assert f"no forecast {on} some {rows}," in unsummed
    assert wild.startswith(f"{on} 3 {rows} from 2020-04-01 to")
    assert f"cash {on} {rows} with" in cash


def test_too_few_quarters_to_tune_on_are_not_called_days():
    times = pd.date_range("2000-01-01", periods=40, freq="QS")
    with pytest.raises(sgdlm.InputError, match="4 quarters lie between"):
        table = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (40, 2)), times)
        sgdlm.run(table, config={"train_until": times[29], "tune_until": times[33]})
