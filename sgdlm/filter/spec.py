"""The model, fully specified: the paper's settings, and the components that a preset adds to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from sgdlm.filter.predictive import Predictive
from sgdlm.filter.recoupling import Method
from sgdlm.filter.state import Layout, State
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.parents import Rule
from sgdlm.model.shocks import Shocks
from sgdlm.values.base import Values


class Discounts(NamedTuple):
    delta_phi: float  # of the level, lags and other predictors
    delta_gamma: float  # of the parents' coefficients
    beta: float  # of the precision


class ParentChoice(NamedTuple):
    quota: int  # for a series that `named` leaves out
    named: Mapping[str, Sequence[str]]
    rule: Rule
    ridge: float
    acyclic: bool = False  # whether only earlier series are chosen
    childless: frozenset[str] = frozenset()  # never chosen


class Ahead(NamedTuple):
    """What is known at a close of the days to come."""

    predictors: Floats  # (m, predictors) of the next
    times: np.ndarray


class Average(NamedTuple):
    """An aggregate that is a parent of each series in it, without being named as one."""

    name: str
    series: frozenset[str]


@dataclass(frozen=True)
class Spec:
    values: type[Values]
    lags: int
    priors: Literal["paper", "scaled"]
    discounts: Discounts
    series_discounts: Mapping[str, Discounts]
    evolution: Sequence[Sequence[float]]  # G of the leading states; empty for the identity
    parents: ParentChoice
    averages: tuple[Average, ...]
    sums: Mapping[str, Mapping[str, float]]  # the user's own aggregates: weights by series
    jump_limit: float
    recouple: Method
    importance_draws: int
    seed: int
    calendar: str  # the exchange whose trading days the rows are; empty if none is named
    components: tuple["Component", ...]  # none in the paper's model
    constants: Mapping[str, float]  # those of the components that a store must keep
    quoting: Constants | None = None  # of `model/return_map.py`; None if errors are quoted as they are

    @property
    def aggregate_names(self) -> list[str]:
        """In the order of their nodes."""
        return [average.name for average in self.averages] + sorted(self.sums)

    def remainder(self, past: np.ndarray, members: Integers, state: State) -> Floats:
        for component in self.components:
            past = component.remainder(past, members, state)
        return past

    def shocks(
        self, state: State, times: np.ndarray | None = None, predictors: Floats | None = None
    ) -> Shocks:
        """How errors are distributed from the next of `times` on. The density and the draws both take this.

        Without `times` they have no season. Within `step` the history already holds the day itself, so
        `predictors` gives the previous close's.
        """
        predictors = state.predictors if predictors is None else predictors
        shocks, ahead = Shocks(), Ahead(predictors, np.empty(0, "datetime64[ns]") if times is None else times)
        for component in self.components:
            shocks = component.shocks(shocks, state, ahead)
        return shocks


class Component:
    """An addition to the paper's model. It overrides the methods that it needs; the rest change nothing.

    A component is a frozen value that holds its settings. What it learns goes in `State.parts`.
    """

    part: ClassVar[type | None] = None  # the type of its own state

    # Before the first day, and whenever series join or parents are chosen.

    def remainder(self, past: Floats, members: Integers, state: State) -> Floats:
        """What is left of the market's `past` returns (days, n) for the parents of `members` to explain."""
        return past

    def parent_signal(self, returns: Floats) -> Floats:
        """What to rank parents by, in place of the members' returns (days, m)."""
        return returns

    def first_prior(self, state: State, past: Floats, spec: Spec) -> NormalGamma:
        """Adjust the prior of a state that has learnt nothing. `past` are the remainders."""
        return state.prior

    def open_slots(self, prior: NormalGamma, layout: Layout, past: Floats) -> NormalGamma:
        """Give new parents' coefficients a variance. Those left at zero get the usual one."""
        return prior

    # Before the first day only.

    def start(self, state: State, spec: Spec) -> State:
        """Add its own first state."""
        return state

    def check(self, state: State, spec: Spec) -> None:
        """Refuse settings that it cannot work with."""

    # Within `step`.

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        """Step B: change the errors' distribution."""
        return shocks

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        """Step F: learn from the day, and adjust tomorrow's prior."""
        return tomorrow

    # Between days.

    def forget(self, tomorrow: State, discount: Floats) -> State:
        """After a declared break, discount what it knows of the members whose `discount` is below one."""
        return tomorrow

    def review_parents(self, state: State, spec: Spec) -> tuple[State, Flags | None]:
        """May shrink coefficients, and ask for a new choice of parents by naming the slots to vacate."""
        return state, None

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        """Follow a change of members, parents or their coefficients that no return brought about."""
        return after
