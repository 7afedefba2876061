"""Operators and functions, on values whose last axis is the particles."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sgdlm.errors import InputError
from sgdlm.smc.bugs.expressions import FREE, NONLINEAR, Shape, squeezed


def _nonlinear(degrees: list[int]) -> int:
    return NONLINEAR if any(degrees) else FREE


def _product(degrees: list[int]) -> int:
    return min(sum(degrees), NONLINEAR)


def linear_in_first(degrees: list[int]) -> int:
    return NONLINEAR if any(degrees[1:]) else degrees[0]


def _elementwise(*shapes: Shape) -> Shape | None:
    arrays = set(shapes) - {()}
    return None if len(arrays) > 1 else next(iter(arrays), ())


class Function(NamedTuple):
    compute: Callable[..., np.ndarray]
    arity: int | None = 1  # None for any number
    shape: Callable[..., Shape | None] = _elementwise  # None if the arguments do not fit
    degree: Callable[[list[int]], int] = _nonlinear


def _scalar(*shapes: Shape) -> Shape:
    return ()


def _square(shape: Shape) -> Shape | None:
    return shape if shape in ((), shape[:1] * 2) else None


def _test(test: Callable[..., np.ndarray], arity: int = 2) -> Function:
    def compute(*values: np.ndarray) -> np.ndarray:
        # NaN must reach a check, not turn into false.
        return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, test(*values))

    return Function(compute, arity)


def _reduction(operation: np.ufunc, degree: Callable[[list[int]], int] = _nonlinear) -> Function:
    def compute(*values: np.ndarray) -> np.ndarray:
        return reduce(operation, [operation.reduce(each.reshape(-1, each.shape[-1])) for each in values])

    return Function(compute, None, _scalar, degree)


def on_matrices(operation: Callable[[np.ndarray], np.ndarray], value: np.ndarray) -> np.ndarray:
    """Apply a routine of `numpy.linalg`, which wants particles first. NaN where it refuses."""
    try:
        return np.moveaxis(operation(np.moveaxis(value, -1, 0)), 0, -1)
    except np.linalg.LinAlgError:
        return np.full_like(value, np.nan)


def _inverse(value: np.ndarray) -> np.ndarray:
    return 1 / value if value.ndim == 1 else on_matrices(np.linalg.inv, value)


def _transposed_shape(shape: Shape) -> Shape | None:
    return None if len(shape) > 2 else (1, *shape) if len(shape) == 1 else shape[::-1]


def _transpose(value: np.ndarray) -> np.ndarray:
    return value.swapaxes(0, 1) if value.ndim == 3 else value[None] if value.ndim == 2 else value


def _as_matrices(left: Shape, right: Shape) -> tuple[Shape, Shape]:
    """A vector is a row on the left and a column on the right, unless that cannot fit."""
    if len(left) == 1:
        left = (*left, 1) if right[:1] in ((), (1,)) else (1, *left)
    if len(right) == 1:
        right = (*right, 1) if left else (1, *right)
    return left or (1, 1), right or (1, 1)


def _product_shape(left: Shape, right: Shape) -> Shape | None:
    left, right = _as_matrices(left, right)
    return squeezed((left[0], right[1])) if len(left) == len(right) == 2 and left[1] == right[0] else None


def _matrix_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    a, b = _as_matrices(left.shape[:-1], right.shape[:-1])
    product = np.einsum("ij...,jk...->ik...", left.reshape(*a, -1), right.reshape(*b, -1))
    return product.reshape(*squeezed((a[0], b[1])), -1)


def _ifelse(test: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def select(axes: tuple[int, ...], source: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    """Each particle's own cells along `axes`; NaN for an index that is out of range."""
    source = np.moveaxis(source, (*axes, -1), range(len(axes) + 1))
    valid: Any = True
    for index, length in zip(indices, source.shape, strict=False):
        valid = valid & (index >= 1) & (index <= length) & (index == np.floor(index))
    rows = [np.where(valid, index - 1, 0).astype(int) for index in indices]
    return np.where(valid, np.moveaxis(source[(*rows, np.arange(source.shape[len(axes)]))], 0, -1), np.nan)


def user_function(name: str, function: Callable[..., Any]) -> Function:
    """The user's code sees particles first, and shows the shape of its result on a trial with ones."""

    def compute(*values: np.ndarray) -> np.ndarray:
        count = max(value.shape[-1] for value in values)
        result = np.asarray(function(*(particles_first(value, count) for value in values)), dtype=float)
        if result.shape[:1] != (count,):
            raise InputError(f"the function {name} gave shape {result.shape}. Give ({count}, ...).")
        return np.moveaxis(result, 0, -1).reshape(*squeezed(result.shape[1:]), count)

    return Function(compute, None, lambda *shapes: compute(*(np.ones((*s, 1)) for s in shapes)).shape[:-1])


def particles_first(value: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(np.broadcast_to(value, (*value.shape[:-1], count)), -1, 0)


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, Function] = {
    "+": Function(np.add, 2, degree=max),
    "-": Function(np.subtract, 2, degree=max),
    "*": Function(np.multiply, 2, degree=_product),
    "/": Function(np.divide, 2, degree=linear_in_first),
    "%*%": Function(_matrix_product, 2, _product_shape, _product),
    "unary -": Function(np.negative, degree=max),
    "unary !": _test(np.logical_not, 1),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "!=": _test(np.not_equal),
    **dict.fromkeys(("==", "equals"), _test(np.equal)),
    **dict.fromkeys(("&&", "&"), _test(np.logical_and)),
    **dict.fromkeys(("||", "|"), _test(np.logical_or)),
    **dict.fromkeys(("^", "**", "pow"), Function(np.power, 2)),
    **{name: Function(getattr(np, name)) for name in ("abs", "sqrt", "exp", "log", "trunc", *_TRIGONOMETRIC)},
    **{arc + name: Function(getattr(np, "arc" + name)) for name in _TRIGONOMETRIC for arc in ("a", "arc")},
    "ifelse": Function(_ifelse, 3, degree=lambda degrees: NONLINEAR if degrees[0] else max(degrees)),
    "step": _test(lambda x: x >= 0, 1),
    "round": Function(lambda x: np.trunc(x + np.copysign(0.5, x))),
    "logit": Function(special.logit),
    "ilogit": Function(special.expit),
    "probit": Function(special.ndtri),
    "phi": Function(special.ndtr),
    "cloglog": Function(lambda p: np.log(-np.log1p(-p))),
    "icloglog": Function(lambda x: -np.expm1(-np.exp(x))),
    "loggam": Function(special.gammaln),
    "logfact": Function(lambda n: special.gammaln(n + 1)),
    "sum": _reduction(np.add, max),
    "prod": _reduction(np.multiply),
    "min": _reduction(np.minimum),
    "max": _reduction(np.maximum),
    "mean": Function(lambda x: x.reshape(-1, x.shape[-1]).mean(axis=0), 1, _scalar, max),
    "inprod": Function(_matrix_product, 2, lambda a, b: () if a == b and len(a) < 2 else None, _product),
    "t": Function(_transpose, 1, _transposed_shape, max),
    "sort": Function(partial(np.sort, axis=0), 1, lambda shape: shape if len(shape) == 1 else None),
    "inverse": Function(_inverse, 1, _square),
}
