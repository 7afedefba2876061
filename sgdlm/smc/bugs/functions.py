"""Operators and functions, on values whose last axis is the particles."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sgdlm.errors import InputError
from sgdlm.smc.bugs.discrete_laws import is_count
from sgdlm.smc.bugs.distributions import DISTRIBUTIONS, Distribution, interval, rounded
from sgdlm.smc.bugs.expressions import FREE, NONLINEAR, Constant, Expression, Shape, squeezed
from sgdlm.smc.bugs.matrices import (
    cholesky,
    every_cell,
    inverse,
    log_determinant,
    only,
    particles_first,
    select,
)
from sgdlm.smc.bugs.truncation import quantile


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
    sized: Callable[[list[Expression]], Shape | None] | None = None  # replaces `shape` if values settle it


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


def _inverse(value: np.ndarray) -> np.ndarray:
    return 1 / value if value.ndim == 1 else inverse(value)


def _log_determinant(value: np.ndarray) -> np.ndarray:
    return log_determinant(cholesky(value if value.ndim == 3 else value[None, None]))


def _cells(value: np.ndarray) -> np.ndarray:
    """Flatten a value column by column, as JAGS does."""
    return value.reshape(-1, value.shape[-1], order="F")


def _vector(cells: np.ndarray) -> np.ndarray:
    return cells[0] if len(cells) == 1 else cells


def _combine(*values: np.ndarray) -> np.ndarray:
    none = np.zeros(max(value.shape[-1] for value in values))
    return _vector(np.concatenate([_cells(value) + none for value in values]))


def _repeat(value: np.ndarray, times: np.ndarray) -> np.ndarray:
    cells, counts = _cells(value), _cells(times)[:, 0].astype(int)
    return _vector(np.tile(cells, (counts[0], 1)) if len(counts) == 1 else cells.repeat(counts, axis=0))


def _repeated_shape(arguments: list[Expression]) -> Shape | None:
    value, times = arguments
    if not isinstance(times, Constant) or not is_count(times.array).all():
        return None
    length, total = math.prod(value.shape), int(times.array.sum())
    if not total or times.array.size not in (1, length):
        return None
    return squeezed((total if times.shape else total * length,))


def _sorting(operation: Callable[..., np.ndarray]) -> Function:
    def compute(value: np.ndarray) -> np.ndarray:
        return _vector(only(every_cell(~np.isnan(value)), 1.0 * operation(_cells(value))))

    return Function(compute, 1, lambda shape: shape if len(shape) < 2 else None)


def _order(cells: np.ndarray) -> np.ndarray:
    return cells.argsort(axis=0, kind="stable") + 1


def _interpolate(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Interpolate linearly, and stay level beyond the first and last knots."""
    knots, heights = _cells(knots), _cells(heights)
    left = np.maximum((knots <= x).sum(axis=0), 1.0)
    right = np.minimum(left + 1, len(knots))
    x0, x1, y0, y1 = (select((0,), each, end) for each in (knots, heights) for end in (left, right))
    valid = (knots[1:] > knots[:-1]).all(axis=0) & ~np.isnan(x + knots[0])
    return only(valid, y0 + (y1 - y0) * np.where(x1 > x0, np.maximum((x - x0) / (x1 - x0), 0), 0))


def _transposed_shape(shape: Shape) -> Shape | None:
    return None if len(shape) > 2 else (1, *shape) if len(shape) == 1 else shape[::-1]


def _transpose(value: np.ndarray) -> np.ndarray:
    return value.swapaxes(0, 1) if value.ndim == 3 else value[None] if value.ndim == 2 else value


def _as_matrices(left: Shape, right: Shape) -> tuple[Shape, Shape]:
    """Give both factors two axes: a vector is a row on the left and a column on the right, if it fits."""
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


def user_function(name: str, function: Callable[..., Any]) -> Function:
    """Wrap a user's function, which takes particles first. A trial with ones gives its result's shape."""

    def compute(*values: np.ndarray) -> np.ndarray:
        count = max(value.shape[-1] for value in values)
        result = np.asarray(function(*(particles_first(value, count) for value in values)), dtype=float)
        if result.shape[:1] != (count,):
            raise InputError(f"the function {name} gave shape {result.shape}. Give ({count}, ...).")
        return np.moveaxis(result, 0, -1).reshape(*squeezed(result.shape[1:]), count)

    return Function(compute, None, lambda *shapes: compute(*(np.ones((*s, 1)) for s in shapes)).shape[:-1])


def _of_scalar_law(distribution: Distribution, use: Callable[[Any, np.ndarray], np.ndarray]) -> Function:
    def compute(*values: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(*(value.shape for value in values))
        # A law takes each cell of an array as one more particle.
        x, *parameters = (np.broadcast_to(v, shape).flatten() if len(shape) > 1 else v for v in values)
        return use(distribution.law(*parameters), x).reshape(shape)

    return Function(compute, 1 + len(distribution.ranks))


def _log_density(distribution: Distribution) -> Function:
    def compute(x: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
        length = distribution.length([each.shape[:-1] for each in parameters])
        return distribution.at(length).law(*parameters).log_density(x)

    def shape(x: Shape, *shapes: Shape) -> Shape | None:
        length = distribution.length(list(shapes))
        return () if [x, *shapes] == [length * r for r in (distribution.rank, *distribution.ranks)] else None

    if distribution.ordered:
        return _of_scalar_law(distribution, lambda law, x: law.log_density(x))
    return Function(compute, 1 + len(distribution.ranks), shape)


_OF_LAWS: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
    "d": lambda law, x: np.exp(law.log_density(x)),
    "p": lambda law, x: np.exp(law.tail(False, x)),
    "q": quantile,
}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, Function] = {
    "+": Function(np.add, 2, degree=max),
    "-": Function(np.subtract, 2, degree=max),
    "*": Function(np.multiply, 2, degree=_product),
    "/": Function(np.divide, 2, degree=linear_in_first),
    "%%": Function(np.mod, 2),
    "%/%": Function(np.floor_divide, 2),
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
    "inverse": Function(_inverse, 1, _square),
    "logdet": Function(_log_determinant, 1, lambda shape: None if _square(shape) is None else ()),
    "sd": Function(lambda x: _cells(x).std(axis=0, ddof=1), 1, lambda shape: () if shape else None),
    "sort": _sorting(partial(np.sort, axis=0)),
    "order": _sorting(_order),
    "rank": _sorting(lambda cells: _order(_order(cells))),
    "c": Function(_combine, None, lambda *shapes: squeezed((sum(map(math.prod, shapes)),)), max),
    "rep": Function(_repeat, 2, lambda *shapes: None, linear_in_first, _repeated_shape),
    "interp.lin": Function(_interpolate, 3, lambda x, a, b: () if not x and a == b and len(a) < 2 else None),
    "dinterval": Function(interval, 2, lambda x, cuts: () if not x and len(cuts) < 2 else None),
    "dround": Function(rounded, 2),
    "dsum": Function(lambda *values: reduce(np.add, values), None, degree=max),
    **{"logdensity." + name[1:]: _log_density(each) for name, each in DISTRIBUTIONS.items()},
    **{
        letter + name[1:]: _of_scalar_law(each, use)
        for name, each in DISTRIBUTIONS.items()
        for letter, use in _OF_LAWS.items()
        if each.ordered
    },
}
