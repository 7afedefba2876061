"""A node is one relation at one turn of its loops. A variable is an array whose cells nodes define."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from sgdlm.errors import NumericalError
from sgdlm.smc.bugs.distributions import Distribution
from sgdlm.smc.bugs.expressions import Expression, Shape, Values
from sgdlm.smc.bugs.laws import Law
from sgdlm.smc.bugs.syntax import ModelError, Relation, fault
from sgdlm.smc.bugs.truncation import Censored, Truncated

Index: TypeAlias = tuple[int | slice, ...]  # counted from 0
Scope: TypeAlias = dict[int, np.ndarray]  # `Values` that may be added to


class Role(Enum):
    CONSTANT = auto()
    PARAMETER = auto()  # given afresh for each run
    DERIVED = auto()  # a function of parameters alone
    COMPUTED = auto()  # a function of latent nodes
    LATENT = auto()
    OBSERVED = auto()


def label(name: str, index: Index) -> str:
    parts = [f"{each.start + 1}:{each.stop}" if isinstance(each, slice) else str(each + 1) for each in index]
    return f"{name}[{','.join(parts)}]" if parts else name


class Variable:
    def __init__(self, values: np.ndarray) -> None:
        self.shape = values.shape
        self.values = values  # NaN unless known when compiling
        self.owners = np.full(self.shape, -1)  # each cell's node
        self.offsets = np.zeros(self.shape, int)  # and its place in that node


@dataclass(slots=True, eq=False)
class Node:
    number: int
    name: str
    relation: Relation
    counters: dict[str, int]
    index: Index
    shape: Shape = ()
    role: Role | None = None  # None until it is linked
    arguments: list[Expression] = field(default_factory=list)  # the right side, or a law's parameters
    bounds: list[Expression] | None = None
    distribution: Distribution | None = None
    observed: np.ndarray | None = None
    parents: tuple[int, ...] = ()
    censored: bool = False  # whether its bounds are an observation, and not part of its law

    @property
    def label(self) -> str:
        return label(self.name, self.index if self.relation.target.parts else ())

    @property
    def family(self) -> str | None:
        return self.distribution.family if self.distribution else None

    @property
    def place(self) -> str:
        token = self.relation.target.place
        return f"line {token.line}, column {token.column}: {self.label}"

    def law(self, values: Values) -> Law:
        assert self.distribution is not None
        law = self.distribution.law(*[argument.value(values) for argument in self.arguments])
        if self.bounds is None:
            return law
        return (Censored if self.censored else Truncated)(law, *(each.value(values) for each in self.bounds))

    def compute(self, values: Values) -> np.ndarray:
        return self.checked(self.arguments[0].value(values))

    def log_likelihood(self, values: Values) -> np.ndarray:
        assert self.observed is not None
        return self.law(values).log_density(self.observed)

    def checked(self, array: np.ndarray) -> np.ndarray:
        # argmax finds a NaN if there is one, and is the quickest way to look.
        if math.isnan(array.item(array.argmax())):
            raise self.not_a_number()
        return array

    def fault(self, message: str) -> ModelError:
        return fault(self.relation.target.place, message)

    def not_a_number(self) -> NumericalError:
        return NumericalError(
            f"{self.place} is not a number. Keep its parameters, indices and bounds within their ranges."
        )


def compute_all(nodes: list[Node], values: Scope) -> None:
    """Add the values of nodes that are defined with `<-`, in order. What is invalid is NaN."""
    for node in nodes:
        values[node.number] = node.arguments[0].value(values)
