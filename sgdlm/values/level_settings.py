"""The settings of a store of levels, and what its first input must satisfy."""

import logging
from collections import Counter

import numpy as np

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.spacing import Clock, weekday_of
from sgdlm.model.levels.transforms import POWERS, admits
from sgdlm.values.kinds import TOTAL
from sgdlm.values.level_fitting import LevelChoices
from sgdlm.values.level_model import LevelModel

_FEWEST_CYCLES = 1.5  # in the training data, for a season that was not asked for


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


def tell_of_choices(levels: LevelModel) -> None:
    names = {power: name for name, power in POWERS.items()}
    counts = Counter(names[power] for power in levels.own.power.tolist())
    seasonal = int(levels.law.first_scale[:, 2:].any(axis=1).sum())
    transforms = ", ".join(f"{name} {count:,}" for name, count in counts.most_common())
    logging.getLogger("sgdlm").info("series by transform: %s; with seasons: %d", transforms, seasonal)
