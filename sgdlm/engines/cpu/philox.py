"""Philox4x32-10 of `sgdlm.engines.streams`, for sixteen draws at once.

A *site* is (seed, moment, first draw, series, purpose + step): all of the key and counter but the last word.
In place of the first draw it may have each lane's own.

Words that all lanes share stay scalars for as long as they can. Of the twenty products, two are then of
scalars, and three more do not depend on the series, so a loop over series is left with fifteen.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sgdlm.engines.cpu.compiling import inlined
from sgdlm.engines.cpu.lanes import WIDTH, WORDS, Lanes, broadcast, shuffle
from sgdlm.engines.streams import KEY_STEPS, MULTIPLIERS, ROUNDS, WORD

Site = tuple[int, int, int | Lanes, int, int]

_WORD, _PRODUCT = ir.IntType(32), ir.IntType(64)
# Products are taken of the even lanes and of the odd ones, and one instruction packs their halves in this
# order. It is its own inverse, so the last two words are simply kept in it from round to round.
_PACKED = [four + lane for four in range(0, WIDTH, 4) for lane in (0, 2, 1, 3)]


def _is_vector(word: Any) -> bool:
    return isinstance(word.type, ir.VectorType)


def _xor(builder: Any, a: Any, b: Any) -> Any:
    if _is_vector(a) != _is_vector(b):
        a, b = (word if _is_vector(word) else broadcast(builder, word) for word in (a, b))
    return builder.xor(a, b)


def _multiply(builder: Any, word: Any, multiplier: int) -> tuple[Any, Any]:
    """The product's high word and its low one."""
    if not _is_vector(word):
        product = builder.mul(builder.zext(word, _PRODUCT), _PRODUCT(multiplier))
        return builder.trunc(builder.lshr(product, _PRODUCT(32)), _WORD), builder.trunc(product, _WORD)
    wide = ir.VectorType(_PRODUCT, WIDTH // 2)
    pairs = builder.bitcast(word, wide)
    even, odd = (
        builder.bitcast(builder.mul(half, wide(multiplier)), word.type)
        for half in (builder.and_(pairs, wide(WORD)), builder.lshr(pairs, wide(32)))
    )
    low = [lane % 2 * WIDTH + lane // 2 * 2 for lane in _PACKED]
    return shuffle(builder, even, [place + 1 for place in low], odd), shuffle(builder, even, low, odd)


@intrinsic
def philox(_: Any, site: Any, index: Any) -> Any:
    """Four words per lane."""
    own_draws = site[2] == WORDS
    kinds = types.Tuple([types.int64] * 2 + [WORDS if own_draws else types.int64] + [types.int64] * 2)
    result = types.UniTuple(WORDS, 4)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = [*(builder.extract_value(args[0], i) for i in range(5)), args[1]]
        seed, moment, a, b, c, d = (v if _is_vector(v) else builder.trunc(v, _WORD) for v in values)
        if not own_draws:
            a = builder.add(broadcast(builder, a), context.get_value_type(WORDS)(list(range(WIDTH))))
        for turn in range(ROUNDS):
            first, second = (
                builder.add(part, _WORD(turn * step & WORD))
                for part, step in zip((seed, moment), KEY_STEPS, strict=True)
            )
            left, right = _multiply(builder, a, MULTIPLIERS[0]), _multiply(builder, c, MULTIPLIERS[1])
            a, b = _xor(builder, right[0], _xor(builder, b, first)), right[1]
            c, d = _xor(builder, left[0], _xor(builder, d, second)), left[1]
        words = a, b, shuffle(builder, c, _PACKED), shuffle(builder, d, _PACKED)
        return context.make_tuple(builder, result, words)

    return result(kinds, types.int64), generate


@inlined
def of_series(site: Site, series: int) -> Site:
    return site[0], site[1], site[2], series, site[4]
