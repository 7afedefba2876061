"""Convert a day, in any of the forms in which callers have one, to NumPy's."""

from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from sgdlm.arguments import Unchecked
from sgdlm.errors import InputError

Day: TypeAlias = Unchecked[str | date | np.datetime64 | pd.Period | xr.DataArray]


def as_day(day: Day) -> np.datetime64:
    time = day.values[()] if isinstance(day, xr.DataArray) and not day.ndim else day
    try:
        # A time's `item()` is its nanoseconds since 1970. A small number is a year, or 20240131.
        if isinstance(time, int | float | np.number) and 0 < abs(float(time)) < pd.Timedelta(days=1).value:
            raise TypeError
        if isinstance(time, pd.Period):
            time = time.end_time
        return np.datetime64(pd.Timestamp(date.fromisoformat(time) if isinstance(time, str) else time).date())
    except (ValueError, TypeError):
        raise InputError(f"{day!r:.60} is not a date. Write it as YYYY-MM-DD.") from None
