"""Format 1 kept no record of its commits, so xarray could wipe its settings and mix in a user's arrays."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.filter.parent_selection import quota_of
from sgdlm.inputs.panel import day_of
from sgdlm.runs import settings
from sgdlm.runs.specification import specify
from sgdlm.store import chunks
from sgdlm.store.metadata import CHUNK_KEYS, Metadata, Nodes, read_node, sizes_of, top_arrays
from sgdlm.store.root import Root, not_a_store
from sgdlm.store.schema import DECLARED
from sgdlm.store.states import SavedState, read_state
from sgdlm.values.kinds import RETURNS
from sgdlm.wording import describe_settings, listing

_ATTRIBUTES = {"model", "settings", "format_version", "sgdlm_version"}
_LOST = 'the store has lost its settings, as happens with xarray\'s to_zarr(mode="a")'
_DEFAULTS_WITH_FACTORS = {"tail_dof": 5.0, "delta_gamma": 0.997, "beta": 0.98}  # of that release


def own_part(store: Path, root: Root) -> Root:
    """Tell sgdlm's attributes and arrays from the user's. If any attribute is lost, all count as lost."""
    shown, nodes = root.user_attrs, root.user_nodes
    if root.rewritten:
        nodes = {entry.name: node for entry in store.iterdir() if (node := read_node(entry))}
    arrays = {
        name: array | {"chunk_key_encoding": CHUNK_KEYS}
        for name, array in top_arrays(nodes).items()
        if _is_own(name, array)
    }
    if not {"time", "status"} <= arrays.keys() or shown.get("format_version", 1) != 1:
        raise not_a_store(store)
    own = _ATTRIBUTES | ({"constants"} if "factor_dof" in str(shown.get("constants")) else set())
    return replace(
        root,
        attrs={name: shown[name] for name in own & shown.keys()} if shown.keys() >= _ATTRIBUTES else {},
        arrays=_as_committed(store, root, arrays) if root.rewritten else arrays,
        user_attrs={name: value for name, value in shown.items() if name not in own},
        user_nodes={name: node for name, node in root.user_nodes.items() if name not in arrays},
    )


def _is_own(name: str, array: Metadata) -> bool:
    """Know an array by the names of its chunks or, if another program wrote it anew, by its description."""
    if name not in DECLARED:
        return False
    described = array.get("attributes", {}).get("long_name") == DECLARED[name].attrs()["long_name"]
    return described or array["chunk_key_encoding"] == CHUNK_KEYS


def _as_committed(store: Path, root: Root, arrays: Nodes) -> Nodes:
    """Cut off what a killed run or a user appended, and refuse labels that are not the state's."""
    lengths = [pair for array in arrays.values() for pair in sizes_of(array).items()]
    sizes = dict(sorted(lengths, reverse=True))  # the least of each
    series, labels = None, None
    with suppress(InputError):  # Whoever needs a damaged file says what is wrong with it.
        state = read_state(store, root.state)
        series = state["record.series"].tolist()
        sizes["series"] = len(series)
        if "age" in state:
            sizes["time"], sizes["slot"] = int(state["age"]), state["layout.parents"].shape[1]
            sizes["node"] = len(state["layout.weights"]) + len(series)
        labels = chunks.read_rows(store / "series", arrays["series"])[: len(series)].tolist()
    if series and labels and labels != series:
        raise InputError(
            f"{store}: another program overwrote the labels of series, as to_zarr does with a variable whose "
            "series are sorted or labelled differently. Restore a backup, or write that variable again with "
            f"the store's labels in their order: {listing(series, len(series))}."
        )
    return {
        name: array | {"shape": [sizes[dim] for dim in sizes_of(array)]} for name, array in arrays.items()
    }


def check_chunks(store: Path, root: Root) -> None:
    """Refuse if a last chunk is lost or damaged, which no checksum would tell."""
    for name, array in root.arrays.items():
        chunks.check_last_chunks(store / name, array)


def with_given_settings(
    store: Path, root: Root, stored: xr.Dataset, given: Config | None
) -> tuple[Metadata, str]:
    """Return the lost attributes, from the store and the `given` settings, and a warning to check them."""
    if not root.checkpoints:
        raise InputError(f"{store}: {_LOST}. Restore a backup, or move it away and run the study again.")
    if given is None:
        raise InputError(
            f"{store}: {_LOST}. Its rows are whole. Give `sgdlm run` the input, this store, and all the "
            "settings of its first run."
        )
    first, last = read_state(store, root.checkpoints[0]), read_state(store, root.state)
    stored, market = stored[list(root.arrays)], "(market)" in stored["node"].values.tolist()
    asked = settings.asked(given) | ({"factors": 0} if market else {})
    shown = _shown_settings(stored, first, last)
    had_factors = (shown | asked)["factors"] and given.preset == "default"
    config = settings.with_preset(Config(**(_DEFAULTS_WITH_FACTORS if had_factors else {}) | shown | asked))
    evidence = _evidence(config, shown, stored, first, last)
    if wrong := [name for name, fits in evidence.items() if not fits]:
        raise InputError(
            f"{store}: {_LOST}, and those given do not fit its {listing(wrong, len(wrong))}. Nothing was "
            "changed. Give all the settings of its first run, or restore a backup."
        )
    if config.tune_until and not market and None in (given.delta_phi, given.delta_gamma, given.beta):
        raise InputError(
            f"{store}: {_LOST}, and its discounts were tuned. Give delta_phi, delta_gamma and beta too. "
            "A run into a new store finds them again."
        )
    kept = settings.lasting_settings(config)
    attrs = settings.as_attributes(config, RETURNS.constants._asdict() if config.factors else {})
    unchecked = describe_settings({name: value for name, value in kept.items() if name not in evidence})
    return attrs | {"settings": json.dumps(kept | {"market": market})}, (
        f"{store}: its lost settings are now those given, or else the defaults. The store could not confirm "
        f"these, so check them: {unchecked}. Of calendar, predictors, portfolios, aggregates, sectors and "
        "parents it confirms only their presence, names or number."
    )


def _shown_settings(stored: xr.Dataset, first: SavedState, last: SavedState) -> dict[str, Any]:
    """Read off the store the settings that the user need not repeat."""
    columns, times = first.get("factors.columns", np.empty((0, 0))), stored["time"].values
    issued = times[stored["min_variance_weight"].notnull().any("series").values]
    return {
        "horizon": stored.sizes["horizon"],
        "lags": first["lags"].shape[1],
        # The general factors come first, and every series loads on them.
        "factors": int((columns == np.arange(columns.shape[1])).all(axis=0).sum()),
        "parents": int(first["layout.quota"].max()),
        "recouple": Counter(stored["recoupling"].values.tolist()).most_common(1)[0][0],
        "train_until": first["record.time"].astype("datetime64[D]"),
        "forecast_from": day_of(issued[0]) if len(issued) else day_of(times[-1]) + 1,
        "values": None if np.isnan(last["record.prices"]).all() else "prices",
    }


def _evidence(
    config: Config, shown: dict[str, Any], stored: xr.Dataset, first: SavedState, last: SavedState
) -> dict[str, bool]:
    """Say of each setting that left a trace whether the store agrees with it."""
    spec, days = specify(config), stored["time"].values.astype("datetime64[D]")
    names = first["record.series"][first["layout.members"]]
    nodes = stored["node"].values[: -stored.sizes["series"]].tolist()
    sectors = [node for node in nodes if node.startswith("(sector) ")]
    factors = sum(getattr(each, "count", 0) for each in spec.components)
    return {
        "horizon": config.horizon == shown["horizon"],
        "lags": config.lags == shown["lags"],
        "factors": min(shown["factors"], 1) <= config.factors <= shown["factors"],
        "sectors": sectors == [each.name for each in spec.averages]
        and factors == len(first.get("factors.variance", ())),
        "aggregates": [node for node in nodes if node not in ("(market)", *sectors)] == sorted(spec.sums),
        "parents": [quota_of(name, spec.parents, True) for name in names] == first["layout.quota"].tolist(),
        "recouple": config.recouple in stored["recoupling"].values.tolist(),
        "common_volatility": config.common_volatility == bool(last["log_level"]),
        "train_until": shown["train_until"] <= np.datetime64(config.train_until) < days[0],
        "forecast_from": np.array_equal(
            days < np.datetime64(config.forecast_from), days < shown["forecast_from"]
        ),
        "calendar": bool(config.calendar) == ("target_time" in stored),
        "predictors": bool(config.predictors) == ("predictor_value" in stored),
        "portfolios": sorted(config.portfolios) == list(stored.indexes.get("portfolio", ())),
    }
