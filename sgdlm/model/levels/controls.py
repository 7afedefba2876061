"""The untreated series as a counterfactual's regressors, and the doubt that their gaps leave."""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.levels.structure import SLOPE

FLOOR = 1e-9  # of the noise, relative to the values
_BRIDGES = 200


class Controls(NamedTuple):
    """The regressors are the averages of all controls and of the parents, and then each parent."""

    rows: Integers
    scaled: Floats  # (rows, n) which move by about one a row; gaps are interpolated
    known: Flags  # (rows, n)
    mixing: Floats  # (n, regressors)

    @staticmethod
    def of(target: Floats, others: Floats, rows: Integers, terms: Floats, count: int) -> "Controls":
        """The parents are the `count` of the `others` whose changes are most like the `target`'s."""
        others = _interpolated(others, known := ~np.isnan(others), rows)
        changes = np.diff(np.column_stack([target, others[: len(target)]]), axis=0)
        seen = ~np.isnan(changes[:, 0])
        changes, seasons = changes[seen], np.column_stack([terms[1:, :1], terms[1:, SLOPE + 1 :]])[seen]
        if len(changes) > 2 * seasons.shape[1]:
            changes -= seasons @ np.linalg.lstsq(seasons, changes)[0]
        sizes = np.sqrt((changes[:, 1:] ** 2).sum(axis=0) / max(len(changes), 1))
        moving = np.flatnonzero(sizes > FLOOR * abs(others).max(axis=0))
        if not len(moving):
            return Controls(rows, others[:, :0], known[:, :0], np.zeros((0, 0)))
        likeness = changes[:, 0] @ changes[:, 1:][:, moving] / sizes[moving]
        chosen = np.argsort(-abs(likeness), kind="stable")[:count]
        singles = np.equal.outer(np.arange(len(moving)), chosen)
        weights = singles @ likeness[chosen] / (abs(likeness[chosen]).sum() or 1)
        mixing = np.column_stack([np.full(len(moving), 1 / len(moving)), weights, singles])
        return Controls(rows, (others - others[0])[:, moving] / sizes[moving], known[:, moving], mixing)

    @property
    def values(self) -> Floats:
        return self.scaled @ self.mixing

    def errors(self, last: int, generator: np.random.Generator) -> Floats:
        """(last, draws, regressors) of the interpolation on the `last` rows.

        They are bridges of a random walk whose steps are whole rows of changes, so controls err together.
        """
        gappy = ~self.known[-last:].all(axis=0)
        if not gappy.any():
            return np.zeros((last, 1, self.mixing.shape[1]))
        known, changes = self.known[:, gappy], np.diff(self.scaled[:, gappy], axis=0)
        real = known[1:] & known[:-1]
        changes = changes * real / np.sqrt(np.maximum(real.mean(axis=0), FLOOR))
        spans, errors = np.sqrt(np.diff(self.rows, prepend=self.rows[0]))[:, None], []
        for _ in range(_BRIDGES):
            walk = (
                generator.choice(changes, len(spans)) * generator.choice([-1, 1], spans.shape) * spans
            ).cumsum(0)
            errors.append((walk - _interpolated(walk, known, self.rows))[-last:] @ self.mixing[gappy])
        return np.stack(errors, axis=1)


def _interpolated(values: Floats, known: Flags, rows: Integers) -> Floats:
    filled = values.copy()
    for j in np.flatnonzero(~known.all(axis=0)):
        filled[:, j] = np.interp(rows, rows[known[:, j]], values[known[:, j], j])
    return filled
