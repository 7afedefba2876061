"""log, exp, asinh and a point on the circle, on lanes, to float32 accuracy."""

import math

from sgdlm.engines.cpu.compiling import inlined
from sgdlm.engines.cpu.lanes import (
    Lanes,
    absolute,
    bits_of,
    every,
    fma,
    fms,
    from_bits,
    from_signed,
    maximum,
    minimum,
    nearest,
    select,
    sqrt,
    to_signed,
)

_ROOT_HALF_BITS = 0x3F3504F3
LOG_TWO = math.log(2)
# log 2 in two parts; whole multiples of the first are exact in float32.
_LOG_TWO_HIGH = 355 / 512


@inlined
def log(x: Lanes) -> Lanes:
    """For positive x: 2·artanh((f − 1)/(f + 1)) for the fraction f between √½ and √2."""
    exponent = (bits_of(x) - _ROOT_HALF_BITS) >> 23
    fraction = from_bits(bits_of(x) - (exponent << 23))
    ratio = (fraction - 1.0) / (fraction + 1.0)
    square = ratio * ratio
    series = fma(fma(fma(fma(square, 2 / 9, 2 / 7), square, 2 / 5), square, 2 / 3), square, 2.0)
    return fma(from_signed(exponent), LOG_TWO, ratio * series)


@inlined
def exp(x: Lanes) -> Lanes:
    """Saturates near the ends of float32's range."""
    x = minimum(88.0, maximum(-87.0, x))
    exponent = nearest(x * (1 / LOG_TWO))
    rest = fms(exponent, LOG_TWO - _LOG_TWO_HIGH, fms(exponent, _LOG_TWO_HIGH, x))
    series = fma(fma(fma(rest, 1 / 5040, 1 / 720), rest, 1 / 120), rest, 1 / 24)
    series = fma(fma(fma(fma(series, rest, 1 / 6), rest, 1 / 2), rest, 1.0), rest, 1.0)
    return series * from_bits((to_signed(exponent) + 127) << 23)


@inlined
def asinh(x: Lanes) -> Lanes:
    """By its series near zero, where the logarithm would cancel. Saturates before squares overflow."""
    size = minimum(1e18, absolute(x))
    square = size * size
    series = fma(fma(fma(fma(square, 35 / 1152, -5 / 112), square, 3 / 40), square, -1 / 6), square, 1.0)
    if every(size < 0.25):
        return x * series
    value = log(size + sqrt(square + 1.0))
    return select(size > 0.25, select(x < 0.0, value * -1.0, value), x * series)


@inlined
def circle(word: Lanes) -> tuple[Lanes, Lanes]:
    """Cosine and sine of 2π·word/2³², from Taylor series at half the angle."""
    half = from_signed(word) * (math.pi / 2**32)
    square = half * half
    sine = fma(fma(fma(square, -1 / 39916800, 1 / 362880), square, -1 / 5040), square, 1 / 120)
    sine = fma(fma(sine, square, -1 / 6), square, 1.0) * half
    cosine = fma(fma(fma(square, -1 / 3628800, 1 / 40320), square, -1 / 720), square, 1 / 24)
    cosine = fma(fma(cosine, square, -1 / 2), square, 1.0)
    twice = sine + sine
    return fms(twice, sine, 1.0), twice * cosine
