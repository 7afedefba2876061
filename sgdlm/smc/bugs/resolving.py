"""Turn terms into expressions: look variables up, check shapes, and work out what is constant."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from lark import Token

from sgdlm.smc.bugs.expressions import (
    Application,
    Constant,
    Expression,
    Gather,
    Reference,
    Shape,
    constant,
    describe,
    reshaped,
    squeezed,
)
from sgdlm.smc.bugs.functions import Function, linear_in_first, select
from sgdlm.smc.bugs.nodes import Index, Node, Variable, label
from sgdlm.smc.bugs.syntax import Term, fault

MAX_CELLS = 10_000_000
MAX_WORK = 20_000_000  # terms, and cells of arrays, over the whole unrolled model


class Unlinked(Exception):
    """These nodes must be linked first."""

    def __init__(self, nodes: list[int]) -> None:
        self.nodes = nodes


class Resolver:
    def __init__(self, functions: Mapping[str, Function], variables: dict[str, Variable]) -> None:
        self.functions, self.variables = functions, variables
        self.nodes: list[Node] = []
        self.counters: dict[str, int] = {}
        self.parents: dict[int, None] = {}  # the nodes referred to since this was last emptied
        self._work = 0
        self._constants: dict[str, Constant] = {}  # numbers and whole variables, by their text

    def spend(self, place: Token, work: int) -> None:
        self._work += work
        if self._work > MAX_WORK:
            raise fault(place, f"the unrolled model has over {MAX_WORK:,} terms and cells. Make it smaller.")

    def resolve(self, term: Term) -> Expression:
        """With no axis of length one."""
        expression = self._resolve(term)
        return reshaped(expression, squeezed(expression.shape)) if expression.shape else expression

    def _resolve(self, term: Term) -> Expression:
        self._work += 1
        if term.kind == "call":
            return self._call(term)
        if term.parts:
            return self._variable(term)
        if term.name in self.counters:
            return constant(float(self.counters[term.name]))
        if term.name in self._constants:
            return self._constants[term.name]
        found = constant(float(term.name)) if term.kind == "number" else self._variable(term)
        if isinstance(found, Constant):
            self._constants[term.name] = found
        return found

    def integer(self, term: Term) -> int:
        found = self._index(term)
        if not isinstance(found, int):
            raise fault(term.place, "this must be known before sampling. Compute it from the data alone.")
        return found

    def _index(self, term: Term) -> int | Expression:
        if term.kind == "variable" and not term.parts and term.name in self.counters:
            return self.counters[term.name]
        expression = self.resolve(term)
        if expression.shape:
            raise fault(term.place, f"this is {describe(expression.shape)}. Give a scalar or a range a:b.")
        if not isinstance(expression, Constant):
            return expression
        value = expression.array.item()
        if not abs(value) < 2**53 or abs(value - round(value)) > 1e-8:
            raise fault(term.place, f"this is {value:g}. Give a whole number, with round() if need be.")
        return round(value)

    def indices(self, term: Term, shape: Shape | None) -> tuple[Index, dict[int, Expression]]:
        """The cells that a variable's indices can reach, and by axis those indices that are random."""
        parts = term.parts or (None,) * len(shape or ())
        if shape is not None and len(parts) != len(shape):
            raise fault(term.place, f"{term.name} is {describe(shape)}. Give it one index for each axis.")
        index: list[int | slice] = []
        random = {}
        for axis, part in enumerate(parts):
            length = MAX_CELLS if shape is None else shape[axis]
            if part is None and shape is None:
                raise fault(term.place, f"the size of {term.name} is unknown. Declare it with `var`.")
            if part is None:
                index.append(slice(0, length))
            elif part.kind == "span":
                first, last = (self._within(term, self.integer(end), length) for end in part.parts)
                if last < first:
                    raise fault(part.place, f"the range {first}:{last} is empty. Put the lower end first.")
                index.append(slice(first - 1, last))
            elif isinstance(found := self._index(part), int):
                index.append(self._within(term, found, length) - 1)
            else:
                index.append(slice(0, length))
                random[axis] = found
        return tuple(index), random

    def _within(self, term: Term, position: int, length: int) -> int:
        if not 1 <= position <= length:
            raise fault(term.place, f"{term.name} has no index {position}. Keep it from 1 to {length:,}.")
        return position

    def _lookup(self, term: Term) -> Variable:
        if term.name not in self.variables:
            raise fault(term.place, f"{term.name} is undefined here. Give it in the data, or define it.")
        return self.variables[term.name]

    def _variable(self, term: Term) -> Expression:
        variable = self._lookup(term)
        index, random = self.indices(term, variable.shape)
        cells = self._cells(term, variable, index)
        if not random:
            return cells
        lengths = {axis: each.stop - each.start for axis, each in enumerate(index) if isinstance(each, slice)}
        kept = {axis: length for axis, length in lengths.items() if length > 1 or axis in random}
        choose = partial(select, tuple(list(kept).index(axis) for axis in random))
        shape = tuple(length for axis, length in kept.items() if axis not in random)
        source = reshaped(cells, tuple(kept.values()))
        return Application(choose, linear_in_first, [source, *random.values()], shape)

    def _cells(self, term: Term, variable: Variable, index: Index) -> Expression:
        known, owners = variable.values[index], variable.owners[index]
        if known.size == 1:  # Most references are to a whole scalar node, or to one known number.
            if not math.isnan(value := known.item()):
                return constant(value)
            if (owner := owners.item()) >= 0 and self.nodes[owner].role and not self.nodes[owner].shape:
                self.parents[owner] = None
                return Reference(owner, ())
        self.spend(term.place, known.size)
        unknown = np.flatnonzero(np.isnan(known))
        if not unknown.size:
            return constant(known)
        owners, offsets = owners.ravel()[unknown], variable.offsets[index].ravel()[unknown]
        if owners.min() < 0:
            name = label(term.name, index if term.parts else ())
            whole = name if known.size == 1 else f"part of {name}"
            raise fault(term.place, f"{whole} is undefined here. Give it in the data, or define it.")
        groups: dict[int, list[int]] = {}
        for place, owner in enumerate(owners.tolist()):
            groups.setdefault(owner, []).append(place)
        if unlinked := [owner for owner in groups if self.nodes[owner].role is None]:
            raise Unlinked(unlinked)
        self.spend(term.place, 30 * len(groups))
        self.parents.update(dict.fromkeys(groups))
        if (first := self.nodes[owners[0]]).index == index:
            return Reference(first.number, first.shape)
        pieces = [(owner, offsets[places], unknown[places]) for owner, places in groups.items()]
        return Gather(known.flatten(), pieces, squeezed(known.shape))

    def _call(self, term: Term) -> Expression:
        if term.name not in self.functions:
            if term.name in ("length", "dim") and len(term.parts) == 1:
                shape = self._shape(term.parts[0])
                return constant(np.array(shape if term.name == "dim" else math.prod(shape), float))
            raise fault(term.place, f"{term.name} is no known function. Check its name and its arguments.")
        function = self.functions[term.name]
        if not term.parts or function.arity not in (None, len(term.parts)):
            raise fault(
                term.place, f"{term.name} has {len(term.parts)} arguments. Give {function.arity or 1}."
            )
        # Only matrix algebra tells a transposed vector from a vector.
        resolve: Callable[[Term], Expression] = self._resolve if term.name in ("%*%", "t") else self.resolve
        arguments = [resolve(part) for part in term.parts]
        result = function.shape(*[argument.shape for argument in arguments])
        if result is None:
            given = " and ".join(describe(argument.shape) for argument in arguments)
            raise fault(term.place, f"{term.name} cannot take {given}. Make the shapes agree.")
        self.spend(term.place, math.prod(result))
        application = Application(function.compute, function.degree, arguments, result)
        for argument in arguments:
            if not isinstance(argument, Constant):
                return application
        return Constant(application.value({}), result)

    def _shape(self, term: Term) -> Shape:
        """Without depending on the values, which may be missing or random."""
        if term.kind != "variable" or term.name in self.counters:
            return self.resolve(term).shape or (1,)
        variable = self._lookup(term)
        index, random = self.indices(term, variable.shape)
        fixed = tuple(0 if axis in random else each for axis, each in enumerate(index))
        return variable.values[fixed].shape or (1,)
