"""Model text and data, from files and from Python."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from sgdlm.errors import InputError
from sgdlm.smc.bugs.r_data import read_r
from sgdlm.smc.bugs.r_values import MAX_NUMBERS
from sgdlm.smc.bugs.syntax import MAX_AXES
from sgdlm.smc.filtering.model import Arrays

File: TypeAlias = str | PathLike[str]
Data: TypeAlias = Mapping[Any, Any] | File | Sequence[File] | None
_MAX_BYTES = 2**28


def read_text(path: File) -> str:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a readable file.") from None
    if len(raw) > _MAX_BYTES:
        raise InputError(f"{path} has over {_MAX_BYTES:,} bytes. Give a smaller file.")
    # Only comments can hold more than ASCII, so an unknown code page does no harm.
    return raw.decode(json.detect_encoding(raw), errors="replace").rstrip("\x1a")


def read_data(data: Data) -> Arrays:
    """Read data into arrays of at least one axis, with NaN for what is missing."""
    if data is None or isinstance(data, Mapping):
        return {str(name): _array(f"data, {name}", value) for name, value in (data or {}).items()}
    if not isinstance(data, str | PathLike):
        return _unique(", ".join(map(str, data)), [pair for each in data for pair in read_data(each).items()])
    text = read_text(data)
    found = _read_json(data, text) if text.lstrip().startswith(("{", "[")) else read_r(str(data), text)
    return {name: _array(f"{data}, {name}", value) for name, value in found.items()}


def _unique(place: File, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise InputError(f"{place}: {name} is given twice. Keep one.")
        found[name] = value
    return found


def _read_json(path: File, text: str) -> dict[str, Any]:
    advice = 'Write JSON such as {"n": 2, "y": [0.5, null]}.'
    if text.count(",") >= MAX_NUMBERS:  # Parsed, each number would take some 50 bytes.
        raise InputError(f"{path}: the data come to over {MAX_NUMBERS:,} numbers. Give fewer.")
    try:
        found = json.loads(text, object_pairs_hook=partial(_unique, path), parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: {error.msg}. {advice}"
        ) from None
    except RecursionError:
        raise InputError(f"{path} nests too deeply. {advice}") from None
    if not isinstance(found, dict):
        raise InputError(f"{path} does not name its values. {advice}")
    return found


def _array(place: str, value: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(value)
        if values.dtype.kind not in "biufOU":
            raise TypeError
        if values.dtype.kind in "OU":  # R writes a missing number as "NA".
            values = np.where(values.astype(str) == "NA", np.array(None), values.astype(object))
        values = values.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{place}: not numbers in rows of equal length. Write null if missing.") from None
    if not values.size:
        raise InputError(f"{place} is empty. Give it values, or leave it out.")
    if values.ndim > MAX_AXES:
        raise InputError(f"{place} has over {MAX_AXES} axes. Give it fewer.")
    return np.where(np.ma.getmaskarray(value), np.nan, values) if np.ma.isMaskedArray(value) else values
