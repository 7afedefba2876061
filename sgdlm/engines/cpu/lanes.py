"""A Numba type for sixteen values at once, as an LLVM vector.

Loops over lanes vectorise badly, so kernels are written on these values instead: one draw per lane.
Arithmetic and comparisons work as on scalars, which are broadcast. Nothing is reassociated or fused
unless it says so, so a lane's result depends on that lane alone.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from sgdlm.model.arrays import Singles

WIDTH = 16
Lanes = Any  # in annotations: a vector inside a kernel
Array = Any  # in annotations: a C-contiguous array inside a kernel

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, scalar: types.Type) -> None:
        self.scalar = scalar
        super().__init__(name=f"{scalar}x{WIDTH}")


FLOATS, WORDS, MASK = Vector(types.float32), Vector(types.int32), Vector(types.boolean)
_ELEMENTS = {FLOATS: ir.FloatType(), WORDS: _I32, MASK: ir.IntType(1)}


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_ELEMENTS[kind], WIDTH))


def allocate(vectors: int) -> Singles:
    """Zeroed room for that many vectors, aligned to cache lines."""
    room = np.zeros((vectors + 1) * WIDTH, dtype=np.float32)
    start = -room.ctypes.data % (4 * WIDTH) // 4
    return room[start : start + vectors * WIDTH]


def shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(picks)), picks))


def broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    return shuffle(builder, builder.insert_element(blank, scalar, _I32(0)), [0] * WIDTH)


def call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{kind.count}f32")
    return builder.call(function, operands)


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Of vector number `index` in an array of any shape."""
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), WIDTH)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


def _as_vectors(context: Any, builder: Any, kinds: Any, values: Any, target: Vector) -> list[Any]:
    return [
        value
        if isinstance(kind, Vector)
        else broadcast(builder, context.cast(builder, value, kind, target.scalar))
        for kind, value in zip(kinds, values, strict=True)
    ]


def _define(operators: list[Any], emit: Callable[..., Any], result: Vector | None = None) -> None:
    """Give operators a meaning on vectors; `emit(builder, kind, left, right)` writes the instruction."""

    class Template(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            kinds = {kind for kind in args if isinstance(kind, Vector)}
            return (result or kinds.pop())(*args) if len(kinds) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = next(kind for kind in signature.args if isinstance(kind, Vector))
        return emit(builder, kind, *_as_vectors(context, builder, signature.args, args, kind))

    for function in operators:
        infer_global(function)(Template)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *pair)(lower)


def _instruction(on_floats: str, on_words: str) -> Callable[..., Any]:
    return lambda builder, kind, a, b: getattr(builder, on_floats if kind == FLOATS else on_words)(a, b)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, kind, a, b: (builder.fcmp_ordered if kind == FLOATS else builder.icmp_signed)(
        symbol, a, b
    )


_define([operator.add, operator.iadd], _instruction("fadd", "add"))
_define([operator.sub, operator.isub], _instruction("fsub", "sub"))
_define([operator.mul, operator.imul], _instruction("fmul", "mul"))
_define([operator.truediv], _instruction("fdiv", "sdiv"))
_define([operator.and_, operator.iand], _instruction("and_", "and_"))
_define([operator.or_, operator.ior], _instruction("or_", "or_"))
_define([operator.lshift], _instruction("shl", "shl"))
_define([operator.rshift], _instruction("ashr", "ashr"))
_define([operator.lt], _comparison("<"), MASK)
_define([operator.gt], _comparison(">"), MASK)
_define([operator.ge], _comparison(">="), MASK)


def _on_floats(emit: Callable[..., Any], result: Any, *kinds: Any) -> tuple[Any, Any]:
    """The signature and code of an operation whose scalar operands become float vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature.args, args, FLOATS))

    return result(*kinds), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _on_floats(lambda _, vector: vector, FLOATS, value)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""
    return _on_floats(lambda builder, *args: call_llvm(builder, "fmuladd", *args), FLOATS, a, b, c)


@intrinsic
def fms(_: Any, a: Any, b: Any, c: Any) -> Any:
    """c − a·b, likewise."""
    return _on_floats(
        lambda builder, a, b, c: call_llvm(builder, "fmuladd", builder.fneg(a), b, c), FLOATS, a, b, c
    )


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _on_floats(lambda builder, x: call_llvm(builder, "sqrt", x), FLOATS, x)


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return _on_floats(lambda builder, x: call_llvm(builder, "fabs", x), FLOATS, x)


@intrinsic
def nearest(_: Any, x: Any) -> Any:
    return _on_floats(lambda builder, x: call_llvm(builder, "rint", x), FLOATS, x)


@intrinsic
def select(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    return _on_floats(lambda builder, *args: builder.select(*args), FLOATS, mask, yes, no)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """b if either is NaN."""
    return _on_floats(
        lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), FLOATS, a, b
    )


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """b if either is NaN."""
    return _on_floats(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), FLOATS, a, b
    )


@intrinsic
def every(_: Any, mask: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return _on_floats(
        lambda builder, m: builder.icmp_signed("==", builder.bitcast(m, bits), bits(-1)), types.boolean, mask
    )


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def emit(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) >= 1:
            low, high = (shuffle(builder, vector, list(range(start, start + half))) for start in (0, half))
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, _I32(0))

    return _on_floats(emit, types.float32, x)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return vector.scalar(vector, types.intp), lambda _, builder, __, args: builder.extract_element(*args)


def _conversion(instruction: str, source: Vector, target: Vector) -> Any:
    result = ir.VectorType(_ELEMENTS[target], WIDTH)

    def convert(_: Any, x: Any) -> Any:
        return target(source), lambda _, builder, __, args: getattr(builder, instruction)(args[0], result)

    convert.__name__ = convert.__qualname__ = f"{instruction}_{target}"
    return intrinsic(convert)


bits_of = _conversion("bitcast", FLOATS, WORDS)
from_bits = _conversion("bitcast", WORDS, FLOATS)
from_signed = _conversion("sitofp", WORDS, FLOATS)
from_unsigned = _conversion("uitofp", WORDS, FLOATS)
to_signed = _conversion("fptosi", FLOATS, WORDS)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of a float32 array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, array, *args), align=4)

    return FLOATS(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (vector,) = _as_vectors(context, builder, signature.args[2:], args[2:], FLOATS)
        builder.store(vector, address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, value), generate
