"""All that the filter carries from one close to the next.

The *market* is every series that the store has seen, n of them. The *members* are the m among them that are
in the model, and get forecasts. Nodes are numbered as in the store: aggregates first, then the market.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.pipeline.record import Record


class Layout(NamedTuple):
    """The part that changes only when series come, go or get other parents."""

    members: Integers  # (m,) ascending
    active: Flags  # (m,) trading, moving and no duplicate: may be a parent, and count in averages
    quota: Integers  # (m,) how many parents each should have
    parents: Integers  # (m, slots) nodes, or EMPTY
    weights: Floats  # (aggregates, m)

    def graph(self) -> Graph:
        """Numbered for the model: members first, then aggregates."""
        aggregates, members = self.weights.shape
        node = np.full(aggregates + self.members[-1] + 2, EMPTY)
        node[:aggregates] = members + np.arange(aggregates)
        node[aggregates + self.members] = np.arange(members)
        return Graph(node[self.parents], self.weights)


class State(NamedTuple):
    record: Record
    layout: Layout
    prior: NormalGamma  # of the members, for the next day
    lags: Floats  # (m, lags) the latest returns first, gaps filled
    leaving: Flags  # (m, slots) parents that are being phased out
    log_level: float = 0.0  # of the volatility that all series share
    age: int = 0  # days filtered

    @property
    def time(self) -> np.datetime64:
        return self.record.time

    @property
    def series(self) -> tuple[str, ...]:
        return self.record.series

    @property
    def slots(self) -> int:
        return self.layout.parents.shape[1]

    @property
    def member_names(self) -> list[str]:
        return [self.series[j] for j in self.layout.members]

    @property
    def predictors(self) -> Floats:
        """(m, predictors) for the next day: one, own lags, then the others."""
        others = np.nan_to_num(self.record.predictors[self.layout.members])
        return np.column_stack([np.ones(len(others)), self.lags, others])

    def widen(self, values: np.ndarray, fill: float = np.nan, axis: int = 0) -> np.ndarray:
        """From members to the market, along one axis."""
        shape = (*values.shape[:axis], len(self.series), *values.shape[axis + 1 :])
        wide = np.full(shape, fill, dtype=values.dtype)
        wide.swapaxes(0, axis)[self.layout.members] = values.swapaxes(0, axis)
        return wide

    def to_arrays(self) -> dict[str, np.ndarray]:
        return flatten(self, "")

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> "State":
        state = assemble(State, arrays, "")
        record = state.record
        return state._replace(record=record._replace(series=tuple(record.series.tolist())))


def flatten(parts: Any, prefix: str) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for name, part in parts._asdict().items():
        nested = hasattr(part, "_asdict")
        arrays |= flatten(part, f"{prefix}{name}.") if nested else {prefix + name: np.asarray(part)}
    return arrays


def assemble(kind: Any, arrays: Mapping[str, np.ndarray], prefix: str) -> Any:
    return kind(
        *(
            assemble(part, arrays, f"{prefix}{name}.")
            if hasattr(part, "_fields")
            else arrays[prefix + name][()]
            for name, part in kind.__annotations__.items()
        )
    )
