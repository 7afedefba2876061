"""What filtering a day gives, beside the next state."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats, Integers


class Observed(NamedTuple):
    values: Floats  # (n,) NaN where missing
    status: Integers  # (n,)
    predictors: Floats  # (n, others)


class Fit(NamedTuple):
    coefficients: Floats  # (n, slots) posterior means; NaN for an empty slot
    parents: Integers  # (n, slots) nodes
    recoupling: str  # the method that served
    ess: float
    entropy: float
    sign_flips: float


class FilteredDay(NamedTuple):
    time: np.datetime64
    observed: Observed
    fit: Fit
    errors: Floats  # (m,) of the previous close's members, as its paths have them; NaN where closed
    log_score: Callable[[], float]  # Tomorrow does not need it, so it is worked out when asked for.
    scored_count: int
    splits: Mapping[int, str]  # the ratios that moves fit, by series
    trouble: str  # with the recoupling
