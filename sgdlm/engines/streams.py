"""Counter-based random numbers, defined in plain NumPy. Every engine computes these same numbers.

Each is a pure function (Philox4x32-10; Salmon et al., 2011) of where it is used:

    key     = (seed, the day's time in seconds)
    counter = (draw, series, purpose · 2²⁴ + step ahead, variate · 2²⁴ + index)

So a draw does not depend on threads, workers, device, or on the days that ran before it.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sgdlm.model.arrays import Flags, Floats, Integers

MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10
WORD = 0xFFFFFFFF

# Kinds of variate, as offsets of the counter's last word.
NORMAL, PRECISION, KEPT, LOST, COMMON, FACTOR_NORMAL, FACTOR_SHOCK, QUOTE, LASTING = (
    k << 24 for k in range(9)
)


class Purpose(IntEnum):
    IMPORTANCE = 0
    FORECAST = 1
    HISTORY = 2


class Stream(NamedTuple):
    seed: int
    moment: int
    purpose: int  # adding h gives the stream of h steps further ahead

    @staticmethod
    def of(seed: int, time: np.datetime64, purpose: Purpose) -> "Stream":
        return Stream(seed, int(time.astype("datetime64[s]").astype(np.int64)) & WORD, int(purpose) << 24)


def philox(key: tuple[int, int], *counter: ArrayLike) -> list[NDArray[np.uint64]]:
    """Four 32-bit words for each counter of four words, which broadcast."""
    # Not yet broadcast, since the first rounds of a word that is the same for all need little work.
    words: list[np.ndarray] = [np.asarray(word, dtype=np.uint64) for word in counter]
    for turn in range(ROUNDS):
        first, second = ((part + turn * step) & WORD for part, step in zip(key, KEY_STEPS, strict=True))
        left, right = words[0] * MULTIPLIERS[0], words[2] * MULTIPLIERS[1]
        words = [
            (right >> 32) ^ words[1] ^ first,
            right & WORD,
            (left >> 32) ^ words[3] ^ second,
            left & WORD,
        ]
    return words


def uniform(word: NDArray[np.uint64]) -> Floats:
    return (word + 0.5) / 2**32


def box_muller(first: NDArray[np.uint64], second: NDArray[np.uint64]) -> tuple[Floats, Floats]:
    radius, angle = np.sqrt(-2 * np.log(uniform(first))), second * (2 * np.pi / 2**32)
    return radius * np.cos(angle), radius * np.sin(angle)


class Variates:
    """The variates of some draws of all series; results are (draws, m, ...)."""

    def __init__(self, stream: Stream, draws: range | Integers, series: int) -> None:
        self._stream = stream
        self._draw, self._series = np.array(draws)[:, None], np.arange(series)

    def _words(self, draws: Integers, series: Integers, step: int, index: int) -> list[NDArray[np.uint64]]:
        seed, moment, purpose = self._stream
        return philox((seed, moment), draws, series, purpose + step, index)

    def normals(self, step: int, count: int, variate: int = NORMAL) -> Floats:
        normals: list[Floats] = []
        for index in range(-(-count // 4)):
            words = self._words(self._draw, self._series, step, variate + index)
            normals += [*box_muller(*words[:2]), *box_muller(*words[2:])]
        return np.stack(normals[:count], axis=-1)

    def normals_and_uniforms(self, step: int, variate: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Make two of each from one counter."""
        a, b, c, d = self._words(self._draw, self._series, step, variate)
        return *box_muller(a, b), uniform(c), uniform(d)

    def log_gamma(self, step: int, variate: int, shape: Floats) -> Floats:
        """log(G/shape) for G ~ Gamma(shape), by Marsaglia and Tsang (2000). Small shapes need logs."""
        draws, series, shapes = (a.ravel() for a in np.broadcast_arrays(self._draw, self._series, shape))
        result, waiting = np.empty(len(draws)), np.arange(len(draws))
        while len(waiting):
            words = self._words(draws[waiting], series[waiting], step, variate)
            result[waiting], accepted = _gamma_attempt(words, shapes[waiting])
            waiting, variate = waiting[~accepted], variate + 1
        return result.reshape(len(self._draw), len(self._series))


def _gamma_attempt(words: list[NDArray[np.uint64]], shape: Floats) -> tuple[Floats, Flags]:
    centre = shape + (shape < 1) - 1 / 3
    shift = box_muller(*words[:2])[0] / np.sqrt(9 * centre)
    log_root = np.log(np.maximum(1 + shift, 1e-30))
    bound = 3 * centre * (log_root - shift + shift**2 * (1 / 2 - shift / 3))
    boost = np.where(shape < 1, np.log(uniform(words[3])) / shape, 0)
    return np.log(centre / shape) + 3 * log_root + boost, np.log(uniform(words[2])) < bound
