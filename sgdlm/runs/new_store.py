"""The input of a new store, split at the end of the training data, and the state that it starts from."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sgdlm.config import Config
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.training import train
from sgdlm.inputs import corrections, intake
from sgdlm.inputs.calendar import warn_beyond_table
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.events import read_events
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.quotes import Quotes, Source, load_quotes
from sgdlm.inputs.renames import pairs_of, under_present_names
from sgdlm.inputs.spacing import Clock, Spacing
from sgdlm.limits import check_draws
from sgdlm.runs import settings
from sgdlm.runs.cost import check_cost
from sgdlm.runs.name_checks import check_names
from sgdlm.values import level_settings
from sgdlm.values.level_fitting import fit_levels


class TrainingSplit(NamedTuple):
    config: Config  # resolved
    training: Panel
    later: Panel
    columns: list[str]  # all that the input names, with or without a return
    log: EventLog = EventLog()

    @property
    def tuning_days(self) -> Panel:
        return self.later.days(self.later.times <= np.datetime64(self.config.tune_until))


def read_input(source: Source, config: Config) -> tuple[Quotes, EventLog]:
    """All the days that a new store would take, as the events correct them."""
    quotes = load_quotes(source, **settings.reading(config))
    log = EventLog(tuple(read_events(config.events)) if config.events else ())
    log, times = log.as_of(intake.last_time(quotes, config)), quotes.table["time"].values
    ignored = [(event.time, name) for event, name in log.of_kind("ignore")]
    quotes = corrections.without_ignored(corrections.under_new_names(quotes, log), ignored)
    if config.calendar and Spacing.of(times).daily:
        quotes = corrections.on_sessions(quotes, config.calendar, times[:0])
    quotes, splits = corrections.with_splits_undone(quotes, log, {})
    corrections.tell_of_splits(splits)
    corrections.warn_of_strangers(log, EventLog(), quotes.table["series"].values.tolist())
    breaks = [(event, name) for event, name in log.of_kind("break") if event.time >= times[0]]
    return intake.delivered(corrections.with_breaks(quotes, breaks), config), log


def read_split(source: Source, config: Config) -> TrainingSplit:
    return split_input(*read_input(source, config), config)


def split_input(quotes: Quotes, log: EventLog, config: Config) -> TrainingSplit:
    times = quotes.returns["time"].values
    columns = quotes.returns["series"].values.tolist()
    config = under_present_names(config, pairs_of(log.renamed), columns)
    config = settings.resolve(settings.with_reading_found(config, quotes), times)
    check_draws(config.draws, quotes.returns.sizes["series"], config.horizon)
    end = np.datetime64(config.train_until)
    clock = Clock.of(times[times <= end])
    ahead = (
        partial(clock.following, count=config.horizon, calendar=config.calendar) if quotes.levels else None
    )
    training = Panel.of(quotes.until(end), (), config.predictors, ahead)
    if quotes.levels:
        level_settings.check_rows(times, clock)
        config, choices = level_settings.with_level_choices(config, clock, training.times)
        level_settings.check_transform(quotes, config.transform)
        predictors = len(training.predictor_names) // (1 + config.horizon)
        with threadpool_limits(1):
            training = replace(training, levels=(levels := fit_levels(training, clock, choices, predictors)))
        level_settings.tell_of_choices(levels)
    else:
        level_settings.check_unused(config)
    config = settings.with_factors_counted(config, len(training.series))
    if config.calendar and clock.spacing.daily:
        warn_beyond_table(config.calendar, times, config.horizon)
    skipped = intake.skipped_days(quotes.after(end), training.times, config, clock.spacing)
    later = replace(Panel.of(quotes.after(end), training.series, config.predictors, ahead), skipped=skipped)
    return TrainingSplit(config, training, later, columns, log)


def first_state(split: TrainingSplit, spec: Spec) -> State:
    config = split.config
    check_names(split.columns, config)
    return train(split.training, spec, CpuEngine(config.threads), partial(check_cost, config=config))
