"""The first `LevelModel` of a new store, chosen on its training data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sgdlm.inputs.panel import Panel
from sgdlm.inputs.spacing import Clock
from sgdlm.model.arrays import Floats
from sgdlm.model.levels.search import candidates, choose
from sgdlm.model.levels.structure import Basis
from sgdlm.model.levels.transforms import POWERS
from sgdlm.values.level_model import LevelModel, LevelSpec

_FEWEST_ROWS, _CYCLES = 180, 3  # that the search looks back, where there are as many
_LONGEST_HORIZON, _HORIZON_WITHOUT_SEASONS = 13, 4
_PREDICTOR_EFFECT = 30.0  # in noise deviations, of a predictor's whole range


class LevelChoices(NamedTuple):
    transform: str
    trend: bool
    seasons: Sequence[float]  # ascending
    discount: float | None  # for all states; None to choose them


def rows_searched(seasons: Sequence[float]) -> float:
    return max(_FEWEST_ROWS, _CYCLES * max([0, *seasons]))


def fit_levels(training: Panel, clock: Clock, choices: LevelChoices, predictors: int) -> LevelModel:
    """Choose each series' transform and discounts. A row's own `predictors` come first in the panel's."""
    seasons, rows = choices.seasons, clock.rows(training.times)
    basis, span = Basis.of(*seasons), int(min(rows[-1] - rows[0] + 1, rows_searched(seasons)))
    laws = candidates(seasons, choices.trend, choices.discount, span)
    powers = list(POWERS.values()) if choices.transform == "auto" else [POWERS[choices.transform]]
    horizon = min(round(seasons[0]), _LONGEST_HORIZON) if seasons else _HORIZON_WITHOUT_SEASONS
    known = np.nan_to_num(training.predictors[..., :predictors])
    ranges = np.ptp(known, axis=0).max(axis=0, initial=0)
    predictor_scale = (_PREDICTOR_EFFECT / np.where(ranges > 0, ranges, 1)) ** 2

    def evenly(table: Floats) -> Floats:
        spaced, place = np.full((span, table.shape[1]), np.nan), rows - rows[-1] + span - 1
        spaced[place[place >= 0]] = table[place >= 0]
        return spaced

    def fitted(effects: Floats) -> tuple[LevelModel, LevelModel]:
        """Return the models before the training data, and after it."""
        lowest = np.nanmin(training.observed, axis=0)
        power, chosen = choose(
            evenly(training.observed), lowest, laws, basis, powers, horizon, evenly(effects)
        )
        discounts, damping, scale = laws.take(np.bincount(chosen).argmax())
        burn_in = min(len(basis.blocks), len(training) // 2 - 1)
        form = LevelSpec(
            np.array(seasons, float),
            predictor_scale,
            burn_in,
            discounts,
            float(damping),
            scale,
            np.sort(power)[len(power) // 2],
        )
        return _in_own_units(
            LevelModel.blank(clock, form, laws.take(chosen), power, np.ones(len(power))), training
        )

    first, last = fitted(np.zeros(training.observed.shape))
    if predictors:  # The search shares its gains among series, so it takes the predictors' effects as known.
        first, _ = fitted(np.vecdot(known, last.belief.mean[:, len(basis.blocks) :]))
    return first


def _in_own_units(first: LevelModel, training: Panel) -> tuple[LevelModel, LevelModel]:
    none = np.zeros(len(first.own.seen))
    levels, sums = first, np.array([none, none])
    for previous, close in zip([training.times[0], *training.times], training, strict=False):
        found = levels.forecast_errors(previous, close.time, close.observed, close.predictors)
        levels = found.prior.after(close.time, found, sizes=none, trust=none + 1, broken=none > 0)
        sums += np.nan_to_num(np.abs(found.errors)), ~np.isnan(found.errors)
    unit = np.divide(sums[0], sums[1], out=none + np.nan, where=sums[0] > 0)
    return first._replace(own=first.own._replace(unit=unit)), levels
