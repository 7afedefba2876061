"""A baseline's first state and its days, screened and flagged as the SGDLM's are."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, cast

import numpy as np

from sgdlm.evaluation.baselines.copula import Copula
from sgdlm.evaluation.baselines.ewma import Ewma, HeavyEwma
from sgdlm.evaluation.baselines.garch_dcc import GarchDcc
from sgdlm.evaluation.baselines.student import Student
from sgdlm.evaluation.baselines.whitened import Whitened
from sgdlm.evaluation.baselines.wishart import PAPER_VARIANCE, Wishart
from sgdlm.filter.record import Observed
from sgdlm.filter.spec import Spec
from sgdlm.forecasts.record import DayRecord, Forecast, Marginals, Scores
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Close, Panel
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.values.past_days import screen_days
from sgdlm.values.returns import Returns

Baseline = Literal["wdlm", "ewma", "ewma-t", "garch-dcc"]
MODELS: Mapping[str, type] = {"wdlm": Wishart, "ewma": Ewma, "ewma-t": HeavyEwma, "garch-dcc": GarchDcc}


@dataclass(frozen=True, eq=False)
class BaselineState:
    history: MarketHistory
    members: Integers
    model: Wishart | Ewma | GarchDcc

    @staticmethod
    def first(name: Baseline, training: Panel, spec: Spec, discounts: Mapping[str, float]) -> "BaselineState":
        """Make the first state. The WDLM starts after the training days, and the others learn from them."""
        days = screen_days(Returns(), training, spec.jump_limit)
        history, past, members = days.history, days.usable, days.initial_members()
        if name == "wdlm":
            own = history.recent.variance[members]
            variance = np.full_like(own, PAPER_VARIANCE) if spec.priors == "paper" else own
            return BaselineState(history, members, Wishart.first(variance, **discounts))
        if name == "garch-dcc":
            return BaselineState(history, members, GarchDcc.first(past, history, members))
        model = (HeavyEwma if name == "ewma-t" else Ewma).blank()
        for returns in past:
            model = model.after(returns)
        return BaselineState(history, members, model)

    @cached_property
    def forecast(self) -> Student | Whitened | Copula:
        """The joint forecast of the members' next day."""
        if isinstance(self.model, Wishart):
            return self.model.predictive()
        if isinstance(self.model, GarchDcc):
            return self.model.predictive(self.members)
        if isinstance(self.model, HeavyEwma):
            return self.model.whitened(_flags(self.members, self.history))
        return self.model.predictive(_flags(self.members, self.history))

    def issues(self, forecast_from: np.datetime64) -> bool:
        return bool(self.history.listed[self.members].any() and self.history.time >= forecast_from)


def baseline_day(
    state: BaselineState, close: Close, jump_limit: float, forecast_from: np.datetime64, horizon: int
) -> tuple[BaselineState, DayRecord]:
    """Score yesterday's forecast, learn from the day, and issue the next forecast."""
    history, screened = state.history.after(close, jump_limit)
    returns, scored = history.recent.returns[-1], screened.scorable[state.members]
    observed, log_slope = returns[state.members], screened.log_slopes[state.members][scored].sum()
    log_score, scores = state.forecast.log_density(observed, scored) + log_slope, None
    if state.issues(forecast_from):
        pit = _widened(state.forecast.pit(observed), state.members, history)
        scores = Scores(pit, state.forecast.average_pit(observed, scored) if scored.any() else np.nan)
    state = _learnt(state, history, returns)
    seen = Observed(close.observed, history.status(close, screened, state.members), close.predictors)
    forecast = _issued(state, horizon) if state.issues(forecast_from) else None
    return state, DayRecord(close.time, seen, log_score, scored.sum(), forecast=forecast, scores=scores)


def _learnt(state: BaselineState, history: MarketHistory, returns: Floats) -> BaselineState:
    members, model = history.members_after(state.members, history.patience.moves_needed), state.model
    returns = np.where(history.usable, returns, np.nan)
    if isinstance(model, Ewma):
        return BaselineState(history, members, model.after(returns))
    if isinstance(model, GarchDcc):
        model = model.after(returns, cast(Copula, state.forecast), history, state.members, members)
        return BaselineState(history, members, model)
    # Learning from a duplicate would make the covariance singular.
    distinct = np.where(history.recent.duplicate, np.nan, returns)
    model = model.after(distinct[state.members], cast(Student, state.forecast))
    before, after = _flags(state.members, history), _flags(members, history)
    return BaselineState(history, members, model.with_members(before, after, history.recent.variance))


def _issued(state: BaselineState, horizon: int) -> Forecast:
    history, members = state.history, state.members
    active = history.active[members]
    weights = state.forecast.min_variance_weights(active if active.any() else ~active)
    wide = (
        _widened(each.swapaxes(0, 1), members, history).swapaxes(0, 1)
        for each in state.forecast.summaries(horizon)
    )
    return Forecast(Marginals(*wide), _widened(weights, members, history))


def _flags(members: Integers, history: MarketHistory) -> Flags:
    return np.bincount(members, minlength=len(history.series)) > 0


def _widened(values: Floats, members: Integers, history: MarketHistory) -> Floats:
    wide = np.full((len(history.series), *values.shape[1:]), np.nan)
    wide[members] = values
    return wide
