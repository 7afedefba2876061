"""Section 5 of the paper on any input: tune, then forecast the same days with every model."""

import hashlib
import json
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from sgdlm.config import PRESETS, Config, StudyConfig, changed
from sgdlm.errors import InputError, warn
from sgdlm.evaluation.baselines.day import Baseline
from sgdlm.evaluation.baselines.garch import MISSING_ARCH, has_arch, require_arch
from sgdlm.evaluation.baselines.wishart import PAPER_DISCOUNTS
from sgdlm.evaluation.study.baselines import tune_wishart, update_baseline
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.pipeline import read_input
from sgdlm.inputs.quotes import Source
from sgdlm.inputs.status import Status
from sgdlm.limits import MIN_TRAINING_DAYS
from sgdlm.runs import settings
from sgdlm.runs.loop import Progress
from sgdlm.runs.new_store import TrainingSplit, read_split
from sgdlm.runs.tuning import Candidate, Tuning, tune
from sgdlm.runs.update import update_store
from sgdlm.store.durable import replace_file
from sgdlm.store.root import local_path
from sgdlm.values.kinds import kind_named

Manifest = dict[str, Any]

MANIFEST = "study.json"
_PAPER_DAYS = np.array([845, 522, 2044])  # training, tuning and test
_PAPER = {name: PRESETS["paper"][name] for name in ("delta_phi", "delta_gamma", "beta")}

_log = logging.getLogger("sgdlm")


class Model(NamedTuple):
    label: str
    recouple: str | None = None  # None for a baseline
    tuning: str | None = None  # the search that gives its discounts
    discounts: Candidate | None = None


MODELS = {
    "importance": Model("IS-VB", "importance", "analytic"),
    "analytic": Model("Analytic", "analytic", "analytic"),
    "none": Model("No recoupling", "none", "none"),
    "paper": Model("IS-VB, paper's discounts", "importance", discounts=_PAPER),
    "paper-none": Model(
        "No recoupling, paper's discounts", "none", discounts=_PAPER | {"delta_gamma": 0.999}
    ),
    "wdlm": Model("Wishart DLM", tuning="wdlm"),
    "paper-wdlm": Model("Wishart DLM, paper's discounts", discounts=PAPER_DISCOUNTS),
    "ewma": Model("EWMA"),
    "ewma-t": Model("Heavy-tailed EWMA"),
    "garch-dcc": Model("GARCH-DCC"),
}


def run_study(
    source: Source,
    folder: Path,
    study: StudyConfig,
    progress: Callable[[], AbstractContextManager[Progress | None]] = nullcontext,
) -> Manifest:
    """Do what `folder` still lacks, and give the content of its study.json. `progress` opens once a model."""
    models = _available_models(study)
    folder = local_path(folder)
    given = _with_periods(source, _shared_settings(study))
    split = read_split(source, given)
    manifest = _continued(folder, _new_manifest(split, given))
    for search in dict.fromkeys(model.tuning for model in models.values()):
        if search and search not in manifest["tuning"]:
            manifest["tuning"][search] = _tuned(search, split, given)._asdict()
            _save(folder, manifest)
    _save(folder, manifest)
    for name, model in models.items():
        store = folder / f"{name}.zarr"
        discounts = manifest["tuning"][model.tuning]["chosen"] if model.tuning else model.discounts
        _log.info("%s: %s", model.label, store)
        with progress() as advance:
            if model.recouple:
                config = changed(_recoupled_by(model.recouple, given), **discounts or {})
                update_store(source, store, config, progress=advance)
            else:
                baseline = cast(Baseline, name.removeprefix("paper-"))
                update_baseline(baseline, source, store, given, discounts=discounts, progress=advance)
        manifest["models"][name] = {"label": model.label, "store": store.name}
        _save(folder, manifest)
    return manifest


def _available_models(study: StudyConfig) -> dict[str, Model]:
    models: dict[str, Model] = {name: model for name, model in MODELS.items() if name in study.models}
    if "garch-dcc" in models and "models" in study.model_fields_set:
        require_arch()
    elif "garch-dcc" in models and not has_arch():
        warn(f"one row is left out: {MISSING_ARCH}")
        del models["garch-dcc"]
    return models


def _recoupled_by(method: str, config: Config) -> Config:
    """Set the method of recoupling. Without one, drop sectors' averages as parents, which need it."""
    if method == "none" and settings.with_preset(config).factors == 0:
        config = changed(config, factors=0, sectors=None)
    return changed(config, recouple=method)


def _shared_settings(study: StudyConfig) -> Config:
    if "recouple" in study.model_fields_set:
        raise InputError(
            "a study compares the ways to recouple. Remove `recouple`, and choose with --models."
        )
    given = {name: getattr(study, name) for name in study.model_fields_set - {"models"}}
    return settings.with_files_read(Config(**{"preset": "paper"} | given))


def _with_periods(source: Source, given: Config) -> Config:
    """Fill in the dates that are not given, dividing the days as the paper does."""
    kind_named(given.values).require("study")
    days = read_input(source, given).new.observed["time"].values.astype("datetime64[D]")
    if len(days) <= 2 * MIN_TRAINING_DAYS:
        raise InputError(
            f"too little history: {len(days)} days of returns for three periods. Supply more rows."
        )

    def cut(span: np.ndarray, shares: np.ndarray) -> Any:
        if not len(span):
            raise InputError(f"the periods lie outside the input, {days[0]} to {days[-1]}. Change the dates.")
        return span[max(round(len(span) * shares[0] / shares.sum()), 1) - 1].item()

    train_until, tune_until = given.train_until, given.tune_until
    if not train_until:
        early = days[days <= np.datetime64(tune_until)] if tune_until else days
        train_until = cut(early, _PAPER_DAYS[:2] if tune_until else _PAPER_DAYS)
    tune_until = tune_until or cut(days[days > np.datetime64(train_until)], _PAPER_DAYS[1:])
    return changed(given, train_until=train_until, tune_until=tune_until, until=days[-1].item())


def _new_manifest(split: TrainingSplit, given: Config) -> Manifest:
    config, training, later = split.config, split.training, split.later
    issued = later.times[later.times >= np.datetime64(config.forecast_from)]
    if len(issued) < 4:
        raise InputError(
            f"fewer than 3 days after {config.forecast_from} are left to test on. Use earlier dates."
        )
    periods = {
        "train_until": config.train_until,
        "tune_until": config.tune_until,
        "test_from": day_of(issued[1]),
        "test_until": day_of(issued[-1]),
    }
    # Discounts are recorded as given, since one that is left open is tuned.
    recorded = {
        name: value for name, value in settings.lasting_settings(config).items() if name != "recouple"
    }
    content = json.dumps(later.series).encode() + training.observed.tobytes() + later.observed.tobytes()
    content += b"".join(np.argwhere(days.marks & Status.BREAK).tobytes() for days in (training, later))
    return {
        "models": {},
        "periods": {name: str(day) for name, day in periods.items()},
        "tuning": {},
        "settings": recorded | given.model_dump(include=set(_PAPER)),
        "input_digest": hashlib.sha256(content).hexdigest(),
    }


def _continued(folder: Path, new: Manifest) -> Manifest:
    """Add to `new` the tuning of an earlier run of the same study. Refuse a folder of another study."""
    path = folder / MANIFEST
    begun = any((folder / f"{name}.zarr").exists() for name in MODELS)
    if not begun and not path.exists():
        return new
    try:
        old = json.loads(path.read_bytes())
        was, now = (
            each["settings"] | each["periods"] | {"the input": each["input_digest"]} for each in (old, new)
        )
        tuning = old["tuning"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} holds files of a study, but no valid {MANIFEST}. Give a new --out."
        ) from None
    # A setting that is off counts as one that is not there.
    differing = [name for name in was | now if (now.get(name) or None) != (was.get(name) or None)]
    if (begun or tuning) and differing:
        raise InputError(
            f"{folder} holds a study that differs in {', '.join(differing)}. "
            "Repeat its settings to carry on, or give a new --out."
        )
    return new | {"tuning": tuning}


def _tuned(search: str, split: TrainingSplit, given: Config) -> Tuning:
    if search == "wdlm":
        return tune_wishart(split)
    return tune(split._replace(config=_recoupled_by(search, split.config)), given)


def _save(folder: Path, manifest: Manifest) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    replace_file(folder / MANIFEST, json.dumps(manifest, indent=2).encode())
