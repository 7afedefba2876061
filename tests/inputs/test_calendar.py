import numpy as np
import pytest

from sgdlm import InputError
from sgdlm.inputs.calendar import following_sessions, sessions_between

DAYS = np.array(["2021-12-23", "2021-12-31"], dtype="datetime64[ns]")


def test_holidays_and_weekends_are_passed_over():
    assert [day.day for day in sessions_between("XNYS", *DAYS).astype("M8[D]").tolist()] == [
        27,
        28,
        29,
        30,
        31,
    ]
    assert following_sessions("XLON", DAYS, 2).astype("M8[D]").astype(str).tolist() == [
        ["2021-12-24", "2021-12-29"],
        ["2022-01-04", "2022-01-05"],
    ]


def test_an_unknown_calendar_is_refused():
    with pytest.raises(InputError, match="NOPE"):
        sessions_between("NOPE", *DAYS)
