"""A baseline's first state and its days, screened and flagged as the SGDLM's are."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np

from sgdlm.analysis.baselines.ewma import Ewma
from sgdlm.analysis.baselines.student import Student
from sgdlm.analysis.baselines.wishart import PAPER_VARIANCE, Wishart
from sgdlm.config import Config
from sgdlm.io.schema import Row
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.pipeline.panel import Panel
from sgdlm.pipeline.record import Record
from sgdlm.pipeline.state import assemble, flatten
from sgdlm.pipeline.training import founders, recorded

Baseline = Literal["wdlm", "ewma"]


class BaselineState(NamedTuple):
    record: Record
    members: Integers
    model: Wishart | Ewma

    @staticmethod
    def first(
        name: Baseline, training: Panel, config: Config, discounts: Mapping[str, float]
    ) -> "BaselineState":
        """The EWMA learns from the training days. The WDLM starts after them, as the SGDLM does."""
        record, history = recorded(training, config)
        members = founders(record, len(training))
        if name == "wdlm":
            own = record.tape.variance[members]
            variance = np.full_like(own, PAPER_VARIANCE) if config.priors == "paper" else own
            return BaselineState(record, members, Wishart.first(variance, **discounts))
        model = Ewma.blank()
        for returns in history:
            model = model.after(returns)
        return BaselineState(record, members, model)

    @staticmethod
    def from_arrays(name: Baseline, arrays: Mapping[str, np.ndarray]) -> "BaselineState":
        record = assemble(Record, arrays, "record.")
        model = assemble(Wishart if name == "wdlm" else Ewma, arrays, "model.")
        return BaselineState(record._replace(series=tuple(record.series.tolist())), arrays["members"], model)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return flatten(self, "")

    def predictive(self) -> Student:
        if isinstance(self.model, Wishart):
            return self.model.predictive()
        return self.model.predictive(_flags(self.members, self.record))

    def issues(self, config: Config) -> bool:
        listed = self.record.listed[self.members].any()
        return bool(listed and self.record.time >= np.datetime64(config.forecast_from))


def baseline_days(state: BaselineState, panel: Panel, config: Config) -> Iterator[tuple[BaselineState, Row]]:
    assert config.jump_limit
    forecast = state.predictive()
    for close in panel:
        record, screened = state.record.after(close, config.jump_limit)
        observed, scored = close.returns[state.members], screened.scorable[state.members]
        row: Row = {
            "time": close.time,
            "observed": close.returns,
            "log_score": forecast.log_density(observed, scored),
            "observed_count": scored.sum(),
        }
        if state.issues(config):
            row["pit"] = _widened(forecast.pit(observed), state.members, record)
            row["market_pit"] = forecast.average_pit(observed, scored)
        state = _learnt(state, record, close.returns, forecast)
        forecast = state.predictive()
        row["status"] = record.status(screened, state.members)
        yield state, (row | _issued(state, forecast, config.horizon) if state.issues(config) else row)


def _learnt(state: BaselineState, record: Record, returns: Floats, forecast: Student) -> BaselineState:
    members, model = record.members_after(state.members), state.model
    returns = np.where(record.usable, returns, np.nan)
    if isinstance(model, Ewma):
        return BaselineState(record, members, model.after(returns))
    # Learning from a duplicate would make the covariance singular.
    model = model.after(np.where(record.tape.duplicate, np.nan, returns)[state.members], forecast)
    before, after = _flags(state.members, record), _flags(members, record)
    return BaselineState(record, members, model.with_members(before, after, record.tape.variance))


def _issued(state: BaselineState, forecast: Student, horizon: int) -> Row:
    record, members, _ = state
    active = record.active[members]
    weights = forecast.min_variance_weights(active if active.any() else ~active)
    return {
        name: _widened(values.swapaxes(0, 1), members, record).swapaxes(0, 1)
        for name, values in forecast.summaries(horizon).items()
    } | {"min_variance_weight": _widened(weights, members, record)}


def _flags(members: Integers, record: Record) -> Flags:
    return np.bincount(members, minlength=len(record.series)) > 0


def _widened(values: Floats, members: Integers, record: Record) -> Floats:
    wide = np.full((len(record.series), *values.shape[1:]), np.nan)
    wide[members] = values
    return wide
