"""Create a baseline's store, or bring it up to date."""

import json
from collections.abc import Mapping
from functools import partial
from typing import get_args

import numpy as np
from threadpoolctl import threadpool_limits

from sgdlm.analysis.baselines.wishart import PAPER_DISCOUNTS
from sgdlm.config import READ_SETTINGS, RUNTIME_SETTINGS, Config
from sgdlm.errors import InputError
from sgdlm.io.returns import Source
from sgdlm.io.root import StorePath
from sgdlm.io.schema import Row, as_dataset
from sgdlm.io.store import load_state, open_store
from sgdlm.io.writer import StoreWriter
from sgdlm.pipeline import settings
from sgdlm.pipeline.baseline_day import Baseline, BaselineState, baseline_days
from sgdlm.pipeline.loop import Progress
from sgdlm.pipeline.panel import Panel
from sgdlm.pipeline.tuning import Discounts, Opening, Tuning, search
from sgdlm.pipeline.update import next_panel, read_opening

CORE_VARIABLES = (
    *("observed", "forecast_mean", "forecast_sd", "forecast_quantile", "pit", "market_pit"),
    *("log_score", "observed_count", "status", "min_variance_weight"),
)
_DATES = {"train_until", "tune_until", "forecast_from", "calendar"}
_SETTINGS = _DATES | {"preset", "priors", "jump_limit", "horizon"} | READ_SETTINGS
_COMMIT_DAYS = 128


def update_baseline(
    model: Baseline,
    source: Source,
    store: StorePath,
    config: Config,
    *,
    discounts: Discounts | None = None,
    progress: Progress | None = None,
) -> None:
    """Settings that only an SGDLM has are passed over, its discounts among them.

    A new WDLM store takes `discounts`, or else tunes its own if there is a `tune_until`, or else the paper's.
    """
    if model not in get_args(Baseline):
        raise InputError(f"no baseline is named {model!r}. Choose from {', '.join(get_args(Baseline))}.")
    given = Config(**config.model_dump(include=_SETTINGS | RUNTIME_SETTINGS, exclude_unset=True))
    with StoreWriter(store) as writer, threadpool_limits(1):
        if writer.exists:
            config, state, panel = _resumed(model, source, store, given)
            attrs = open_store(store).attrs
        else:
            opening = read_opening(source, given)
            config, panel = opening.config, opening.later
            chosen = dict(discounts or _own_discounts(opening)) if model == "wdlm" else {}
            state = BaselineState.first(model, opening.training, config, chosen)
            saved = config.model_dump(mode="json", include=_SETTINGS) | {"discounts": chosen}
            attrs = {"model": model, "settings": json.dumps(saved, sort_keys=True)}
        _commit_days(state, panel, config, attrs, writer, progress)


def tune_wishart(opening: Opening) -> Tuning:
    config = opening.config
    first = BaselineState.first("wdlm", opening.training, config, PAPER_DISCOUNTS)
    score = partial(_wishart_score, first, opening.tuning_days, config)
    return search(score, PAPER_DISCOUNTS, ("beta", "delta"), config)


def _wishart_score(first: BaselineState, days: Panel, config: Config, discounts: Discounts) -> float:
    state = first._replace(model=first.model._replace(**discounts))  # type: ignore[arg-type]
    return float(np.mean([row["log_score"] for _, row in baseline_days(state, days, config)]))


def _own_discounts(opening: Opening) -> Discounts:
    return tune_wishart(opening).chosen if opening.config.tune_until else PAPER_DISCOUNTS


def _resumed(
    model: Baseline, source: Source, store: StorePath, given: Config
) -> tuple[Config, BaselineState, Panel]:
    stored = open_store(store)
    if stored.attrs["model"] != model:
        raise InputError(
            f"{store} holds the model {stored.attrs['model']!r}, not {model!r}. Use a new store."
        )
    saved = Config(
        **{key: value for key, value in json.loads(stored.attrs["settings"]).items() if key in _SETTINGS}
    )
    config = settings.reconcile(saved, given)
    state = BaselineState.from_arrays(model, load_state(store)[1])
    return config, state, next_panel(source, stored, state.record, saved, given)


def _commit_days(
    first: BaselineState,
    panel: Panel,
    config: Config,
    attrs: Mapping[str, str],
    writer: StoreWriter,
    progress: Progress | None,
) -> None:
    rows: list[Row] = []
    for done, (state, row) in enumerate(baseline_days(first, panel, config), start=1):
        rows.append(row)
        if len(rows) == _COMMIT_DAYS or done == len(panel):
            coords = {"series": state.record.series, "horizon": range(1, config.horizon + 1)}
            writer.commit(as_dataset(rows, CORE_VARIABLES, coords, attrs), state.to_arrays())
            rows = []
        if progress:
            progress(done, len(panel))
