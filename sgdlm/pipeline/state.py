"""All that the filter carries from one close to the next."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sgdlm.model.arrays import Floats, Integers
from sgdlm.model.dlm import NormalGamma


@dataclass(frozen=True, eq=False)
class State:
    time: np.datetime64  # the last close seen
    series: tuple[str, ...]
    parents: Integers  # (m, slots), as in `Graph`
    prior: NormalGamma  # for the next day
    predictors: Floats  # (m, predictors) for the next day: one, own lags, then the others

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: np.asarray(value) for name, value in vars(self).items() if name != "prior"}
        return arrays | {f"prior_{name}": value for name, value in self.prior._asdict().items()}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Any]) -> "State":
        prior = NormalGamma(*(arrays[f"prior_{name}"] for name in NormalGamma._fields))
        series = tuple(arrays["series"].tolist())
        return State(arrays["time"][()], series, arrays["parents"], prior, arrays["predictors"])
