"""The SGDLM as the day loop sees it."""

from collections.abc import Generator, Iterable, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.filter.day import filter_day
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.forecasts.forecasting import Forecaster
from sgdlm.forecasts.holding_periods import HoldingPeriods, PastClose, periods_within
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.panel import Close, Panel
from sgdlm.runs.loop import Run, dated
from sgdlm.runs.run_warnings import RunWarnings
from sgdlm.runs.settings import as_attributes
from sgdlm.store.saved_states import state_arrays
from sgdlm.store.schema import LEVEL_VARIABLES, TOTAL, VARIABLES, Row
from sgdlm.store.states import SavedState


class SgdlmRun(Run[State]):
    replayable = True

    def __init__(
        self,
        config: Config,
        spec: Spec,
        start: State,
        panel: Panel,
        engine: DrawingEngine,
        past: Sequence[PastClose] | None,
        log: EventLog,
        lacking: Set[str],
    ) -> None:
        """`past` is None for a store that was made without holding periods, and must go on so.

        Likewise it goes on without the variables that it is `lacking`.
        """
        self._config, self._spec, self._engine, self._predictors = config, spec, engine, panel.predictor_names
        levels = config.values == "levels"
        self._portfolios = [TOTAL] * levels + sorted(config.portfolios)
        self._periods = [] if past is None or levels else periods_within(config.horizon)
        holding = HoldingPeriods(config.portfolios, self._periods, past or ()) if self._periods else None
        self._forecaster = Forecaster(config, spec, engine, holding)
        self._forecast_days = int((panel.times >= np.datetime64(config.forecast_from)).sum())
        optional = {
            "predictor_value": config.predictors,
            "cumulative_quantile": config.horizon > 1,
            "min_variance_weight": not levels,
            **dict.fromkeys(LEVEL_VARIABLES, levels),
            "value_at_risk": config.portfolios and not levels,
            "portfolio_return": config.portfolios and not levels,
            "holding_value_at_risk": self._periods and config.portfolios,
            "holding_return": self._periods and config.portfolios,
            "market_holding_value_at_risk": self._periods,
            "market_holding_return": self._periods,
        }
        self.variables = [name for name in VARIABLES if optional.get(name, True) and name not in lacking]
        self.attributes = as_attributes(config, spec.constants) | log.attributes
        self.attributes["spacing"] = start.history.spacing.name
        self.warnings = RunWarnings(start.history)

    def filter(self, state: State, close: Close) -> tuple[State, Row]:
        return filter_day(state, close, self._spec, self._engine)

    def completed(
        self, days: Iterable[tuple[State, Row]], stored: State | None
    ) -> Generator[tuple[State, Row], None, None]:
        with ThreadPoolExecutor(1) as scorer:  # Beside the next day's draws.
            scored = ((state, row | {"score": scorer.submit(row["score"])}) for state, row in days)
            with closing(self._forecaster.completed(scored, stored, self._forecast_days)) as completed:
                for state, row in completed:
                    with dated(state.time):
                        row["log_score"] = row.pop("score").result()
                    self.warnings.note(row, state.series)
                    yield state, row

    def coordinates(self, state: State) -> Mapping[str, Sequence]:
        return {
            "series": state.series,
            "node": [*self._spec.aggregate_names, *state.series],
            "slot": range(state.slots),
            "horizon": range(1, self._config.horizon + 1),
            "predictor": self._predictors,
            "portfolio": self._portfolios,
            "holding_period": self._periods,
        }

    def arrays(self, state: State) -> SavedState:
        return state_arrays(state)
