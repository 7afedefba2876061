"""Check the input and the settings of a store of levels, and fit its first `LevelModel`."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.inputs.panel import Panel, day_of
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.spacing import Clock, weekday_of
from sgdlm.model.arrays import Floats
from sgdlm.model.levels.search import candidates, choose
from sgdlm.model.levels.structure import Basis
from sgdlm.model.levels.transforms import POWERS, admits
from sgdlm.values.kinds import TOTAL
from sgdlm.values.level_model import LevelModel, LevelSpec

_FEWEST_CYCLES = 1.5  # in the training data, for a season that was not asked for
_FEWEST_ROWS, _CYCLES = 180, 3  # that the search looks back, where there are as many
_LONGEST_HORIZON, _HORIZON_WITHOUT_SEASONS = 13, 4
_PREDICTOR_EFFECT = 30.0  # in noise deviations, of a predictor's whole range


class LevelChoices(NamedTuple):
    transform: str
    trend: bool
    seasons: Sequence[float]  # ascending
    discount: float | None


def level_choices(quotes: Quotes, times: np.ndarray, clock: Clock, config: Config) -> LevelChoices:
    """Check the input and the settings, and choose the seasons from the training rows' `times`."""
    check_rows(quotes.observed["time"].values, clock)
    if TOTAL in config.portfolios:
        raise InputError(f"the name {TOTAL} is that of the built-in sum. Rename it.")
    if config.evolution or any("delta_phi" in own for own in config.series_discounts.values()):
        name = "evolution" if config.evolution else "delta_phi in series_discounts"
        raise InputError(f"{name} does not act on levels, whose trends and seasons are chosen. Leave it out.")
    span = int(np.ptp(clock.rows(times))) + 1
    usual = [period for period in clock.seasons if _FEWEST_CYCLES * period <= span]
    seasons = sorted(set(usual if config.seasons is None else config.seasons))
    if seasons and seasons[-1] > span:
        raise InputError(
            f"a season of {seasons[-1]:g} rows cannot be learnt from {span} training rows. "
            "Leave it out, or pass a later --train-until."
        )
    check_transform(quotes, config.transform)
    return LevelChoices(config.transform or "auto", config.trend is not False, seasons, config.delta_phi)


def check_rows(times: np.ndarray, clock: Clock) -> None:
    """Refuse rows that share a place in the cycle, or have none: seasons count rows."""
    name = clock.spacing.name
    if name == "daily" and (stray := ~clock.week[weekday_of(times)]).any():
        raise InputError(
            f"{day_of(times[stray][0])} is on a day of the week on which the training data have few rows or "
            "none. Delete that row, or give such days their rows throughout and run into a new store."
        )
    if name != "irregular" and len(twice := np.flatnonzero(np.diff(clock.rows(times)) == 0)):
        first, second = (day_of(time) for time in times[twice[0] :][:2])
        raise InputError(
            f"the rows are {name}, but {first} and {second} are in the same {clock.spacing.row_name}. "
            "Keep one of them."
        )


def check_transform(quotes: Quotes, transform: str | None) -> None:
    """Refuse values outside the range of a transform that the user asked for."""
    if transform in POWERS and len(
        refused := np.argwhere(~admits(quotes.observed.values, POWERS[transform]))
    ):
        cell = quotes.observed[tuple(refused[0])]
        name, day = cell["series"].item(), day_of(quotes.observed["time"].values[refused[0, 0]])
        raise InputError(
            f"{name} is {cell.item():g} on {day}, which transform "
            f"{transform!r} cannot take. Correct it, or run into a new store with transform 'auto'."
        )


def _log_choices(levels: LevelModel) -> None:
    names = {power: name for name, power in POWERS.items()}
    counts = Counter(names[power] for power in levels.own.power.tolist())
    seasonal = int(levels.law.first_scale[:, 2:].any(axis=1).sum())
    transforms = ", ".join(f"{name} {count:,}" for name, count in counts.most_common())
    logging.getLogger("sgdlm").info("series by transform: %s; with seasons: %d", transforms, seasonal)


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
    _log_choices(first)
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
