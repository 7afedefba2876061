"""Counterfactual levels: each treated series is regressed on the untreated ones' values."""

import zlib

import numpy as np
import pandas as pd

from sgdlm.config import LEVEL_SETTINGS, READ_SETTINGS, RUNTIME_SETTINGS, Config
from sgdlm.cores import usable_cores
from sgdlm.engines.threads import map_threads
from sgdlm.errors import InputError, warn
from sgdlm.inputs.panel import Panel, day_of
from sgdlm.inputs.pipeline import Input
from sgdlm.inputs.spacing import Clock
from sgdlm.inputs.status import Status
from sgdlm.limits import MIN_TRAINING_DAYS
from sgdlm.model.levels.counterfactual import Choices, Inputs, counterfactual_paths
from sgdlm.model.levels.structure import Basis
from sgdlm.model.levels.transforms import POWERS
from sgdlm.queries.counterfactual.effects import Effects, effects_of
from sgdlm.runs.checks import check_names
from sgdlm.runs.settings import with_preset
from sgdlm.values.level_fitting import level_choices, rows_searched
from sgdlm.wording import listing

_MOST_MISSING = 0.1  # of a control's rows
_WILDEST = 5.0  # A control's changes may grow this many times more than the others' do.
_SETTINGS = (
    {"parents", "predictors", "draws", "seed", "calendar"} | LEVEL_SETTINGS | READ_SETTINGS | RUNTIME_SETTINGS
)


class ByRegression:
    def __init__(self, read: Input, config: Config, start: np.datetime64, treated: list[str]) -> None:
        if unused := [
            name for name, value in config if name not in _SETTINGS and value != getattr(Config(), name)
        ]:
            warn(f"a counterfactual of levels does not use {listing(unused)}.")
        quotes, self._treated = read.new, treated
        times = quotes.observed["time"].values
        clock = Clock.of(times[times < start])
        self._choices = level_choices(quotes, times[times < start], clock, config)
        check_names(quotes.observed["series"].values.tolist(), config)
        self._config, panel, self._start = with_preset(config), Panel.of(quotes, (), config.predictors), start
        first = max((times < start).sum() - int(rows_searched(self._choices.seasons)), 0)
        self._panel = panel = panel.days(slice(first, None))
        self._rows, self._before = clock.rows(panel.times), int((panel.times < start).sum())
        self._values = pd.DataFrame(panel.observed, self._rows, panel.series)
        self.controls = self.candidates = self._steady(self._whole())
        named = config.parents if isinstance(config.parents, dict) else {}
        if lost := sorted({p for name in treated for p in named.get(name, ())} - {*self.controls, *treated}):
            raise InputError(f"parents: {listing(lost)} cannot serve as a control. Leave it out.")

    def _whole(self) -> list[str]:
        """List the untreated series that span the treated ones' rows, with few gaps and no break."""
        panel, missing = self._panel, self._values.isna()
        # A row that nearly all series lack, such as a closing day, counts against none.
        whole = missing[missing.mean(axis=1) < 1 - _MOST_MISSING].mean() <= _MOST_MISSING
        inside = self._values.ffill().notna() & self._values.bfill().notna()
        whole &= inside[~missing[self._treated].all(axis=1)].all() & ~(panel.marks & Status.BREAK).any(axis=0)
        whole = whole.drop(self._treated)
        needs = (
            f"values from {day_of(panel.times[0])} to {day_of(panel.times[-1])}, with no break and at most "
            f"{_MOST_MISSING:.0%} missing"
        )
        if not whole.any():
            raise InputError(f"no untreated series has {needs}. Add some, or pass --until.")
        return _kept(whole, f"a control needs {needs}")

    def _steady(self, names: list[str]) -> list[str]:
        """Leave out those, such as a broken peg, whose small past says nothing of their large future."""
        values = self._values[names]
        changes = np.log(values.loc[:, values.min() > 0]).combine_first(values).ffill().diff() ** 2
        growth = np.sqrt(changes.iloc[self._before :].mean() / changes.iloc[: self._before].mean())
        usual = max(1.0, growth[np.isfinite(growth)].quantile(0.5, interpolation="lower"))
        return _kept(
            ~(growth[names] > _WILDEST * usual) | (len(names) == 1),
            f"from {self._start} on its changes grow {_WILDEST:g} times more than the others' do",
        )

    def effects(self) -> Effects:
        return self.placebos(self._treated)

    def placebos(self, names: list[str]) -> Effects:
        return Effects.joined(map_threads(self._effects, names, self._config.threads or usable_cores()))

    def _effects(self, name: str) -> Effects:
        panel, config, before = self._panel, self._config, self._before
        column, others = panel.series.index(name), [each for each in self.controls if each != name]
        if not isinstance(count := config.parents, int):
            assert isinstance(count, dict)
            others = [each for each in others if each in count.get(name, others)]
            count = len(others) if name in count else max(map(len, count.values()), default=0)
        controls = self._values[others].to_numpy()
        # Where most controls are missing, a row would tell of their gaps and not of the series.
        blind = 2 * np.isnan(controls[:before]).sum(axis=1) > len(others)
        values = np.where(blind, np.nan, panel.observed[:before, column])
        if np.isfinite(values).sum() < MIN_TRAINING_DAYS * (1 - _MOST_MISSING):
            raise InputError(
                f"{name} has too few values from {day_of(panel.times[0])} to {self._start}. Leave it out."
            )
        lowest, transform = np.nanmin(values), self._choices.transform
        names = ["log", "none"] if lowest > 0 else ["sqrt"] if lowest == 0 else ["none"]
        powers = [POWERS[each] for each in (names if transform == "auto" else [transform])]
        breaks = panel.marks[:before, column] & Status.BREAK != 0
        inputs = Inputs(self._rows, values, breaks, controls, np.nan_to_num(panel.predictors[:, column]))
        choices = Choices(powers, self._choices.trend, Basis.of(*self._choices.seasons), count)
        generator = np.random.default_rng([config.seed, zlib.crc32(name.encode())])
        paths = counterfactual_paths(inputs, choices, config.draws, generator)
        observed = panel.observed[before:, [column]]
        return effects_of(paths[..., None], observed, np.zeros(observed.shape, dtype=bool))


def _kept(fit: pd.Series, reason: str) -> list[str]:
    if not fit.all():
        warn(f"left out {listing(fit.index[~fit].tolist())}: {reason}.")
    return fit.index[fit].tolist()
