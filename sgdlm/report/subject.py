"""What a report is about: a store or a study, read and scored once."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.evaluation.health import Finding, check_health
from sgdlm.evaluation.scores import evaluate
from sgdlm.inputs.spacing import row_name
from sgdlm.report.baseline import Gain, ewma_beside, gains_over
from sgdlm.runs.migration import open_any_format
from sgdlm.values.kinds import kind_of

# The first leads the report, and the first three are the ones that the paper's close-ups compare.
_ORDER = ("importance", "none", "wdlm", "analytic", "paper", "paper-none", "paper-wdlm", "ewma")
# Gains are over the first of these that a study has.
_BASELINES = ("ewma-t", "garch-dcc", "ewma", "paper-wdlm", "wdlm")
_PAPER_STOCKS = ("AAPL", "BAC", "GE", "MCD", "PFE", "SBUX")


class Model(NamedTuple):
    name: str
    label: str
    store: xr.Dataset  # From the day that issued the first forecast to be scored.
    scores: xr.Dataset | None


class Subject(NamedTuple):
    name: str
    is_study: bool
    models: list[Model]
    baselines: list[Model]
    gains: dict[str, Gain]  # Of each model, by name, over the first baseline.
    findings: list[Finding]
    featured: list[str]

    @property
    def lead(self) -> Model:
        return self.models[0]

    @property
    def row_name(self) -> str:
        return row_name(self.lead.store.attrs)

    @property
    def last_day(self) -> str:
        return f"{self.lead.store.indexes['time'][-1]:%Y-%m-%d}"


def read_subject(path: Path, historical: bool) -> Subject:
    index = path / "study.json"
    if is_study := index.is_file():
        lead, models = _study(index)
        baselines = [model for name in _BASELINES for model in models if model.name == name and model.scores]
    else:
        lead, store = path, open_any_format(path).dataset
        models = [_model("store", str(store.attrs["model"]).upper(), store)]
        baselines = _ewma(store, models[0])
    findings = check_health(lead).findings
    if is_study or historical:
        findings = [finding for finding in findings if finding.subject != "staleness"]
    stores = {model.name: model.store for model in [*(each for each in models if each.scores), *baselines]}
    gains = gains_over(baselines[0].name, stores) if baselines else {}
    featured = _featured(models[0].store)
    return Subject(path.resolve().name, is_study, models, baselines, gains, findings, featured)


def _study(index: Path) -> tuple[Path, list[Model]]:
    """Return the path of the leading model's store, and the models that are finished."""
    folder = index.parent
    try:
        study = json.loads(index.read_bytes())
        listed = {name: (entry["label"], folder / entry["store"]) for name, entry in study["models"].items()}
        period = study["periods"]["test_from"], study["periods"]["test_until"]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{index} is damaged ({error!r}). Run `sgdlm study` again.") from error
    names = [name for name in dict.fromkeys([*_ORDER, *listed]) if name in listed]
    names = [name for name in names if listed[name][1].exists()]
    if not names:
        raise InputError(f"{folder} has no forecasts yet. Run `sgdlm study` again to carry on.")
    models = [
        _model(name, listed[name][0], open_any_format(listed[name][1]).dataset, *period) for name in names
    ]
    return listed[names[0]][1], models


def _model(
    name: str, label: str, store: xr.Dataset, start: str | None = None, until: str | None = None
) -> Model:
    issued = np.isfinite(store["forecast_mean"].sel(horizon=1).values).any(axis=1)
    times = store.indexes["time"]
    due = issued[:-1] & np.isfinite(store["pit"].values[1:]).any(axis=1)
    due &= (times[1:] >= (start or times[0])) & (times[1:] <= (until or times[-1]))
    if not due.any():
        return Model(name, label, store, None)
    first, last = np.flatnonzero(due)[[0, -1]]
    store = store.isel(time=slice(first, last + 2 if until else None))
    # The first row is kept for its forecasts; its own scores are of a day before the period.
    later = store["time"] > store["time"][0]
    store = store.assign({score: store[score].where(later) for score in ("log_score", "pit")})
    return Model(name, label, store, evaluate(store))


def _ewma(store: xr.Dataset, model: Model) -> list[Model]:
    if model.scores is None or store.attrs["model"] == "ewma-t" or "study" in kind_of(store).refusals:
        return []
    baseline = ewma_beside(store)
    return [] if baseline is None else [Model("ewma-t", "heavy-tailed EWMA", baseline, None)]


def _featured(store: xr.Dataset) -> list[str]:
    """Choose the paper's six stocks, or else six series with forecasts, from calmest to most volatile."""
    if set(_PAPER_STOCKS) <= set(store["series"].values):
        return list(_PAPER_STOCKS)
    ranked = store["forecast_sd"].isel(time=-1, horizon=0).to_series().dropna().sort_values(kind="stable")
    if ranked.empty:
        return []
    places = np.linspace(0, len(ranked) - 1, len(_PAPER_STOCKS)).round().astype(int)
    return ranked.index[np.unique(places)].tolist()
