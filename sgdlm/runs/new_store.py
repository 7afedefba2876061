"""The input of a new store, split at the end of the training data, and the state that it starts from."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sgdlm.config import READ_SETTINGS, Config
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.filter.training import train
from sgdlm.io.returns import Source, load_quotes
from sgdlm.limits import check_draws
from sgdlm.runs import intake, settings
from sgdlm.runs.cost import check_cost
from sgdlm.runs.specification import check_names
from sgdlm.universe.panel import Panel


class TrainingSplit(NamedTuple):
    config: Config  # resolved
    training: Panel
    later: Panel
    columns: list[str]  # all that the input names, with or without a return

    @property
    def tuning_days(self) -> Panel:
        return self.later.days(self.later.times <= np.datetime64(self.config.tune_until))


def read_split(source: Source, config: Config) -> TrainingSplit:
    quotes = intake.delivered(load_quotes(source, **config.model_dump(include=set(READ_SETTINGS))), config)
    times = quotes.returns["time"].values
    found = {name: value for name, value in quotes.found._asdict().items() if value is not None}
    config = settings.resolve(settings.changed(config, **found), times)
    check_draws(config.draws, quotes.returns.sizes["series"], config.horizon)
    end = np.datetime64(config.train_until)
    training = Panel.of(quotes.until(end), (), config.predictors)
    config = settings.with_factors_counted(config, len(training.series))
    later = intake.without_skipped_days(quotes.after(end), training.times, config)
    columns = quotes.returns["series"].values.tolist()
    return TrainingSplit(config, training, Panel.of(later, training.series, config.predictors), columns)


def first_state(split: TrainingSplit, spec: Spec) -> State:
    config = split.config
    check_names(split.columns, config)
    return train(split.training, spec, CpuEngine(config.threads), partial(check_cost, config=config))
