"""What each series' own past says of its next values, and the errors that this leaves for the SGDLM.

The errors are standardised, and in units of their size in the training data.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.inputs.spacing import Clock
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.levels import structure
from sgdlm.model.levels.structure import LEVEL, Basis, Belief, Law
from sgdlm.model.levels.transforms import POWERS, PathMap, admits, log_slope, restored, transformed

_BREAK_SCALE = 100.0  # of the level after a break or a step, in one-step variances
_SKIPPING_MISSES = 2  # more than at its best place, for a series to be skipping a place in the cycle
_STEP_SIZE, _CONFIRMING_SIZE = 4.0, 3.0  # in recent deviations: an error that may be a step, and the next
_LOG_OF_ZERO = -1e4
_ROUNDING = 1e-12  # of a value: a smaller error is none


class LevelSpec(NamedTuple):
    """What all series share."""

    periods: Floats  # of the seasons, in rows, ascending
    predictor_scale: Floats  # (predictors,) prior variances of their coefficients
    burn_in: int  # a series' first values, whose errors say more about its prior than about its noise
    # For series that come after the training data.
    usual_discounts: Floats
    usual_damping: float
    usual_scale: Floats
    usual_power: float

    @property
    def basis(self) -> Basis:
        return Basis.of(*self.periods.tolist())

    @property
    def cycle(self) -> int:
        """The rows in a cycle of the seasonal naive forecast."""
        return round(self.periods[0]) if len(self.periods) else 1


class SeriesLevels(NamedTuple):
    """What each series has of its own, along the first axis."""

    power: Floats  # of its transform
    unit: Floats  # of its errors; NaN until its first
    seen: Integers  # values so far
    cycle: Floats  # (n, rows of a cycle) the last value at each
    missed: Integers  # (n, rows of a cycle) times in a row that it had none there
    naive: Floats  # (n, 2) the sum and the number of absolute changes over a cycle
    step: Floats  # (n, p) what to add to the mean, if its last error was large and is a step in its level

    def after(self, place: int, values: Floats) -> "SeriesLevels":
        """Count one more row, at that place in the cycle."""
        seen, cycle, missed = ~np.isnan(values), self.cycle.copy(), self.missed.copy()
        missed[:, place] = np.where(seen | (self.seen == 0), 0, missed[:, place] + 1)
        change = np.abs(values - cycle[:, place])
        cycle[seen, place] = values[seen]
        naive = self.naive + np.column_stack([np.nan_to_num(change), ~np.isnan(change)])
        return self._replace(seen=self.seen + seen, cycle=cycle, missed=missed, naive=naive)


class ForecastErrors(NamedTuple):
    """One row's values, against their forecasts."""

    prior: "LevelModel"  # for that row
    values: Floats
    errors: Floats  # NaN where missing or in the burn-in
    log_slopes: Floats  # of the errors by the values
    raw: Floats  # the errors on the transformed scale
    after_step: Floats  # the same, if the last was a step

    def confirms_step(self, sizes: Floats) -> Flags:
        """Flag errors that show the one before to have been a step. `sizes` (n,) are in recent deviations."""
        return (sizes > _CONFIRMING_SIZE) & (np.abs(self.after_step) < np.abs(self.raw) / 2)


class LevelModel(NamedTuple):
    clock: Clock
    form: LevelSpec
    law: Law
    belief: Belief  # after the last row
    own: SeriesLevels
    known: Floats  # (n, 1 + rows ahead, predictors) at the last row, and at those that it forecasts

    @staticmethod
    def blank(clock: Clock, form: LevelSpec, law: Law, power: Floats, unit: Floats) -> "LevelModel":
        count, predictors = len(power), len(form.predictor_scale)
        scales = np.tile(form.predictor_scale, (count, 1))
        belief = structure.first_belief(np.zeros(count), law, form.basis, scales)
        cycle, naive = np.full((count, form.cycle), np.nan), np.zeros((count, 2))
        seen, missed = np.zeros(count, np.int64), np.zeros(cycle.shape, np.int64)
        own = SeriesLevels(power, unit, seen, cycle, missed, naive, np.zeros_like(belief.mean))
        return LevelModel(clock, form, law, belief, own, np.zeros((count, 0, predictors)))

    def newcomers(self, count: int) -> "LevelModel":
        form = self.form
        law = Law(
            *(np.array([each]) for each in (form.usual_discounts, form.usual_damping, form.usual_scale))
        )
        power, unit = np.full(count, form.usual_power), np.full(count, np.nan)
        return LevelModel.blank(self.clock, form, law.take(np.zeros(count, int)), power, unit)

    def joined(self, other: "LevelModel") -> "LevelModel":
        """Add the series of `other`, whose predictors come with the next row."""
        law, belief, own = (
            [np.concatenate(pair) for pair in zip(getattr(self, part), getattr(other, part), strict=True)]
            for part in ("law", "belief", "own")
        )
        known = np.pad(self.known, ((0, len(other.known)), (0, 0), (0, 0)))
        return self._replace(law=Law(*law), belief=Belief(*belief), own=SeriesLevels(*own), known=known)

    def forecast_errors(
        self, previous: np.datetime64, time: np.datetime64, values: Floats, predictors: Floats
    ) -> ForecastErrors:
        """Evolve from the close `previous` to `time`, and compare that row's `values` with their forecasts.

        They, and `predictors` (n, (1 + rows ahead) × predictors), may be of the first series only.
        """
        lacking, size = len(self.own.seen) - len(values), len(self.form.predictor_scale)
        values = np.pad(values, (0, lacking), constant_values=np.nan)
        known = np.pad(np.nan_to_num(predictors), ((0, lacking), (0, 0)))
        known = known.reshape(len(values), known.shape[1] // size if size else 1, size)
        prior, row = self._replace(known=known)._admitting(values), self.clock.rows(time)
        power, begun = prior.own.power, prior.own.seen > 0
        target = transformed(values, power)
        first = prior.belief._replace(mean=prior.belief.mean.copy())
        first.mean[:, LEVEL] = np.nan_to_num(target)
        rows = 0 if np.isnat(previous) else int(row - self.clock.rows(previous))
        belief = structure.evolved(prior.belief, self.law.damping, rows).where(begun, first)
        step, regressors = structure.moved(prior.own.step, self.law.damping, rows), prior._regressors_at(row)
        forecast, variance, _ = structure.predicted(belief, regressors)
        raw = np.where(np.abs(target - forecast) <= _ROUNDING * np.abs(target), 0, target - forecast)
        errors = np.where(prior.own.seen < self.form.burn_in, np.nan, raw / np.sqrt(variance))
        unit = np.where(np.isnan(prior.own.unit) & (errors != 0), np.abs(errors), prior.own.unit)
        scale = np.nan_to_num(unit, nan=1) * np.sqrt(variance)
        # A root's slope is infinite at zero, which stands for all values that are small beside the errors.
        slopes = log_slope(np.where((values == 0) & (power < 1), scale**2 / 4, values), power) - np.log(scale)
        prior = prior._replace(belief=belief, own=prior.own._replace(unit=unit, step=step))
        errors /= np.nan_to_num(unit, nan=1)
        return ForecastErrors(prior, values, errors, slopes, raw, raw - np.vecdot(step, regressors))

    def after(
        self, time: np.datetime64, found: ForecastErrors, sizes: Floats, trust: Floats, broken: Flags
    ) -> "LevelModel":
        """Update each series' level, trend and seasons with one row, starting from this prior.

        `trust` (n,) scales the errors, to damp outliers. The `broken` levels start afresh.
        """
        seen, row, stepped = ~np.isnan(found.values), self.clock.rows(time), found.confirms_step(sizes)
        belief, regressors = self.belief, self._regressors_at(row)
        errors = np.nan_to_num(np.where(stepped, found.after_step, found.raw))
        _, variance, gain = structure.predicted(belief, regressors)
        if (afresh := broken | stepped).any():
            belief = belief._replace(
                mean=belief.mean + stepped[:, None] * self.own.step, scale=belief.scale.copy()
            )
            belief.scale[:, LEVEL, LEVEL] += afresh * _BREAK_SCALE * variance
            _, variance, gain = structure.predicted(belief, regressors)
        posterior = structure.updated(belief, errors * np.where(afresh, 1, trust), variance, gain)
        step = belief.mean - posterior.mean
        step[:, LEVEL] += errors
        step = np.where(seen[:, None], step * ((sizes > _STEP_SIZE) & ~afresh)[:, None], self.own.step)
        own = self.own.after(int(row) % self.form.cycle, found.values)._replace(step=step)
        # A place that is skipped is taken to be as forecast. Discounting would else grow it without end.
        ages = seen | _skipped(own.missed)[:, row % self.form.cycle]
        belief = structure.discounted(posterior, self.law, self.form.basis).where(ages, belief)
        return self._replace(belief=belief, own=own)

    def paths(self, time: np.datetime64, targets: np.ndarray, members: Integers, sums: Floats) -> PathMap:
        """Map the `members`' errors after the close `time` to their values at the `targets`."""
        rows = self.clock.rows(np.append(time, targets))
        belief, regressors = Belief(*(each[members] for each in self.belief)), self._regressors(rows[1:], 1)
        mean, root = structure.ahead(belief, self.law.damping[members], regressors[:, members], np.diff(rows))
        never = _skipped(self.own.missed) & np.isnan(self.own.cycle)
        closed, power = never[members][:, rows[1:] % self.form.cycle].T, self.own.power[members]
        mean = np.where(closed, np.where(power == POWERS["log"], _LOG_OF_ZERO, 0), mean)
        return PathMap(mean, root * self.own.unit[members] * ~closed[:, None], power, sums)

    def naive_forecasts(self, targets: np.ndarray) -> Floats:
        """Return the last values (targets, n) at the same place in the cycle."""
        return self.own.cycle[:, self.clock.rows(targets) % self.form.cycle].T

    @property
    def naive_error(self) -> Floats:
        """(n,) the mean absolute error of the naive forecasts so far."""
        total, count = self.own.naive.T
        return np.divide(total, count, out=np.full(len(count), np.nan), where=count > 0)

    def _regressors_at(self, row: Integers) -> Floats:
        return self._regressors(np.array([row]), 0)[0]

    def _regressors(self, rows: Integers, first: int) -> Floats:
        """Return the regressors (rows, n, p), with the predictors from `first` rows ahead on."""
        shape = len(rows), len(self.own.seen)
        own = self.form.basis.at(rows)[:, None].repeat(shape[1], axis=1)
        if not len(self.form.predictor_scale):
            return own
        return np.concatenate([own, self.known[:, first : first + len(rows)].swapaxes(0, 1)], axis=-1)

    def _admitting(self, values: Floats) -> "LevelModel":
        """Move a series that leaves its transform's range to the next, keeping its forecast and spread."""
        old = self.own.power
        if admits(values, old).all():
            return self
        new = np.where(admits(values, old), old, np.where(values == 0, POWERS["sqrt"], POWERS["none"]))
        effects = np.vecdot(self.known[:, 0], self.belief.mean[:, len(self.form.basis.blocks) :])
        least = np.nan_to_num(self.own.unit) ** 2 / 4 * (old > 0)
        level = np.maximum(restored(self.belief.mean[:, LEVEL] + effects, old), least)
        changed = (new != old) & (self.own.seen > 0) & (level > 0)
        with np.errstate(invalid="ignore"):
            ratio = np.where(changed, np.exp(log_slope(level, new) - log_slope(level, old)), 1)
        mean = self.belief.mean * ratio[:, None]
        mean[changed, LEVEL] = (transformed(level, new) - ratio * effects)[changed]
        own = self.own._replace(power=new, unit=self.own.unit * ratio, step=self.own.step * ratio[:, None])
        return self._replace(belief=self.belief._replace(mean=mean), own=own)


def _skipped(missed: Integers) -> Flags:
    return missed >= missed.min(axis=1, keepdims=True) + _SKIPPING_MISSES
