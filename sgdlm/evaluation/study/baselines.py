"""Create a baseline's store, or bring it up to date."""

import json
from collections.abc import Generator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.config import READ_SETTINGS, RUNTIME_SETTINGS, Config
from sgdlm.errors import InputError
from sgdlm.evaluation.baselines.day import MODELS, Baseline, BaselineState, baseline_day
from sgdlm.evaluation.baselines.garch import require_arch
from sgdlm.evaluation.baselines.saved_states import baseline_arrays, restore_baseline
from sgdlm.evaluation.baselines.wishart import PAPER_DISCOUNTS
from sgdlm.forecasts.record import DayRecord
from sgdlm.inputs.panel import Panel, dated
from sgdlm.inputs.quotes import Source
from sgdlm.runs.continuation import continuation, read_tonight
from sgdlm.runs.jobs import training_kept
from sgdlm.runs.loop import Progress, Run, advance
from sgdlm.runs.migration import open_any_format
from sgdlm.runs.new_store import TrainingSplit, read_split
from sgdlm.runs.settings import with_preset
from sgdlm.runs.specification import specify
from sgdlm.runs.tuning import Candidate, Tuning, search
from sgdlm.store.root import StorePath
from sgdlm.store.states import SavedState
from sgdlm.store.writer import StoreWriter
from sgdlm.values.returns import Returns

CORE_VARIABLES = (
    *("observed", "forecast_mean", "forecast_sd", "forecast_quantile", "pit", "market_pit"),
    *("log_score", "observed_count", "status", "min_variance_weight"),
)
_DATES = {"train_until", "tune_until", "forecast_from", "calendar"}
_SETTINGS = _DATES | {"preset", "priors", "jump_limit", "horizon"} | READ_SETTINGS


class BaselineRun(Run[BaselineState]):
    variables, replayable = CORE_VARIABLES, False

    def __init__(self, config: Config, attributes: Mapping[str, str]) -> None:
        self.attributes, self._horizon = attributes, config.horizon
        self._jump_limit = specify(with_preset(config)).jump_limit
        self._forecast_from = np.datetime64(config.forecast_from)

    def records(
        self, state: BaselineState, panel: Panel, resumed: bool = False
    ) -> Generator[tuple[BaselineState, DayRecord], None, None]:
        for close in panel:
            with dated(close.time):
                state, record = baseline_day(
                    state, close, self._jump_limit, self._forecast_from, self._horizon
                )
            yield state, record

    def coordinates(self, state: BaselineState) -> Mapping[str, Sequence]:
        return {"series": state.history.series, "horizon": range(1, self._horizon + 1)}

    def arrays(self, state: BaselineState) -> SavedState:
        return baseline_arrays(state)


def update_baseline(
    model: Baseline,
    source: Source,
    store: StorePath,
    config: Config,
    *,
    discounts: Candidate | None = None,
    progress: Progress | None = None,
) -> None:
    """Create or extend a baseline's store. Settings that only an SGDLM has are passed over.

    A new WDLM store takes `discounts`, or else tunes its own if there is a `tune_until`, or else the paper's.
    """
    if model not in MODELS:
        raise InputError(f"no baseline is named {model!r}. Choose from {', '.join(MODELS)}.")
    if model == "garch-dcc":
        require_arch()
    given = Config(**config.model_dump(include=_SETTINGS | RUNTIME_SETTINGS, exclude_unset=True))
    with StoreWriter(store) as writer, threadpool_limits(1):
        superseded = None
        if writer.exists:
            commit = open_any_format(store)
            saved = _saved_config(model, commit.dataset, store)
            rows, arrays = commit.state_by(commit.root.rows)
            state = restore_baseline(arrays, MODELS[model])
            tonight = read_tonight(source, commit, Returns(), state.history, saved, given)
            config, read, settings = tonight.config, tonight.read, commit.attrs["settings"]
            if tonight.revision:  # A baseline keeps no earlier states, and is quick.
                if not (split := tonight.revision.from_the_start()):
                    raise InputError(f"{store}: the input revises its past. Give the whole history.")
                chosen = json.loads(settings).get("discounts", {})
                state = BaselineState.first(model, split.training, specify(with_preset(config)), chosen)
                rows, panel, changes = 0, split.later, training_kept(split)
                superseded = tonight.revision.superseded(rows, panel)
            else:
                days = read.past.rows, read.quotes, read.new
                _, history, changes, panel = continuation(
                    tonight, Returns(), read.past.history, *days, take_pasts=False
                )
                state = replace(state, history=history)
            log = read.past.log
            commit.upgrade(writer)
        else:
            split = read_split(source, given)
            if model == "wdlm" and not discounts and split.config.tune_until:
                discounts = tune_wishart(split).chosen
            chosen = (discounts or PAPER_DISCOUNTS) if model == "wdlm" else {}
            kept = split.config.model_dump(mode="json", include=_SETTINGS) | {"discounts": chosen}
            settings = json.dumps(kept, sort_keys=True)
            state = BaselineState.first(model, split.training, specify(split.config), chosen)
            config, log, rows, panel, changes = split.config, split.log, 0, split.later, training_kept(split)
        described = {"model": model, "settings": settings, "spacing": state.history.spacing.name}
        with writer.revising(superseded) if superseded else nullcontext():
            advance(
                BaselineRun(config, described | log.attributes), state, rows, panel, writer, progress, changes
            )


def tune_wishart(split: TrainingSplit) -> Tuning:
    config = split.config
    first = BaselineState.first("wdlm", split.training, specify(config), PAPER_DISCOUNTS)
    score = partial(_wishart_score, BaselineRun(config, {}), first, split.tuning_days)
    return search(score, PAPER_DISCOUNTS, ("beta", "delta"), config)


def _wishart_score(run: BaselineRun, first: BaselineState, days: Panel, discounts: Candidate) -> float:
    state = replace(first, model=first.model._replace(**discounts))  # type: ignore[arg-type]
    return float(np.mean([record.log_score for _, record in run.records(state, days)]))


def _saved_config(model: Baseline, stored: xr.Dataset, store: StorePath) -> Config:
    if stored.attrs["model"] != model:
        raise InputError(
            f"{store} holds the model {stored.attrs['model']!r}, not {model!r}. Use a new store."
        )
    saved = json.loads(stored.attrs["settings"])
    return Config(**{key: value for key, value in saved.items() if key in _SETTINGS})
