"""The SGDLM as the day loop sees it."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

from sgdlm.config import Config
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.filter.day import filter_day
from sgdlm.filter.record import FilteredDay
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.forecasts.forecasting import Forecaster
from sgdlm.forecasts.holding_periods import PastClose
from sgdlm.forecasts.record import DayRecord
from sgdlm.forecasts.recorder import Recorder
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.panel import Panel, dated
from sgdlm.runs.loop import Changes, Run
from sgdlm.runs.run_warnings import RunWarnings
from sgdlm.runs.settings import as_attributes
from sgdlm.runs.specification import specify_forecasts
from sgdlm.runs.stored_model import REFITTED
from sgdlm.store.saved_states import state_arrays
from sgdlm.store.schema import variables_of
from sgdlm.store.states import SavedState
from sgdlm.store.vintages import Superseded


class Job(NamedTuple):
    """All that a run has settled before its first day."""

    config: Config  # resolved
    spec: Spec
    state: State
    panel: Panel  # the days to do
    log: EventLog
    stored_rows: int = 0
    past: Sequence[PastClose] = ()
    changes: Changes = Changes()
    refitted: str | None = None  # the last day of an earlier model's forecasts
    superseded: Superseded | None = None  # the stored rows after `stored_rows`, which the days replace
    held_back: str | None = None  # why no day is added, though the input has new values


class SgdlmRun(Run[State]):
    replayable = True

    def __init__(self, job: Job, engine: DrawingEngine) -> None:
        self._spec, self._forecast, self._engine = job.spec, specify_forecasts(job.config), engine
        self._forecaster = Forecaster(job.spec, Recorder(job.spec, self._forecast, job.past), engine)
        self._labels: dict[str, Sequence] = {
            "horizon": range(1, self._forecast.horizon + 1),
            "predictor": job.panel.predictor_names,
            "portfolio": [*job.state.values.totals([]), *sorted(job.config.portfolios)],
            "holding_period": self._forecast.holding_periods,
        }
        self.variables = variables_of(
            job.state.values.kind, {dim: len(each) for dim, each in self._labels.items()}
        )
        self.attributes = as_attributes(job.config, job.spec.constants) | job.log.attributes
        self.attributes["spacing"] = job.state.history.spacing.name
        self.attributes |= {REFITTED: job.refitted} if job.refitted else {}
        self.warnings = RunWarnings(job.state.history)

    def records(
        self, state: State, panel: Panel, resumed: bool
    ) -> Generator[tuple[State, DayRecord], None, None]:
        count = int((panel.times >= self._forecast.first_close).sum())
        with ThreadPoolExecutor(1) as scorer:  # Beside the next day's draws.
            days = (
                (after, day._replace(log_score=scorer.submit(day.log_score).result))
                for after, day in self._filtered(state, panel)
            )
            with closing(self._forecaster.records(days, state if resumed else None, count)) as records:
                for after, record in records:
                    self.warnings.note(record, after.series)
                    yield after, record

    def _filtered(self, state: State, panel: Panel) -> Iterator[tuple[State, FilteredDay]]:
        for close in panel:
            with dated(close.time):
                state, day = filter_day(state, close, self._spec, self._engine)
            yield state, day

    def coordinates(self, state: State) -> Mapping[str, Sequence]:
        nodes = [*self._spec.aggregate_names, *state.series]
        return self._labels | {"series": state.series, "node": nodes, "slot": range(state.slots)}

    def arrays(self, state: State) -> SavedState:
        return state_arrays(state)
