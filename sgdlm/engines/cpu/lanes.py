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

from sgdlm.engines.cpu.compiling import inlined
from sgdlm.model.arrays import Singles

WIDTH = 16
Lanes = Any  # in annotations: a vector inside a kernel
Array = Any  # in annotations: a C-contiguous array inside a kernel

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, scalar: types.Type, lanes: int = WIDTH) -> None:
        self.scalar, self.lanes = scalar, lanes
        super().__init__(name=f"{scalar}x{lanes}")

    def of(self, scalar: types.Type) -> "Vector":
        return Vector(scalar, self.lanes)


FLOATS, WORDS = Vector(types.float32), Vector(types.int32)
_ELEMENTS = {types.float32: ir.FloatType(), types.int32: _I32, types.boolean: ir.IntType(1)}


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_ELEMENTS[kind.scalar], kind.lanes))


def allocate(vectors: int) -> Singles:
    """Allocate zeroed room for that many vectors, aligned to cache lines."""
    room = np.zeros((vectors + 1) * WIDTH, dtype=np.float32)
    start = -room.ctypes.data % (4 * WIDTH) // 4
    return room[start : start + vectors * WIDTH]


def shuffle(builder: Any, vector: Any, picks: list[int], second: Any = None) -> Any:
    """Gather the lanes that `picks` name. Those beyond the vector's last lane are from `second`."""
    places = ir.Constant(ir.VectorType(_I32, len(picks)), picks)
    return builder.shuffle_vector(vector, vector if second is None else second, places)


def broadcast(builder: Any, scalar: Any, lanes: int = WIDTH) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    return shuffle(builder, builder.insert_element(blank, scalar, _I32(0)), [0] * lanes)


def call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{kind.count}f32")
    return builder.call(function, operands)


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Return the address of vector number `index` in an array of any shape."""
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), WIDTH)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


def prefetch_line(builder: Any, pointer: Any) -> None:
    """Fetch a cache line into the nearest cache. An address outside any array does no harm."""
    byte = ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [byte, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, byte), _I32(0), _I32(3), _I32(1)])


def keep_order(builder: Any) -> None:
    """A barrier that costs no instruction. Without it, LLVM loads so early that sums spill."""
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


def _as_vectors(context: Any, builder: Any, kinds: Any, values: Any, target: Vector) -> list[Any]:
    return [
        value
        if isinstance(kind, Vector)
        else broadcast(builder, context.cast(builder, value, kind, target.scalar), target.lanes)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _define(operators: list[Any], emit: Callable[..., Any], result: types.Type | None = None) -> None:
    """Give operators a meaning on vectors; `emit(builder, kind, left, right)` writes the instruction."""

    class Template(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            kinds = {kind for kind in args if isinstance(kind, Vector)}
            if len(kinds) != 1:
                return None
            kind = kinds.pop()
            return kind.of(result or kind.scalar)(*args)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = next(kind for kind in signature.args if isinstance(kind, Vector))
        return emit(builder, kind, *_as_vectors(context, builder, signature.args, args, kind))

    for function in operators:
        infer_global(function)(Template)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *pair)(lower)


def _instruction(on_floats: str, on_words: str) -> Callable[..., Any]:
    def emit(builder: Any, kind: Vector, *args: Any) -> Any:
        return getattr(builder, on_floats if kind.scalar == types.float32 else on_words)(*args)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    compare = _instruction("fcmp_ordered", "icmp_signed")
    return lambda builder, kind, a, b: compare(builder, kind, symbol, a, b)


_define([operator.add, operator.iadd], _instruction("fadd", "add"))
_define([operator.sub, operator.isub], _instruction("fsub", "sub"))
_define([operator.mul, operator.imul], _instruction("fmul", "mul"))
_define([operator.truediv], _instruction("fdiv", "sdiv"))
_define([operator.and_, operator.iand], _instruction("and_", "and_"))
_define([operator.or_, operator.ior], _instruction("or_", "or_"))
_define([operator.lshift], _instruction("shl", "shl"))
_define([operator.rshift], _instruction("ashr", "ashr"))
_define([operator.lt], _comparison("<"), types.boolean)
_define([operator.gt], _comparison(">"), types.boolean)
_define([operator.ge], _comparison(">="), types.boolean)


def _on_floats(emit: Callable[..., Any], result: Any, *kinds: Any) -> tuple[Any, Any]:
    """The signature and code of an operation whose scalar operands become float vectors."""
    floats = next((kind.of(types.float32) for kind in kinds if isinstance(kind, Vector)), FLOATS)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature.args, args, floats))

    return (floats if result == FLOATS else result)(*kinds), generate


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
def negated(_: Any, mask: Any) -> Any:
    return mask(mask), lambda _, builder, __, args: builder.not_(args[0])


@intrinsic
def totals(_: Any, x: Any) -> Any:
    """A lane for each of the vectors `joined` in x: the sum of its lanes, in a fixed order."""
    count = x.lanes // WIDTH

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        vector = args[0]
        while half := vector.type.count // count // 2:
            low = [2 * half * each + i for each in range(count) for i in range(half)]
            high = [i + half for i in low]
            vector = builder.fadd(shuffle(builder, vector, low), shuffle(builder, vector, high))
        return vector

    return Vector(x.scalar, count)(x), generate


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return vector.scalar(vector, types.intp), lambda _, builder, __, args: builder.extract_element(*args)


@intrinsic
def joined(_: Any, first: Any, second: Any) -> Any:
    """Two vectors as one. Their instructions then alternate, which hides the latency of a long formula."""
    picks = list(range(2 * first.lanes))
    signature = Vector(first.scalar, 2 * first.lanes)(first, second)
    return signature, lambda _, builder, __, args: shuffle(builder, args[0], picks, args[1])


@intrinsic
def halves(_: Any, both: Any) -> Any:
    result = types.UniTuple(Vector(both.scalar), 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [shuffle(builder, args[0], list(range(start, start + WIDTH))) for start in (0, WIDTH)]
        return context.make_tuple(builder, result, parts)

    return result(both), generate


def _conversion(instruction: str, target: types.Type) -> Any:
    def convert(_: Any, x: Any) -> Any:
        result = ir.VectorType(_ELEMENTS[target], x.lanes)
        return x.of(target)(x), lambda _, builder, __, args: getattr(builder, instruction)(args[0], result)

    convert.__name__ = convert.__qualname__ = f"{instruction}_{target}"
    return intrinsic(convert)


bits_of = _conversion("bitcast", types.int32)
from_bits = _conversion("bitcast", types.float32)
from_signed = _conversion("sitofp", types.float32)
from_unsigned = _conversion("uitofp", types.float32)
to_signed = _conversion("fptosi", types.int32)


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


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        prefetch_line(builder, address(context, builder, array, *args))

    return types.void(array, types.intp), generate


@inlined
def total(x: Lanes) -> float:
    return lane(totals(x), 0)


@inlined
def load_two(array: Array, index: int, apart: int = 1) -> Lanes:
    return joined(load(array, index), load(array, index + apart))


@inlined
def store_two(array: Array, index: int, both: Lanes, apart: int = 1) -> None:
    first, second = halves(both)
    store(array, index, first)
    store(array, index + apart, second)
