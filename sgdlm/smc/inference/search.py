"""Find where the data put the parameters, from a start that may be wrong by many orders of magnitude.

Each line search tries steps of every size at once, so it needs no scale, and it steps off the plateaus that
vague priors leave where a variance has stopped mattering.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sgdlm.model.arrays import Floats
from sgdlm.smc.inference.target import Target

_LOG_STEPS = np.array([0.4, 1, 2, 3.2, 4.6, 6.2, 8, 10, 13, 17, 22])
_PLAIN_STEPS = 5.0 ** np.arange(-5, 10)
_CLIMBS, _MOST_CLIMBS = 4, 16
_SWEEPS, _ZOOMS, _REPEATS = 8, 4, 3
_SCATTERED = 200  # points, around a start that the data rule out
_FLAT = 2.0  # Heights that differ by less are as good as equal.
_NEGLIGIBLE = 15.0  # a peak this far below the highest


class Peak(NamedTuple):
    point: Floats
    widths: Floats
    height: float


def find_peaks(target: Target, rng: Generator, start: Floats, limit: int) -> tuple[list[Peak], bool]:
    """Return the distinct peaks that several climbs reach within `limit` evaluations, highest first.

    Also tells whether climbs have stuck on lower peaks, while only one has reached the highest.
    """
    if limit > _SCATTERED and target.heights(rng, start[None])[0] == -math.inf:
        start = _possible_point(target, rng, start)
    order = np.arange(len(start))
    peaks = [_climb(target, rng, start, order, limit)]
    cost = target.evaluations  # Half a climb would be of no use.
    while target.evaluations + cost < limit and len(peaks) < min(_MOST_CLIMBS, math.factorial(len(start))):
        if len(peaks) >= _CLIMBS and peaks[1].height > peaks[0].height - _NEGLIGIBLE:
            break
        # Where labels can be switched, the reverse order finds the mirror image.
        order = order[::-1] if len(peaks) % 2 else rng.permutation(order)
        kept = (rng.random(len(start)) < 0.5) & (len(peaks) >= _CLIMBS)
        peaks.append(_climb(target, rng, np.where(kept, peaks[0].point, start), order, limit))
        peaks.sort(key=lambda peak: -peak.height)
    distinct, high = peaks[:1], [each for each in peaks if each.height > peaks[0].height - _NEGLIGIBLE]
    for peak in high[1:]:
        if _is_apart(target, rng, peak, distinct):
            distinct.append(peak)
    if target.evaluations < limit:
        distinct += _mirror_images(target, rng, distinct)
    lucky = len(high) == 1 and sum(_is_apart(target, rng, each, high) for each in peaks[1:]) > 1
    return distinct, lucky


def _mirror_images(target: Target, rng: Generator, peaks: list[Peak]) -> list[Peak]:
    """Find peaks that differ from the highest by signs, as of a loading. Every climb takes one side."""
    plain, found = ~target.coordinates.logarithmic, list[Peak]()
    if plain.any():
        flips = np.unique(np.vstack([np.diag(plain)[plain], plain]), axis=0)
        points = np.where(flips, -peaks[0].point, peaks[0].point)
        for point, height in zip(points, target.heights(rng, points), strict=True):
            image = Peak(point, peaks[0].widths, height)
            if height > peaks[0].height - _NEGLIGIBLE and _is_apart(target, rng, image, peaks + found):
                found.append(image)
    return found


def _is_apart(target: Target, rng: Generator, peak: Peak, others: list[Peak]) -> bool:
    between = target.heights(rng, np.array([(peak.point + each.point) / 2 for each in others]))
    return bool(between.max() < peak.height - 2 * _FLAT)


def _possible_point(target: Target, rng: Generator, start: Floats) -> Floats:
    scales = np.geomspace(0.3, 3000, _SCATTERED)[:, None] ** np.where(target.coordinates.logarithmic, 0.3, 1)
    points = start + scales * rng.standard_normal((_SCATTERED, len(start)))
    heights = target.heights(rng, points)
    return points[heights.argmax()] if heights.max() > -math.inf else start


def _climb(target: Target, rng: Generator, point: Floats, order: np.ndarray, limit: int) -> Peak:
    widths, height, axes = np.full(len(point), 0.1), -math.inf, np.eye(len(point))
    for _ in range(_SWEEPS):
        before, below = point, height
        for axis in order:
            if target.evaluations >= limit:
                return Peak(point, widths, height)
            steps = _LOG_STEPS if target.coordinates.logarithmic[axis] else _PLAIN_STEPS
            point, widths[axis], height = _along(target, rng, point, axes[axis], [*steps, 2 * widths[axis]])
        if not height > below + _FLAT:
            break
        if below > -math.inf and (point != before).sum() > 1:  # Follow a ridge.
            point, _, height = _along(target, rng, point, point - before, [0.5, 1, 2, 4, 8, 16, 32])
    return Peak(point, widths, height)


def _along(
    target: Target, rng: Generator, point: Floats, direction: Floats, steps: list[float]
) -> tuple[Floats, float, float]:
    """Return the best point on a line, the peak's width there, and its height."""
    offsets = np.r_[np.zeros(_REPEATS), steps, np.negative(steps)]
    heights = target.heights(rng, point + np.outer(offsets, direction))
    here = np.sort(heights[:_REPEATS])
    margin = _FLAT + (here[-1] - here[0] if here[0] > -math.inf else 0)
    offsets, heights = offsets[_REPEATS - 1 :], np.r_[np.median(here), heights[_REPEATS:]]
    for zoom in range(_ZOOMS + 1):
        best = heights.argmax() if heights.max() > heights[0] + margin else 0
        gaps = offsets - offsets[best]
        low = heights < heights[best] - margin
        left, right = (np.min(side * gaps, where=low & (side * gaps > 0), initial=np.inf) for side in (-1, 1))
        inside = (-left < gaps) & (gaps < right)
        if inside.sum() > 2 or zoom == _ZOOMS or math.inf in (left, right):
            break
        finer = offsets[best] + np.linspace(-left, right, 10)[1:-1]
        offsets = np.r_[offsets, finer]
        heights = np.r_[heights, target.heights(rng, point + np.outer(finer, direction))]
    width = min(left, right) / 2
    return point + offsets[best] * direction, width if width < math.inf else 1.0, heights[best]
