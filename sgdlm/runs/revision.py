"""Find what tonight's input revises, and gather the days that must be filtered again."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.inputs import corrections, late_events
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.panel import Panel, aligned, day_of
from sgdlm.inputs.pipeline import Input
from sgdlm.inputs.quotes import Mark, Quotes
from sgdlm.inputs.revisions import Revised, find_revised
from sgdlm.inputs.status import Status
from sgdlm.limits import MIN_TRAINING_DAYS
from sgdlm.runs.learnt import known_since, saved_training
from sgdlm.runs.new_store import TrainingSplit, split_quotes
from sgdlm.store.reader import LastCommit
from sgdlm.store.vintages import Superseded, describe_changes
from sgdlm.values.base import Values


@dataclass(frozen=True, eq=False)
class Revision:
    commit: LastCommit
    read: Input
    config: Config
    revised: Revised
    noun: str  # for an observation

    @property
    def stored(self) -> xr.Dataset:
        return self.read.past.rows

    @property
    def unchanged_rows(self) -> int:
        return int(np.searchsorted(self.stored["time"].values, self.revised.times[0]))

    @cached_property
    def observed(self) -> xr.DataArray:
        """All that the store knows, as revised, with tonight's days and any new series."""
        read, after = self.read, self.revised.after
        known, given = known_since(self.commit, self.stored).observed, read.quotes.observed
        earlier = known.isel(time=known["time"].values < after["time"].values[0])
        table = xr.concat([earlier, after.isel(time=self.revised.rows)], "time")
        times, last = table["time"].values, max(after["time"].values[-1], read.past.history.time)
        others = given.isel(series=~given["series"].isin(table["series"])).sel(time=slice(times[0], last))
        times = np.union1d(times, others.dropna("time", how="all")["time"].values)
        series = np.append(table["series"].values, others["series"].values)
        values = np.hstack([aligned(each, times, each["series"].values.tolist()) for each in (table, others)])
        return xr.DataArray(values, {"time": times, "series": series})

    def quotes(self, kept: int, observed: xr.DataArray | None = None) -> Quotes:
        """Present `observed` as an input, with the marks of the days after the store's first `kept` rows."""
        observed = self.observed if observed is None else observed
        read, status = self.read, self.stored["status"][kept:]
        spanning = read.quotes.spanning or self.config.values == "prices"
        marks = list(read.quotes.marks)
        if not spanning:
            cells = zip(*np.nonzero(status.values & Status.SPANS_GAP.value), strict=True)
            times, series = status["time"].values, status["series"].values
            marks += [Mark(times[row], series[column], Status.SPANS_GAP) for row, column in cells]
        prices = self._prices(observed)
        return replace(read.quotes, observed=observed, prices=prices, spanning=spanning, marks=tuple(marks))

    def _prices(self, observed: xr.DataArray) -> xr.DataArray | None:
        """Return the input's prices, and the last stored one of each series that it leaves out."""
        given, trading = self.read.quotes.prices, self.read.past.history.trading
        if given is None and np.isnan(trading.price).all():
            return None
        times, series = observed["time"].values, observed["series"].values.tolist()
        prices = np.full(observed.shape, np.nan) if given is None else aligned(given, times, series)
        columns = np.flatnonzero(np.isin(trading.last, times))
        cells = np.searchsorted(times, trading.last[columns]), columns
        prices[cells] = np.where(np.isnan(prices[cells]), trading.price[columns], prices[cells])
        return observed.copy(data=prices)

    def days_after(self, kept: int, time: np.datetime64) -> tuple[Quotes, Quotes]:
        """Return all days, and those after the close `time`, at which the store had `kept` rows."""
        quotes, log = self.quotes(kept), self.read.past.log
        breaks = [each for each in log.of_kind("break") if each[0].time > time]
        if kept:
            before = EventLog.of(self.commit.attrs)
            breaks = late_events.breaks_to_come(log, before, self.stored.isel(time=slice(kept)))
        return quotes, corrections.with_breaks(quotes.after(time), breaks)

    def from_the_start(self, fewest_rows: int = MIN_TRAINING_DAYS) -> TrainingSplit | None:
        """Split all days as for a new store.

        One that an earlier release began has not kept its training data, so the input must bring them. Return
        None if it has fewer than `fewest_rows`.
        """
        observed, log, saved = self.observed, self.read.past.log, saved_training(self.commit)
        if not saved:
            given = self.read.quotes.until(np.datetime64(self.config.train_until)).observed
            if len(given) < fewest_rows:
                return None
            training = given.reindex(series=observed["series"])
            observed = xr.concat([training, observed.isel(time=observed["time"] > given["time"][-1])], "time")
        breaks = [each for each in log.of_kind("break") if each[0].time >= observed["time"].values[0]]
        split = split_quotes(corrections.with_breaks(self.quotes(0, observed), breaks), self.config, log)
        missing = np.isnan(split.training.predictors).all(axis=(1, 2))
        if self.config.predictors and 2 * np.count_nonzero(~missing) < (saved["predicted"] if saved else 1):
            raise InputError(
                f"{self.config.predictors}: the input revises the first rows, so the model is trained "
                f"again. It needs the predictors from {day_of(split.training.times[0])} on. Add those rows."
            )
        return split._replace(later=self.with_stored_predictors(split.later))

    def with_stored_predictors(self, days: Panel) -> Panel:
        """Fill in the predictors of days that their file no longer reaches back to."""
        if "predictor_value" not in self.stored:
            return days
        labels = {"time": days.times, "series": np.array(days.series, dtype=object)}
        stored = self.stored["predictor_value"].sel(time=slice(days.times[0], None)).reindex(labels).values
        return replace(days, predictors=np.where(np.isnan(days.predictors), stored, days.predictors))

    def superseded(self, kept: int, days: Panel) -> Superseded:
        """Describe what the `days` replace, which follow the store's first `kept` rows."""
        self._check_additions_stay_aligned(
            np.append(self.stored["time"].values[:kept], days.times), days.series
        )
        before, after, cells, _ = self.revised
        rows, columns = np.nonzero(cells)
        changes = {
            "time": after["time"].values[rows],
            "series": after["series"].values[columns].astype(str),
            "old": before.values[cells],
            "new": after.values[cells],
        }
        logging.getLogger("sgdlm").info(
            "the input revises %s, so the rows from %s on are made again",
            describe_changes(changes["time"], changes["series"], self.noun),
            day_of(days.times[0]),
        )
        return Superseded(self.stored, kept, changes, self.read.past.log.attributes.get("events", "[]"))

    def _check_additions_stay_aligned(self, times: np.ndarray, series: tuple[str, ...]) -> None:
        """Refuse to move a row or a series under the values of a variable that a user added."""
        stored = self.stored
        moved = {"time": _common_start(stored["time"].values, times)}
        moved["series"] = _common_start(stored["series"].values, np.array(series, dtype=object))
        moved["node"] = moved["series"] + stored.sizes.get("node", 0) - stored.sizes["series"]
        for name, variable in stored.drop_vars(self.commit.names).data_vars.items():
            if any(
                variable.isel({dim: slice(moved[dim], None)}).count() for dim in moved.keys() & variable.dims
            ):
                raise InputError(
                    f"the input's revision adds, removes or reorders rows or series, so the added variable "
                    f"{name} would no longer line up. Move the folder {self.commit.store / str(name)} out of "
                    "the store, run again, and add the variable anew."
                )


def find_revision(commit: LastCommit, read: Input, values: Values, config: Config) -> Revision | None:
    """Compare the input `read` with the store. Refuse one that differs, but ends before the store does."""
    rows, history = read.past.rows, read.past.history
    if config.until and np.datetime64(config.until) < history.time:
        return None
    times = read.quotes.table["time"].values
    known, calendar = known_since(commit, rows, times[0]), config.calendar if history.spacing.daily else None
    revised = find_revised(read, known, values.typical_change(history), calendar)
    noun, held = values.kind.wording.noun, known.observed.dropna("time", how="all")["time"].values
    if len(held) and _end_of(read) < held[-1]:
        given = read.quotes.observed.dropna("time", how="all")["time"].values
        if len(lacking := np.setdiff1d(given[given > held[0]], held)) and lacking[-1] == given[-1]:
            _refuse_early_end(f"has rows that the store lacks, such as {day_of(lacking[-1])}", read, held[-1])
        if revised:
            row, column = np.nonzero(revised.cells)
            changes = describe_changes(revised.after["time"].values[row], rows["series"].values[column], noun)
            _refuse_early_end(f"differs from the store in {changes}", read, held[-1])
    return revised and Revision(commit, read, config, revised, noun)


def _end_of(read: Input) -> np.datetime64:
    """Return the input's last day that has a value, though it may be ignored."""
    table, times = read.quotes.table, read.quotes.table["time"].values
    filled = table.notnull().values.any(axis=1)
    if read.ignored is not None:
        filled |= read.ignored.reindex(time=times).values.any(axis=1)
    return times[filled].max(initial=times[0])


def _refuse_early_end(difference: str, read: Input, last: np.datetime64) -> NoReturn:
    raise InputError(
        f"the input {difference}. But it ends on {day_of(_end_of(read))} and the "
        f"store on {day_of(last)}, so it may be an old copy. Give one that reaches the store's last "
        f"{read.past.history.spacing.row_name}. If that is misdated, `sgdlm rewind` to before it."
    )


def _common_start(old: np.ndarray, new: np.ndarray) -> int:
    shared = min(len(old), len(new))
    return int(np.logical_and.accumulate(old[:shared] == new[:shared]).sum())
