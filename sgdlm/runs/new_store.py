"""The input of a new store, split at the end of the training data, and the state that it starts from."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sgdlm.config import Config, changed
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.training import train
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.intake import check_gaps
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.pipeline import Input, read_input
from sgdlm.inputs.quotes import Quotes, Source
from sgdlm.inputs.renames import pairs_of, under_present_names
from sgdlm.inputs.spacing import Spacing
from sgdlm.limits import check_draws
from sgdlm.runs.checks import check_cost, check_names
from sgdlm.runs.settings import resolve
from sgdlm.values.base import Values
from sgdlm.values.choice import values_class


class TrainingSplit(NamedTuple):
    config: Config  # resolved
    values: Values  # before the first training row
    training: Panel
    later: Panel
    columns: list[str]  # all that the input names, with or without an observation
    log: EventLog

    @property
    def tuning_days(self) -> Panel:
        return self.later.days(self.later.times <= np.datetime64(self.config.tune_until))


def read_split(source: Source, given: Config) -> TrainingSplit:
    return split_input(read_input(source, given), given)


def split_input(first: Input, given: Config) -> TrainingSplit:
    quotes, log = first.new, first.past.log
    columns = quotes.observed["series"].values.tolist()
    config = resolve(under_present_names(given, pairs_of(log.renamed), columns), quotes)
    check_draws(config.draws, len(columns), config.horizon)
    split = split_quotes(quotes, config, log)
    check_gaps(split.later.times, split.training.times, split.config, Spacing.of(split.training.times))
    return split


def split_quotes(quotes: Quotes, config: Config, log: EventLog) -> TrainingSplit:
    """Split at the `train_until` of the resolved `config`, and fit the values' own model."""
    end = np.datetime64(config.train_until)
    training_quotes = quotes.until(end)
    values, chosen = values_class(config).fit(training_quotes, config)
    config = changed(config, **chosen)
    training = Panel.of(training_quotes, (), config.predictors, values.lookahead(config))
    spacing = Spacing.of(training.times)
    training = replace(training, skipped=spacing.rows_skipped(training.times[0], training.times, None))
    later = later_days(quotes.after(end), values, training.series, training.times[-1], spacing, config)
    return TrainingSplit(config, values, training, later, quotes.observed["series"].values.tolist(), log)


def first_state(split: TrainingSplit, spec: Spec) -> State:
    check_names(split.columns, split.config)
    return trained(split, spec)


def trained(split: TrainingSplit, spec: Spec) -> State:
    check_plan = partial(check_cost, config=split.config)
    return train(split.training, split.values, spec, CpuEngine(split.config.threads), check_plan)


def later_days(
    quotes: Quotes,
    values: Values,
    series: tuple[str, ...],
    previous: np.datetime64,
    spacing: Spacing,
    config: Config,
) -> Panel:
    """Check and align the days to filter after the close `previous`. The `series` known by then are first."""
    values.check(quotes, previous, config)
    panel = Panel.of(quotes, series, config.predictors, values.lookahead(config))
    check_draws(config.draws, len(panel.series), config.horizon)
    return replace(panel, skipped=spacing.rows_skipped(previous, panel.times, config.calendar))
