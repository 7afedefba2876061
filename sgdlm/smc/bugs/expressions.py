"""Expressions with their loop counters filled in.

A value of shape S is an array (*S, particles), or (*S, 1) if all particles share it. With particles last,
NumPy's broadcasting is that of BUGS. As in BUGS, shapes have no axis of length one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, ...]
Values: TypeAlias = Mapping[int, np.ndarray]  # by node number

# How an expression depends on a node.
FREE, LINEAR, NONLINEAR = range(3)


def squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1) if 1 in shape else shape


def describe(shape: Shape) -> str:
    return f"an array of {' × '.join(map(str, shape))}" if shape else "a scalar"


@dataclass(slots=True)
class Constant:
    array: np.ndarray
    shape: Shape

    def value(self, values: Values) -> np.ndarray:
        return self.array

    def degree(self, degrees: Mapping[int, int]) -> int:
        return FREE


@dataclass(slots=True)
class Reference:
    node: int
    shape: Shape

    def value(self, values: Values) -> np.ndarray:
        return values[self.node]

    def degree(self, degrees: Mapping[int, int]) -> int:
        return degrees.get(self.node, FREE)


@dataclass(slots=True)
class Gather:
    """Cells of several nodes, or some cells of one, among known cells."""

    known: np.ndarray  # flat
    pieces: list[tuple[int, np.ndarray, np.ndarray]]  # a node, its cells, and where they go
    shape: Shape

    def value(self, values: Values) -> np.ndarray:
        count = max(values[node].shape[-1] for node, _, _ in self.pieces)
        flat = np.repeat(self.known[:, None], count, axis=1)
        for node, cells, places in self.pieces:
            flat[places] = take(cells, values[node])
        return flat.reshape(*self.shape, count)

    def degree(self, degrees: Mapping[int, int]) -> int:
        return max(degrees.get(node, FREE) for node, _, _ in self.pieces)


@dataclass(slots=True)
class Application:
    function: Callable[..., np.ndarray]
    combine_degrees: Callable[[list[int]], int]
    arguments: list["Expression"]
    shape: Shape

    def value(self, values: Values) -> np.ndarray:
        return self.function(*[argument.value(values) for argument in self.arguments])

    def degree(self, degrees: Mapping[int, int]) -> int:
        return self.combine_degrees([argument.degree(degrees) for argument in self.arguments])


Expression: TypeAlias = Constant | Reference | Gather | Application


def constant(cells: np.ndarray | float) -> Constant:
    if isinstance(cells, float):
        return Constant(np.array([cells]), ())
    shape = squeezed(cells.shape)
    return Constant(cells.reshape(*shape, 1), shape)


def reshaped(expression: Expression, shape: Shape) -> Expression:
    if expression.shape == shape:
        return expression
    if isinstance(expression, Constant):
        return Constant(expression.array.reshape(*shape, 1), shape)
    return Application(lambda value: value.reshape(*shape, -1), max, [expression], shape)


def folded(application: Application) -> Expression:
    for argument in application.arguments:
        if not isinstance(argument, Constant):
            return application
    return Constant(application.value({}), application.shape)


def take(places: np.ndarray, value: np.ndarray) -> np.ndarray:
    return value.reshape(-1, value.shape[-1])[places]
