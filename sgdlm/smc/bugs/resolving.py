"""Turn terms into expressions: look variables up, check shapes, and work out what is constant."""

import math
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any, TypeAlias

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
    folded,
    reshaped,
    squeezed,
    take,
)
from sgdlm.smc.bugs.functions import Function, linear_in_first
from sgdlm.smc.bugs.matrices import select
from sgdlm.smc.bugs.nodes import Index, Node, Variable, label
from sgdlm.smc.bugs.syntax import Term, fault

MAX_CELLS = 10_000_000
MAX_WORK = 20_000_000  # terms, and cells of arrays, over the whole unrolled model
UNSIZED = slice(0, 0)  # an empty index on the left, until its length is inferred
_SIZES = ("length", "dim", "nrow", "ncol")

Picks: TypeAlias = tuple[int | slice | tuple[int, ...], ...]  # an index that may list its cells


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
        self.constants: dict[str, Constant] = {}  # numbers and whole variables, by their text

    def spend(self, place: Token, work: int) -> None:
        if self._work + work > MAX_WORK:
            raise fault(place, f"the unrolled model has over {MAX_WORK:,} terms and cells. Make it smaller.")
        self._work += work

    def resolve(self, term: Term) -> Expression:
        """Turn a term into an expression that has no axis of length one."""
        expression = self._resolve(term)
        return reshaped(expression, squeezed(expression.shape)) if expression.shape else expression

    def _resolve(self, term: Term) -> Expression:
        self._work += 1
        if term.kind == "call":
            return self._call(term)
        if term.parts:
            return self._span(term) if term.kind == "span" else self._indexed(term)
        if term.name in self.counters:
            return constant(float(self.counters[term.name]))
        if term.name in self.constants:
            return self.constants[term.name]
        found = constant(float(term.name)) if term.kind == "number" else self._indexed(term)
        if isinstance(found, Constant):
            self.constants[term.name] = found
        return found

    def _span(self, term: Term) -> Constant:
        if any(end.loose or end.kind == "span" for end in term.parts):
            raise fault(term.place, "dialects differ on this range. Write (a:b) + c or a:(b + c).")
        first, last = self._ends(term)
        self.spend(term.place, last - first + 1)
        return constant(np.arange(first, last + 1.0))

    def _ends(self, span: Term) -> tuple[int, int]:
        first, last = map(self.integer, span.parts)
        if last < first:
            raise fault(span.place, f"the range {first}:{last} is empty. Put the lower end first.")
        return first, last

    def integer(self, term: Term) -> int:
        if len(found := _fixed(term, self._index(term))) > 1:
            raise fault(term.place, f"this is {describe((len(found),))}. Give a scalar.")
        return found[0]

    def integers(self, term: Term) -> list[int]:
        return _fixed(term, self._index(term))

    def _index(self, term: Term) -> int | list[int] | Expression:
        if term.kind == "variable" and not term.parts and term.name in self.counters:
            return self.counters[term.name]
        expression = self.resolve(term)
        if len(expression.shape) > isinstance(expression, Constant):
            advice = "Give a scalar, a range a:b, or a vector that the data fix."
            raise fault(term.place, f"this is {describe(expression.shape)}. {advice}")
        if not isinstance(expression, Constant):
            return expression
        if not expression.shape:
            return _whole(term, expression.array.item())
        self.spend(term.place, expression.array.size)
        return [_whole(term, value) for value in expression.array.ravel().tolist()]

    def indices(self, term: Term, shape: Shape | None) -> tuple[Index, dict[int, Expression]]:
        """Return the block of cells that a target's indices reach, and its random indices by axis."""
        picks, random = self._picks(term, shape)
        index = tuple(each for each in picks if not isinstance(each, tuple))
        if len(index) < len(picks):
            raise fault(term.place, f"these cells of {term.name} are scattered. Define them in a loop.")
        return index, random

    def _picks(self, term: Term, shape: Shape | None) -> tuple[Picks, dict[int, Expression]]:
        parts = term.parts or (None,) * len(shape or ())
        if shape is not None and len(parts) != len(shape):
            raise fault(term.place, f"{term.name} is {describe(shape)}. Give it one index for each axis.")
        index: list[int | slice | tuple[int, ...]] = []
        random = {}
        for axis, part in enumerate(parts):
            length = MAX_CELLS if shape is None else shape[axis]
            if part is None:
                index.append(UNSIZED if shape is None else slice(0, length))
            elif part.kind == "span":
                first, last = (_within(term, end, length) for end in self._ends(part))
                index.append(slice(first, last + 1))
            elif isinstance(found := self._index(part), int):
                index.append(_within(term, found, length))
            elif isinstance(found, list):
                cells = tuple(_within(term, each, length) for each in found)
                index.append(slice(cells[0], cells[-1] + 1) if (np.diff(cells) == 1).all() else cells)
            else:
                index.append(slice(0, length))
                random[axis] = found
        return tuple(index), random

    def _lookup(self, term: Term) -> Variable:
        if term.name not in self.variables:
            raise fault(term.place, f"{term.name} is undefined here. Give it in the data, or define it.")
        return self.variables[term.name]

    def _indexed(self, term: Term) -> Expression:
        if term.kind == "subset":
            whole = self.resolve(term.parts[0])
            index, random = self._picks(term._replace(parts=term.parts[1:]), shape := whole.shape or (1,))
            self.spend(term.place, math.prod(shape))
            places = np.arange(math.prod(shape)).reshape(shape)[self._key(term, index)].squeeze()
            cells = folded(Application(partial(take, places), max, [whole], places.shape))
        else:
            variable = self._lookup(term)
            index, random = self._picks(term, variable.shape)
            cells = self._cells(term, variable, index)
        if not random:
            return cells
        kept = {axis: length for axis, length in lengths(index).items() if length > 1 or axis in random}
        choose = partial(select, tuple(list(kept).index(axis) for axis in random))
        shape = tuple(length for axis, length in kept.items() if axis not in random)
        source = reshaped(cells, tuple(kept.values()))
        return Application(choose, linear_in_first, [source, *random.values()], shape)

    def _key(self, term: Term, index: Picks) -> Any:
        """Make a NumPy index in which lists on several axes pick every combination, as in R."""
        if tuple not in map(type, index):
            return index
        self.spend(term.place, math.prod(lengths(index).values()))
        return np.ix_(*(np.r_[each] for each in index))

    def _cells(self, term: Term, variable: Variable, index: Picks) -> Expression:
        key = self._key(term, index)
        known, owners = variable.values[key], variable.owners[key]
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
        owners, offsets = owners.ravel()[unknown], variable.offsets[key].ravel()[unknown]
        if owners.min() < 0:
            name = label(term.name, key if term.parts and tuple not in map(type, index) else ())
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
            if term.name in _SIZES:
                return constant(np.array(self._size(term), float))
            nearest = get_close_matches(term.name[:50].lower(), [*self.functions, *_SIZES], 1)
            advice = f"Did you mean {nearest[0]}?" if nearest else "Check its name, or register it."
            raise fault(term.place, f"{term.name} is no known function. {advice}")
        function = self.functions[term.name]
        if not term.parts or function.arity not in (None, len(term.parts)):
            raise fault(
                term.place, f"{term.name} has {len(term.parts)} arguments. Give {function.arity or 1}."
            )
        # Only matrix algebra tells a transposed vector from a vector.
        resolve: Callable[[Term], Expression] = self._resolve if term.name in ("%*%", "t") else self.resolve
        arguments = [resolve(part) for part in term.parts]
        sized = function.sized
        result = sized(arguments) if sized else function.shape(*[argument.shape for argument in arguments])
        if result is None:
            given = " and ".join(describe(argument.shape) for argument in arguments)
            advice = "Give whole counts that the data fix" if sized else "Make the shapes agree"
            raise fault(term.place, f"{term.name} cannot take {given}. {advice}.")
        self.spend(term.place, math.prod(result))
        return folded(Application(function.compute, function.degree, arguments, result))

    def _size(self, call: Term) -> int | Shape:
        """Evaluate `length`, `dim`, `nrow` or `ncol` without the values, which may be missing or random."""
        if len(call.parts) != 1:
            raise fault(call.place, f"{call.name} has {len(call.parts)} arguments. Give 1.")
        if (term := call.parts[0]).kind != "variable" or term.name in self.counters:
            shape = self.resolve(term).shape or (1,)
        else:
            index, random = self._picks(term, self._lookup(term).shape)
            shape = tuple(length for axis, length in lengths(index).items() if axis not in random) or (1,)
        if call.name in ("length", "dim"):
            return shape if call.name == "dim" else math.prod(shape)
        if len(shape) < 2:
            raise fault(call.place, f"{call.name} needs a matrix. For a vector, use length.")
        return shape[call.name == "ncol"]


def lengths(index: Picks) -> dict[int, int]:
    """Count, by axis, the cells that each range or list picks."""
    return {
        axis: each.stop - each.start if isinstance(each, slice) else len(each)
        for axis, each in enumerate(index)
        if not isinstance(each, int)
    }


def _fixed(term: Term, found: int | list[int] | Expression) -> list[int]:
    if not isinstance(found, int | list):
        raise fault(term.place, "this must be known before sampling. Compute it from the data alone.")
    return found if isinstance(found, list) else [found]


def _whole(term: Term, value: float) -> int:
    if not abs(value) < 2**53 or abs(value - round(value)) > 1e-8:
        raise fault(term.place, f"this is {value:g}. Give a whole number, with round() if need be.")
    return round(value)


def _within(term: Term, position: int, length: int) -> int:
    if not 1 <= position <= length:
        raise fault(term.place, f"{term.name} has no index {position}. Keep it from 1 to {length:,}.")
    return position - 1
