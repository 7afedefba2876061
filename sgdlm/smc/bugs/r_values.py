"""What the few calls that R writes data with stand for.

A value is an array of floats or of text, or a list of items. R fills arrays by column, and WinBUGS by row.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sgdlm.smc.bugs.syntax import MAX_AXES

MAX_NUMBERS = 20_000_000
CALLS = {
    "c": (),
    "list": (),
    "structure": (".Data",),
    "matrix": ("data", "nrow", "ncol", "byrow", "dimnames"),
    "array": ("data", "dim", "dimnames"),
    "rep": ("x", "times", "length.out", "each"),
    **dict.fromkeys(("as.integer", "as.numeric", "as.double"), ("x",)),
}


class Refusal(Exception):
    """A fault in the data, to which the reader adds the line and column."""


class Item(NamedTuple):
    name: str  # empty if it has none
    value: Any
    at: int  # its place in the text


class Budget:
    def __init__(self) -> None:
        self._left: float = MAX_NUMBERS

    def spend(self, numbers: float) -> None:
        self._left -= numbers
        if self._left < 0:
            raise Refusal(f"the data come to over {MAX_NUMBERS:,} numbers. Give fewer.")


def sequence(first: float, last: float, budget: Budget) -> np.ndarray:
    if not math.isfinite(last - first):
        raise Refusal("this range has no end. Give finite numbers.")
    budget.spend(count := math.floor(abs(last - first) + 1e-10) + 1)
    return first + np.copysign(np.arange(count), last - first)


def build(function: str, items: list[Item], budget: Budget, order: str | None) -> Any:
    """Evaluate a call. `order` is how `structure(.Data = ..., .Dim = ...)` fills, or None if unknown."""
    if function == "list":
        return items
    if function == "c":
        if any(isinstance(item.value, list) for item in items):
            raise Refusal("c holds a list. Give it numbers.")
        return np.concatenate([np.empty(0), *(item.value.ravel("F") for item in items)])
    given = _matched(function, items)
    if function == "structure":
        return _structure(given, order, any(item.name == ".Data" for item in items))
    values = _flat(given[CALLS[function][0]])
    if function == "rep":
        return _repeat(values, given, budget)
    if function == "matrix":
        rows, columns = (_count(given[name]) if name in given else 0 for name in ("nrow", "ncol"))
        rows = rows or math.ceil(len(values) / (columns or 1))
        shape: tuple[int, ...] = rows, columns or math.ceil(len(values) / rows)
    elif function == "array":
        shape = _shape(given.get("dim", np.array([float(len(values))])))
    else:
        return np.trunc(values) if function == "as.integer" else values
    if len(values) == 1:
        budget.spend(math.prod(shape))
        values = values.repeat(math.prod(shape))
    by_row = _flat(given.get("byrow", np.zeros(1))).tolist()
    if by_row not in ([0], [1]):
        raise Refusal("byrow is neither true nor false. Write TRUE or FALSE.")
    return _filled(values, shape, "C" if by_row[0] else "F")


def _matched(function: str, items: list[Item]) -> dict[str, Any]:
    """Match arguments to parameters as R does: by name first, and the rest by position."""
    names = CALLS[function]
    given = {item.name: item.value for item in items if item.name}
    free = [name for name in names if name not in given]
    given |= zip(free, (item.value for item in items if not item.name), strict=False)
    unknown = function != "structure" and given.keys() - names  # Attributes can have any name.
    if unknown or len(given) < len(items) or names[0] not in given:
        raise Refusal(f"these arguments do not fit {function}({', '.join(names)}). Check their names.")
    return given


def _flat(value: Any) -> np.ndarray:
    if isinstance(value, list) or value.dtype != float or not value.size:
        raise Refusal("an argument here is not numbers. Give numbers, with NA for what is missing.")
    return value.ravel("F")


def _counts(value: Any, least: int = 1) -> tuple[int, ...]:
    counts = _flat(value)
    if not ((counts >= least) & (counts <= MAX_NUMBERS) & (counts == np.floor(counts))).all():
        raise Refusal(f"a size here is not a whole number from {least} to {MAX_NUMBERS:,}. Correct it.")
    return tuple(counts.astype(int).tolist())


def _count(value: Any) -> int:
    if len(counts := _counts(value)) > 1:
        raise Refusal("a size here is several numbers. Give one.")
    return counts[0]


def _shape(value: Any) -> tuple[int, ...]:
    if _flat(value).size > MAX_AXES:
        raise Refusal(f"this array has over {MAX_AXES} axes. Give it fewer.")
    return _counts(value)


def _filled(values: np.ndarray, shape: tuple[int, ...], order: Any) -> np.ndarray:
    if values.size != math.prod(shape):
        raise Refusal(f"{values.size} values do not fill {' × '.join(map(str, shape))}. Make them agree.")
    return values.reshape(shape, order=order)


def _repeat(values: np.ndarray, given: dict[str, Any], budget: Budget) -> np.ndarray:
    each, times = _count(given.get("each", np.ones(1))), _counts(given.get("times", np.ones(1)), 0)
    budget.spend(len(values) * each)
    values = values.repeat(each)
    if "length.out" in given or len(times) == 1:
        length = _count(given["length.out"]) if "length.out" in given else len(values) * times[0]
        budget.spend(length)
        return np.tile(values, -(-length // len(values)))[:length]
    if len(times) != len(values):
        raise Refusal(f"rep has {len(times)} counts for {len(values)} values. Give one, or one for each.")
    budget.spend(sum(times))
    return values.repeat(times)


def _structure(given: dict[str, Any], order: str | None, labelled: bool) -> Any:
    """Evaluate `structure`. Names, levels, classes and times change no number, so a factor gives codes."""
    value, sizes = given[".Data"], [name for name in given if name.lower().strip(".") in ("dim", "byrow")]
    if sizes not in ([], [".Dim"], ["dim"]):
        raise Refusal(f"structure cannot take {' and '.join(sizes)}. Give the sizes once, as .Dim.")
    if isinstance(value, list) and not sizes:
        names = given.get(".Names", given.get("names", []))
        if isinstance(names, list) or names.shape != (len(value),):
            return value
        return [item._replace(name=str(name)) for item, name in zip(value, names, strict=True)]
    if not sizes:
        return value
    values, shape = _flat(value), _shape(given[sizes[0]])
    by_column, by_row = _filled(values, shape, "F"), _filled(values, shape, "C")
    if not labelled or order == "F" or np.array_equal(by_column, by_row, equal_nan=True):
        return by_column
    if order and sizes == [".Dim"]:
        return by_row
    raise Refusal(
        "R would fill this array by column, and WinBUGS by row. For columns, remove `.Data =`. "
        "For rows, use `.Dim`, within a `list(...)` that is not assigned to a name."
    )
